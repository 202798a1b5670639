"""From samples at any times, some of them missing, to evenly sampled segments."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .checks import all_finite
from .interpolation import resample
from .record import Record, Segment

# A gap of up to the first many steps is always bridged, one of more than the second many never.
BRIDGED_STEPS = (4, 20)
# Times this close to an even grid, as a share of its step, are on it.
GRID_TOLERANCE = 5e-3


@dataclass(frozen=True)
class Trajectory:
    """Samples as they were given: ``values`` ``(T, d)``, ``inputs`` ``(T, m)`` and rising float64 ``times``.

    ``times`` is None for samples at 0, dt, 2 dt, …. ``resolution`` is the rounding error of the times.
    """

    values: Tensor
    inputs: Tensor
    times: Tensor | None = None
    resolution: float = 0.0


def evenly_sampled(trajectories: list[Trajectory], dt: float | None) -> tuple[Record, list[str]]:
    """Put ``trajectories`` on grids of step ``dt`` (by default their own), and say what that took.

    Complete samples at even times are not copied. Otherwise short gaps are bridged, long ones split the
    trajectory, and samples at uneven times are interpolated, so that the weak integrals are taken against an
    interpolant: the plain trapezoid rule would leak the mean of the signal into D.
    """
    lines = [_grid_line(trajectory) for trajectory in trajectories]
    if dt is None:
        timed = [(line, len(item.values)) for line, item in zip(lines, trajectories, strict=True) if line]
        if not timed:
            raise ValueError("Too few samples: no trajectory has two.")
        steps = sorted((line.step, size) for line, size in timed)
        sizes = torch.tensor([size for _, size in steps], device="cpu").cumsum(0)
        dt = steps[int(torch.searchsorted(sizes, (sizes[-1] + 1) // 2))][0]
    segments, starts = [], []
    uneven = bridged = split = 0
    for number, (trajectory, line) in enumerate(zip(trajectories, lines, strict=True)):
        position, start, on_grid = _positions(trajectory, line, dt)
        starts.append(start)
        if position is None and all_finite(trajectory.values) and all_finite(trajectory.inputs):
            segments.append(Segment(trajectory.values, trajectory.inputs, number))
            continue
        parts, filled = _interpolated(trajectory, position, number)
        segments += parts
        uneven += not on_grid
        bridged += filled
        split += len(parts) - 1
    notes = []
    if uneven:
        notes.append(f"The times are uneven: samples were interpolated to an even step of {dt:.6g}.")
    if bridged:
        notes.append(f"Bridged {bridged} short gap{'s' * (bridged > 1)} by interpolation.")
    if split:
        notes.append(f"Split the record at {split} long gap{'s' * (split > 1)}; no window crosses one.")
    return Record(segments, dt, starts, bool(uneven or bridged)), notes


@dataclass(frozen=True)
class _Line:
    """A trajectory's own step and, if its times are ``start + step * index``, that index."""

    step: float
    start: float
    index: Tensor | None


def _grid_line(trajectory: Trajectory) -> _Line | None:
    times = trajectory.times
    if times is None or len(times) < 2:
        return None
    elapsed, steps = times - times[0], times.diff()
    middle = steps.median()
    index = torch.cat([elapsed[:1], (steps / steps[(steps - middle).abs() < 0.55 * middle].mean()).round().cumsum(0)])
    centred = index - index.mean()
    step = float(centred @ elapsed / (centred @ centred))
    miss = elapsed - step * index
    spread = float(miss.amax() - miss.amin()) / 2
    if bool((index.diff() > 0).all()):
        if spread <= 1e-9 * step:
            return _Line(float(elapsed[-1] / index[-1]), float(times[0]), index)
        rounding = max(_print_quantum(times, step), trajectory.resolution)
        if spread <= max(GRID_TOLERANCE * step, 0.6 * rounding):
            return _Line(step, float(times[0] + miss.mean()), index)
    return _Line(float(steps[steps <= 8 * middle].mean()), float(times[0]), None)


