"""The causal estimator with a whole window of the past as its instrument: subspace identification in weak form.

The observables Θ are the combinations of the coming samples that the past predicts best, and the instruments Z are
those predictions. Whatever noise enters from now on is independent of Z, so Zᵀ(D + G L) = 0 holds under process and
measurement noise alike. The pairs are ranked, so the equations of a lower order are a corner of those of a higher one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from ..weak import Windows
from .regression import regress, whitening_basis
from .source import Source
from .taps import Taps, root_of, tap_covariance

STRETCHES = 32
# A root of moments holds half the digits of the rows that it stands for.
TOLERANCE = 1e-6
# The memory of an FFT grows with the reach of the taps. Beyond this reach they are taken from running sums.
LONGEST_TRANSFORM = 1 << 10


@dataclass(frozen=True)
class Directions:
    """The observables are the ``future`` taps times ``trial``, and the instruments the ``past`` ones times ``test``.

    Both are ``(taps * c, R)``, and the past taps hold the inputs too. The pairs are in order of falling evidence.
    """

    future: Taps
    trial: Tensor
    past: Taps
    test: Tensor

    @classmethod
    def of(cls, source: Source, past: Taps, future: Taps, most: int) -> "Directions":
        """At most ``most`` canonical pairs, once what the coming inputs explain is taken out of both sides."""
        channels, inputs = source.channels, source.inputs
        root = root_of(tap_covariance(source, past, future)[0])
        Z, coming = root.tensor_split([len(past) * (channels + inputs)], 1)
        G, U = (part.flatten(1) for part in coming.unflatten(1, (len(future), -1)).tensor_split([channels], 2))
        if inputs:
            Z, G = (side - U @ regress(U, side, TOLERANCE) for side in (Z, G))
        test, trial = (torch.linalg.inv(root_of(side.T @ side)) for side in (Z, G))
        # A mean of n samples meets n times fewer independent ones, so chance alone gives it √n times the correlation.
        trial = trial * future.lengths(trial).repeat_interleave(channels).rsqrt()
        left, _, right = torch.linalg.svd((Z @ test).T @ (G @ trial), full_matrices=False)
        return cls(future, trial @ right[:most].T, past, test @ left[:, :most])


@dataclass(frozen=True)
class Equations:
    """Products of ``[Z, y]`` with ``[Z, y, G, D, Θ, Θ one step on]``, less what a constant and the inputs explain.

    Attributes:
        moments: ``(1 + stretches, R + c, 5 R + c)``, of the whole record and then with each stretch left out.
        means: ``(5 R + c,)``, and ``spread`` ``(R, R)``, the covariance of Θ.
        count: the number of windows.
    """

    moments: Tensor
    means: Tensor
    spread: Tensor
    count: int

    @classmethod
    def of(cls, source: Source, directions: Directions, windows: Windows) -> "Equations":
        """One pass over ``source``, a piece at a time."""
        channels, size, before = source.channels, directions.trial.shape[1], directions.past.reach
        after = directions.future.reach + windows.width - 1
        total, terms = source.row_count(before, after), 1 + after * source.inputs
        sums = directions.trial.new_zeros(STRETCHES, terms + size + channels, terms + 5 * size + channels)
        spread, done = sums.new_zeros(size, size), 0
        observed, predicted = (
            _filter(directions.future, directions.trial, 1),
            _filter(directions.past, directions.test, -1),
        )
        # No observable is needed before the first row.
        skipped = before - before % windows.stride
        for samples, rows in source.pieces(before, after, max(1 << 13, 4 * min(before + after, 2 * LONGEST_TRANSFORM))):
            observables, Z = observed(samples[skipped:, :channels]), predicted(samples[:-after])
            G, D = windows.integrate(observables)[:2]
            stretch = (done + torch.arange(len(rows), device=rows.device)) * STRETCHES // total
            done += len(rows)
            rows, stretch = (x[rows % windows.stride == 0] for x in (rows, stretch))
            known = pad(samples[:, channels:].unfold(0, after, 1)[rows].flatten(1), (1, 0), value=1.0)
            at, now, following = (rows - skipped) // windows.stride, *(observables[rows - skipped + k] for k in (0, 1))
            blocks = [known, Z[rows - before], samples[rows, :channels], G[at], D[at], now, following]
            numbers, lengths = stretch.unique_consecutive(return_counts=True)
            for number, part in zip(numbers.tolist(), torch.cat(blocks, 1).split(lengths.tolist()), strict=True):
                sums[number] += part[:, : sums.shape[1]].T @ part
            spread += now.T @ now
        whole = sums.sum(0, keepdim=True)
        count, means = int(whole[0, 0, 0]), whole[0, 0, terms:] / whole[0, 0, 0]
        sums = torch.cat([whole, whole - sums]) / count
        white = whitening_basis(root_of(sums[:, :terms, :terms]), TOLERANCE).mT @ sums[:, :terms, terms:]
        center = means[-2 * size : -size]
        moments = sums[:, terms:, terms:] - white[..., : size + channels].mT @ white
        return cls(moments, means, spread / count - torch.outer(center, center), count)

    @property
    def size(self) -> int:
        """The highest order, R."""
        return len(self.spread)

    def columns(self, matrix: Tensor, order: int) -> list[Tensor]:
        """The last axis of ``matrix`` cut into Z, y, G, D, Θ and the next Θ, for a model of ``order`` states."""
        Z, y, *rest = matrix.split([self.size, matrix.shape[-1] - 5 * self.size] + [self.size] * 4, -1)
        return [Z[..., :order], y, *(block[..., :order] for block in rest)]

    def generator(self, order: int) -> Tensor:
        """L ``(order, order)`` with Zᵀ(D + G L) = 0."""
        _, _, G, D, _, _ = self.columns(self.moments[0, :order], order)
        return -regress(G, D)

    def scatter(self, order: int) -> Tensor:
        """Changes ``(stretches, order, order)`` of L as large as repeated experiments would give, by the jackknife."""
        _, _, G, D, _, _ = self.columns(self.moments[1:, :order], order)
        generators = -regress(G, D)
        # A variance from so few stretches is itself uncertain: errors scaled by it have the spread of Student's t.
        freedom = len(generators) - 1
        return (generators - generators.mean(0)) * freedom / (freedom - 2) ** 0.5


def _filter(taps: Taps, weights: Tensor, side: int) -> Callable[[Tensor], Tensor]:
    """From samples ``(T, c)`` to ``(T − reach + 1, R)``: each stretch's taps, as ``Taps.at``, times ``weights``."""
    if taps.reach <= LONGEST_TRANSFORM:
        return _Correlator(taps.spread(weights) if side > 0 else taps.spread(weights).flip(0))

    def from_sums(samples: Tensor) -> Tensor:
        sums = pad(samples.cumsum(0), (0, 0, 1, 0))
        rows = torch.arange(len(sums) - taps.reach, device=sums.device) + taps.reach * (side < 0)
        return torch.cat(
            [taps.at(sums, part, side) @ weights for part in rows.split(max(256, (1 << 18) // len(weights)))]
        )

    return from_sums


class _Correlator:
    """Row t of its result is ``Σ_k samples[t + k] @ weights[k]``, for ``weights`` ``(K, c, R)``, by the FFT."""

    def __init__(self, weights: Tensor) -> None:
        self.length, self.size = len(weights), next_fast_len(max(256, 4 * len(weights)), real=True)
        self.responses = torch.fft.rfft(weights, self.size, 0).conj().resolve_conj().contiguous()

    def __call__(self, samples: Tensor) -> Tensor:
        """``(T, c)`` to ``(T − K + 1, R)``, in overlapping tiles."""
        rows, hop = len(samples) - self.length + 1, self.size - self.length + 1
        tiles = pad(samples, (0, 0, 0, -rows % hop)).unfold(0, self.size, hop)
        products = torch.fft.rfft(tiles).permute(2, 0, 1).contiguous() @ self.responses
        return torch.fft.irfft(products, self.size, 0)[:hop].transpose(0, 1).flatten(0, 1)[:rows]
