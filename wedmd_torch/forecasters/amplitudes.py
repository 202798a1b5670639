"""Amplitudes of given exponentials, fitted to many samples.

Here time is counted in samples, and eigenvalues are per sample. Samples are ``(..., O, T, c)`` with NaN where there
are none; each of the O windows and each channel has its own amplitudes. The leading axes are those of a batch of modes.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..spectra.spectrum import is_zero
from .autoregression import predicted
from .fitted import Settings

MOST_NODES = 1536
REACH_IN_MEMORIES = 5


@dataclass(frozen=True)
class Nodes:
    """Means of ``block`` samples at ``times`` ``(K,)``, as their weighted ``mean`` and ``values`` about that.

    ``values`` are ``(..., O, K, c)``, ``weights`` ``(..., O, K, 1)``, and the rest ``(..., O, 1, ·)``.
    """

    values: Tensor
    mean: Tensor
    times: Tensor
    weights: Tensor
    total: Tensor
    block: int

    def products(self, columns: Tensor) -> Tensor:
        """The weighted Gram matrices ``(..., O, p, p)`` of ``columns`` ``(..., p, K)``.

        The windows share all nodes but those that some lack, so only these are summed for each.
        """
        shared = self.weights.amin(-3)
        gram = (columns * shared.mT @ columns.mT)[..., None, :, :]
        if self._uneven is None:
            return gram.expand(*self.total.shape[:-2], -1, -1)
        own = (self.weights[..., 0] - shared.mT).take_along_dim(self._uneven, -1)
        columns = columns.take_along_dim(self._uneven, -1)
        weighted = (columns[..., None, :, :] * own[..., None, :]).flatten(-3, -2)
        return gram + (weighted @ columns.mT).unflatten(-2, (own.shape[-2], -1))

    def moments(self, columns: Tensor, values: Tensor) -> Tensor:
        """The weighted sums ``(..., O, p, c)`` of ``columns`` ``(..., p, K)`` times ``values`` ``(..., O, K, c)``."""
        side_by_side = (self.weights * values).transpose(-3, -2).clone(memory_format=torch.contiguous_format)
        return (columns @ side_by_side.flatten(-2)).unflatten(-1, side_by_side.shape[-2:]).transpose(-3, -2)

    @cached_property
    def _uneven(self) -> Tensor | None:
        """``(..., 1, ·)``: enough nodes to hold all in which the windows' weights differ. None if there are none."""
        differs = (self.weights != self.weights[..., :1, :, :]).any(-3).mT
        count = int(differs.sum(-1).amax())
        return differs.byte().topk(count, sorted=False).indices if count else None


@dataclass(frozen=True)
class Amplitudes:
    """A weighted ridge fit to ``nodes``: ``coefficients`` ``(..., O, p, c)`` of ``design`` ``(..., p, K)``.

    ``system`` ``(..., O, p, p)`` is that of columns divided by their ``norms``, and ``freedom`` what is left of the
    total weight.
    """

    nodes: Nodes
    design: Tensor
    coefficients: Tensor
    system: Tensor
    norms: Tensor
    freedom: Tensor

    def of(self, design: Tensor) -> Tensor:
        """The sums ``(..., O, Q, c)`` of the columns ``design`` ``(..., p, Q)``, without the mean."""
        return torch.einsum("...pq,...opc->...oqc", design, self.coefficients)

    @cached_property
    def residual(self) -> Tensor:
        return self.nodes.values - self.of(self.design)

    @cached_property
    def variance(self) -> Tensor:
        """``(..., O, 1, c)``, of a node."""
        return (self.nodes.weights * self.residual.square()).sum(-2, keepdim=True) / self.freedom


