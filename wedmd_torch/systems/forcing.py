"""The input of one simulation, at the samples and between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from wedmd_torch.data.checks import as_tensor, one_of, to_double
from wedmd_torch.systems.signals import FunctionOfTime, Request, Signal, Waveform

Input = Signal | Callable[[Tensor], Any] | Tensor | ArrayLike

# A signal is read this share of dt inside each interval, so that a jump at a sample acts on the right side of it.
_INSIDE = 1e-9


@dataclass(frozen=True)
class Forcing:
    """Inputs ``(B, T, m)`` at the samples. Between them they are ``held``, follow a ``curve``, or else are linear."""

    samples: Tensor
    dt: float
    held: bool
    curve: Waveform | None = None

    @classmethod
    def of(cls, u: Input, hold: str, request: Request, device: torch.device) -> "Forcing":
        """Draw or check the arguments ``u`` and ``hold`` of ``simulate``."""
        one_of("hold", hold, ("auto", "zero", "linear"))
        if not isinstance(u, Signal) and not callable(u):
            return cls(_given_samples(u, request, device), request.dt, held=hold != "linear")
        signal = u if isinstance(u, Signal) else FunctionOfTime(u)
        amplitude, offset = request.per_input("amplitude", signal.amplitude), request.per_input("offset", signal.offset)
        waveform = signal.waveform(request)

        def curve(t: Tensor) -> Tensor:
            values = (offset + amplitude * waveform(t)).expand(request.paths, len(t), request.inputs)
            return _finite(values, t).to(device)

        samples = curve(torch.arange(request.samples, dtype=torch.float64) * request.dt).contiguous()
        if hold == "auto":
            return cls(samples, request.dt, signal.held, None if signal.held else curve)
        return cls(samples, request.dt, held=hold == "zero")

    def intervals(self, substeps: int) -> Iterator[Tensor]:
        """Yield, for each pair of neighbouring samples, the input at every half step: ``(2 substeps + 1, B, m)``."""
        shares = torch.linspace(0, 1, 2 * substeps + 1, dtype=torch.float64)
        inside, weights = shares.clamp(_INSIDE, 1 - _INSIDE), shares.to(self.samples.device)[:, None, None]
        for sample in range(self.samples.shape[1] - 1):
            if self.curve is not None:
                yield self.curve((sample + inside) * self.dt).transpose(0, 1)
            elif self.held:
                yield self.samples[:, sample].expand(len(shares), -1, -1)
            else:
                yield torch.lerp(self.samples[:, sample], self.samples[:, sample + 1], weights)


def _given_samples(u: Any, request: Request, device: torch.device) -> Tensor:
    values = to_double(as_tensor("u", u), device)
    full = (request.paths, request.samples, request.inputs)
    if request.inputs == 1 and values.shape in (full[1:2], full[:2]):
        values = values[..., None]
    if values.shape not in ((), full[1:], full):
        raise ValueError(
            f"u must have a row for each of the {request.samples} samples from t = 0 to "
            f"{(request.samples - 1) * request.dt:g}, shaped {full[1:]} or {full}, or be one number; got shape "
            f"{tuple(values.shape)}. T rows need duration=(T - 1) * dt."
        )
    return _finite(values.expand(full), torch.arange(request.samples) * request.dt).clone()


def _finite(values: Tensor, times: Tensor) -> Tensor:
    if not values.isfinite().all():
        first = int((~values.isfinite()).any(2).any(0).int().argmax())
        raise ValueError(f"u must be finite, but is not at t = {float(times[first]):g}.")
    return values
