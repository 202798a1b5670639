"""Isolated wild samples, such as a logger's glitches. One of them can outweigh a whole record in least squares.

A sample far beyond its neighbours is only a suspect. A short visit to another state, or a neuron's spike, looks the
same from close by, so each suspect is also held against what its channel does elsewhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from scipy.special import bdtrc
from torch import Tensor

from .record import Record
from .whiteness import is_white

NEIGHBOURS = 3
# A suspect lies this many times the range of its neighbours beyond them, and this many standard deviations.
BEYOND_NEIGHBOURS = 4.0
BEYOND_SPREAD = 2.0
# More than this share of such samples is the nature of the signal, not a fault.
MOST_SHARE = 0.005
# One kick, or one stretch of lost samples, does not make a signal stepped or spiking. This many events do.
HABIT = 3
SIGNIFICANCE = 1e-3
MOST_VALUES = 1 << 22


def without_spikes(record: Record) -> tuple[Record, list[str]]:
    """``record`` with wild samples replaced from their neighbours, and a note that says where they were."""
    if record.samples * record.longest.values.shape[1] > MOST_VALUES:
        return record, []
    spread = record.scattered(1 << 14)[0].std(0)
    found = [_suspects(segment.values, spread) for segment in record.segments]
    if not any(bool(excess.any()) for excess, _ in found):
        return record, []
    lengths = [len(segment) for segment in record.segments]
    excess, guess = (torch.cat(parts) for parts in zip(*found, strict=True))
    values = torch.cat([segment.values for segment in record.segments])
    wild = _Evidence(values, excess, torch.where(excess > 0, guess, values).double(), lengths).wild()
    if not bool(wild.any()):
        return record, []
    segments, times = [], []
    for segment, mask, bridge in zip(record.segments, wild.split(lengths), guess.split(lengths), strict=True):
        segments.append(replace(segment, values=torch.where(mask, bridge, segment.values)))
        rows = mask.any(1).nonzero().flatten().tolist()
        times += [record.starts[segment.trajectory] + (segment.offset + row) * record.dt for row in rows]
    listed = ", ".join(f"{time:.10g}" for time in times[:5]) + ", …" * (len(times) > 5)
    note = f"Bridged over {len(times)} isolated wild sample{'s' * (len(times) > 1)}, at time {listed}."
    return replace(record, segments=segments), [note]


def _suspects(values: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """How far each suspect in ``values`` ``(T, d)`` lies beyond its neighbours (else 0), and their mean."""
    if len(values) <= 2 * NEIGHBOURS:
        return torch.zeros_like(values), values
    mirrored = torch.cat([values[1 : NEIGHBOURS + 1].flip(0), values, values[-NEIGHBOURS - 1 : -1].flip(0)])
    shifts = [mirrored[NEIGHBOURS + k :][: len(values)] for k in range(-NEIGHBOURS, NEIGHBOURS + 1) if k]
    low, high = reduce(torch.minimum, shifts), reduce(torch.maximum, shifts)
    beyond = torch.maximum(values - high, low - values)
    # In noise, a few neighbours are sometimes close together by chance: their usual range counts too.
    reach = torch.maximum(high - low, (high - low).median(0).values)
    suspect = (beyond > BEYOND_NEIGHBOURS * reach) & (beyond > BEYOND_SPREAD * spread)
    suspect[0] = False  # A record often begins with a kick.
    return torch.where(suspect, beyond, 0.0), (shifts[NEIGHBOURS - 1] + shifts[NEIGHBOURS]) / 2


@dataclass(frozen=True)
class _Evidence:
    """Segments of ``lengths`` end to end, each tensor ``(T, d)``. ``calm`` is ``values`` without any suspect."""

    values: Tensor
    excess: Tensor
    calm: Tensor
    lengths: list[int]

    def wild(self) -> Tensor:
        """Booleans ``(T, d)``: the suspects that nothing else in the record explains."""
        wild = torch.zeros_like(self.excess, dtype=torch.bool)
        for channel in self.excess.any(0).nonzero().flatten().tolist():
            rows = self.excess[:, channel].nonzero().flatten()
            rows = rows[~self._are_visits(channel, rows)]
            sizes, order = self.excess[rows, channel].sort()
            # Suspects of like size are judged together, so that a glitch among true spikes is still found.
            breaks = (sizes[1:] > BEYOND_NEIGHBOURS * sizes[:-1]).nonzero().flatten() + 1
            for group in reversed(rows[order].tensor_split(breaks.tolist())):
                if self._are_spikes(channel, group):
                    break
                wild[group, channel] = True
        return wild

    def _are_visits(self, channel: int, rows: Tensor) -> Tensor:
        """Which suspects are short stays of a signal that jumps between levels."""
        values, calm = self.values[:, channel], self.calm[:, channel]
        if bool(((values == 0) | (values == 1)).all()):
            return torch.ones_like(rows, dtype=torch.bool)
        steps = torch.where(self._inner[1:], calm.diff().abs(), 0.0)
        around = torch.maximum(steps.roll(1), steps.roll(-1)).clamp_min(steps.median())
        jumps = torch.where(steps > BEYOND_NEIGHBOURS * around, steps, 0.0)
        visits = self.excess[rows, channel] <= 2 * jumps.topk(HABIT).values[-1]
        held = calm.diff() == 0
        if 2 * int(held.sum()) > len(held):
            visits |= torch.isin(values[rows].double(), calm[1:][held].unique())
        return visits

    def _are_spikes(self, channel: int, rows: Tensor) -> bool:
        """Whether the suspects at ``rows`` are common, are all that the channel holds, or leave a trace."""
        if len(rows) < HABIT:
            return False
        if len(rows) > MOST_SHARE * len(self.calm) or _is_featureless(self.calm[:, channel]):
            return True
        rows = rows[self._inner[rows]]
        for stirred in (self._stirred[:, channel], self._stirred.any(1)):
            hits, chance = int(stirred[rows].sum()), (int(stirred.sum()) + 1) / (len(stirred) + 1)
            if 2 * hits > len(rows) and bdtrc(hits - 1, len(rows), chance) < SIGNIFICANCE:
                return True
        return False

    @cached_property
    def _inner(self) -> Tensor:
        """``(T,)``: the samples whose neighbours are all in their own segment."""
        places = [torch.arange(length, device=self.calm.device) for length in self.lengths]
        return torch.cat([(place >= NEIGHBOURS) & (place < len(place) - NEIGHBOURS) for place in places])

    @cached_property
    def _stirred(self) -> Tensor:
        """``(T, d)``: where the neighbours of a sample show an unusual step or shoulder. A glitch leaves neither."""
        after, before, late, early = (self.calm.roll(shift, 0) for shift in (-1, 1, -NEIGHBOURS, NEIGHBOURS))
        contrasts = torch.stack([after - before, after + before - late - early]).square() * self._inner[:, None]
        return (contrasts > 9 * contrasts.mean(1, keepdim=True)).any(0)


def _is_featureless(series: Tensor) -> bool:
    """Whether ``series`` ``(T,)`` is constant or white noise, its extremes aside."""
    # Spikes that come in close pairs are not suspects, and are still here.
    extremes = int(2 * MOST_SHARE * len(series))
    series = series.clamp(*(series.kthvalue(k).values for k in (1 + extremes, len(series) - extremes)))
    return bool(series.amax() == series.amin()) or is_white(series[:, None], 1)
