"""Which samples train each fold, and from where it must forecast what it has not seen."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from ...data.record import Record, Segment, bridged, dense
from ..keywords import SHORTEST

FOLDS = 4
MOST_LEADS = 384
MOST_PAST = 1 << 15
# With this many trajectories, whole ones are held out.
MANY_TRAJECTORIES = 8


@dataclass(frozen=True)
class Origin:
    """A forecast starts from the samples of ``segment`` before step ``stop``."""

    segment: Segment
    stop: int


@dataclass(frozen=True)
class Folds:
    """Fold f trains on trajectory i before step ``limits[f][i]``, and forecasts from ``origins[f]``."""

    record: Record
    horizon: int
    limits: list[list[int]]
    origins: list[list[Origin]]

    @classmethod
    def of(cls, record: Record, horizon: int, origins: int) -> "Folds | None":
        """Rolling origins, about ``origins`` to a fold, that look up to ``horizon`` samples ahead.

        None if the record is too short.
        """
        groups = record.trajectories()
        longest = max(sum(map(len, group)) for group in groups)
        # Each row is a step that has a fair history in its own segment, and that segment's number.
        brief = len(record.longest) < SHORTEST
        needed = max(len(record.longest) // 4, 1 if brief else 2)
        places = [_places(group, needed) for group in groups]
        usable = [i for i, place in enumerate(places) if len(place) and 3 * sum(map(len, groups[i])) >= longest]
        whole = len(usable) >= MANY_TRAJECTORIES
        if not usable or (brief and not whole):
            return None
        shortest = min(sum(map(len, groups[i])) for i in usable)
        horizon = max(1 if brief else 2, min(horizon, shortest // 2 if whole else shortest // 3))
        limits, chosen = [], []
        for fold in range(FOLDS):
            tested = usable[fold::FOLDS][: min(len(usable) // FOLDS, max(origins, 6))] if whole else usable
            each = -(-origins // len(tested))
            limit, found = [group[-1].end for group in groups], []
            for i in tested:
                total = sum(map(len, groups[i]))
                if whole:
                    marks = np.linspace(0.4 * total, total - horizon, each)
                else:
                    first = max(0.55 * total, total - max(8, 2 * origins) * horizon)
                    width = max(0.0, total - 0.6 * horizon - first) / (FOLDS - 0.25)
                    marks = first + width * fold + np.linspace(0, min(0.75 * width, origins * horizon / 3), each)
                rows = places[i][np.searchsorted(places[i][:, 0], marks).clip(0, len(places[i]) - 1)]
                found += [Origin(groups[i][number], int(stop)) for _, stop, number in rows]
                limit[i] = 0 if whole else int(rows[0, 1])
            limits.append(limit)
            chosen.append(found)
        return cls(record, horizon, limits, chosen)

    @cached_property
    def training(self) -> list[Record]:
        """What each fold may see."""
        return [self.record.until(limit) for limit in self.limits]

    @cached_property
    def depth(self) -> int:
        """Unbroken samples that every origin has behind it, and that every fold has to train on."""
        behind = min(origin.stop - origin.segment.offset for fold in self.origins for origin in fold)
        return min(behind, self.shortest_training)

    @cached_property
    def shortest_training(self) -> int:
        """The longest segment of the fold that has least."""
        return min(len(record.longest) for record in self.training)

    @cached_property
    def held_out(self) -> int:
        """The steps that some forecast covers."""
        stops = sorted((origin.segment.trajectory, origin.stop) for fold in self.origins for origin in fold)
        gaps = (later - stop if other == number else self.horizon for (number, stop), (other, later) in pairwise(stops))
        return self.horizon + sum(min(gap, self.horizon) for gap in gaps)

    @cached_property
    def leads(self) -> Tensor:
        """Steps ahead at which forecasts are compared."""
        device = self.record.longest.values.device
        return torch.arange(1, self.horizon + 1, -(-self.horizon // MOST_LEADS), device=device)

    @cached_property
    def truth(self) -> Tensor:
        """The measured values ``(folds, origins, leads, c)``; NaN where there are none."""
        groups = self.record.trajectories()
        rows = [
            [dense(groups[o.segment.trajectory], o.stop, o.stop + self.horizon) for o in fold] for fold in self.origins
        ]
        truth = torch.stack([torch.stack(fold) for fold in rows])[:, :, self.leads - 1]
        if self.record.longest.inputs.shape[1]:
            # After a gap, the input that led there is unknown.
            known = self.leads.new_tensor([[o.segment.end - o.stop for o in fold] for fold in self.origins])
            truth[self.leads > known[..., None]] = torch.nan
        return truth

    def past(self, length: int) -> Tensor:
        """Up to ``length`` samples before each origin, across gaps: ``(folds, origins, ·, c)``, NaN where none are."""
        return self._past[:, :, -length:]

    @cached_property
    def _past(self) -> Tensor:
        groups, origins = self.record.trajectories(), [origin for fold in self.origins for origin in fold]
        length = min(MOST_PAST, max(o.stop - groups[o.segment.trajectory][0].offset for o in origins))
        rows = [dense(groups[o.segment.trajectory], o.stop - length, o.stop) for o in origins]
        return torch.stack(rows).unflatten(0, (FOLDS, -1))

    @cached_property
    def history(self) -> int:
        """The steps that every origin has behind it, across gaps if there are no inputs."""
        if self.record.longest.inputs.shape[1]:
            return self.depth
        starts = [parts[0].offset for parts in self.record.trajectories()]
        return min(origin.stop - starts[origin.segment.trajectory] for fold in self.origins for origin in fold)

    def bridged(self, before: int, after: int) -> tuple[Tensor, Tensor]:
        """``before`` values up to every origin, with lines across gaps, and inputs until ``after`` steps past it.

        Both are ``(folds, origins, ·, ·)``.
        """
        samples, firsts, lasts = self._bridged
        index = torch.minimum(firsts + torch.arange(-before, after, device=samples.device), lasts)
        channels = self.record.longest.values.shape[1]
        return samples[index[..., :before], :channels], samples[index, channels:]

    @cached_property
    def _bridged(self) -> tuple[Tensor, Tensor, Tensor]:
        """All trajectories in a row, and the rows ``(folds, origins, 1)`` of each origin and of its segment's end."""
        parts = [bridged(parts) for parts in self.record.trajectories()]
        samples = torch.cat([torch.cat([part.values, part.inputs], 1) for part in parts])
        shifts = [end - part.end for part, end in zip(parts, accumulate(map(len, parts)), strict=True)]
        rows = [[(shifts[o.segment.trajectory], o.stop, o.segment.end - 1) for o in fold] for fold in self.origins]
        shift, stop, last = torch.tensor(rows, device=samples.device).split(1, 2)
        return samples, shift + stop, shift + last


def _places(segments: list[Segment], history: int) -> np.ndarray:
    """Rows (samples so far, step, segment number) of every possible origin with ``history`` samples behind it."""
    rows, done = [np.zeros((0, 3), dtype=int)], 0
    for number, segment in enumerate(segments):
        behind = np.arange(history, len(segment))
        rows.append(np.stack([done + behind, segment.offset + behind, np.full_like(behind, number)], 1))
        done += len(segment)
    return np.concatenate(rows)