def _print_quantum(times: Tensor, step: float) -> float:
    """The last printed decimal place of ``times``, if it is fine enough for rounding to explain; else 0."""
    coarsest = math.floor(math.log10(step / 2))
    for exponent in range(coarsest, coarsest - 3, -1):
        scaled = (times[:1000] - times[0]) / 10.0**exponent
        if float((scaled - scaled.round()).abs().amax()) < 1e-2:
            return 10.0**exponent
    return 0.0


def _positions(trajectory: Trajectory, line: _Line | None, dt: float) -> tuple[Tensor | None, float, bool]:
    """Where the samples lie, in steps (None for 0, 1, 2, …); the time of step 0; whether all are whole."""
    times = trajectory.times
    if times is None or line is None:
        return None, 0.0 if times is None else float(times[0]), True
    if line.index is None:
        # The grid ends on the last sample, from which forecasts start.
        start = float(times[-1]) - dt * math.floor(float(times[-1] - times[0]) / dt + 1e-6)
        return (times - start) / dt, start, False
    if abs(line.step / dt - 1) * float(line.index[-1]) > 0.05:
        return line.index * (line.step / dt), line.start, False
    return None if float(line.index[-1]) == len(times) - 1 else line.index, line.start, True


def _interpolated(trajectory: Trajectory, position: Tensor | None, number: int) -> tuple[list[Segment], int]:
    """The segments of one trajectory, and the number of gaps bridged within them."""
    table = torch.cat([trajectory.values.double(), trajectory.inputs.double()], 1)
    if position is None:
        position = torch.arange(len(table), dtype=table.dtype, device=table.device)
    present = ~table.isnan()
    limit = _longest_bridge(position[present.any(1)], table[present.any(1)])
    # Channels that are missing together share their gaps, so each pattern is looked at once.
    holes, short = [], set()
    first, last = float(position[0]), float(position[-1])
    for pattern in present.T.unique(dim=0):
        known = position[pattern]
        first, last = max(first, float(known[0])), min(last, float(known[-1]))
        gaps = torch.stack([known[:-1], known[1:]], 1)[known.diff() > 1.75].tolist()
        holes += [(low, high) for low, high in gaps if high - low > limit]
        short |= {low for low, high in gaps if high - low <= limit}
    runs, begin = [], first
    for low, high in [*sorted(holes), (last, last)]:
        runs.append(range(max(0, math.ceil(begin - 1e-6)), math.floor(min(low, last) + 1e-6) + 1))
        begin = max(begin, high)
    runs = [run for run in runs if len(run)]
    if not runs:
        raise ValueError(f"Trajectory {number} has no stretch in which all channels were measured.")
    grid = torch.cat([torch.arange(run.start, run.stop, dtype=table.dtype, device=table.device) for run in runs])
    columns = [
        resample(position[mask], column[mask], grid) if int(mask.sum()) > 1 else column[mask].expand(len(grid))
        for column, mask in zip(table.T, present.T, strict=True)
    ]
    parts = torch.stack(columns, 1).split([len(run) for run in runs])
    channels = trajectory.values.shape[1]
    pairs = zip(parts, runs, strict=True)
    return [Segment(part[:, :channels], part[:, channels:], number, run.start) for part, run in pairs], len(short)


def _longest_bridge(position: Tensor, table: Tensor) -> float:
    """The longest gap to bridge, in steps: as long as the signal stays well correlated with itself."""
    least, most = BRIDGED_STEPS
    if len(table) < 4 * most:
        return least + 0.5
    table = table[: 1 << 15, :64]
    variance = (table - table.nanmean(0)).square().nanmean(0)

    def change(lag: int) -> Tensor:
        return (table[lag:] - table[:-lag]).square().nanmean(0)

    smooth = next((lag for lag in range(least, most) if bool((change(lag) - change(1) > variance).any())), most)
    # Where dropouts are routine, splitting at each would leave no segment long enough to use.
    routine = min(float(position.diff()[: 1 << 20].quantile(0.995)), 2 * least)
    return max(smooth, routine) + 0.5