@dataclass(frozen=True)
class Modes:
    """``rates`` ``(..., r)`` beside a polynomial of degree ``trend``.

    Each rate has one real column: the cosine of its pair if its imaginary part is positive, and else the sine. Those
    that are not ``used`` only fill a member of a batch up. They have these ``places`` among the eigenvalues, and
    ``fastest`` is their greatest frequency.
    """

    rates: Tensor
    used: Tensor
    places: Tensor
    fastest: float
    memory: float
    trend: int
    autoregression: float

    @classmethod
    def of(cls, eigenvalues: Tensor, kept: Tensor, settings: Settings, dt: float) -> "Modes":
        """From the ``kept`` ``eigenvalues`` ``(..., ·)`` per unit time. The constant is left to the polynomial."""
        rates = eigenvalues * dt
        used = kept & ~is_zero(eigenvalues, dt)
        count, fastest = torch.stack([used.sum(-1), (rates.imag * used).amax(-1)]).view(2, -1).amax(1).tolist()
        places = (~used).argsort(dim=-1, stable=True)[..., : int(count)]
        rates, used = rates.where(used, -1.0).gather(-1, places), used.gather(-1, places)
        return cls(rates, used, places, fastest, settings.memory / dt, settings.trend, settings.autoregression)

    @property
    def columns(self) -> int:
        """The number of real amplitudes of one channel."""
        return self.rates.shape[-1] + self.trend + 1

    def reach(self) -> int:
        """How many samples on either side of a time have a say in the amplitudes there."""
        return int(min(max(REACH_IN_MEMORIES * self.memory, 1), 4 * MOST_NODES * self._longest_block()))

    def _longest_block(self) -> int:
        return max(1, int(1.2 / max(self.fastest, 1e-6)))

    def nodes(self, samples: Tensor, focus: float = 0.0) -> Nodes:
        """Average ``samples``, whose last is at time 0, and weight them by their distance from ``focus``."""
        length = samples.shape[-2]
        block = min(-(-length // MOST_NODES), self._longest_block())
        count = length // block
        values = samples[..., length - count * block :, :]
        values = values.unflatten(-2, (count, block)).mean(-2) if block > 1 else values
        last = -(block - 1) / 2
        times = torch.arange(last - (count - 1) * block, last + 0.5, block, dtype=values.dtype, device=values.device)
        fading = torch.exp((times[:, None] - focus).abs() / -max(self.memory, 0.1))
        weights, values = torch.where(values.sum(-1, keepdim=True).isnan(), 0.0, fading), values.nan_to_num(0.0)
        total = weights.sum(-2, keepdim=True).clamp_min(1e-300)
        mean = weights.mT @ values / total
        return Nodes(values - mean, mean, times, weights, total, block)

    def design(self, times: Tensor, nodes: Nodes, block: int = 1) -> Tensor:
        """Columns ``(..., p, len(times))``: the waves, then the powers. Each is at most 1 on the nodes."""
        first, rates = nodes.times[0], self.rates[..., None]
        decay, turn = rates.real, rates.imag.abs()
        since = times - first * (decay < 0)
        size, phase = self.used[..., None].double().log(), (rates.imag < 0).double() * (-math.pi / 2)
        if block > 1:
            half = torch.complex(decay, turn) / 2
            gain = (torch.sinh(half * block) / (block * torch.sinh(half))).log()
            size, phase = size + gain.real, phase + gain.imag
        waves = torch.addcmul(size, since, decay).div_(math.log(2)).exp2_() * torch.addcmul(phase, since, turn).cos_()
        powers = [(times / (1 - first)) ** degree for degree in range(1, self.trend + 1)]
        powers = [power.expand(*waves.shape[:-2], 1, -1) for power in (torch.ones_like(times), *powers)]
        return torch.cat([waves, *powers], -2)

    def fit(self, nodes: Nodes) -> Amplitudes:
        """Least squares, with a prior that amplitudes far above the signal need evidence above the noise."""
        design = self.design(nodes.times, nodes, nodes.block)
        gram = nodes.products(design)
        norms = gram.diagonal(dim1=-2, dim2=-1).sqrt().clamp_min(1e-140)[..., None]
        gram, moments = gram / (norms * norms.mT), nodes.moments(design, nodes.values) / norms
        identity = torch.eye(self.columns, dtype=gram.dtype, device=gram.device)
        power = (nodes.weights.mT @ nodes.values.square()).sum(-1, keepdim=True).clamp_min(1e-300)
        plain = torch.linalg.solve_ex(gram.add(identity, alpha=1e-12), moments).result
        explained = (moments * plain).sum((-2, -1), keepdim=True)
        columns = self.used.sum(-1)[..., None, None, None] + self.trend + 1
        freedom = nodes.total.sub(columns, alpha=0.5).clamp_min(nodes.total / 8)
        system = torch.addcmul(gram, 1e-13 + (1 - explained / power).clamp_min(0) / (10 * freedom), identity)
        return Amplitudes(nodes, design, torch.linalg.solve_ex(system, moments).result / norms, system, norms, freedom)

    def evaluate(self, samples: Tensor, times: Tensor, focus: float = 0.0) -> Tensor:
        """The sum of modes ``(..., O, len(times), c)``, with the amplitudes around ``focus``."""
        nodes = self.nodes(samples, focus)
        return nodes.mean + self.fit(nodes).of(self.design(times, nodes))

    def lookback(self) -> int:
        """How many of the latest samples ``forecast`` uses."""
        return max(self.reach(), MOST_NODES * self._longest_block() if self.autoregression else 0)

    def forecast(self, samples: Tensor, times: Tensor) -> Tensor:
        """``evaluate`` at the end of ``samples``, averaged after it with the autoregression's share."""
        values = self.evaluate(samples[:, -self.reach() :], times)
        if not (self.autoregression and bool((times > 0).any())):
            return values
        nodes = replace(self, memory=math.inf).nodes(samples[:, -MOST_NODES * self._longest_block() :])
        ahead = (times - nodes.times[-1]) / nodes.block
        ahead, trust = predicted(nodes.mean + nodes.values, nodes.weights[..., 0] > 0, ahead)
        return torch.lerp(values, ahead, (self.autoregression * trust * (times > 0))[:, None])

    def variance(self, samples: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Variances of the forecast ``(O, len(times), c)`` and of one sample around the fit ``(O, 1, c)``.

        Each wave times t joins the columns, which is how an error in its eigenvalue shows.
        """
        nodes = self.nodes(samples)
        noise = self.fit(nodes).variance

        def widened(at: Tensor) -> Tensor:
            design = self.design(at, nodes)
            return torch.cat([design, design[: -self.trend - 1] * at / (1 - nodes.times[0])])

        gram = nodes.products(widened(nodes.times))
        prior = noise.sum(-1, keepdim=True) / nodes.values.var(1, correction=0).sum(-1)[:, None, None].clamp_min(1e-300)
        floor = torch.diag_embed(1e-12 * gram.diagonal(dim1=-2, dim2=-1) + prior[..., 0] + 1e-300)
        rows = widened(times).T
        leverage = (rows * torch.linalg.solve_ex(gram + floor, rows.T.expand(len(gram), -1, -1)).result.mT).sum(-1)
        return leverage[..., None].clamp_min(0) * noise, noise * nodes.block
