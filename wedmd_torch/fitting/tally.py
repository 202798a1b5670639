"""The weak equations of a stream so far, and those of all processes together."""

from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from ..data.channels import Channels
from ..data.record import Record, Segment
from ..estimation.factors import WeakRows, factorise
from ..estimation.lift import Lift
from ..estimation.pooling import gathered
from ..forecasters.fitted import RETAINED_VALUES
from ..weak import Windows


@dataclass(frozen=True)
class Tally:
    """The ``factor`` of all whole windows, and the samples that are ``pending`` from the start of the next.

    The mean of the inputs is known only at the end. So, unless they are inside the dictionary, they get a column of
    ones, from which ``in_working_units`` centres them.
    """

    lift: Lift
    windows: Windows
    factor: WeakRows | None = None
    pending: Segment | None = None

    def including(self, segment: Segment, new_trajectory: bool = False) -> "Tally":
        """With the windows that ``segment`` completes."""
        segment, stride = joined(None if new_trajectory else self.pending, segment), self.windows.stride
        aligned = segment.cut(-(-segment.offset // stride) * stride, segment.end)
        following = aligned.offset + self.windows.count(len(aligned)) * stride
        if aligned.inputs.shape[1] and self.lift.coupling != "joint":
            aligned = replace(aligned, inputs=torch.nn.functional.pad(aligned.inputs, (0, 1), value=1.0))
        factor = factorise(self.lift, self.windows, [aligned], None, self.factor)
        return replace(self, factor=factor, pending=segment.cut(min(following, segment.end), segment.end))


def in_working_units(tally: Tally, inputs: Channels | None) -> WeakRows:
    """The factor that the working ``inputs`` would have given."""
    factor, lift = tally.factor, tally.lift
    assert factor is not None
    if inputs is None or lift.coupling == "joint":
        return factor
    assert inputs.encoder is not None
    size, change = factor.widths[2], torch.cat([inputs.encoder, -inputs.center[None] @ inputs.encoder])

    def changed(block: Tensor) -> Tensor:
        own, forced = block.tensor_split([size], 1)
        terms = forced.reshape(len(block), 1 + lift.ahead, len(change), -1)
        return torch.cat([own, torch.einsum("kaij,im->kamj", terms, change).flatten(1)], 1)

    G, Z, *others = factor.matrix.split(list(factor.widths), 1)
    blocks = [changed(G), changed(Z) if Z.shape[1] else Z, *others]
    return WeakRows(torch.cat(blocks, 1), tuple(block.shape[1] for block in blocks), factor.count).merged(None)


def joined(*parts: Segment | None) -> Segment:
    """Consecutive ``parts`` as one segment."""
    present = [part for part in parts if part is not None]
    first, *others = [part for part in present if len(part)] or present
    if not others:
        return first
    values, inputs = zip(*((part.values, part.inputs) for part in (first, *others)), strict=True)
    return replace(first, values=torch.cat(values), inputs=torch.cat(inputs))


def pooled(
    tallies: list[Tally], record: Record | None, samples: int, first: int | None, head: Segment | None
) -> tuple[list[Tally], Record, int]:
    """The tallies, the retained record and the sample count of all processes.

    With ``first``, they share one trajectory, of which this one's stretch begins with ``head``. Every check is made on
    what all of them know, so that they fail together and none is left waiting.
    """
    choices = [(tally.windows, tally.lift.coupling) for tally in tallies]
    facts = gathered((choices, first, record and record.segments[-1].end, samples))
    if record is None or any(other != choices for other, *_ in facts):
        raise ValueError("Every process must use the same windows and coupling, and must have been given samples.")
    spans, width = [(start, end) for _, start, end, _ in facts], tallies[0].windows.width
    shared = any(start is not None for start, _ in spans)
    if shared and (
        any(start is None or end - start < width for start, end in spans)
        or any(before[1] != after[0] for before, after in pairwise(spans))
    ):
        raise ValueError(
            "With first_sample, each process must begin where the one before it ends, and hold a whole window; "
            f"they hold the samples {spans}."
        )
    device, budget = record.longest.values.device, RETAINED_VALUES // record.longest.values.shape[1]

    def of_all(segments: list[Segment]) -> list[Segment]:
        return [_on(part, device) for parts in gathered([_on(part, "cpu") for part in segments]) for part in parts]

    if shared:
        assert head is not None
        for seam in of_all([head.cut(0, head.offset + width - 1)])[torch.distributed.get_rank() + 1 :][:1]:
            tallies = [tally.including(seam) for tally in tallies]
        segments = [joined(*of_all([record.longest.cut(spans[-1][1] - budget, spans[-1][1])]))]
    else:
        parts = of_all(record.latest(budget // len(spans), 4).segments)
        segments = [replace(part, trajectory=number) for number, part in enumerate(parts)]
    tallies = [replace(tally, factor=_merged(tally.factor, device)) for tally in tallies]
    return tallies, Record(segments, record.dt, [0.0] * len(segments)), sum(fact[3] for fact in facts)


def _on(segment: Segment, device: torch.device | str) -> Segment:
    return replace(segment, values=segment.values.to(device, copy=True), inputs=segment.inputs.to(device, copy=True))


def _merged(factor: WeakRows | None, device: torch.device) -> WeakRows | None:
    merged = None
    for part in filter(
        None, gathered(factor and replace(factor, matrix=factor.matrix.cpu(), count=factor.count.cpu()))
    ):
        merged = replace(part, matrix=part.matrix.to(device), count=part.count.to(device)).merged(merged)
    return merged
