"""What a fit leaves behind: plain data, from which everything else is computed on demand."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from ..data.channels import Channels
from ..data.record import Record
from ..estimation.lift import Lift
from ..estimation.operator import Operator
from ..estimation.predictor import Predictor
from ..spectra.spectrum import Spectrum
from ..weak import Windows

if TYPE_CHECKING:
    from .base import Forecaster

# A model keeps this many values of its record, the latest ones, to denoise it and to continue it.
RETAINED_VALUES = 1 << 22


@dataclass(frozen=True)
class Settings:
    """How a forecast is started from noisy samples.

    Attributes:
        forecaster: the class that does it.
        memory: the time over which old samples lose their say in the state or the amplitudes. May be inf.
        process_noise: whether the measured process noise shortens that memory.
        trend: for ``modal``, the degree of a polynomial in time that stands beside the modes.
        autoregression: for ``modal``, the share of a long linear predictor in forecasts past the last sample. It is
            fitted at each forecast. Only models from files of format 1 have one.
    """

    forecaster: "type[Forecaster]"
    memory: float
    process_noise: bool = False
    trend: int = 0
    autoregression: float = 0.0


@dataclass(frozen=True)
class ErrorProfile:
    """Held-out mean square errors ``(k, c)`` of the working channels at ``leads`` ``(k,)`` in time units."""

    leads: Tensor
    errors: Tensor


@dataclass(frozen=True)
class Fitted:
    """All that a model file holds, besides names and notes. Tensors are float64.

    Attributes:
        channels, input_channels: from the user's units to working ones.
        record: the retained samples, in working units.
        fitted_windows: the number of windows behind ``operator``.
        truncated: whether the start of the record was let go.
        kept: ``(r,)``, the modes that pass the mode filter.
        drift_scatter: ``(B, F, n)``, draws around a drift that was refined on the trajectories.
        stored: the forecaster's own tensors, as its ``stores`` declares them.
        predictors: those with which forecasts are averaged, each a batch of one.
    """

    channels: Channels
    input_channels: Channels | None
    lift: Lift
    windows: Windows
    operator: Operator
    spectrum: Spectrum
    kept: Tensor
    settings: Settings
    record: Record
    fitted_windows: int
    truncated: bool
    drift_scatter: Tensor | None = None
    error_profile: ErrorProfile | None = None
    stored: dict[str, Tensor] = field(default_factory=dict)
    predictors: tuple[Predictor, ...] = ()
