"""A fit with all choices fixed, fed a piece at a time, in one process or in many."""

import mmap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..data.arguments import parse
from ..data.checks import all_finite, announce, as_tensor, count, one_of, positive
from ..data.embedding import Embedding
from ..data.record import Record, Segment
from ..estimation.pooling import in_process_group
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.base import FORECASTERS
from ..forecasters.fitted import RETAINED_VALUES
from ..forecasters.linear import Linear
from ..model.model import About, KoopmanModel
from ..model.storage.modules import working_copy
from ..weak.windows import HOLDS, OVERLAP, TAU, Windows
from . import verdict
from .candidate import Candidate
from .diagnosis.inputs import likeliest_hold
from .diagnosis.process_noise import ProcessNoise
from .finish import account, finish
from .keywords import ESTIMATORS, Options
from .preparation import holds_a_constant, labels, units_for, usual_coupling, with_inputs_checked
from .tally import Tally, in_working_units, joined, pooled

# Values that are read from an array at a time.
READ_VALUES = 1 << 20


class StreamingFit:
    """Fit a record that does not fit in memory, or that is spread over processes.

    The result is that of ``fit`` with the same choices on the whole record: windows across the seams between
    pieces count, too. Memory does not grow with the record. The model keeps only its end, to forecast from.

    Args:
        dictionary, support, overlap, tau, instrument, gap, max_mode_error, names, form, hold, coupling, input_names:
            as for ``fit``. The instrument is by default half the support long. While the hold is open, the
            equations are kept for each, which costs up to three times the time.
        dt: the sampling step.
        estimator: ``"least_squares"`` or ``"causal"``.
        forecaster: ``"linear"``, ``"flow"``, ``"map"`` or ``"modal"``.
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
        form: str = "auto",
        hold: str = "auto",
        coupling: str = "auto",
        input_names: Sequence[str] | None = None,
    ) -> None:
        self._options = Options.checked(
            working_copy(dictionary, torch.device("cpu")),
            positive("support", support),
            overlap,
            tau,
            one_of("estimator", estimator, ESTIMATORS),
            one_of("forecaster", forecaster, FORECASTERS),
            max_mode_error,
            instrument=instrument,
            gap=gap,
            form=form,
            hold=hold,
            coupling=coupling,
        )
        self._dt, self._names, self._input_names = positive("dt", dt), names, input_names
        self._first = None if first_sample is None else count("first_sample", first_sample)
        self._windows(self._options)  # A support that is too narrow is refused at once.
        self._like: Tensor | None = None
        self._tallies: list[Tally] = []
        # The latest samples, and the first ones, for the seam with the process before.
        self._latest: list[Segment] = []
        self._head: Segment | None = None
        self._samples = 0

    @torch.no_grad()
    def partial_fit(self, y: Any, *, new_trajectory: bool = False, u: Any = None) -> Self:
        """Add samples ``(T,)`` or ``(T, d)`` that continue the last ones, or that begin a ``new_trajectory``.

        A batch ``(B, T, d)`` is B new trajectories. ``u`` holds the control inputs of the same samples. A
        memory-mapped array is read a part at a time. All must be finite. If they are refused, the fit stays as it was.
        """
        y, u = (x if x is None or hasattr(x, "shape") else as_tensor(name, x) for name, x in (("y", y), ("u", u)))
        if not 1 <= len(y.shape) <= 3 or 0 in y.shape:
            raise ValueError(f"y must be non-empty and shaped (T,), (T, d) or (B, T, d), got {tuple(y.shape)}.")
        batch = len(y.shape) == 3
        if u is not None and tuple(u.shape[: 1 + batch]) != tuple(y.shape[: 1 + batch]):
            raise ValueError(
                f"u must have one row for each sample, but is shaped {tuple(u.shape)} for {tuple(y.shape)}."
            )
        if self._first is not None and (batch or (new_trajectory and self._latest)):
            raise ValueError("first_sample is for one shared trajectory, so no other can be begun.")
        before = dict(vars(self), _latest=list(self._latest))
        try:
            for number, series in enumerate(y if batch else [y]):
                inputs = u[number] if batch and u is not None else u
                rows = max(1, READ_VALUES * len(series) // int(np.prod(series.shape)))
                for start in range(0, len(series), rows):
                    part = slice(start, start + rows)
                    self._add(
                        series[part], None if inputs is None else inputs[part], start == 0 and (batch or new_trajectory)
                    )
                    _release_pages(y)
                    _release_pages(u)
        except BaseException:
            vars(self).update(before)
            raise
        return self

    def fit_pieces(self, pieces: Iterable[Any], *, new_trajectories: bool = False) -> Self:
        """``partial_fit`` on each item of a data loader or any iterable.

        An item is the samples, or a mapping ``{"y": …, "u": …}``. Of a tuple, the first part is the samples; the
        second is the inputs if ``input_names`` were given, and is otherwise ignored.
        """
        for piece in pieces:
            y, u = piece, None
            if isinstance(piece, Mapping):
                y, u = piece["y"], piece.get("u")
            elif isinstance(piece, list | tuple) and hasattr(piece[0], "shape"):
                y, u = piece[0], piece[1] if self._input_names and len(piece) > 1 else None
            self.partial_fit(y, u=u, new_trajectory=new_trajectories)
        return self

    @torch.no_grad()
    def model(self, *, distributed: bool = False) -> KoopmanModel:
        """The model of all samples so far. More may be added afterwards.

        With ``distributed``, every process of the ``torch.distributed`` group must call this, and each gets the
        same model, of all their samples.
        """
        if distributed and not torch.distributed.is_initialized():
            raise ValueError("distributed=True needs a process group: call torch.distributed.init_process_group.")
        tallies, record, samples = self._tallies, self._record(), self._samples
        if distributed and in_process_group():
            tallies, record, samples = pooled(tallies, record, samples, self._first, self._head)
        like, options = self._like, self._options
        if record is None or like is None or tallies[0].factor is None:
            raise ValueError(self._windows(options).too_short(max(map(len, self._latest), default=0), "the stream"))
        data = replace(parse(like.new_zeros(2, like.shape[-1]), record.dt, None, None), record=record)
        names, input_names = labels(data, self._names, self._input_names)
        units, notes = units_for(record, options, names, input_names)
        record, tally, shown = units.encode_record(record), tallies[0], False
        if len(tallies) > 1:
            hold, shown = likeliest_hold(record)
            tally = tallies[HOLDS.index(hold)]
        causal, hold = tally.windows.instrument > 0, tally.windows.hold
        candidate = Candidate.usual(options, tally.lift, tally.windows, options.forecaster or Linear, causal)
        truncated = record.samples < samples or bool(self._first)
        factor = in_working_units(tally, units.inputs)
        fitted = finish(candidate, factor, record, units, truncated, RANK_TOLERANCE[data.dtype])
        summary = account(fitted, candidate)
        summary["notes"] += notes
        if not causal and verdict.may_be_biased(fitted):
            verdict.on_estimator(summary, fitted, options, ProcessNoise.find(record, hold))
        if len(tallies) > 1:
            verdict.on_hold(summary, fitted, shown)
        verdict.on_inputs(summary, fitted, input_names)
        if self._latest[0].trajectory:
            summary["notes"].append(f"The model keeps the last {len(record.starts)} trajectories to forecast from.")
        for message in summary["warnings"]:
            announce(message)
        dtype = str(data.dtype).removeprefix("torch.")
        return KoopmanModel(
            fitted, About(names, input_names, len(record.starts) > 1, dtype, None, summary), like.device
        )

    def _windows(self, options: Options) -> Windows:
        windows = options.windows(self._dt, 0)
        causal = options.estimator == "causal"
        return options.instrumented(windows, windows.steps // 2, 0, 1, False) if causal else windows

    def _begin(self, first: Segment) -> None:
        """Settle what depends on the numbers of channels and inputs."""
        inputs = first.inputs.shape[1]
        options = with_inputs_checked(self._options, first.values.shape[1], inputs)
        assert options.dictionary is not None
        dictionary = working_copy(options.dictionary, first.values.device)
        coupling = (
            usual_coupling(options, holds_a_constant(dictionary, first.values[: 1 << 13])) if inputs else "additive"
        )
        self._options = options = replace(options, dictionary=dictionary)
        each = [replace(options, hold=hold) for hold in HOLDS] if inputs and options.hold is None else [options]
        self._tallies = [
            Tally(one.lift(dictionary, Embedding(), Embedding(), coupling), self._windows(one)) for one in each
        ]

    def _add(self, y: Any, u: Any, new_trajectory: bool) -> None:
        given = as_tensor("y", y)
        if not (all_finite(given) and (u is None or all_finite(as_tensor("u", u)))):
            raise ValueError(
                "y or u holds NaN or inf. In a stream, leave a gap out and pass new_trajectory=True after it."
            )
        part = parse(given, self._dt, None, u).record.longest
        values, inputs = (x.to(torch.float64, copy=True) for x in (part.values, part.inputs))
        segment = Segment(values, inputs, 0, self._first or 0)
        last = self._latest[-1] if self._latest else None
        if last is None or self._like is None:
            self._like = given.new_empty(0, segment.values.shape[1])
            self._begin(segment)
        elif (found := _kind(segment, given)) != (earlier := _kind(last, self._like)):
            raise ValueError(f"This piece has {found}, but the earlier ones had {earlier}.")
        elif new_trajectory:
            segment = replace(segment, trajectory=last.trajectory + 1)
        else:
            segment = replace(segment, trajectory=last.trajectory, offset=last.end)
        width = self._tallies[0].windows.width
        if self._first is not None and (self._head is None or len(self._head) < width):
            self._head = joined(self._head, segment.cut(0, self._first + width))
        self._tallies = [tally.including(segment, new_trajectory) for tally in self._tallies]
        self._samples += len(segment)
        self._latest.append(segment)
        held = sum(part.values.numel() for part in self._latest)
        while held - self._latest[0].values.numel() >= RETAINED_VALUES:
            held -= self._latest.pop(0).values.numel()

    def _record(self) -> Record | None:
        if not self._latest:
            return None
        groups = [list(parts) for _, parts in groupby(self._latest, key=lambda part: part.trajectory)]
        segments = [replace(joined(*parts), trajectory=number) for number, parts in enumerate(groups)]
        record = Record(segments, self._dt, [0.0] * len(segments))
        return record.latest(RETAINED_VALUES // segments[0].values.shape[1], 4)


def _kind(segment: Segment, like: Tensor) -> str:
    return f"{segment.values.shape[1]} channels and {segment.inputs.shape[1]} inputs on {like.device}"


def _release_pages(array: Any) -> None:
    """Hand back the pages of a file that were just read, or they would count as this process's memory."""
    mapping = getattr(array, "_mmap", None)
    # Changes to a copy-on-write mapping would be lost, so only a read-only one is released.
    if isinstance(array, np.memmap) and array.mode == "r" and mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)
