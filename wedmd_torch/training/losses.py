"""The training losses, as plain functions for any loop. None reads a value back from the device.

With ``distributed=True`` a loss is the mean over the rows of all ``torch.distributed`` processes, and its
gradients are right once DDP has averaged them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.checks import to_double
from ..estimation.pooling import pooled_sum
from ..forecasters.squaring import squared_exponential
from .rollouts import propagate, rollout

Decoder = Callable[[Tensor], Tensor]

_SQUARINGS = 16
_GROWTH_SQUARINGS = 32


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
    u: Tensor | None = None,
    form: str = "continuous",
    hold: str = "auto",
    coupling: str = "additive",
) -> Tensor:
    """The mean square error of the ``linear`` forecast at several lead times, in units of ``scale``.

    Args:
        observables: ``(..., N)``, where the forecasts start.
        L: ``(F, N)``, the generator. F exceeds N by the number of input terms.
        times: ``(S,)``, the lead times. With inputs they rise from 0; in the discrete form, by single steps.
        states: ``(..., S, d)``, what was measured then.
        decode, scale: As for ``reconstruction_loss``.
        u: ``(..., S, m)``, the inputs at ``times``. Where the states are window means, give theirs too.
        form, hold: Those of the layer that made G.
        coupling: ``"additive"``, as the layer makes G; or ``"bilinear"``, where L has N rows for each input.
    """
    if u is None and form == "continuous" and len(L) == L.shape[1]:
        ahead = propagate(observables, L, times)
    else:
        u = observables.new_zeros(len(times), 0) if u is None else u
        if u.ndim < 2 or u.shape[-2] != len(times):
            raise ValueError(f"u must be shaped (..., {len(times)}, m), one row for each time; got {tuple(u.shape)}.")
        hold = hold if hold != "auto" else "zero" if form == "discrete" else "smooth"
        steps, u = times.diff(prepend=times.new_zeros(1)), torch.cat([u[..., :1, :], u], -2)
        ahead = rollout(observables, L, steps, u, form, hold, coupling)[..., 1:, :]
    return reconstruction_loss(ahead, states, decode, scale=scale, distributed=distributed)


def stability_penalty(L: Tensor, horizon: float = 1.0, *, step: float | None = None) -> Tensor:
    """``(horizon · max Re λ)²`` if the generator ``L`` ``(F, N)`` has a growing mode, else 0.

    Rows of input terms are passed over. For the discrete form, give its sampling ``step``.

    The rate is the limit of ``log ‖exp(tL)‖ / t``, found by repeated squaring. That needs no eigenvectors,
    so the gradient is finite at repeated eigenvalues, and growth that is only transient costs nothing.
    """
    generator = to_double(L[: L.shape[1]])
    if step is None:
        size = generator.detach().norm().clamp_min(1e-30)
        move = squared_exponential(generator / size)
    else:
        size = generator.new_full((), 1 / step)
        move = torch.diag(generator.new_ones(len(generator))) + step * generator
    with torch.no_grad():
        power, rate = move, generator.new_zeros(())
        for squarings in range(_GROWTH_SQUARINGS):
            norm = power.norm()
            rate = rate + norm.log() / 2**squarings
            power = (power / norm) @ (power / norm)
    # The norm of a rotating mode wobbles, and the wobble has a gradient. With the growth taken out, a sum over
    # all earlier times averages the wobble away, and its logarithm moves as the rate does.
    power = move * torch.exp(-rate)
    energy = power @ power.T
    for _ in range(_SQUARINGS):
        energy, power = energy + power @ energy @ power.T, power @ power
    change = energy.diagonal().sum().log() / 2**_SQUARINGS
    return (horizon * size * (rate + change - change.detach())).relu().square().to(L.dtype).to(L.device)
