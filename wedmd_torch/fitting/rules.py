"""Choices that follow from a rule, and need no held-out forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ..data.record import Record
from ..estimation.lift import Lift
from ..forecasters.base import Forecaster
from ..forecasters.linear import Linear
from ..weak import Windows
from . import supports
from .candidate import Candidate
from .diagnosis.process_noise import ProcessNoise
from .diagnosis.timescales import Timescales, noise_variance
from .keywords import Options
from .lifts import embedding_for, monomials
from .preparation import has_constant, usual_coupling


@dataclass
class Rules:
    """The ``options``, read in the light of ``record`` (in working units) and of the process noise in it."""

    options: Options
    record: Record
    process_noise: ProcessNoise | None
    tolerance: float

    @property
    def is_causal(self) -> bool:
        """Whether the channels are to be fitted as an SDE."""
        return self.process_noise is not None and self.options.estimator != "least_squares"

    @cached_property
    def is_noisy(self) -> bool:
        """Whether measurement noise is large enough to limit the weak estimate."""
        return float(noise_variance(self.record).sum()) > 1e-5

    @cached_property
    def _sde_windows(self) -> Windows:
        assert self.process_noise is not None
        return self.process_noise.windows(self.record, self.options)

    def instrumented(self, windows: Windows, lift: Lift) -> Windows:
        """``windows`` with an instrument, where no process noise was measured to size it by."""
        length = 1 if lift.span > 1 else windows.steps // 4
        return self.options.instrumented(windows, length, 0, lift.span, self.record.interpolated)

    def windows(self, lift: Lift, record: Record, causal: bool) -> Windows:
        """The windows that the fixed support, or its rule, gives on ``record``."""
        options = self.options
        if causal and self.is_causal and lift.span == 1 and options.support not in ("corner", "mode_error"):
            return self._sde_windows
        widths: Sequence[float]
        if options.support == "mode_error":
            widths = supports.paper_half_widths(record, options.tau)
        elif options.support == "corner":
            widths = [supports.corner(record, options.tau)]
        elif options.support == "validation" and options.form == "discrete":
            widths = [0.5]
        elif options.support == "validation":
            widths = supports.half_widths_to_try(record, Timescales.of(record), options.tau, len(record.longest))[:1]
        else:
            widths = [0]
        found = [options.windows(record.dt, width) for width in widths]
        found = [self.instrumented(windows, lift) for windows in found] if causal else found
        return supports.least_mode_error(record, lift, found, self.tolerance) if len(found) > 1 else found[0]

    def candidate(self, lift: Lift, windows: Windows, forecaster: type[Forecaster]) -> Candidate:
        """The candidate with the settings that suit ``forecaster`` when none were validated."""
        return Candidate.usual(self.options, lift, windows, forecaster, self.is_causal)

    def plainest(self) -> Candidate:
        """The candidate that the fixed choices name, with the plainest option for any that is open."""
        options, record = self.options, self.record
        like, span = record.longest.values, (options.delays or 0) + 1
        dictionary = monomials(like.shape[1] * span, 1, like) if options.dictionary is None else options.dictionary
        driven = record.longest.inputs.shape[1] > 0
        coupling = usual_coupling(options, has_constant(record, options)) if driven else "additive"
        lift = options.lift(dictionary, *embedding_for(dictionary, record, span - 1), coupling)
        forecaster = options.forecaster or options.integrator(lift.coupling != "joint") or Linear
        windows = self.windows(lift, record, self.is_causal or options.estimator == "causal")
        return self.candidate(lift, windows, forecaster)
