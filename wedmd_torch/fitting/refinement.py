"""Gauss-Newton steps from the weak estimate towards the best fit of whole trajectories.

The weak form needs no starting guess, but each of its equations sees only one window. A phase that is followed
over the whole record pins a frequency down much better, given a start close enough.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.record import Record, dense
from ..estimation.operator import Operator
from ..estimation.poles import conjugate_partners
from ..forecasters.amplitudes import Amplitudes, Modes, Nodes, distinct
from ..forecasters.fitted import Settings
from ..forecasters.forcing import Forcing
from ..forecasters.tracking import Tracker

MOST_TRAJECTORIES = 16
MOST_STEPS = 8
# Nodes times states times coefficients: what one Gauss-Newton step on the drift may hold.
MOST_SENSITIVITIES = 1 << 21
MOST_STRETCH_NODES = 1024
DRAWS = 32
# A misfit this many times the measurement noise means a wrong model, which no further step mends.
HOPELESS = 3.0
# A step is no noise beyond this many of its standard deviations; and blocks allow for this many times the mean pace.
CLEAR_STEP, PEAK_PACE = 4.0, 4.0


def refined_eigenvalues(eigenvalues: Tensor, kept: Tensor, settings: Settings, record: Record, steady: bool) -> Tensor:
    """Variable projection: the kept eigenvalues whose modes best fit the samples within the memory."""
    modes = Modes.of(eigenvalues[kept], settings, record.dt)
    if len(modes.rates) == 0:
        return eigenvalues
    groups = sorted(filter(None, record.trajectories()), key=lambda parts: parts[0].offset - parts[-1].end)
    length = min(modes.reach(), groups[0][-1].end - groups[0][0].offset)
    samples = torch.stack([dense(parts, parts[-1].end - length, parts[-1].end) for parts in groups[:MOST_TRAJECTORIES]])
    waves = modes.waves
    free = torch.cat([~(waves & steady), waves])
    if steady:
        modes = replace(modes, rates=torch.complex(modes.rates.real * ~waves, modes.rates.imag))
    nodes = modes.nodes(samples)
    fit, damping = modes.fit(nodes), 1e-4
    for _ in range(MOST_STEPS):
        curvature, slope = _normal_equations(fit, nodes, waves)
        curvature, slope = curvature[free][:, free], slope[free]
        step = torch.zeros_like(free, dtype=slope.dtype)
        shifted = curvature + torch.diag(damping * curvature.diagonal() + 1e-300)
        step[free] = torch.linalg.solve_ex(shifted, slope).result
        rates = modes.rates + torch.complex(*step.chunk(2))
        trial = replace(modes, rates=torch.complex(rates.real, rates.imag.abs()))
        attempt = trial.fit(nodes) if bool((trial.rates.imag[waves] > 0).all()) else fit
        gain = 1 - float(attempt.variance.sum() / fit.variance.sum())
        if gain > 0:
            modes, fit, damping = trial, attempt, damping / 10
        else:
            damping = max(100 * damping, 1e-2)
        if 0 < gain < 1e-3:
            break
    result = eigenvalues.clone()
    chosen = (kept & distinct(eigenvalues, record.dt)).nonzero()[:, 0]
    partners = conjugate_partners(eigenvalues)[chosen[waves]]
    result[partners] = modes.rates[waves].conj().resolve_conj() / record.dt
    result[chosen] = modes.rates / record.dt
    return result


def _normal_equations(fit: Amplitudes, nodes: Nodes, waves: Tensor) -> tuple[Tensor, Tensor]:
    """JᵀJ and Jᵀr for the real parts and then the imaginary parts, with the amplitudes projected out."""
    count, pairs = len(waves), int(waves.sum())
    timed = fit.design[:, : count + pairs] * nodes.times[:, None]
    weighted = (nodes.weights[..., None] * timed).mT
    cross = weighted @ fit.design
    inner = weighted @ timed - cross @ fit.inverse @ cross.mT
    pick = torch.eye(count, dtype=timed.dtype, device=timed.device)[waves]
    cosine = torch.diag_embed(fit.coefficients[:, :count].mT)
    sine = torch.diag_embed(fit.coefficients[:, count : count + pairs].mT @ pick)
    change = torch.cat([torch.cat([cosine, sine], -1), pick @ torch.cat([sine, -cosine], -1)], -2)
    slope = change.mT @ (weighted @ fit.residual).mT[..., None]
    return (change.mT @ inner[:, None] @ change).sum((0, 1)), slope.sum((0, 1))[:, 0]


class RefinedDrift(NamedTuple):
    """A ``drift`` ``(F, n)``, draws of its error, and the χ² ``misfit`` of that many ``innovations``."""

    drift: Tensor
    scatter: Tensor
    misfit: float
    innovations: int


def can_refine_drift(tracker: Tracker, samples: int) -> bool:
    """Whether all of a record of ``samples`` fits. On a part, refinement would lose more than it gains."""
    _, regressors, states = tracker.operator.drift.shape
    return samples // tracker.block(samples) * regressors * states**2 <= MOST_SENSITIVITIES


def refined_drift(tracker: Tracker, record: Record) -> RefinedDrift | None:
    """The drift of greatest likelihood, for a ``flow`` tracker of one operator.

    The likelihood is that of the filter's innovations. The path starts at the data, not at a simulation, so a
    poor first drift does no harm. Coefficients of a nonlinear drift that the data cannot tell from zero become
    zero. None if the iteration fails.
    """
    tracker = _paced_by_starts(tracker, record)
    z, w = _stretches(tracker, record)
    if z.shape[1] < 8:
        return None
    forcing = Forcing.through(w, (1 - z.shape[1]) * tracker.dt, tracker.dt, tracker.windows)
    nodes, times, block = tracker.nodes(z)
    drift, path = tracker.operator.drift.flatten().clone(), nodes
    free = np.ones(len(drift), dtype=bool)
    pruned = tracker.lift.is_affine
    for number in range(MOST_STEPS + 2):
        chain, root = _with_drift(tracker, drift).chain(nodes, times, block, path, forcing, sensitive=True)
        smoothed, innovations = chain.solve()
        rows = innovations.flatten(0, -2)
        if len(rows) < 2 * len(drift) or not bool(rows.isfinite().all()):
            return None
        problem = _Quadratic((rows.T @ rows).cpu().numpy(), drift.cpu().numpy(), len(rows))
        if number > 0 and problem.variance > HOPELESS:
            return None
        settled = problem.gain(free) < max(1.0, free.sum() / 4) and number > 0
        if not pruned and (settled or number >= MOST_STEPS // 2):
            free, pruned, settled = problem.pruned(math.log(z.numel())), True, False
        step = drift.new_tensor(problem.step(free))
        drift = drift + step
        path = path + (root @ (smoothed @ torch.cat([step.new_ones(1), step]))[..., None])[..., 0].movedim(0, 2)
        if settled:
            shape = tracker.operator.drift.shape[1:]
            scatter = drift.new_tensor(problem.draws(free)).view(DRAWS, *shape)
            drift = drift * drift.new_tensor(free)
            return RefinedDrift(drift.view(shape), scatter, float(rows[:, 0].square().sum()), len(rows))
    return None


def _paced_by_starts(tracker: Tracker, record: Record) -> Tracker:
    """With blocks short enough for a transient at the start of a segment, which the mean pace does not show."""
    span = tracker.lift.span
    heads = [
        tracker.lift.of(s.cut(0, s.offset + span + 1)).z for s in record.segments[:MOST_TRAJECTORIES] if len(s) > span
    ]
    if not heads:
        return tracker
    noise = (2 * tracker.noise.measurement[0].diagonal()).sqrt()
    steps = torch.cat([z.diff(dim=0) for z in heads]).abs() - CLEAR_STEP * noise
    rate = min(float((steps / tracker.scale).amax()) / PEAK_PACE, math.pi) / tracker.dt
    paced = replace(tracker, rate=max(tracker.rate, rate))
    return paced if can_refine_drift(paced, record.samples) else tracker


def _with_drift(tracker: Tracker, drift: Tensor) -> Tracker:
    operator: Operator = tracker.operator
    return replace(tracker, operator=replace(operator, drift=drift.view_as(operator.drift)))


def _stretches(tracker: Tracker, record: Record) -> tuple[Tensor, Tensor]:
    """States and input terms, cut into stretches of one length that together cover most of the record."""
    signals = [tracker.lift.of(segment) for segment in record.segments if len(segment) >= tracker.lift.span]
    longest = max(len(signal.z) for signal in signals)
    pieces = math.ceil(longest / (MOST_STRETCH_NODES * tracker.block(longest)))
    lengths = [len(signal.z) for signal in signals]
    options = {longest // pieces} | {length for length in lengths if length <= longest // pieces}
    length = max(options, key=lambda size: sum(total // size * size for total in lengths) * size**0.1)
    cuts = [(signal, end) for signal in signals for end in range(len(signal.z), length - 1, -length)]
    return torch.stack([s.z[end - length : end] for s, end in cuts]), torch.stack(
        [s.w[end - length : end] for s, end in cuts]
    )


class _Quadratic:
    """The misfit ``[1, δ]ᵀ gram [1, δ]`` of a change δ to ``drift``, over ``count`` innovations."""

    def __init__(self, gram: np.ndarray, drift: np.ndarray, count: int) -> None:
        self.scale = np.sqrt(np.diag(gram)[1:]) + 1e-150
        self.curvature = gram[1:, 1:] / self.scale / self.scale[:, None] + 1e-12 * np.eye(len(drift))
        self.slope, self.drift = gram[1:, 0] / self.scale, drift * self.scale
        least = gram[0, 0] - self.slope @ np.linalg.solve(self.curvature, self.slope)
        self.variance = max(least, 1e-12 * gram[0, 0], 1e-300) / (count - len(drift))

    def _step(self, free: np.ndarray) -> np.ndarray:
        step = -self.drift * ~free
        step[free] = -np.linalg.solve(self.curvature[free][:, free], (self.slope + self.curvature @ step)[free])
        return step

    def step(self, free: np.ndarray) -> np.ndarray:
        """The best change that leaves all but the ``free`` coefficients at zero."""
        return self._step(free) / self.scale

    def gain(self, free: np.ndarray) -> float:
        """The size of that change, as a χ²."""
        step = self._step(free)
        return float(step @ self.curvature @ step / self.variance)

    def pruned(self, threshold: float) -> np.ndarray:
        """Which coefficients stay free, when the weakest is dropped for as long as its χ² is below ``threshold``."""
        free = np.ones(len(self.drift), dtype=bool)
        best, covariance = self.drift + self._step(free), np.linalg.inv(self.curvature)
        while free.sum() > 1:
            evidence = np.where(free, best**2 / np.maximum(np.diag(covariance), 1e-300), np.inf)
            weakest = int(evidence.argmin())
            if evidence[weakest] > self.variance * threshold:
                break
            column = covariance[:, weakest] / covariance[weakest, weakest]
            best, covariance = (
                best - column * best[weakest],
                covariance - np.outer(column, covariance[weakest]),
            )
            free[weakest] = False
        return free

    def draws(self, free: np.ndarray) -> np.ndarray:
        """``DRAWS`` errors of the free coefficients, from their Gaussian law."""
        values, vectors = np.linalg.eigh(self.curvature[free][:, free])
        root = vectors * np.sqrt(self.variance / np.maximum(values, 1e-12)) @ vectors.T
        normal = np.random.default_rng(0).normal(size=(DRAWS, len(values)))
        if len(values) <= DRAWS:
            normal = np.linalg.qr(normal).Q * math.sqrt(DRAWS)
        draws = np.zeros((DRAWS, len(free)))
        draws[:, free] = normal @ root
        return draws / self.scale
