"""Whether the trajectories of a record follow different dynamics.

Fits to two runs of one system differ too, if the model is poor and the runs keep to different regions. So runs are
compared only where they meet: there, one system has one rate of change. The rates must differ by more than the distance
between the states could explain, by more than noise and misfit could, and by enough to matter.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import chdtri
from torch import Tensor

from ...data.record import Record, Segment
from ...estimation.factors import WeakRows, all_rows
from ...estimation.lift import Lift
from ...estimation.moments import solve_instrumented
from ...estimation.regression import regress
from ...forecasters.fitted import Fitted
from ...weak import Windows
from ..lifts import monomials
from ..supports import half_widths_to_try
from .process_noise import highest_order
from .timescales import Timescales

MOST_RUNS, MOST_WINDOWS, MOST_TERMS = 16, 1 << 13, 84
# The chance of a false alarm for one pair, were the misses Gaussian; and the share of the rates that matters.
CHANCE, MATERIAL = 1e-6, 0.02
# Between two runs, the rates of one system may change this many times as steeply as along them.
STEEPER = 2.0
# Where the model needs more than the channels, they are a state only if each run's own drift misses less than this.
MISSED_BY_A_STATE = 0.2


class Difference(NamedTuple):
    """The share ``size`` by which the rates of a ``pair`` of runs differ, and the share that their own drifts miss."""

    size: float
    pair: tuple[int, int]
    missed: float


def disagreement(fitted: Fitted) -> str | None:
    """A warning that names the trajectories that differ most, or None if they all may be runs of one system."""
    record, windows = fitted.record, fitted.windows
    if len(record.starts) < 2:
        return None
    plain = fitted.lift.embedding.is_identity and not fitted.stored
    if not plain:
        width = half_widths_to_try(record, Timescales.of(record), windows.tau, len(record.longest))[0]
        windows = Windows(record.dt, width, hold=windows.hold)
    found = difference(record, windows)
    if found is None or not (plain or found.missed < MISSED_BY_A_STATE * min(1.0, found.size)):
        return None
    return (
        f"The trajectories disagree about their dynamics: where numbers {found.pair[0]} and {found.pair[1]} pass the "
        f"same states, their rates of change differ by about {100 * found.size:.0f} %. One model is a compromise. Fit "
        "them one by one, or pass the setting in which they differ as an input u."
    )


def difference(record: Record, windows: Windows) -> Difference | None:
    """The largest clear difference between the trajectories of ``record``, which is in working units."""
    if len(record.starts) < 2:
        return None
    groups, like = record.trajectories(), record.longest
    channels, inputs = like.values.shape[1], like.inputs.shape[1]
    ahead = windows.is_discrete and windows.hold != "zero" and inputs > 0
    variables = channels + inputs * (1 + ahead)
    sizes = [windows.independence * sum(windows.count(len(part)) for part in parts) for parts in groups]
    numbers = [number for number, size in enumerate(sizes) if size >= 4 * (variables + 1)]
    numbers = numbers[:: math.ceil(len(numbers) / MOST_RUNS) or 1]
    if len(numbers) < 2 or variables >= MOST_TERMS:
        return None
    samples = MOST_WINDOWS // len(numbers) * windows.stride * (1 + 3 * bool(windows.instrument)) + windows.width
    runs = []
    for number in numbers:
        order = highest_order(variables, min(MOST_TERMS, int(min(sizes[number], MOST_WINDOWS / MOST_RUNS) / 3)), 3)
        runs.append((order, _first(groups[number], samples, windows.width)))
    order = sorted(order for order, _ in runs)[len(runs) // 2]
    lift = Lift(monomials(channels, order, like.values), coupling="joint", ahead=ahead)
    rows = {n: all_rows(lift, windows, parts) for n, (most, parts) in zip(numbers, runs, strict=True) if most >= order}
    shared = _drift(replace(next(iter(rows.values())), matrix=torch.cat([each.matrix for each in rows.values()])))
    linear = np.sum(lift.joint_terms(lift.input_terms(like.inputs[:1])).exponents, 1) == 1
    fits = {number: _Run.of(each, windows, shared, linear) for number, each in rows.items()}
    # Neighbours show one run that is odd, and far pairs a gradual change.
    numbers = list(fits)
    pairs = {
        (min(number, other), max(number, other))
        for shift in (1, len(numbers) // 2)
        for number, other in zip(numbers, numbers[shift:] + numbers[:shift], strict=True)
        if number != other
    }
    found = [Difference(_gap(fits[a], fits[b]), (a, b), max(fits[a].missed, fits[b].missed)) for a, b in pairs]
    return max((each for each in found if each.size > MATERIAL), default=None)


def _first(segments: list[Segment], samples: int, least: int) -> list[Segment]:
    """The first ``samples`` samples, where a transient tells most, of those ``segments`` that have ``least``."""
    parts = []
    for segment in segments:
        if min(len(segment), samples) >= least:
            parts.append(segment.cut(0, segment.offset + samples))
            samples -= len(segment) - least
    return parts


def _drift(rows: WeakRows) -> Tensor:
    return -(solve_instrumented(rows.G, rows.state_D, rows.Z) if rows.Z.shape[1] else regress(rows.G, rows.state_D))


@dataclass(frozen=True)
class _Run:
    """The windows of one run, of which ``span`` hold the information of one.

    Attributes:
        states, speeds: of each window, as far as the noise within it has no part in them.
        seen, expected: the rates beyond the shared drift, as measured and as the run's own drift has them.
        misses: the errors of that drift, which are the share ``missed`` of the rates.
        slopes: how fast the rates change with the state.
    """

    states: KDTree
    speeds: np.ndarray
    seen: np.ndarray
    expected: np.ndarray
    misses: np.ndarray
    missed: float
    slopes: np.ndarray
    span: float
    terms: int

    @classmethod
    def of(cls, rows: WeakRows, windows: Windows, shared: Tensor, linear: np.ndarray) -> "_Run":
        G, D, own = rows.G / windows.mass, -rows.state_D / windows.mass, _drift(rows)
        known = rows.Z if windows.instrument else G
        parts = known, known @ own, D - G @ shared, known @ (own - shared), D - G @ own
        states, speeds, seen, expected, misses = (part.cpu().numpy() for part in parts)
        states = states[:, linear]
        length = max(1, min(len(misses) // 8, 4 * windows.width // windows.stride))
        sums = misses[: len(misses) // length * length].reshape(-1, length, misses.shape[1]).sum(1)
        span = max(1 / windows.independence, float(np.square(sums).sum() / (np.square(misses).sum() + 1e-300)))
        missed = float(np.linalg.norm(misses)) / (float(D.norm()) + 1e-300)
        # A fit takes up part of its own errors.
        misses = misses / math.sqrt(max(0.25, 1 - len(own) * span / len(misses)))
        rise, run = (np.linalg.norm(np.gradient(x, axis=0), axis=1) for x in (speeds, states))
        slopes = np.maximum(rise / (run + 1e-300), np.linalg.norm(rise) / (np.linalg.norm(run) + 1e-300))
        return cls(KDTree(states), speeds, seen, expected, misses, missed, slopes, span, len(own))


def _gap(first: _Run, second: _Run) -> float:
    """By what share the rates of two runs differ where they meet; 0 unless that is clear."""
    distances, nearest = first.states.query(second.states.data)
    mutual = second.states.query(first.states.data[nearest])[1] == np.arange(len(nearest))
    expected = second.expected - first.expected[nearest]
    allowed = STEEPER * np.maximum(first.slopes[nearest], second.slopes) * distances
    own = np.flatnonzero(mutual & (allowed < np.linalg.norm(expected, axis=1)))
    if len(own) < 3:
        return 0.0
    other, expected = nearest[own], expected[own]
    power = float(np.square(np.concatenate([first.speeds, second.speeds])).mean()) + 1e-300
    variances = sum(
        np.maximum(np.square(run.misses).mean(0), np.square(run.misses[rows]).mean(0))
        for run, rows in ((first, other), (second, own))
    )
    weighted = expected / (variances + 1e-12 * power)
    agreement, claim = (float((x * weighted).sum()) for x in (second.seen[own] - first.seen[other], expected))
    # Windows that overlap count once, and a lone one counts in full.
    span = max(first.span, second.span)
    repeats = len(own) / np.minimum(np.diff(own, prepend=-span) / span, 1).sum()
    freedom = expected.shape[1] * min(first.terms, len(own))
    if agreement < claim / 2 or agreement**2 / claim / repeats < chdtri(freedom, CHANCE):
        return 0.0
    return min(1.0, agreement / claim) * math.sqrt(np.square(expected).mean() / power)
