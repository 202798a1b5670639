"""The ``linear`` forecaster as modules that compile and export."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..data.checks import count, positive
from ..estimation.lift import map_regressors
from .engine import Engine
from .propagation import exponential, propagators, step_logarithm, with_ramps
from .squaring import squared_exponential


class LinearForecaster(nn.Module):
    """Lift once, propagate by exp(tL), decode. Made by ``KoopmanModel.linear_forecaster``.

    It is differentiable, holds only real tensors, and passes ``torch.compile(fullgraph=True)`` and
    ``torch.export``. It checks nothing and announces nothing, as ``simulate`` does.
    """

    center: Tensor
    encoder: Tensor | None
    basis: Tensor
    generator: Tensor
    readout: Tensor
    offset: Tensor

    def __init__(self, dictionary: nn.Module, decoded: bool, **tensors: Tensor | None) -> None:
        super().__init__()
        self.dictionary = dictionary
        self.decoded = decoded
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def train(self, mode: bool = True) -> Self:
        """Set ``training`` alone: with dropout or batch statistics, the dictionary would not be the fitted one."""
        self.training = mode
        return self

    def at_step(self, dt: float, samples: int, dtype: torch.dtype = torch.float32) -> "FixedStepForecaster":
        """This forecaster at the times 0, ``dt``, …, (``samples`` − 1) ``dt``, as a module that exports to ONNX."""
        times = positive("dt", dt) * torch.arange(count("samples", samples, 2), dtype=torch.float64, device="cpu")
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype}.")
        source = copy.deepcopy(self).cpu().double()
        with torch.no_grad():
            return source._fixed(times).to(dtype).to(self.basis.device).eval()

    def _fixed(self, times: Tensor) -> "FixedStepForecaster":
        return FixedStepForecaster(self, table=propagators(self.generator, times, self.readout))

    def forward(self, x0: Tensor, times: Tensor) -> Tensor:
        """From states ``(..., d)`` at time 0 to ``(..., len(times), d)``, in the dtype of the module."""
        lifted = self._lifted(x0)
        table = propagators(self.generator, times.to(lifted.dtype), self.readout)
        # The offset rides in the product as one more row, which saves a pass over the result.
        table = torch.cat([table, self.offset.expand(1, *table.shape[1:])])
        lifted = torch.cat([lifted, torch.ones_like(lifted[..., :1])], -1)
        result = (lifted @ table.flatten(1)).unflatten(-1, table.shape[1:])
        return self._decoded(result)

    def _lifted(self, x0: Tensor) -> Tensor:
        z = x0.to(self.basis.dtype)
        if self.encoder is not None:
            z = (z - self.center) @ self.encoder
        lifted: Tensor = self.dictionary(z) @ self.basis
        return lifted

    def _decoded(self, result: Tensor) -> Tensor:
        return self.dictionary.decode(result) if self.decoded else result  # type: ignore[operator]


class DrivenForecaster(LinearForecaster):
    """``LinearForecaster`` with control inputs. Its graph is made for one number of times.

    ``generator`` has the rows of the input terms too. With ``step`` it is that of the discrete form.
    """

    input_center: Tensor
    input_encoder: Tensor

    def __init__(
        self,
        dictionary: nn.Module,
        decoded: bool,
        step: float | None,
        held: bool,
        bilinear: bool,
        **tensors: Tensor | None,
    ) -> None:
        super().__init__(dictionary, decoded, **tensors)
        self.step, self.held, self.bilinear = step, held, bilinear

    def forward(self, x0: Tensor, times: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        """From states ``(..., d)`` to ``(..., T, d)``, under inputs ``u`` ``([...,] T, m)`` at the ``times``.

        The times ``(T,)`` rise from 0; in the discrete form they are 0, dt, 2 dt, …. An input that is not held goes
        in straight lines.
        """
        h = times.to(self.basis.dtype).diff()[:, None, None]
        return self._followed(x0, *self._steps(h, *self._ends(u)))

    def _fixed(self, times: Tensor) -> "FixedStepForecaster":
        h, inputs = times[1].reshape(1, 1, 1), self.input_encoder.shape[1]
        if self.step is not None and abs(float(h) / self.step - 1) > 1e-6:
            raise ValueError(
                f"A discrete model with inputs moves by its own step. Use dt={self.step:g}, not {float(h):g}."
            )
        if self.bilinear:
            return FixedStepDriven(self, len(times), h=h)
        # A push is linear in the inputs at the two ends of its step, so unit inputs give its matrix.
        start, end = torch.eye(2 * inputs, dtype=h.dtype, device=h.device)[:, None].chunk(2, -1)
        move, gain = self._steps(h, start, end)
        return FixedStepDriven(self, len(times), move=move, gain=gain[:, 0, 0])

    def _ends(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The working inputs at the start and at the end of each step."""
        w = (u.to(self.basis.dtype) - self.input_center) @ self.input_encoder
        return w[..., :-1, :], w[..., 1:, :]

    def _followed(self, x0: Tensor, moves: Tensor, pushes: Tensor) -> Tensor:
        lifted = self._lifted(x0)[..., None, None, :]
        # Each pass joins every run of steps to the run before it, so that all of them reach back to time 0.
        for level in range(math.ceil(math.log2(max(moves.shape[-3], 1)))):
            done, before, later = slice(2**level), slice(-(2**level)), moves[..., 2**level :, :, :]
            pushed = pushes[..., before, :, :] @ later + pushes[..., 2**level :, :, :]
            pushes = torch.cat([pushes[..., done, :, :], pushed], -3)
            moves = torch.cat([moves[..., done, :, :], moves[..., before, :, :] @ later], -3)
        moved = lifted @ moves + pushes
        path = torch.cat([lifted.expand(*moved.shape[:-3], 1, 1, -1), moved], -3)[..., 0, :]
        return self._decoded(path @ self.readout + self.offset)

    def _steps(
        self, h: Tensor, start: Tensor, end: Tensor, exp: Callable[[Tensor], Tensor] = exponential
    ) -> tuple[Tensor, Tensor]:
        """Each step as s ← s @ move + push: ``([...,] K, r, r)`` and ``(..., K, 1, r)``."""
        size = self.generator.shape[1]
        own, gain = self.generator[:size], self.generator[size:]
        if self.step is None and not self.bilinear:
            # The input and its slope join the state, and one exponential integrates them exactly.
            whole = exp(h * with_ramps(self.generator))[..., :size]
            w = torch.cat([start, 0 * start if self.held else (end - start) / h[..., 0]], -1)
            return whole[:, :size], w[..., None, :] @ whole[:, size:]
        w = start if self.held else (start + end) / 2 if self.step is None else torch.cat([start, end], -1)
        if self.bilinear:
            rates = own + (w @ gain.reshape(w.shape[-1], -1)).unflatten(-1, (size, size))
            pushes = torch.zeros_like(rates[..., :1, :])
        else:
            rates, pushes = own.expand(len(h), -1, -1), (w @ gain)[..., None, :]
        if self.step is None:
            return exp(h * rates), pushes
        return torch.eye(size, dtype=own.dtype, device=own.device) + self.step * rates, self.step * pushes


