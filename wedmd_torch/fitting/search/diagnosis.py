"""All that a family may know before it proposes: the record, what it shows, and what the user fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from ...data.embedding import Embedding
from ...data.record import Record
from ...estimation.lift import Lift
from ...forecasters.base import Forecaster
from ...forecasters.flow import Flow
from ...forecasters.map import Map
from ...forecasters.modal import Modal
from ...weak import Windows
from ...weak.coupling import COUPLINGS
from .. import supports
from ..candidate import Candidate
from ..diagnosis.inputs import is_linear_plant
from ..diagnosis.pilot import Pilot
from ..diagnosis.timescales import Timescales
from ..keywords import Options
from ..lifts import Delays, monomials
from ..rules import Rules
from ..sparse.likeliest import Explanation, affordable_order, likeliest_drift
from ..subspace import Subspace
from .held_out import HeldOut
from .trials import Complexity


@dataclass
class Diagnosis:
    """Durations are in time units. ``is_blank`` says that the record's spectrum is that of noise or a random walk."""

    pilot: Pilot
    rules: Rules
    held_out: HeldOut
    subspace: Subspace
    is_blank: bool

    def __post_init__(self) -> None:
        self.options: Options = self.rules.options
        self.record: Record = self.pilot.searched
        self.timescales: Timescales = self.pilot.timescales
        self.folds = self.held_out.folds
        self.channels, self.inputs = self.record.longest.values.shape[1], self.record.longest.inputs.shape[1]
        self.horizon, self.period = self.folds.horizon * self.record.dt, self.timescales.slow * self.record.dt
        self.may_be_modal = self.options.allows(Modal) and not self.inputs
        self._delays: dict[tuple[int, bool], Delays] = {}

    @property
    def is_held(self) -> bool:
        """Whether the inputs have jumps or kinks at the samples."""
        return self.options.hold not in (None, "smooth")

    @cached_property
    def is_rough(self) -> bool:
        """Whether what passes for noise may be the steps of a map, or the kinks that a held input leaves."""
        changes = torch.cat([segment.values.diff(dim=0) for segment in self.record.segments])
        unresolved = changes.square().mean(0) > 0.5 * self.record.scattered(1 << 14)[0].var(0)
        return self.options.form == "discrete" or self.is_held or bool(unresolved.any())

    @cached_property
    def is_linear_plant(self) -> bool:
        """Whether the channels follow from a few lags and the inputs, up to rounding."""
        return is_linear_plant(self.record)

    @property
    def may_refine(self) -> bool:
        """Refinement goes beyond either estimator, so it is only for a fit that fixes neither it nor a dictionary."""
        return self.options.dictionary is None and self.options.estimator is None

    @cached_property
    def plain_windows(self) -> Windows:
        """The likeliest windows for a state of one sample."""
        return self.windows(self.polynomial(1, Embedding()))[0]

    @cached_property
    def explanation(self) -> Explanation | None:
        """A sparse drift of the channels that leaves only white noise or rounding error, if one may be fitted."""
        if self.options.delays or not (self.may_refine and self.integrator(1)):
            return None
        record = self.record
        found = likeliest_drift(
            record, self.held_out.units, self.plain_windows, affordable_order(record), self.couplings[0]
        )
        return found if found and (found.noisy or found.exact or found.compromise) else None

    @property
    def couplings(self) -> tuple[str, ...]:
        """The ways in which inputs may enter, the plainest first."""
        options = self.options
        if options.coupling or not self.inputs:
            return (options.coupling or "additive",)
        return COUPLINGS if options.dictionary is None and options.forecaster in (None, Flow, Map) else COUPLINGS[:2]

    def delays(self, span: int, detrended: bool = False) -> Delays:
        """The SVD of windows of about ``span`` samples. It sees only the first fold, or it would know the answers."""
        if (span, detrended) not in self._delays:
            self._delays[span, detrended] = self._svd(self.folds.training[0], span, detrended)
        return self._delays[span, detrended]

    def on_all_samples(self, candidate: Candidate) -> Candidate:
        """``candidate`` with any SVD directions taken from all searched samples."""
        lift = candidate.lift
        for (span, detrended), part in self._delays.items():
            if lift.embedding.is_cut_from(part.embedding):
                whole, rank = self._svd(self.record, span, detrended), lift.embedding.size(self.channels)
                if rank <= len(whole.spreads):
                    inputs = whole.inputs if lift.span > 1 else lift.input_embedding
                    lift = replace(lift, embedding=whole.embedding.leading(rank), input_embedding=inputs)
        return replace(candidate, lift=lift)

    def _svd(self, record: Record, span: int, detrended: bool) -> Delays:
        return Delays.of(record, span, exact=self.options.delays is not None, detrended=detrended)

    def polynomial(
        self, order: int, embedding: Embedding, inputs: Embedding | None = None, coupling: str | None = None
    ) -> Lift:
        """Total-degree monomials of the states of ``embedding``."""
        dictionary = monomials(embedding.size(self.channels), order, self.record.longest.values)
        coupling = coupling or self.options.coupling or "additive"
        return self.options.lift(dictionary, embedding, inputs or Embedding(), coupling)

    def integrator(self, order: int) -> type[Forecaster] | None:
        """The allowed forecaster that moves a polynomial model best. At order 1 the two are the same."""
        return self.options.integrator(order == 1)

    def windows(self, lift: Lift) -> list[Windows]:
        """The windows to try on ``lift``, the likeliest first. Those of an SDE come from ``rules`` instead."""
        options, causal, samples = self.options, self.options.estimator == "causal", self.folds.shortest_training
        if options.support != "validation":
            return [self.rules.windows(lift, self.record, causal)]
        widths: Sequence[float]
        widths = self._half_widths if lift.span == 1 else [supports.half_width_for(self.record, lift, samples)]
        if options.form == "discrete" and lift.embedding.projection is None:
            widths = [*widths, 0.5, 1.5]
        found = [options.windows(self.record.dt, width) for width in widths]
        return [self.rules.instrumented(windows, lift) for windows in found] if causal else found

    @cached_property
    def _half_widths(self) -> list[int]:
        return supports.half_widths_to_try(self.record, self.timescales, self.options.tau, self.folds.shortest_training)

    def candidate(self, lift: Lift, windows: Windows, forecaster: type[Forecaster]) -> Candidate:
        """A candidate with the likeliest settings for its forecaster."""
        candidate = self.rules.candidate(lift, windows, forecaster)
        if not forecaster.selects_modes:
            return candidate
        return candidate.with_settings(memory=max(self.horizon, lift.span * self.record.dt), process_noise=False)

    def complexity(self, candidate: Candidate) -> Complexity:
        """How far ``candidate`` is from simple, on this record."""
        lift, windows, settings = candidate.lift, candidate.windows, candidate.settings
        levels = self.channels * (1 + settings.trend)
        if not candidate.has_modes:
            return Complexity(numbers=levels)
        like = self.record.longest
        _, z, w = lift.of(like.cut(0, like.offset + lift.span))
        observables, regressors = lift.observables(z).shape[-1], lift.regressors(z, w).shape[-1]
        moved = z.shape[-1] if settings.forecaster.uses_drift or lift.is_affine else observables
        numbers = regressors * moved + (lift.span - 1) * self.channels + levels
        # A sum of modes has their amplitudes too, and fewer states than channels have a way back to those.
        numbers += observables * self.channels * (settings.forecaster.selects_modes or not lift.embedding.is_identity)
        bias = 0
        if self.rules.process_noise is not None:
            bias = int(settings.forecaster.uses_drift) if windows.instrument else 2
        # Under a held input the discrete form is exact where the continuous one is not, and a linear one loses nothing.
        stepped = windows.is_discrete != (self.is_held and lift.is_affine) and lift.span == 1
        return Complexity(False, bias, lift.span > 1, stepped, numbers)
