"""The final drift of a default fit: as sparse and as accurate as the record allows."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.record import Record
from ...dictionaries import MonomialDictionary
from ...estimation.factors import WeakRows
from ...estimation.lift import Lift
from ...estimation.operator import Operator
from ...forecasters.propagation import exponential, step_logarithm
from ...model.equations import sample_lags
from ...weak import Windows
from ..candidate import Candidate
from ..diagnosis.pilot import Units
from .clean import CLEAN, EXACT, Pairs
from .excerpt import Excerpt, spread_over
from .moments import pruned_by_moments
from .orbit import DENSE_STEPS, MOST_STEPS, Nodes
from .selection import choice_of
from .terms import Terms

DRAWS = 32
# Coefficients that shooting may solve for together, and terms that one equation may choose from.
MOST_COEFFICIENTS, MOST_TERMS = 700, 256
EXCERPT_SAMPLES = 1 << 16
RUNS, RUN_STEPS = 32, 200
# In log mean square error of free runs: the loss that counts as none.
NO_LOSS = 0.05


class SparseDrift(NamedTuple):
    """A ``drift`` ``(F, n)``, with draws ``(DRAWS, F, n)`` of its error if it was fitted to noisy orbits."""

    drift: Tensor
    scatter: Tensor | None = None
    is_exact: bool = False


def is_readable(lift: Lift, windows: Windows, units: Units) -> bool:
    """Whether this is a polynomial of the channels, in a dictionary that the user left open."""
    inputs = units.inputs.size if units.inputs else 0
    own = units.channels.encoder is not None and isinstance(lift.dictionary, MonomialDictionary)
    return own and sample_lags(lift, windows, units.channels, inputs) is not None


@np.errstate(all="ignore")
def orbit_drift(
    lift: Lift,
    windows: Windows,
    record: Record,
    units: Units | None,
    start: Tensor,
    memory: float = math.inf,
    afresh: bool = True,
) -> SparseDrift | None:
    """The drift of greatest likelihood under measurement noise, from the drift ``start``. None if that fails.

    It is sparse in the user's ``units``, or without those in the working ones. Unless they are sought ``afresh``, the
    terms are those of a sparse ``start``, but for any that the record is better without or with.
    """
    if not isinstance(lift.dictionary, MonomialDictionary) or start.numel() > MOST_COEFFICIENTS:
        return None
    flow = _flow_behind(lift, windows, start)
    if flow is not None and not lift.ahead:
        found = orbit_drift(lift, replace(windows, form="continuous"), record, units, flow, memory)
        if found is None or found.scatter is None:
            return None
        steps = _steps_of(torch.cat([found.drift[None], found.drift + found.scatter]), windows.dt)
        return SparseDrift(steps[0], steps[1:] - steps[0])
    terms, drift = Terms.of(lift, windows, record, units), start.cpu().numpy()
    nodes = Nodes.of(Excerpt.of(record, lift, windows), terms, drift, memory)
    # On few samples, steps with every term can lose their way. A sparse start needs none.
    own = choice_of(drift, terms.bases) if flow is None else None
    run = partial(nodes.orbit, terms, drift, memory, dense_steps=DENSE_STEPS if flow is None else MOST_STEPS)
    if not nodes.affords(terms):
        return None
    orbit = (own and run(is_close=True, known=None if afresh else own)) or run()
    if orbit is None:
        return None
    normal = np.random.default_rng(0).normal(size=(DRAWS, orbit.error.shape[1]))
    if normal.shape[1] <= DRAWS:
        normal = np.linalg.qr(normal).Q * math.sqrt(DRAWS)
    return SparseDrift(start.new_tensor(orbit.drift), start.new_tensor(normal @ orbit.error.T).view(-1, *start.shape))


@np.errstate(all="ignore")
def sparse_drift(
    candidate: Candidate, operator: Operator, factor: WeakRows, record: Record, units: Units, start: Tensor
) -> SparseDrift | None:
    """By shooting from the drift ``start`` if the samples are clean, or else by the equations of ``factor``.

    None where that would cost accuracy, and the drift of ``operator`` is to stay.
    """
    lift, windows = candidate.lift, candidate.windows
    terms, weak = Terms.of(lift, windows, record, units), operator.drift.cpu().numpy()
    if len(terms) > MOST_TERMS or not np.isfinite(weak).all() or _flow_behind(lift, windows, start) is not None:
        return None
    excerpt = Excerpt.of(spread_over(record, EXCERPT_SAMPLES, lift.span + 1), lift, windows)
    if not (windows.instrument or windows.is_discrete) and weak.size <= MOST_COEFFICIENTS:
        pairs = Pairs.of(excerpt, terms, start.cpu().numpy())
        if len(pairs.start) >= 2 * len(terms) and (dense := pairs.fitted(terms, start.cpu().numpy())).miss < CLEAN:
            clean = pairs.pruned(terms, dense)
            if clean.miss < EXACT or _is_no_worse(excerpt, terms, clean.drift, weak):
                return SparseDrift(start.new_tensor(clean.drift), is_exact=clean.miss < EXACT)
    lags = sample_lags(lift, windows, units.channels, record.longest.inputs.shape[1])
    assert lags is not None
    current = [state for state, (_, lag) in enumerate(lags[0]) if lag == 0]
    drift = pruned_by_moments(terms, lift, windows, operator, factor, record, current)
    if drift is None or not np.isfinite(drift).all():
        return None
    if windows.instrument and lift.span == 1:
        # Noise would spread for ever along a direction that lost its damping, which the record shows that it does not.
        harmless = _growth(terms, drift) < -1e-9 / record.dt or _growth(terms, weak) >= 0
        return SparseDrift(start.new_tensor(drift)) if harmless or not terms.is_linear else None
    return SparseDrift(start.new_tensor(drift)) if _is_no_worse(excerpt, terms, drift, weak) else None


def _flow_behind(lift: Lift, windows: Windows, drift: Tensor) -> Tensor | None:
    """The flow that has the steps of a linear map. The equations are then the flow's, and the steps are not sparse."""
    if not (windows.is_discrete and lift.is_affine and lift.span == 1 and not lift.bilinear):
        return None
    # The terms are 1, z_n, …, z_1.
    found = step_logarithm(torch.nn.functional.pad(drift.flip(-1), (1, 0)), windows.dt)
    return None if found is None or found.is_complex() else found[:, 1 : drift.shape[1] + 1].flip(-1)


