"""The directions of many channels that stand clear of their noise.

A threshold on singular values needs noise of one level, and channels of unit variance do not have that: the weak
ones are mostly noise. So each channel is divided by its own noise, which does not depend on its units either.
"""

import math
from dataclasses import dataclass

import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

MOST_PASSES = 4
PREDICTOR_LAGS = 8
# Relative to a channel's spread. Products of the samples cannot resolve less.
LEAST_NOISE = 1e-6
SIGNIFICANCE = 1e-3


@dataclass(frozen=True)
class Components:
    """Orthonormal series ``standard @ encoder``, and the signal in the channels as ``series * sizes @ shapes.T``.

    ``encoder`` and the orthonormal ``shapes`` are ``(d, r)``; ``sizes`` ``(r,)`` fall.
    """

    encoder: Tensor
    sizes: Tensor
    shapes: Tensor

    @classmethod
    def of(cls, standard: Tensor) -> "Components":
        """From centred channels ``(T, d)`` of unit variance."""
        # Neither a channel's own past nor the other channels can predict its noise: each gives an upper bound.
        noise = ceiling = _unpredictable(standard).clamp_min(LEAST_NOISE)
        for _ in range(MOST_PASSES):
            white = standard / noise
            values, directions = _clear_directions(white)
            encoder = directions / values / noise[:, None]
            unshared = _unshared(white, directions) * noise
            previous, noise = noise, torch.minimum(unshared, ceiling).clamp_min(LEAST_NOISE)
            if float((noise / previous).log().abs().amax()) < 0.2:
                break
        turn, sizes, shapes = torch.linalg.svd((standard @ encoder).T @ standard, full_matrices=False)
        rank = int((sizes > LEAST_NOISE * sizes[0]).sum())
        return cls(encoder @ turn[:, :rank], sizes[:rank], shapes[:rank].T)

    def own_channels(self) -> Tensor | None:
        """The channels that hold the signal, in their order, if they are coordinates already (such as a POD's).

        Channels that share little have components of like size, which would be arbitrary mixtures of them.
        """
        rank, power = len(self.sizes), self.sizes.square()
        leverage, order = self.shapes.square().sum(1).sort(descending=True)
        # Channels that hold all but half a unit of the leverage see at least half of every direction.
        count = int((leverage.cumsum(0) < rank - 0.5).sum()) + 1
        effective_rank = float(power.sum().square() / power.square().sum())
        return order[:count].sort().values if count <= min(1.25 * rank, 3 * effective_rank) else None


def _unpredictable(standard: Tensor) -> Tensor:
    """``(d,)``: an upper confidence limit of the spread that each channel's autoregression leaves."""
    lags = min(PREDICTOR_LAGS, len(standard) // 6)
    freedom = len(standard) - 2 * lags - 1
    if lags == 0:
        return torch.ones_like(standard[0])
    parts = standard.T.split(max(1, (1 << 18) // len(standard)))
    left = torch.cat([torch.linalg.qr(part.unfold(1, lags + 1, 1), mode="r").R[:, -1, -1].abs() for part in parts])
    return (left / math.sqrt(chdtri(freedom, 1 - SIGNIFICANCE))).clamp_max(1)


def _unshared(white: Tensor, directions: Tensor) -> Tensor:
    """``(d,)``: the spread of each channel that the components of the other channels leave."""
    freedom = max(1, len(white) - 1 - directions.shape[1])
    left = (white - white @ directions @ directions.T).square().sum(0).div(freedom).sqrt()
    slack = 1 - directions.square().sum(1)
    return torch.where(slack > 1e-9, left / slack, torch.inf)


def _clear_directions(white: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values ``(r,)`` and directions ``(d, r)`` of the signal in ``white``, whose noise is at most 1."""
    rows, columns = white.shape
    wide = columns > rows
    power, vectors = torch.linalg.eigh(white @ white.T if wide else white.T @ white)
    values, vectors = power.flip(0).clamp_min(1e-300).sqrt(), vectors.flip(1)
    # The thresholds of Gavish and Donoho (2014), for a known noise level and for an unknown one.
    ratio, unit = min(rows, columns) / max(rows, columns), math.sqrt(max(rows, columns))
    known = math.sqrt(2 * (ratio + 1) + 8 * ratio / (ratio + 1 + math.sqrt(ratio**2 + 14 * ratio + 1))) * unit
    unknown = (0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43) * float(values.median())
    # The second assumes that most directions are noise. One that follows its own past is signal however small it is.
    series = vectors if wide else white @ vectors / values
    lags = range(1, min(4, rows))
    memory = torch.stack([(series[lag:] * series[:-lag]).sum(0).abs() for lag in lags]).amax(0)
    remembers = memory > -ndtri(SIGNIFICANCE / (2 * len(lags) * len(values))) / math.sqrt(rows)
    clear = (values > known) & (remembers | (values > unknown))
    clear |= remembers & (memory > 0.5) & (values > math.sqrt(rows))
    clear &= values > 1e-7 * values[0]
    clear[0] = True
    return values[clear], white.T @ vectors[:, clear] / values[clear] if wide else vectors[:, clear]
