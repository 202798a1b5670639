"""Values of one trajectory at any times: denoised inside its segments, continued in its gaps and after it.

Times are positions: steps since the start of the trajectory, not necessarily whole.
"""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.checks import FitWarning
from ..data.gridding import BRIDGED_STEPS
from ..data.interpolation import interpolate
from ..data.record import Segment, dense
from .amplitudes import Modes
from .dynamics import Forcing
from .tracking import Tracker

EDGE = 1e-6


@dataclass(frozen=True)
class GivenInputs:
    """Working inputs ``values`` ``(Q, m)`` that the user gave, at rising ``positions`` ``(Q,)``."""

    positions: Tensor
    values: Tensor


def modal_along(modes: Modes, segments: list[Segment], positions: Tensor) -> Tensor:
    """Fade between amplitudes fitted around anchors, one memory apart, the last on the last sample."""
    first, last, reach = segments[0].offset, segments[-1].end - 1, modes.reach()
    whole = modes.memory > 4 * (last - first) and reach > last - first
    hop = math.inf if whole else max(1.0, min(modes.memory, reach / 2))
    back = (last - positions.clamp(first, last)) / hop
    values = positions.new_zeros(len(positions), segments[0].values.shape[1])
    order = back.argsort()
    ranked = back[order].contiguous()
    for anchor in torch.cat([back.floor(), back.ceil()]).unique().tolist():
        low, high = torch.searchsorted(ranked, ranked.new_tensor([anchor - 1, anchor + 1])).tolist()
        near = order[low:high]
        focus = max(first, last - anchor * hop) if anchor else last
        # In a long gap, the amplitudes are those of the last sample before it.
        focus = min(focus, max(segment.end - 1 for segment in segments if segment.offset <= focus))
        start, stop = max(first, math.floor(focus) - reach + 1), min(last + 1, math.floor(focus) + reach + 1)
        times = positions[near] - (stop - 1)
        if anchor:
            part = modes.evaluate(dense(segments, start, stop)[None], times, focus - (stop - 1))
        else:
            part = modes.forecast(dense(segments, max(first, stop - modes.lookback()), stop)[None], times)
        values[near] += (1 - (back[near] - anchor).abs())[:, None] * part[0]
    return values


def tracked_along(tracker: Tracker, segments: list[Segment], positions: Tensor, given: GivenInputs | None) -> Tensor:
    """Smooth within segments, and forecast from the end of each until the next begins."""
    span = tracker.lift.span
    usable = [segment for segment in segments if len(segment) >= span]
    values = positions.new_full((len(positions), segments[0].values.shape[1]), torch.nan)
    left = torch.ones_like(positions, dtype=torch.bool)
    for segment in segments:
        inside = (positions > segment.offset - EDGE) & (positions < segment.end - 1 + EDGE)
        stateless = inside & (positions < segment.offset + span - 1 - EDGE)
        left &= ~inside
        if bool(stateless.any()):
            # The first delay window is not complete yet: these samples are all that is known.
            head = segment.values[: span + 2].double()
            steps = torch.arange(len(head), dtype=head.dtype, device=head.device)
            values[stateless] = interpolate(steps, head, positions[stateless] - segment.offset)
        if bool((inside := inside & ~stateless).any()):
            values[inside] = _denoised(tracker, segment, positions[inside])
    for segment in reversed(usable):
        after = left & (positions > segment.end - 1)
        left &= ~after
        if bool(after.any()):
            later = [other for other in segments if other.offset >= segment.end]
            leads = positions[after] - (segment.end - 1)
            z, forcing = recent(tracker, segment, float(leads.amax()), given, later)
            x, _, start = tracker.state(z, forcing)
            values[after] = tracker.forecast(x, start, leads * tracker.dt, forcing)[0, 0]
    if bool(left.any()):
        values[left] = _before(tracker, usable[0], positions[left])
    return values


