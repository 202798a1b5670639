"""Isolated wild samples, such as a logger's glitches. One of them can outweigh a whole record in least squares."""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from .record import Record

NEIGHBOURS = 3
# A wild sample lies this many times the range of its neighbours beyond them, and this many standard deviations.
BEYOND_NEIGHBOURS = 4.0
BEYOND_SPREAD = 2.0
# More than this share of such samples is the nature of the signal, not a fault.
MOST_SHARE = 0.005
MOST_VALUES = 1 << 22


def without_spikes(record: Record) -> tuple[Record, list[str]]:
    """``record`` with wild samples replaced from their neighbours, and a note that says where they were."""
    if record.samples * record.longest.values.shape[1] > MOST_VALUES:
        return record, []
    spread = record.scattered(1 << 14)[0].std(0)
    found = [_spikes(segment.values, spread) for segment in record.segments]
    counts = torch.stack([mask.sum(0) for mask, _ in found]).sum(0)
    faulty = (counts > 0) & (counts <= max(2, MOST_SHARE * record.samples))
    if not bool(faulty.any()):
        return record, []
    segments, times = [], []
    for segment, (mask, guess) in zip(record.segments, found, strict=True):
        mask = mask & faulty
        segments.append(replace(segment, values=torch.where(mask, guess, segment.values)))
        rows = mask.any(1).nonzero().flatten().tolist()
        times += [record.starts[segment.trajectory] + (segment.offset + row) * record.dt for row in rows]
    listed = ", ".join(f"{time:.10g}" for time in times[:5]) + ", …" * (len(times) > 5)
    note = f"Bridged over {len(times)} isolated wild sample{'s' * (len(times) > 1)}, at time {listed}."
    return replace(record, segments=segments), [note]


def _spikes(values: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Which of ``values`` ``(T, d)`` are wild, and the mean of the two neighbours of each."""
    if len(values) <= 2 * NEIGHBOURS:
        return torch.zeros_like(values, dtype=torch.bool), values
    mirrored = torch.cat([values[1 : NEIGHBOURS + 1].flip(0), values, values[-NEIGHBOURS - 1 : -1].flip(0)])
    shifts = [mirrored[NEIGHBOURS + k :][: len(values)] for k in range(-NEIGHBOURS, NEIGHBOURS + 1) if k]
    low, high = reduce(torch.minimum, shifts), reduce(torch.maximum, shifts)
    beyond = torch.maximum(values - high, low - values)
    # In noise, a few neighbours are sometimes close together by chance: their usual range counts too.
    reach = torch.maximum(high - low, (high - low).median(0).values)
    wild = (beyond > BEYOND_NEIGHBOURS * reach) & (beyond > BEYOND_SPREAD * spread)
    wild[0] = False  # A record often begins with a kick.
    return wild, (shifts[NEIGHBOURS - 1] + shifts[NEIGHBOURS]) / 2
