"""Values of trajectories at any times: denoised inside their segments, continued in their gaps and after them.

Times are positions: steps since the start of the trajectory, not necessarily whole.
"""

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from ..data.record import Segment
from .base import Request
from .forcing import EDGE, Forcing, GivenInputs, as_batch, forcing_after
from .tracking import Tracker


def tracked_along(tracker: Tracker, request: Request) -> Tensor:
    """``(O, Q, c)``: smoothed within segments, and forecast from the end of each until the next begins."""
    segments, positions, span = request.segments, request.positions, tracker.lift.span
    usable = [segment for segment in segments if len(segment) >= span]
    if usable[-1] is segments[-1] and float(positions.amin()) >= request.last + EDGE:
        return _after(tracker, segments[-1], positions, request.given, [])
    values = positions.new_full((request.leading.numel(), len(positions), segments[0].values.shape[-1]), torch.nan)
    left = torch.ones_like(positions, dtype=torch.bool)
    for segment in segments:
        inside = (positions > segment.offset - EDGE) & (positions < segment.end - 1 + EDGE)
        stateless = inside & (positions < segment.offset + span - 1 - EDGE)
        left &= ~inside
        if bool(stateless.any()):
            # The first delay window is not complete yet: these samples are all that is known.
            head = as_batch(segment.values)[:, : span + 2].double()
            steps = torch.arange(head.shape[1], dtype=head.dtype, device=head.device)
            values[:, stateless] = interpolate(steps, head, positions[stateless] - segment.offset)
        if bool((inside := inside & ~stateless).any()):
            values[:, inside] = _denoised(tracker, segment, positions[inside])
    for segment in reversed(usable):
        after = left & (positions > segment.end - 1)
        left &= ~after
        if bool(after.any()):
            later = [other for other in segments if other.offset >= segment.end]
            values[:, after] = _after(tracker, segment, positions[after], request.given, later)
    if bool(left.any()):
        values[:, left] = _before(tracker, usable[0], positions[left])
    return values


def recent(
    tracker: Tracker, segment: Segment, steps: float, given: GivenInputs | None, later: list[Segment]
) -> tuple[Tensor, Forcing | None]:
    """The states ``(O, T, n)`` at the end of ``segment``, and the forcing from there until ``steps`` after it."""
    lift = tracker.lift
    tail = segment.cut(segment.end - tracker.reach() - lift.span - 3, segment.end)
    return as_batch(lift.of(tail).z), forcing_after(lift, tracker.windows, tail, steps, given, later)


def _after(
    tracker: Tracker, segment: Segment, positions: Tensor, given: GivenInputs | None, later: list[Segment]
) -> Tensor:
    """Run on from the last state."""
    leads = positions - (segment.end - 1)
    z, forcing = recent(tracker, segment, float(leads.amax()), given, later)
    x, start = tracker.start(z, forcing)
    return tracker.forecast(x, start, leads * tracker.dt, forcing)[0]


def _denoised(tracker: Tracker, segment: Segment, positions: Tensor) -> Tensor:
    """Smooth a long segment in stretches, each with a margin in which the smoother settles."""
    margin = tracker.reach() + 2
    stretch = max(2 * margin, tracker.block(1 << 40) * (1 << 18) // len(tracker.scale) ** 2)
    stretch = min(stretch, max(2 * margin, 1 << 18))
    number = ((segment.end - 1 - positions) / stretch).clamp_min(0).floor()
    values = positions.new_empty(len(as_batch(segment.values)), len(positions), segment.values.shape[-1])
    for back in number.unique().tolist():
        stop = segment.end - int(back) * stretch
        part = segment.cut(stop - stretch - margin - tracker.lift.span, stop + margin)
        _, z, w = map(as_batch, tracker.lift.of(part))
        forcing = Forcing.through(w, (1 - z.shape[1]) * tracker.dt, tracker.dt, tracker.windows)
        values[:, number == back] = tracker.denoise(z, forcing, (positions[number == back] - part.end + 1) * tracker.dt)
    return values


def _before(tracker: Tracker, segment: Segment, positions: Tensor) -> Tensor:
    """Run backwards from the first state."""
    if segment.inputs.shape[-1]:
        raise ValueError("Some times lie before the first sample, where the control input is not known.")
    part = segment.cut(0, segment.offset + tracker.lift.span + tracker.reach() - 1)
    nodes, times, block = tracker.nodes(as_batch(tracker.lift.of(part).z))
    x = tracker.smoothed(nodes, times, block, None, 2)[:, :, 0]
    return tracker.forecast(x, float(times[0, 0]), (positions - part.end + 1) * tracker.dt, None)[0]
