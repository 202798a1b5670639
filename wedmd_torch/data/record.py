"""A recording as evenly sampled segments.

Gaps, ragged batches and separate trials are all "several segments": no window, delay or difference is ever
taken across two of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .interpolation import interpolate


@dataclass(frozen=True)
class Segment:
    """An unbroken run of samples: ``values`` ``(T, d)`` and ``inputs`` ``(T, m)``, where m may be 0.

    Its first sample is ``offset`` steps after the start of trajectory number ``trajectory``. In a forecast, both may
    have a leading axis, for several runs over the same steps.
    """

    values: Tensor
    inputs: Tensor
    trajectory: int = 0
    offset: int = 0

    def __len__(self) -> int:
        return self.values.shape[-2]

    @property
    def end(self) -> int:
        """The step just after the last sample."""
        return self.offset + len(self)

    def cut(self, start: int, stop: int) -> "Segment":
        """The part between two steps of the trajectory, as a view. It may be empty."""
        first = max(start - self.offset, 0)
        part = ..., slice(first, max(stop - self.offset, first)), slice(None)
        return Segment(self.values[part], self.inputs[part], self.trajectory, self.offset + first)


@dataclass(frozen=True)
class Record:
    """Segments, in order of trajectory and then of time, on grids of step ``dt`` that begin at ``starts``.

    ``interpolated`` says that some samples were computed from their neighbours, and so share their noise.
    """

    segments: list[Segment]
    dt: float
    starts: list[float]
    interpolated: bool = False

    @cached_property
    def samples(self) -> int:
        """The number of samples in all segments."""
        return sum(map(len, self.segments))

    @cached_property
    def longest(self) -> Segment:
        """The segment with the most samples."""
        return max(self.segments, key=len)

    def trajectories(self) -> list[list[Segment]]:
        """The segments of each trajectory."""
        groups: list[list[Segment]] = [[] for _ in self.starts]
        for segment in self.segments:
            groups[segment.trajectory].append(segment)
        return groups

    def map(self, values: Callable[[Tensor], Tensor], inputs: Callable[[Tensor], Tensor]) -> "Record":
        """Apply one function to the values of every segment, and another to its inputs."""
        segments = [replace(s, values=values(s.values), inputs=inputs(s.inputs)) for s in self.segments]
        return replace(self, segments=segments)

    def latest(self, samples: int, least: int = 1) -> "Record":
        """About ``samples`` samples: the end of each trajectory, cut at one length of at least ``least``."""
        groups = self.trajectories()
        lengths = sorted(sum(map(len, group)) for group in groups)
        for done, length in enumerate(lengths):
            share = max(least, samples // (len(lengths) - done))
            if length > share:
                return replace(self, segments=[part for group in groups for part in _tail(group, share)])
            samples -= length
        return self

    def until(self, limits: list[int]) -> "Record":
        """The samples before step ``limits[i]`` of each trajectory i."""
        parts = (segment.cut(0, limits[segment.trajectory]) for segment in self.segments)
        return replace(self, segments=[part for part in parts if len(part)])

    def scattered(self, samples: int) -> tuple[Tensor, Tensor]:
        """About ``samples`` rows of the values and of the inputs, spread over the record."""
        step = max(1, self.samples // samples) | 1
        values = torch.cat([segment.values[::step] for segment in self.segments])
        return values, torch.cat([segment.inputs[::step] for segment in self.segments])

    def coarsened(self, factor: int) -> "Record":
        """Means of ``factor`` consecutive samples, which average the noise that skipping would alias."""
        if factor == 1:
            return self
        segments = []
        for segment in self.segments:
            first, last = -(-segment.offset // factor), segment.end // factor
            if last > first:
                part = segment.cut(first * factor, last * factor)
                values, inputs = (x.unflatten(0, (last - first, factor)).mean(1) for x in (part.values, part.inputs))
                segments.append(Segment(values, inputs, segment.trajectory, first))
        starts = [start + self.dt * (factor - 1) / 2 for start in self.starts]
        return Record(segments, self.dt * factor, starts, self.interpolated)


def _tail(segments: list[Segment], samples: int) -> Iterator[Segment]:
    skip = sum(map(len, segments)) - samples
    for segment in segments:
        if skip < len(segment):
            yield segment.cut(segment.offset + max(skip, 0), segment.end)
        skip -= len(segment)


def dense(segments: list[Segment], start: int, stop: int) -> Tensor:
    """The values of one trajectory's ``segments`` between two steps, float64, NaN where there are none."""
    like = segments[0].values
    grid = like.new_full((*like.shape[:-2], stop - start, like.shape[-1]), torch.nan, dtype=torch.float64)
    for segment in segments:
        if segment.offset < stop and segment.end > start:
            part = segment.cut(start, stop)
            grid[..., part.offset - start : part.end - start, :] = part.values
    return grid


def bridged(segments: list[Segment]) -> Segment:
    """One trajectory's ``segments`` as one, with straight lines across the gaps."""
    if len(segments) == 1:
        return segments[0]
    first, device = segments[0], segments[0].values.device
    steps = torch.cat([torch.arange(part.offset, part.end, device=device) for part in segments]).double()
    samples = torch.cat([torch.cat([part.values, part.inputs], 1) for part in segments]).double()
    filled = interpolate(steps, samples, torch.arange(first.offset, segments[-1].end, device=device).double(), 2)
    values, inputs = filled.tensor_split([first.values.shape[1]], 1)
    return replace(first, values=values, inputs=inputs)
