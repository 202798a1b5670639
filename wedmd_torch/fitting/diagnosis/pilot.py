"""The part of a record on which choices are made: bounded in size, whatever the length of the record."""

from dataclasses import dataclass, replace

import torch

from ...data.channels import Channels
from ...data.record import Record, Segment
from .timescales import Timescales

SEARCHED_SAMPLES = 1 << 14
TESTED_SAMPLES = 1 << 18
MOST_VALUES = 1 << 23
# Of very short trajectories, enough are taken to make this many samples.
BRIEF_SAMPLES = 1 << 10
# Samples are averaged until the fast period has about this many.
SAMPLES_PER_PERIOD = 48


@dataclass(frozen=True)
class Units:
    """The maps from the user's channels and inputs to working ones."""

    channels: Channels
    inputs: Channels | None

    def encode(self, segment: Segment) -> Segment:
        """``segment`` in working units."""
        inputs = self.inputs.encode(segment.inputs) if self.inputs else segment.inputs.double()
        return replace(segment, values=self.channels.encode(segment.values), inputs=inputs)

    def encode_record(self, record: Record) -> Record:
        """``record`` in working units."""
        return replace(record, segments=[self.encode(segment) for segment in record.segments])


@dataclass(frozen=True)
class Pilot:
    """Two samples of a record in working units, at ``1 / factor`` of its rate.

    Forecasts are tried on the ``searched`` one. The cheaper tests of noise use the larger, ``tested``. Their
    trajectories are in an order that follows from their content, so that the user's order changes nothing.
    """

    searched: Record
    tested: Record
    factor: int
    timescales: Timescales

    @classmethod
    def of(cls, record: Record, units: Units, may_coarsen: bool) -> "Pilot":
        record, factor = _in_canonical_order(record, units), 1
        size = min(TESTED_SAMPLES, MOST_VALUES // record.longest.values.shape[1])
        coarse = record
        while True:
            tested = units.encode_record(_sample(coarse, size, max(512, BRIEF_SAMPLES // len(coarse.longest))))
            searched = _sample(tested, SEARCHED_SAMPLES, max(48, BRIEF_SAMPLES // len(coarse.longest)))
            scales = Timescales.of(searched.map(lambda v: v * units.channels.weights.sqrt(), lambda u: u))
            more = min(
                scales.fast // SAMPLES_PER_PERIOD,
                -(-coarse.samples // SEARCHED_SAMPLES),
                len(coarse.longest) // 512,
            )
            if not may_coarsen or more < 2:
                return cls(searched, tested, factor, scales)
            factor *= int(more)
            coarse = record.coarsened(factor)


def _in_canonical_order(record: Record, units: Units) -> Record:
    groups = record.trajectories()
    if len(groups) == 1:
        return record
    heads = [units.channels.encode(group[0].values[:16]).square().sum() for group in groups]
    keys = [(sum(map(len, group)), head) for group, head in zip(groups, torch.stack(heads).tolist(), strict=True)]
    return _chosen(record, sorted(range(len(groups)), key=lambda i: keys[i]))


def _sample(record: Record, samples: int, most: int) -> Record:
    """About ``samples`` samples, from at most ``most`` trajectories, whole where eight of them fit."""
    present = sorted({segment.trajectory for segment in record.segments})
    count = min(len(present), most, max(8, samples * len(present) // record.samples))
    picks = [present[-1 - i * len(present) // count] for i in reversed(range(count))]
    return _chosen(record, picks).latest(samples)


def _chosen(record: Record, numbers: list[int]) -> Record:
    groups = record.trajectories()
    segments = [replace(segment, trajectory=new) for new, old in enumerate(numbers) for segment in groups[old]]
    return replace(record, segments=segments, starts=[record.starts[old] for old in numbers])
