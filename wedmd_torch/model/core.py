"""What every part of a model needs: the fit, its forecaster, and the way from and to the user's units and device."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..data.arguments import by_name
from ..data.checks import as_tensor, double_device
from ..data.sample_form import SampleForm
from ..forecasters.average import Average
from ..forecasters.base import Forecaster
from ..forecasters.fitted import Fitted
from ..forecasters.flow import Flow
from ..forecasters.realisation import Realisation
from . import requests
from .modes import ModeReport
from .storage.conversion import moved


@dataclass
class About:
    """How the data were given and what the fit reported. ``epoch`` dates time 0, in nanoseconds since 1970."""

    names: list[str]
    input_names: list[str]
    batched: bool
    dtype: str
    epoch: int | None
    summary: dict[str, Any]
    metadata: dict[str, Any] = field(default_factory=dict)
    form: SampleForm = field(default_factory=SampleForm)


class ModelCore(nn.Module):
    """Holds a fit in float64, and gives results in the dtype and on the device of the data."""

    def __init__(self, fitted: Fitted, about: About, device: torch.device) -> None:
        super().__init__()
        self.dictionary = fitted.lift.dictionary
        self._batched, self._epoch, self._form = about.batched, about.epoch, about.form
        self.names, self.input_names = about.names, about.input_names
        self.summary, self.metadata = about.summary, about.metadata
        dtype = getattr(torch, about.dtype) if double_device(device) == device else torch.float32
        self._settle(fitted, torch.empty(0, dtype=dtype, device=device))

    @property
    def dt(self) -> float:
        """The sampling step of the fit."""
        return self._fitted.record.dt

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The first and last time of each trajectory, as far as the model keeps it."""
        record = self._fitted.record
        pairs = zip(record.starts, record.trajectories(), strict=True)
        return [(start + parts[0].offset * self.dt, start + (parts[-1].end - 1) * self.dt) for start, parts in pairs]

    @property
    def delays(self) -> int:
        """How many samples before the present one belong to the state."""
        return self._fitted.lift.span - 1

    @property
    def forecaster(self) -> str:
        """The name of the forecaster, such as ``"modal"``, ``"linear"`` or ``"flow"``."""
        return self._fitted.settings.forecaster.name

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Casting the fit itself would round it, and would drop the imaginary parts of complex tensors.
        try:
            like = fn(self._like)
        except TypeError:  # A device without float64 gets float32 results.
            like = fn(self._like.float())
        self._settle(self._fitted, like)
        return self

    def _settle(self, fitted: Fitted, like: Tensor) -> None:
        """Give results like ``like``, and compute as near to it as float64 allows."""
        device = double_device(like.device)
        self._like = like
        self._fitted: Fitted = moved(fitted, device, self.dictionary.to(device))
        self._forecaster = Forecaster.of(self._fitted)
        self._average = Average(self._forecaster)
        self._engine, self._modes = self._forecaster.engine, ModeReport(self._forecaster)
        self._drifting = self._forecaster.own_flow() or Flow(self._engine)
        self._realised: Realisation | None = None

    def _result(self, values: Tensor) -> Tensor:
        dtype = self._like.dtype
        if values.is_complex():
            dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
        return values.to(dtype).to(self._like.device)

    def _samples(self, values: Tensor) -> Tensor:
        return self._result(self._form.shaped(values))

    def _flat(self, name: str, x: Any) -> Any:
        x = by_name(name, x, self.names)
        if self._form.is_plain:
            return x
        states = as_tensor(name, x, complex_too=True)
        return self._form.flat(name, states[None, None])[0, 0]

    def _inputs(self, u: Any) -> Any:
        return by_name("u", u, self.input_names) if self.input_names else u

    def _states(self, x: Any, name: str) -> tuple[Tensor, torch.Size]:
        windows, leading = requests.state_windows(self._fitted, self._flat(name, x), name)
        return self._fitted.lift.embedding(windows)[:, -1], leading
