"""A long stretch of samples as a few numbers: single samples nearby, and means of ever longer blocks further off.

The same taps thus see a mode of three samples a period and a decay over thousands. How far they reach and how soon
they coarsen follows from how well they predict the next sample.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .source import Source
from .triangles import gram

# Values on one side of the present, and samples for each of them.
MOST_VALUES = 384
SAMPLES_PER_VALUE = 20
# Products in one matrix of moments. A record that would need more gives only some of its rows, from all over it.
MOST_PRODUCTS = 1 << 34
PIECE_VALUES = 1 << 20
# Variances below this share of the whole are rounding error in a matrix of moments.
ROUNDING = 1e-13
# Taps that each add too little to be kept still add up, so the reach is this multiple of the best predictor's.
SAFETY = 2
LEAST_REACH = 4
# Pieces of a record overlap by the reach, so memory stays flat only if that is bounded.
MOST_REACH = 1 << 16


@dataclass(frozen=True)
class Taps:
    """Tap j is the mean of the samples from ``edges[j]`` up to ``edges[j + 1]`` steps away, the nearest first."""

    edges: tuple[int, ...]

    @classmethod
    def ladder(cls, density: int, reach: int, most: int = MOST_VALUES) -> "Taps":
        """Up to ``most`` taps within ``reach`` samples: ``2 * density`` single ones, then ``density`` to an octave."""
        edges = [0]
        while len(edges) <= most:
            edge = edges[-1] + (1 << max(0, (edges[-1] // density).bit_length() - 1))
            if edge > reach:
                break
            edges.append(edge)
        return cls(tuple(edges))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def reach(self) -> int:
        """Samples that the taps cover."""
        return self.edges[-1]

    def lengths(self, like: Tensor) -> Tensor:
        """Samples in each tap, with the dtype and device of ``like``."""
        return like.new_tensor(self.edges).diff()

    def within(self, reach: int) -> "Taps":
        """The taps that end within ``reach`` samples."""
        return Taps(tuple(edge for edge in self.edges if edge <= reach))

    def at(self, sums: Tensor, rows: Tensor, side: int) -> Tensor:
        """The taps ``(rows, taps * c)`` from each of ``rows`` on (``side`` 1), or before it (−1).

        ``sums`` ``(T + 1, c)`` are the running sums of the samples, from 0.
        """
        edges = side * rows.new_tensor(self.edges)
        ends = sums.index_select(0, (rows[:, None] + edges).flatten()).unflatten(0, (len(rows), -1))
        return ends.diff(dim=1).div_(edges.diff()[:, None]).flatten(1)

    def spread(self, weights: Tensor) -> Tensor:
        """``weights`` ``(taps * c, n)`` of the taps as weights ``(reach, c, n)`` of single samples."""
        lengths = self.lengths(weights)
        return (weights.unflatten(0, (len(self), -1)) / lengths[:, None, None]).repeat_interleave(lengths.long(), 0)


def tap_covariance(source: Source, past: Taps, future: Taps) -> tuple[Tensor, int]:
    """The covariance of the ``past`` and then the ``future`` taps of channels and inputs, and its number of rows."""
    size = (len(past) + len(future)) * (source.channels + source.inputs)
    step = max(1.0, source.row_count(past.reach, future.reach) * size**2 / MOST_PRODUCTS)
    moments = source.record.longest.values.new_zeros(size, size, dtype=torch.float64)
    total, count = torch.zeros_like(moments[0]), 0
    for samples, rows in source.pieces(past.reach, future.reach, max(1 << 15, 4 * past.reach)):
        if step > 1:
            # Uneven picks, so that no oscillation is always met in one phase.
            picks = torch.arange(math.ceil(len(rows) / step), dtype=torch.float64, device=rows.device)
            rows = rows[((picks + (picks.square() * math.sqrt(2)).frac()) * step).long().clamp_max(len(rows) - 1)]
        sums = pad(samples.cumsum(0), (0, 0, 1, 0))
        for part in rows.split(max(256, PIECE_VALUES // size)):
            stack = torch.cat([past.at(sums, part, -1), future.at(sums, part, 1)], 1)
            moments += gram(stack.T)
            total += stack.sum(0)
        count += len(rows)
    return moments / count - torch.outer(total, total) / count**2, count


def root_of(covariance: Tensor, whole: Tensor | None = None) -> Tensor:
    """An upper triangular R with ``RᵀR = covariance`` up to rounding. It stands in for the rows in a regression.

    If ``covariance`` is what a regression left of ``whole``, its rounding error is that of the whole.
    """
    floor = (
        ROUNDING * (covariance if whole is None else whole).diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None] + 1e-300
    )
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.cholesky_ex(covariance + floor * identity, upper=True).L


def longest_reach(source: Source) -> int:
    """How far taps may reach: a quarter of the typical sample's segment, and a small share of all samples."""
    return max(1, min(source.typical_length // 4, source.record.samples // 32, MOST_REACH))


def chosen_taps(source: Source) -> Taps:
    """The taps of the past that predict the next sample best by Akaike's criterion.

    A coarse ladder is cheap enough for every row, and finds how long the memory is. The finest ladder that can be
    afforded over that reach holds all coarser ones, and they are compared on it.
    """
    channels, width, limit = source.channels, source.channels + source.inputs, longest_reach(source)
    most = max(2, min(MOST_VALUES, source.record.samples // SAMPLES_PER_VALUE) // width)
    present = Taps((0, 1))
    coarse = Taps.ladder(2 if len(Taps.ladder(2, limit)) <= most else 1, limit, most)
    memory = coarse.edges[1 + int(_criteria(*tap_covariance(source, coarse, present), channels, width).argmin())]
    wanted = min(SAFETY * memory, coarse.reach)
    ladders = [Taps.ladder(1 << power, limit, most) for power in range(most.bit_length())]
    ladders = [ladder for ladder in ladders if ladder.reach >= wanted] or [coarse]
    finest = ladders[-1]
    covariance, count = tap_covariance(source, finest, present)
    scores = {}
    for ladder in ladders:
        taps = ladder.within(finest.reach)
        merge = torch.block_diag(_merging(finest, taps, covariance), covariance.new_ones(1, 1))
        merge = torch.kron(merge, torch.eye(width, dtype=merge.dtype, device=merge.device))
        best = _criteria(merge.T @ covariance @ merge, count, channels, width).min(0)
        reach = max(wanted, SAFETY * taps.edges[1 + int(best.indices)], LEAST_REACH)
        scores[ladder.within(reach)] = float(best.values)
    return min(scores, key=lambda taps: scores[taps])


def _merging(fine: Taps, coarse: Taps, like: Tensor) -> Tensor:
    """``(fine, coarse)``: the share of each fine tap in each coarse one."""
    inner, outer = like.new_tensor(fine.edges), like.new_tensor(coarse.edges)
    inside = (inner[:-1, None] >= outer[:-1]) & (inner[1:, None] <= outer[1:])
    return inside * inner.diff()[:, None] / outer.diff()


def _criteria(covariance: Tensor, count: int, channels: int, width: int) -> Tensor:
    """Akaike's criterion ``(taps,)`` of the prediction from the first 1, 2, … taps and the present input."""
    past = len(covariance) - width
    index = torch.arange(len(covariance), device=covariance.device)
    order = torch.cat([index[past + channels :], index[:past], index[past : past + channels]])
    columns = root_of(covariance[order][:, order])[:, -channels:]
    left = (columns[:, :, None] * columns[:, None]).flip(0).cumsum(0).flip(0)
    regressors = index[2 * width - channels : len(index) - channels + 1 : width]
    spare = (count - regressors - channels - 2).clamp_min(1)
    return count * (torch.linalg.slogdet(left[regressors]).logabsdet + channels * (count + regressors) / spare)
