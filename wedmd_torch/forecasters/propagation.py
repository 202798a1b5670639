"""exp(tL) at many times, and the ``linear`` forecaster as a module that compiles and exports."""

import torch
from torch import Tensor, nn


def exponential(matrices: Tensor) -> Tensor:
    """The matrix exponential of ``(..., r, r)``."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    # Given one small float64 matrix, matrix_exp takes a shortcut that errs by 1e-10; in a batch it does not.
    return torch.linalg.matrix_exp(torch.cat([flat, flat[:1]]))[:-1].reshape(matrices.shape)


def propagators(generator: Tensor, times: Tensor, readout: Tensor) -> Tensor:
    """``exp(t generator) @ readout`` as ``(..., r, T, c)``, for ``generator`` ``(..., r, r)``.

    No eigenvectors are used, so a defective generator is safe. Rising even times take log₂T products.
    """
    if not torch.compiler.is_compiling() and _evenly_spaced(times):
        step = (times[-1] - times[0]) / (len(times) - 1)
        table = exponential(times[0] * generator) @ readout
        power, wanted = exponential(step * generator), len(times) * readout.shape[-1]
        while table.shape[-1] < wanted:
            table = torch.cat([table, power @ table[..., : wanted - table.shape[-1]]], -1)
            power = power @ power
        return table.unflatten(-1, (len(times), -1))
    return (exponential(times[:, None, None] * generator[..., None, :, :]) @ readout).transpose(-3, -2)


def _evenly_spaced(times: Tensor) -> bool:
    if len(times) < 8 or times.requires_grad:
        return False
    even = torch.linspace(float(times[0]), float(times[-1]), len(times), dtype=times.dtype, device=times.device)
    return bool((times[0] >= 0) & (times[-1] > times[0]) & ((times - even).abs().amax() <= 1e-14 * times[-1]))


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

    def forward(self, x0: Tensor, times: Tensor) -> Tensor:
        """From states ``(..., d)`` at time 0 to ``(..., len(times), d)``, in the dtype of the module."""
        z = x0.to(self.basis.dtype)
        if self.encoder is not None:
            z = (z - self.center) @ self.encoder
        lifted = self.dictionary(z) @ self.basis
        table = propagators(self.generator, times.to(lifted.dtype), self.readout)
        # The offset rides in the product as one more row, which saves a pass over the result.
        table = torch.cat([table, self.offset.expand(1, *table.shape[1:])])
        lifted = torch.cat([lifted, torch.ones_like(lifted[..., :1])], -1)
        result = (lifted @ table.flatten(1)).unflatten(-1, table.shape[1:])
        return self.dictionary.decode(result) if self.decoded else result  # type: ignore[operator]
