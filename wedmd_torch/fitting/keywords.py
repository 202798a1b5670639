"""The choices that the user fixed, checked."""

from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from ..data.checks import count, fraction, one_of, positive
from ..forecasters.base import FORECASTERS, Forecaster
from ..forecasters.modal import Modal
from ..weak.windows import OVERLAP, TAU, Windows, whole_samples

ESTIMATORS = ("least_squares", "causal")
SUPPORT_RULES = ("validation", "mode_error", "corner")

# Interpolation spreads the noise of one sample over this many neighbours.
INTERPOLATION_REACH = 4


@dataclass(frozen=True)
class Options:
    """The keywords of ``fit``. None stands for "choose it"."""

    dictionary: nn.Module | None
    support: float | str
    overlap: float
    tau: float
    estimator: str | None
    forecaster: type[Forecaster] | None
    max_mode_error: float | None
    delays: int | None
    horizon: float | None
    instrument: float | None
    gap: float | None

    @classmethod
    def checked(
        cls,
        dictionary: Any = None,
        support: Any = "validation",
        overlap: Any = OVERLAP,
        tau: Any = TAU,
        estimator: Any = "auto",
        forecaster: Any = "auto",
        max_mode_error: Any = None,
        delays: Any = "auto",
        horizon: Any = None,
        instrument: Any = None,
        gap: Any = None,
    ) -> "Options":
        """Refuse values that are wrong alone or together."""
        estimator = one_of("estimator", estimator, ("auto", *ESTIMATORS))
        forecaster = one_of("forecaster", forecaster, ("auto", *FORECASTERS))
        kind = FORECASTERS.get(forecaster)
        if max_mode_error is not None:
            if kind and not kind.selects_modes:
                raise ValueError(f"max_mode_error filters the modal forecaster, but forecaster={forecaster!r}.")
            kind = kind or Modal
        if instrument is not None or gap is not None:
            if estimator == "least_squares":
                raise ValueError("instrument and gap belong to the causal estimator, but estimator='least_squares'.")
            estimator = "causal"
        if isinstance(delays, str):
            one_of("delays", delays, ("auto",))
            delays = None if dictionary is None else 0
        return cls(
            dictionary,
            one_of("support", support, SUPPORT_RULES) if isinstance(support, str) else positive("support", support),
            fraction("overlap", overlap),
            fraction("tau", tau),
            None if estimator == "auto" else estimator,
            kind,
            max_mode_error if max_mode_error in (None, float("inf")) else positive("max_mode_error", max_mode_error),
            None if delays is None else count("delays", delays),
            None if horizon is None else positive("horizon", horizon),
            None if instrument is None else positive("instrument", instrument),
            None if gap is None else positive("gap", gap, zero=True),
        )

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left that held-out forecasts would have to choose."""
        if self.dictionary is None or self.forecaster is None or self.support == "validation":
            return False
        return self.max_mode_error is not None or not self.forecaster.selects_modes

    def allows(self, forecaster: type[Forecaster]) -> bool:
        """Whether ``forecaster`` may be chosen."""
        return self.forecaster in (None, forecaster)

    def windows(self, dt: float, half_width: int) -> Windows:
        """Least-squares windows of ``half_width`` samples, unless the support is fixed."""
        if isinstance(self.support, str):
            return Windows(dt, half_width, self.overlap, self.tau)
        return Windows.from_support(self.support, dt, self.overlap, self.tau)

    def instrumented(self, windows: Windows, length: int, gap: int, span: int, interpolated: bool) -> Windows:
        """``windows`` with an instrument of the given ``length`` and ``gap``, unless those are fixed.

        A delay state shares its samples, and so their noise, with the states of a whole ``span`` before it.
        """
        length = length if self.instrument is None else whole_samples(self.instrument, windows.dt)
        gap = gap if self.gap is None else whole_samples(self.gap, windows.dt)
        return replace(windows, instrument=max(1, length), gap=gap + span - 1 + INTERPOLATION_REACH * interpolated)
