"""Local polynomial interpolation between samples at uneven times."""

import torch
from torch import Tensor

CHUNK = 1 << 16


def lagrange_weights(nodes: Tensor, at: Tensor) -> Tensor:
    """Weights ``(Q, P)`` that evaluate at ``at`` ``(Q,)`` the polynomial through ``nodes`` ``(Q, P)``."""
    own = torch.eye(nodes.shape[1], dtype=torch.bool, device=nodes.device)
    distances = (nodes[:, :, None] - nodes[:, None, :]).masked_fill(own, 1.0)
    return ((at[:, None] - nodes)[:, None, :] / distances).masked_fill(own, 1.0).prod(-1)


def interpolate(times: Tensor, values: Tensor, at: Tensor, points: int = 4) -> Tensor:
    """Evaluate samples ``values`` ``(..., T, C)``, taken at rising ``times`` ``(T,)``, at ``at`` ``(Q,)``.

    Each result comes from the polynomial through the ``points`` samples around it, and is differentiable in
    ``values``. Returns ``(..., Q, C)``.
    """
    # With the samples' axis first, whole rows are gathered.
    table, parts = values.movedim(-2, 0).flatten(1), []
    for part in at.split(CHUNK):
        index = _stencil(times, part, points)
        weights = lagrange_weights(times[index], part).to(values.dtype).to(values.device)
        rows = table.index_select(0, index.flatten().to(values.device)).unflatten(0, index.shape)
        found = (rows * weights[..., None]).sum(1)
        parts.append(found.view(len(part), *values.shape[:-2], values.shape[-1]).movedim(0, -2))
    return torch.cat(parts, -2)


def resample(times: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Evaluate one noisy channel ``values`` ``(T,)`` at ``at`` ``(Q,)``.

    A quintic is accurate on smooth samples, but amplifies noise across a gap or between two close samples. So
    each result moves from the straight line towards the quintic as far as their difference exceeds its noise.
    """
    variance = _noise_variance(times, values)
    plausible = 0.01 * (values.var() - variance).clamp_min(0)  # No true bend is more than a part of the signal.
    parts = []
    for part in at.split(CHUNK):
        index = _stencil(times, part, 6)
        weights = lagrange_weights(times[index], part)
        pair = _stencil(times, part, 2)
        line = torch.zeros_like(weights).scatter(1, pair - index[:, :1], lagrange_weights(times[pair], part))
        bend = ((weights - line) * values[index]).sum(-1)
        doubt = variance * (weights - line).square().sum(-1)
        trust = (
            torch.minimum(1 - 2 * doubt / bend.square(), plausible / (plausible + doubt)).nan_to_num(1.0).clamp_min(0)
        )
        parts.append((line * values[index]).sum(-1) + trust * bend)
    return torch.cat(parts)


def _noise_variance(times: Tensor, values: Tensor) -> Tensor:
    """The variance of white noise that would explain how well each sample follows from its neighbours."""
    if len(times) < 8:
        return values.new_zeros(())
    left_out = torch.arange(3, len(times) - 3, max(1, len(times) // 4096), device=times.device)
    index = left_out[:, None] + torch.tensor([-3, -2, -1, 1, 2, 3], device=times.device)
    weights = lagrange_weights(times[index], times[left_out])
    miss = (weights * values[index]).sum(-1) - values[left_out]
    return (miss.square() / (1 + weights.square().sum(-1))).median() / 0.455  # The median of χ²₁.


def _stencil(times: Tensor, at: Tensor, points: int) -> Tensor:
    """Indices ``(Q, points)`` of the samples around each of ``at``."""
    points = min(points, len(times))
    after = torch.searchsorted(times.contiguous(), at.contiguous())
    first = (after - points // 2).clamp(0, len(times) - points)
    return first[:, None] + torch.arange(points, device=times.device)