class FixedStepForecaster(nn.Module):
    """From states ``(..., d)`` to ``(..., samples, d)``. Made by ``LinearForecaster.at_step``.

    Its exponentials were taken in float64 when it was made, so only products and the dictionary are left.
    """

    table: Tensor

    def __init__(self, source: LinearForecaster, **tensors: Tensor) -> None:
        super().__init__()
        self.source = source
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.contiguous())

    def forward(self, x0: Tensor) -> Tensor:
        moved = (self.source._lifted(x0) @ self.table.flatten(1)).unflatten(-1, self.table.shape[1:])
        return self.source._decoded(moved + self.source.offset)


class FixedStepDriven(FixedStepForecaster):
    """``FixedStepForecaster`` with inputs ``([...,] samples, m)``. A bilinear step is worked out for each input."""

    source: DrivenForecaster
    h: Tensor
    move: Tensor
    gain: Tensor

    def __init__(self, source: DrivenForecaster, samples: int, **tensors: Tensor) -> None:
        super().__init__(source, **tensors)
        self.samples = samples

    def forward(self, x0: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        if u.ndim < 2 or u.shape[-2] != self.samples:
            raise ValueError(f"u must be shaped (..., {self.samples}, m), one row for each time; got {tuple(u.shape)}.")
        ends = self.source._ends(u)
        if self.source.bilinear:
            return self.source._followed(x0, *self.source._steps(self.h, *ends, squared_exponential))
        pushes = (torch.cat(ends, -1) @ self.gain)[..., None, :]
        return self.source._followed(x0, self.move.expand(self.samples - 1, -1, -1), pushes)


def linear_module(engine: Engine) -> LinearForecaster:
    """The ``linear`` forecaster of a model without delays, from and to the user's units."""
    f = engine.fitted
    channels, projection, windows = f.channels, f.lift.embedding.projection, f.windows
    decoded = f.lift.decoder is not None
    readout = f.operator.projector if decoded else channels.decode_change(engine.readout)
    generator, basis = map_regressors(f.operator.projector, f.operator.rates, f.lift.bilinear), f.operator.basis
    fixed: dict[str, Any] = {
        "center": channels.center,
        "encoder": channels.encoder
        if channels.encoder is None or projection is None
        else channels.encoder @ projection,
        "offset": readout.new_zeros(readout.shape[1]) if channels.encoder is None else channels.center,
    }
    if f.input_channels is not None:
        center, encoder = engine.input_map
        kind = windows.dt if windows.is_discrete else None, windows.hold == "zero" and not f.lift.ahead, f.lift.bilinear
        tensors: dict[str, Any] = {"basis": basis, "generator": generator, "readout": readout} | fixed
        return DrivenForecaster(
            f.lift.dictionary, decoded, *kind, input_center=center, input_encoder=encoder, **tensors
        )
    if windows.is_discrete:
        if (found := step_logarithm(generator, windows.dt)) is None:
            raise ValueError(
                "A step of this model wipes out a mode, so it has no exponential to export. Use simulate, or fit "
                "with a smaller dictionary."
            )
        generator = found
    if generator.is_complex():
        # Negative multipliers: real and imaginary parts move side by side, and the first are read out.
        real, imaginary = generator.real, generator.imag
        generator = torch.cat([torch.cat([real, imaginary], 1), torch.cat([-imaginary, real], 1)])
        basis, readout = torch.cat([basis, 0 * basis], 1), torch.cat([readout, 0 * readout])
    return LinearForecaster(f.lift.dictionary, decoded, basis=basis, generator=generator, readout=readout, **fixed)