def _steps_of(flows: Tensor, dt: float) -> Tensor:
    """The inverse of ``_flow_behind``, for a batch ``(B, F, n)``."""
    size, states = flows.shape[1:]
    generators = torch.nn.functional.pad(flows.flip(-1), (1, size - states - 1))
    return (exponential(dt * generators) - torch.diag(flows.new_ones(size)))[..., 1 : states + 1].flip(-1) / dt


def _growth(terms: Terms, drift: np.ndarray) -> float:
    """The largest growth rate of a linear ``drift``."""
    return float(np.linalg.eigvals(terms.slopes(drift)[:, 0].reshape(terms.states, -1)).real.max())


def _is_no_worse(excerpt: Excerpt, terms: Terms, drift: np.ndarray, rival: np.ndarray) -> bool:
    """Whether free runs of ``drift`` follow the record as well as those of ``rival``, as far as they can tell."""
    samples = excerpt.stride(terms, rival)
    count = int(max(1, min(RUN_STEPS, excerpt.lengths.max() // (2 * samples))))
    starts = np.flatnonzero(excerpt.after >= count * samples)
    starts = starts[np.linspace(0, len(starts) - 1, RUNS).astype(int)]
    substeps = excerpt.steps(starts, samples).substeps(terms, rival, excerpt.z[starts], 0.4, 4)
    errors = []
    for each in (drift, rival):
        x, path = excerpt.z[starts], []
        for done in range(count):
            path.append(x := excerpt.steps(starts + done * samples, samples).moved(terms, each, x, substeps))
        missed = (np.stack(path) - excerpt.z[starts + samples * np.arange(1, count + 1)[:, None]]) / excerpt.scale
        errors.append(np.minimum(np.nan_to_num(np.square(missed).mean(2), nan=100.0), 100.0).cumsum(0))
    # Early leads are judged too, since chaos makes all drifts alike at late ones.
    leads = np.unique([count // 16, count // 4, count - 1])
    losses = np.log((errors[0][leads] + 1e-14) / (errors[1][leads] + 1e-14))
    return bool((losses.mean(1) - 2 * losses.std(1) / math.sqrt(RUNS) < NO_LOSS).all())
