"""A record that is read in working units a piece at a time, so that no second copy of it is ever held."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, groupby

import torch
from torch import Tensor

from ..data.record import Record, Segment
from .factors import Encoder

# Samples ``(B, T, c)`` and their inputs ``(B, T, m)``.
Batch = tuple[Tensor, Tensor]

# Likelihoods are taken on the latest samples, up to this many values of them.
JUDGED_VALUES = 1 << 18


@dataclass(frozen=True)
class Source:
    """``record``, and the map ``encode`` that takes any part of a segment to working units."""

    record: Record
    encode: Encoder = lambda segment: segment

    @cached_property
    def _first(self) -> Segment:
        segment = self.record.segments[0]
        return self.encode(segment.cut(0, segment.offset + 1))

    @property
    def channels(self) -> int:
        return self._first.values.shape[1]

    @property
    def inputs(self) -> int:
        return self._first.inputs.shape[1]

    @cached_property
    def typical_length(self) -> int:
        """The length of the segment of the median sample."""
        lengths = sorted(map(len, self.record.segments))
        return lengths[bisect_left(list(accumulate(lengths)), self.record.samples / 2)]

    def coarsened(self, factor: int) -> "Source":
        """Means of ``factor`` consecutive samples."""
        return replace(self, record=self.record.coarsened(factor))

    def row_count(self, before: int, after: int) -> int:
        """How many rows ``pieces`` gives."""
        return sum(max(0, len(segment) - before - after + 1) for segment in self.record.segments)

    def pieces(self, before: int, after: int, length: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Samples ``(T, c + m)`` with their inputs, and the rows in them that have ``before`` and ``after`` samples.

        The row itself is the first of those after. Long segments are cut and short ones joined, to about ``length``.
        """
        parts: list[Tensor] = []
        rows: list[Tensor] = []
        filled, margin = 0, before + after - 1
        for segment in self.record.segments:
            for first in range(segment.offset, segment.end - margin, length):
                part = self.encode(segment.cut(first, first + length + margin))
                parts.append(torch.cat([part.values, part.inputs], 1).double())
                rows.append(filled + before + torch.arange(len(part) - margin, device=part.values.device))
                filled += len(part)
                if filled >= length:
                    yield torch.cat(parts), torch.cat(rows)
                    parts, rows, filled = [], [], 0
        if parts:
            yield torch.cat(parts), torch.cat(rows)

    @cached_property
    def batches(self) -> list[Batch]:
        """The latest samples, in few batches: segments of like length are cut to the shortest of them."""
        # Each input brings as many regressors as there are states.
        samples = max(1 << 11, JUDGED_VALUES // (self.channels * (1 + 7 * self.inputs)))
        segments = self.record.latest(samples, 256).segments
        segments = sorted(segments[:: max(1, sum(map(len, segments)) // samples)], key=len)
        batches = []
        for _, group in groupby(segments, lambda segment: (len(segment) ** 2).bit_length()):
            parts = [self.encode(segment) for segment in group]
            values, inputs = zip(*((p.values[: len(parts[0])], p.inputs[: len(parts[0])]) for p in parts), strict=True)
            batches.append((torch.stack(values).double(), torch.stack(inputs).double()))
        return batches