def recent(
    tracker: Tracker, segment: Segment, steps: float, given: GivenInputs | None, later: list[Segment]
) -> tuple[Tensor, Forcing | None]:
    """The states ``(1, T, n)`` at the end of ``segment``, and the forcing from there until ``steps`` after it."""
    lift = tracker.lift
    tail = segment.cut(segment.end - tracker.reach() - lift.span - 3, segment.end)
    z = lift.of(tail).z[None]
    if tail.inputs.shape[1] == 0:
        return z, None
    inputs = torch.cat([tail.inputs.double(), _future_inputs(tail, steps, given, later)])
    return z, Forcing.through(lift.input_embedding(inputs)[None], (1 - z.shape[1]) * tracker.dt, tracker.dt)


def _future_inputs(segment: Segment, steps: float, given: GivenInputs | None, later: list[Segment]) -> Tensor:
    """The input on the grid after ``segment``, for ``steps`` steps."""
    known = segment.inputs[-2:].double()
    at = torch.arange(1 - len(known), 1, dtype=known.dtype, device=known.device)
    if given is not None:
        ahead = given.positions > segment.end - 1 + 1e-3
        at, known = (
            torch.cat([at, given.positions[ahead] - (segment.end - 1)]),
            torch.cat([known, given.values[ahead]]),
        )
    grid = torch.arange(1, math.ceil(steps - EDGE) + 1, dtype=at.dtype, device=at.device)
    gaps = at[at >= 0].diff()
    longest = max(BRIDGED_STEPS[1], 2 * float(gaps[1:].median()) if len(gaps) > 1 else 0.0)
    if float(at[-1]) >= steps - BRIDGED_STEPS[0] * (given is not None) - EDGE and bool((gaps <= longest).all()):
        even = bool((gaps <= 3 * gaps.amin()).all()) if len(gaps) else True
        return interpolate(at, known, grid.clamp_max(float(at[-1]) + 1), 4 if even else 2) if len(grid) else known[:0]
    if not later:
        problem = "" if given is None else "; the u given leaves part of that stretch out"
        raise ValueError(
            "This model has control inputs: to forecast, pass u= with one row for each of the times, and let the "
            f"times run from the last sample on{problem}."
        )
    warnings.warn("The input is not known in a gap of the record; it is taken to change linearly.", FitWarning, 2)
    ends = at.new_tensor([0, later[0].offset - segment.end + 1])
    return interpolate(ends, torch.cat([segment.inputs[-1:], later[0].inputs[:1]]).double(), grid.clamp_max(ends[1]))


def _denoised(tracker: Tracker, segment: Segment, positions: Tensor) -> Tensor:
    """Smooth a long segment in stretches, each with a margin in which the smoother settles."""
    margin = tracker.reach() + 2
    stretch = max(2 * margin, tracker.block(1 << 40) * (1 << 18) // len(tracker.scale) ** 2)
    stretch = min(stretch, max(2 * margin, 1 << 18))
    number = ((segment.end - 1 - positions) / stretch).clamp_min(0).floor()
    values = positions.new_empty(len(positions), segment.values.shape[1])
    for back in number.unique().tolist():
        stop = segment.end - int(back) * stretch
        part = segment.cut(stop - stretch - margin - tracker.lift.span, stop + margin)
        _, z, w = tracker.lift.of(part)
        forcing = Forcing.through(w[None], (1 - len(z)) * tracker.dt, tracker.dt)
        values[number == back] = tracker.denoise(z, forcing, (positions[number == back] - part.end + 1) * tracker.dt)
    return values


def _before(tracker: Tracker, segment: Segment, positions: Tensor) -> Tensor:
    """Run backwards from the first state."""
    if segment.inputs.shape[1]:
        raise ValueError("Some times lie before the first sample, where the control input is not known.")
    part = segment.cut(0, segment.offset + tracker.lift.span + tracker.reach() - 1)
    nodes, times, block = tracker.nodes(tracker.lift.of(part).z[None])
    x = tracker.smoothed(nodes, times, block, None, 2)[:, :, 0]
    return tracker.forecast(x, float(times[0, 0]), (positions - part.end + 1) * tracker.dt, None)[0, 0]
