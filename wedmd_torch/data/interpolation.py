"""Local polynomial interpolation between samples at uneven times."""

import torch
from torch import Tensor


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
    points = min(points, len(times))
    parts = []
    for part in at.split(1 << 16):
        after = torch.searchsorted(times.contiguous(), part.contiguous())
        first = (after - points // 2).clamp(0, len(times) - points)
        index = first[:, None] + torch.arange(points, device=times.device)
        weights = lagrange_weights(times[index], part).to(values.dtype).to(values.device)
        parts.append((values[..., index.to(values.device), :] * weights[..., None]).sum(-2))
    return torch.cat(parts, -2)


def best_points(times: Tensor, values: Tensor) -> int:
    """How many points interpolate ``values`` ``(T,)`` best, judged by leaving samples out.

    Smooth samples gain from a high degree. Noisy samples at very uneven times are amplified by it.
    """
    if len(times) < 16:
        return 2
    left_out = torch.arange(3, len(times) - 3, max(1, len(times) // 4096), device=times.device)
    errors = {}
    for points in (2, 4, 6):
        steps = torch.arange(-points // 2, points // 2 + 1, device=times.device)
        index = left_out[:, None] + steps[steps != 0]
        guess = (lagrange_weights(times[index], times[left_out]) * values[index]).sum(-1)
        # On white noise alone the line wins by a sixth, but it also blurs the signal: it must win by more.
        errors[points] = float((guess - values[left_out]).square().mean()) * (1.3 if points == 2 else 1.0)
    return min(errors, key=lambda points: errors[points])
