"""A fit with all choices fixed, fed a piece at a time, in one process or in many."""

import mmap
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..data.arguments import parse
from ..data.checks import FitWarning, all_finite, as_tensor, count, one_of, positive
from ..data.record import Record, Segment
from ..estimation.factors import WeakRows, factorise
from ..estimation.lift import Lift
from ..estimation.pooling import gathered, in_process_group
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.base import FORECASTERS
from ..forecasters.fitted import RETAINED_VALUES
from ..forecasters.linear import Linear
from ..model.model import About, KoopmanModel
from ..model.storage.modules import working_copy
from ..weak.windows import OVERLAP, TAU
from . import verdict
from .candidate import Candidate
from .diagnosis.process_noise import ProcessNoise
from .finish import account, finish
from .keywords import ESTIMATORS, Options
from .preparation import labels, units_for

# Values that are read from an array at a time.
READ_VALUES = 1 << 20


class StreamingFit:
    """Fit a record that does not fit in memory, or that is spread over processes.

    The result is that of ``fit`` with the same choices on the whole record: windows across the seams between
    pieces count, too. Memory does not grow with the record. The model keeps only its end, to forecast from.

    Args:
        dictionary, support, overlap, tau, instrument, gap, max_mode_error, names: as for ``fit``. The instrument
            is by default half the support long.
        dt: the sampling step.
        estimator: ``"least_squares"`` or ``"causal"``.
        forecaster: ``"linear"``, ``"flow"`` or ``"modal"``.
        first_sample: for processes that share one long trajectory, each a stretch of it in the order of their
            ranks: the number, within the whole, of this process's first sample. Leave it out if each process
            has trajectories of its own.
    """

    def __init__(
        self,
        dictionary: nn.Module,
        support: float,
        dt: float,
        *,
        overlap: float = OVERLAP,
        tau: float = TAU,
        estimator: str = "least_squares",
        forecaster: str = "linear",
        max_mode_error: float | None = None,
        instrument: float | None = None,
        gap: float | None = None,
        names: Sequence[str] | None = None,
        first_sample: int | None = None,
    ) -> None:
        self._options = options = Options.checked(
            working_copy(dictionary, torch.device("cpu")),
            positive("support", support),
            overlap,
            tau,
            one_of("estimator", estimator, ESTIMATORS),
            one_of("forecaster", forecaster, FORECASTERS),
            max_mode_error,
            instrument=instrument,
            gap=gap,
        )
        windows = options.windows(positive("dt", dt), 0)
        causal = estimator == "causal"
        self._windows = options.instrumented(windows, windows.half_width, 0, 1, False) if causal else windows
        assert options.dictionary is not None
        self._lift, self._names = Lift(options.dictionary), names
        self._first = None if first_sample is None else count("first_sample", first_sample)
        self._factor: WeakRows | None = None
        self._like: Tensor | None = None
        # The latest samples; the first ones, for the seam with the process before; those that await more windows.
        self._latest: list[Segment] = []
        self._head: Segment | None = None
        self._pending: Segment | None = None
        self._samples = 0

    @torch.no_grad()
    def partial_fit(self, y: Any, *, new_trajectory: bool = False) -> Self:
        """Add samples ``(T,)`` or ``(T, d)`` that continue the last ones, or that begin a ``new_trajectory``.

        A batch ``(B, T, d)`` is B new trajectories. A memory-mapped array is read a part at a time. The samples
        must be finite. If they are refused, the fit stays as it was.
        """
        y = y if hasattr(y, "shape") else as_tensor("y", y)
        if not 1 <= len(y.shape) <= 3 or 0 in y.shape:
            raise ValueError(f"y must be non-empty and shaped (T,), (T, d) or (B, T, d), got {tuple(y.shape)}.")
        batch = len(y.shape) == 3
        if self._first is not None and (batch or (new_trajectory and self._latest)):
            raise ValueError("first_sample is for one shared trajectory, so no other can be begun.")
        before = dict(vars(self), _latest=list(self._latest))
        try:
            for series in y if batch else [y]:
                rows = max(1, READ_VALUES * len(series) // int(np.prod(series.shape)))
                for start in range(0, len(series), rows):
                    self._add(series[start : start + rows], start == 0 and (batch or new_trajectory))
                    _release_pages(y)
        except BaseException:
            vars(self).update(before)
            raise
        return self

    def fit_pieces(self, pieces: Iterable[Any], *, new_trajectories: bool = False) -> Self:
        """``partial_fit`` on each item of a data loader or any iterable. Of a tuple, the first part is taken."""
        for piece in pieces:
            wrapped = isinstance(piece, list | tuple) and hasattr(piece[0], "shape")
            self.partial_fit(piece[0] if wrapped else piece, new_trajectory=new_trajectories)
        return self

    @torch.no_grad()
    def model(self, *, distributed: bool = False) -> KoopmanModel:
        """The model of all samples so far. More may be added afterwards.

        With ``distributed``, every process of the ``torch.distributed`` group must call this, and each gets the
        same model, of all their samples.
        """
        if distributed and not torch.distributed.is_initialized():
            raise ValueError("distributed=True needs a process group: call torch.distributed.init_process_group.")
        factor, record, samples = self._factor, None, self._samples
        if distributed and in_process_group():
            factor, record, samples = self._pooled()
        if factor is None or self._like is None:
            raise ValueError(self._windows.too_short(max(map(len, self._latest), default=0), "the stream"))
        record = record or self._record()
        like, options = self._like, self._options
        data = replace(parse(like.new_zeros(2, like.shape[-1]), record.dt, None, None), record=record)
        names, _ = labels(data, self._names, None)
        units, _ = units_for(record, options, names, [])
        causal = self._windows.instrument > 0
        candidate = Candidate.usual(options, self._lift, self._windows, options.forecaster or Linear, causal)
        truncated = record.samples < samples or bool(self._first)
        fitted = finish(candidate, factor, record, units, truncated, RANK_TOLERANCE[data.dtype])
        summary = account(fitted, candidate)
        if not causal and verdict.may_be_biased(fitted):
            verdict.on_estimator(summary, fitted, options, ProcessNoise.find(record))
        if self._latest[0].trajectory:
            summary["notes"].append(f"The model keeps the last {len(record.starts)} trajectories to forecast from.")
        for message in summary["warnings"]:
            warnings.warn(message, FitWarning, stacklevel=3)
        dtype = str(data.dtype).removeprefix("torch.")
        return KoopmanModel(fitted, About(names, [], len(record.starts) > 1, dtype, None, summary), like.device)

    def _add(self, piece: Any, new_trajectory: bool) -> None:
        given = as_tensor("y", piece)
        if not all_finite(given):
            raise ValueError("y holds NaN or inf. In a stream, leave a gap out and pass new_trajectory=True after it.")
        values = parse(given, self._windows.dt, None, None).record.longest.values.to(torch.float64, copy=True)
        if self._like is None:
            self._like = given.new_empty(0, values.shape[1])
            self._lift.dictionary.to(values.device)
        elif (values.shape[1], given.device) != (self._like.shape[1], self._like.device):
            raise ValueError(
                f"y has {values.shape[1]} channels on {given.device}, but the earlier pieces had "
                f"{self._like.shape[1]} on {self._like.device}."
            )
        last = self._latest[-1] if self._latest else None
        if last is None or new_trajectory:
            segment = _segment(values, 0 if last is None else last.trajectory + 1, self._first or 0)
            self._pending = None
        else:
            segment = _segment(values, last.trajectory, last.end)
        if self._first is not None and (self._head is None or len(self._head) < self._windows.width):
            self._head = _joined(self._head, segment.cut(0, self._first + self._windows.width))
        self._factor, self._pending = self._absorbed(_joined(self._pending, segment), self._factor)
        self._samples += len(segment)
        self._latest.append(segment)
        held = sum(part.values.numel() for part in self._latest)
        while held - self._latest[0].values.numel() >= RETAINED_VALUES:
            held -= self._latest.pop(0).values.numel()

    def _absorbed(self, segment: Segment, factor: WeakRows | None) -> tuple[WeakRows | None, Segment]:
        """Merge the whole windows of ``segment``. Also returns the samples from the start of the next window."""
        stride = self._windows.stride
        aligned = segment.cut(-(-segment.offset // stride) * stride, segment.end)
        following = aligned.offset + self._windows.count(len(aligned)) * stride
        return factorise(self._lift, self._windows, [aligned], None, factor), segment.cut(
            min(following, segment.end), segment.end
        )

    def _record(self) -> Record:
        numbers = sorted({part.trajectory for part in self._latest})
        groups: dict[int, list[Segment]] = {number: [] for number in numbers}
        for part in self._latest:
            groups[part.trajectory].append(part)
        segments = [
            _segment(torch.cat([part.values for part in parts]), new, parts[0].offset)
            for new, parts in enumerate(groups.values())
        ]
        record = Record(segments, self._windows.dt, [0.0] * len(segments))
        return record.latest(RETAINED_VALUES // segments[0].values.shape[1], 4)

    def _pooled(self) -> tuple[WeakRows | None, Record, int]:
        """The factor, the retained record and the sample count of all processes.

        Every check is made on what all of them know, so that they fail together and none is left waiting.
        """
        end = self._latest[-1].end if self._latest else None
        facts = gathered((self._windows, self._first, end, self._samples))
        if any(windows != self._windows or end is None for windows, _, end, _ in facts):
            raise ValueError("Every process must use the same windows, and must have been given samples.")
        spans = [(first, end) for _, first, end, _ in facts]
        shared = any(first is not None for first, _ in spans)
        if shared and (
            any(first is None or end - first < self._windows.width for first, end in spans)
            or any(before[1] != after[0] for before, after in pairwise(spans))
        ):
            raise ValueError(
                "With first_sample, each process must begin where the one before it ends, and hold a whole window; "
                f"they hold the samples {spans}."
            )
        factor, record, rank = self._factor, self._record(), torch.distributed.get_rank()
        device, budget = record.longest.values.device, RETAINED_VALUES // record.longest.values.shape[1]
        if shared:
            assert self._head is not None
            heads = gathered(self._head.values[: self._windows.width - 1].cpu())
            if rank + 1 < len(heads):
                seam = _joined(self._pending, _segment(heads[rank + 1].to(device), 0, spans[rank][1]))
                factor = self._absorbed(seam, factor)[0]
            tail = record.longest.cut(spans[-1][1] - budget, spans[-1][1])
            values = torch.cat(gathered(tail.values.cpu().clone())).to(device)
            segments = [_segment(values, 0, spans[-1][1] - len(values))]
        else:
            own = [(part.values.cpu().clone(), part.offset) for part in record.latest(budget // len(spans), 4).segments]
            parts = [part for parts in gathered(own) for part in parts]
            segments = [_segment(values.to(device), number, offset) for number, (values, offset) in enumerate(parts)]
        merged = None
        for part in filter(
            None, gathered(factor and replace(factor, matrix=factor.matrix.cpu(), count=factor.count.cpu()))
        ):
            merged = replace(part, matrix=part.matrix.to(device), count=part.count.to(device)).merged(merged)
        return merged, Record(segments, record.dt, [0.0] * len(segments)), sum(fact[3] for fact in facts)


def _segment(values: Tensor, trajectory: int, offset: int) -> Segment:
    return Segment(values, values[:, :0], trajectory, offset)


def _joined(first: Segment | None, second: Segment) -> Segment:
    if first is None or len(first) == 0:
        return second
    return _segment(torch.cat([first.values, second.values]), first.trajectory, first.offset)


def _release_pages(array: Any) -> None:
    """Hand back the pages of a file that were just read, or they would count as this process's memory."""
    mapping = getattr(array, "_mmap", None)
    # Changes to a copy-on-write mapping would be lost, so only a read-only one is released.
    if isinstance(array, np.memmap) and array.mode == "r" and mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
