"""Linear prediction from a long window of the past, as models from files of format 1 make it at each forecast.

Coefficients are fitted forwards and backwards in time at once. That keeps the roots near or inside the unit
circle without pulling them in, as the Yule-Walker equations do, so weak oscillations and drifts are continued.
"""

import torch
from torch import Tensor

# The window is this share of the samples, up to this many for one channel.
ORDER_SHARE = 0.2
MOST_ORDER = 256
# A continuation is held within this many times the largest value so far.
BOUND = 3.0


def predicted(values: Tensor, present: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Continue ``values`` ``(O, T, c)``, measured where ``present`` ``(O, T)``, by ``steps`` ``(Q,)`` of any size.

    Returns ``(O, Q, c)``, and the trust ``(Q,)`` in it, which fades to 0 further ahead than the past is long.
    """
    start = int(present.int().argmax(1).amax())
    series = _bridged(values[:, start:], present[:, start:]).mT
    mean, length = series.mean(-1, keepdim=True), series.shape[-1]
    position = steps.clamp(0, 2 * length)
    ahead = mean + _continued(series - mean, int(position.amax()) + 1, values.shape[-1])
    path, index = torch.cat([series[..., -1:], ahead], -1).mT, position.long()
    return torch.lerp(path[:, index], path[:, index + 1], (position - index)[:, None]), (
        2 - position / length
    ).clamp_max(1)


def _bridged(values: Tensor, present: Tensor) -> Tensor:
    """Straight lines across gaps."""
    count = present.shape[1]
    index = torch.arange(count, device=values.device)
    before = torch.where(present, index, -1).cummax(1).values
    after = torch.where(present, index, count).flip(1).cummin(1).values.flip(1)
    before, after = torch.where(before < 0, after, before), torch.where(after == count, before, after)
    ends = [values.take_along_dim(side.clamp(0, count - 1)[..., None], 1) for side in (before, after)]
    return torch.lerp(ends[0], ends[1], ((index - before).double() / (after - before).clamp_min(1))[..., None])


def _continued(series: Tensor, steps: int, channels: int) -> Tensor:
    """The next ``steps`` values ``(..., steps)`` of each of the zero-mean ``series`` ``(..., T)``."""
    order = int(min(ORDER_SHARE * series.shape[-1], MOST_ORDER / channels**0.5))
    if order < 1:
        return series.new_zeros(*series.shape[:-1], steps)
    gram = _lagged_products(series, order)
    gram = gram + gram.flip(-2, -1)
    identity = torch.eye(order, dtype=series.dtype, device=series.device)

    def taps(ridge: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(gram[..., 1:, 1:] + (ridge + 1e-10 * gram[..., :1, :1] + 1e-300) * identity).L
        return torch.cholesky_solve(gram[..., 1:, :1], root)

    # The ridge is the prior that the squares of the taps sum to about 1.
    missed = gram[..., :1, :1] - gram[..., :1, 1:] @ taps(series.new_zeros(()))
    weights = taps(missed.clamp_min(0) * order / (2 * series.shape[-1] - 3 * order))[..., 0]
    # Each block of `order` new values solves one triangular system, given the block before it.
    rule = torch.nn.functional.pad(
        torch.cat([-weights.flip(-1), torch.ones_like(weights[..., :1])], -1), (order - 1,) * 2
    )
    before, own = rule.unfold(-1, 2 * order, 1).flip(-2).chunk(2, -1)
    blocks = [series[..., -order:, None]]
    for _ in range(-(-steps // order)):
        blocks.append(torch.linalg.solve_triangular(own, -before @ blocks[-1], upper=False))
    bound = BOUND * series.abs().amax(-1, keepdim=True)
    return torch.cat(blocks[1:], -2)[..., :steps, 0].nan_to_num(0.0).clamp(-bound, bound)


def _lagged_products(series: Tensor, order: int) -> Tensor:
    """Σ_t x[t + i] x[t + j] over all whole windows, for i, j ≤ ``order``, without forming the windows."""
    rows, pad = series.shape[-1] - order, torch.nn.functional.pad
    size = 2 * series.shape[-1]
    first = torch.fft.irfft(torch.fft.rfft(series, size) * torch.fft.rfft(series[..., :rows], size).conj(), size)
    # One step down a diagonal, the sum gains one product at its end and loses one at its start.
    head, tail = series[..., : 2 * order], pad(series[..., rows:], (0, order))
    gained, lost = (x[..., :order, None] * x.unfold(-1, order + 1, 1) for x in (tail, head))
    by_lag = torch.cat([first[..., None, : order + 1], gained - lost], -2).cumsum(-2)
    index = torch.arange(order + 1, device=series.device)
    return by_lag[..., torch.minimum(index[:, None], index), (index[:, None] - index).abs()]
