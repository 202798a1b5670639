"""The training losses, as plain functions for any loop. None reads a value back from the device.

With ``distributed=True`` a loss is the mean over the rows of all ``torch.distributed`` processes, and its
gradients are right once DDP has averaged them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.checks import to_double
from ..estimation.pooling import pooled_sum

Decoder = Callable[[Tensor], Tensor]

_SQUARINGS = 16
_GROWTH_SQUARINGS = 32


def propagate(observables: Tensor, L: Tensor, times: Tensor) -> Tensor:
    """Return ``observables @ exp(t L)``: from ``(..., N)`` at time 0 to ``(..., S, N)`` at ``times`` ``(S,)``."""
    table = _exponential(to_double(times)[:, None, None] * to_double(L))
    table = table.to(observables.dtype).to(observables.device)
    with torch.autocast(observables.device.type, enabled=False):
        return (observables @ table.transpose(0, 1).flatten(1)).unflatten(-1, (len(times), -1))


def reconstruction_loss(
    observables: Tensor,
    states: Tensor,
    decode: Decoder | None = None,
    *,
    scale: Tensor | float = 1.0,
    distributed: bool = False,
) -> Tensor:
    """The mean square of ``(decode(observables) − states) / scale``.

    Give it window means, ``G / windows.mass``, of the lifted and of the measured samples. Single noisy
    samples would teach the network to reproduce the noise.

    Args:
        observables: ``(..., N)``.
        states: ``(..., d)``.
        decode: From ``(..., N)`` to ``(..., d)``. Without it, ``states`` are observables too.
        scale: The spread of each channel, ``(d,)`` or one number.
    """
    decoded = observables if decode is None else decode(observables)
    if decoded.shape != states.shape:
        raise ValueError(
            f"The decoded states are shaped {tuple(decoded.shape)}, but their targets {tuple(states.shape)}."
        )
    squares = ((decoded - states) / scale).square()
    if not distributed:
        return squares.mean()
    total, count = pooled_sum(torch.stack([squares.sum(), squares.new_full((), squares.numel())]))
    return total / count


def forecast_loss(
    observables: Tensor,
    L: Tensor,
    times: Tensor,
    states: Tensor,
    decode: Decoder | None = None,
    *,
    scale: Tensor | float = 1.0,
    distributed: bool = False,
) -> Tensor:
    """The mean square error of the ``linear`` forecast at several lead times, in units of ``scale``.

    Args:
        observables: ``(..., N)``, where the forecasts start.
        L: ``(N, N)``, the generator.
        times: ``(S,)``, the lead times.
        states: ``(..., S, d)``, what was measured then.
        decode, scale: As for ``reconstruction_loss``.
    """
    return reconstruction_loss(propagate(observables, L, times), states, decode, scale=scale, distributed=distributed)


def stability_penalty(L: Tensor, horizon: float = 1.0) -> Tensor:
    """``(horizon · max Re λ)²`` if the generator ``L`` ``(N, N)`` has a growing mode, else 0.

    The rate is the limit of ``log ‖exp(tL)‖ / t``, found by repeated squaring. That needs no eigenvectors,
    so the gradient is finite at repeated eigenvalues, and growth that is only transient costs nothing.
    """
    generator = to_double(L)
    size = generator.detach().norm().clamp_min(1e-30)
    step = _exponential(generator / size)
    with torch.no_grad():
        power, rate = step, generator.new_zeros(())
        for squarings in range(_GROWTH_SQUARINGS):
            norm = power.norm()
            rate = rate + norm.log() / 2**squarings
            power = (power / norm) @ (power / norm)
    # The norm of a rotating mode wobbles, and the wobble has a gradient. With the growth taken out, a sum over
    # all earlier times averages the wobble away, and its logarithm moves as the rate does.
    power = step * torch.exp(-rate)
    energy = power @ power.T
    for _ in range(_SQUARINGS):
        energy, power = energy + power @ energy @ power.T, power @ power
    change = energy.diagonal().sum().log() / 2**_SQUARINGS
    return (horizon * size * (rate + change - change.detach())).relu().square().to(L.dtype).to(L.device)


def _exponential(matrices: Tensor) -> Tensor:
    """exp of float64 ``(..., N, N)``, good to 1e-6 up to a spectral radius of 1,000.

    ``matrix_exp`` reads the norm back from the device to choose its degree; here the work is fixed.
    """
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    small = matrices / 2**_SQUARINGS
    square = small @ small
    # The identity is left out until the end, where it cannot round the small terms away.
    excess = small + square @ (identity / 2 + small / 6 + square / 24)
    for _ in range(_SQUARINGS):
        excess = (excess @ excess).add(excess, alpha=2)
    return identity + excess
