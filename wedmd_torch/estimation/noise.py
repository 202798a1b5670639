"""Measurement noise and process noise, told apart by how they enter differences and weak residuals.

With white measurement noise of covariance R and process noise of covariance Q per unit time,

    a high difference of order k has the covariance   C(2k, k) R + C(2k − 2, k − 1) Q dt,
    the weak residual has the covariance              (Σψ′² dt²) R + (∫ψ² dt) Q.

The smooth part of a signal leaves no trace in the first, and is fitted away in the second.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..data.record import Record
from ..dictionaries import PolynomialDictionary
from ..weak import Windows
from .lift import Lift
from .regression import regress

DIFFERENCE_ORDER = 10
# cuSOLVER's batched eigh is reported to fail above about 32,000 matrices.
EIGH_BATCH = 1 << 14


@dataclass(frozen=True)
class Roughness:
    """``covariance`` ``(..., n, n)`` of the high differences of a signal: ``R + leak * Q * dt``.

    For a map, ``slope`` is the mean Jacobian of its steps, K − I, where that is mild.
    """

    covariance: Tensor
    leak: float
    slope: Tensor | None = None

    @classmethod
    def of(cls, signals: list[Tensor]) -> "Roughness":
        """Measure ``signals``, each ``(..., T, n)``."""
        order = max(1, min(DIFFERENCE_ORDER, max(signal.shape[-2] for signal in signals) // 4))
        rows = torch.cat([x.double().diff(order, dim=-2) for x in signals if x.shape[-2] > order], -2)
        weight = math.comb(2 * order, order)
        return cls(rows.mT @ rows / (rows.shape[-2] * weight), math.comb(2 * order - 2, order - 1) / weight)

    @classmethod
    def of_record(cls, record: Record, lift: Lift) -> "Roughness":
        """Measure the states z of the latest samples."""
        segments = record.latest(1 << 20, lift.span + 4 * DIFFERENCE_ORDER).segments
        return cls.of([lift.of(segment).z for segment in segments if len(segment) > lift.span])

    @classmethod
    def around(cls, record: Record, lift: Lift, windows: Windows, drift: Tensor) -> "Roughness":
        """Measure what a fitted ``drift`` ``(F, n)`` leaves of the states z."""
        if not windows.is_stepped:
            return cls.of_record(record, lift)
        segments = record.latest(1 << 15, lift.span + 4 * DIFFERENCE_ORDER).segments
        signals = [lift.of(segment) for segment in segments if len(segment) > lift.span]
        return cls.of_motion([(z, w) for _, z, w in signals], lambda z, w: lift.regressors(z, w) @ drift, windows)

    @classmethod
    def of_motion(
        cls, paths: list[tuple[Tensor, Tensor]], field: Callable[[Tensor, Tensor], Tensor], windows: Windows
    ) -> "Roughness":
        """Measure states ``(..., T, n)``, less steps of ``field`` under inputs ``(T, m)`` that pass for noise."""
        if not windows.is_stepped:
            return cls.of([x for x, _ in paths])
        steps = [windows.dt * field(x[..., :-1, :], w[:-1]) for x, w in paths]
        if not windows.is_discrete:
            steps = [
                (step + windows.dt * field(x[..., 1:, :], w[:-1])) / 2
                for step, (x, w) in zip(steps, paths, strict=True)
            ]
        pairs = zip(steps, paths, strict=True)
        found = cls.of([x - torch.nn.functional.pad(step, (0, 0, 1, 0)).cumsum(-2) for step, (x, _) in pairs])
        if not windows.is_discrete:
            return found
        # Noise passes through the steps too: where high differences look, by (I + K) / 2. Near −1 that is not undone.
        before, change = torch.cat([x[..., :-1, :] for x, _ in paths], -2), torch.cat(steps, -2)
        slope = regress(before - before.mean(-2, keepdim=True), change.nan_to_num(0.0, 0.0, 0.0)).nan_to_num(
            0.0, 0.0, 0.0
        )
        identity = torch.diag(slope.new_ones(slope.shape[-1]))
        slope = slope * (torch.linalg.eigvals(identity + slope / 2).abs().amin(-1)[..., None, None] > 0.6)
        undo = torch.linalg.inv(identity + slope / 2)
        return cls(undo.mT @ found.covariance @ undo, found.leak, slope)

    def in_residual(self, windows: Windows) -> Tensor:
        """What white noise of this covariance would add to the second moment of a weak residual."""
        direct = residual_weights(windows)[0] * self.covariance
        if self.slope is None:
            return direct
        psi, difference = windows.kernels()[:2]
        psi, passed = psi / windows.dt, self.covariance @ self.slope
        return direct + float(psi @ difference) * (passed + passed.mT) + float(psi @ psi) * self.slope.mT @ passed


@dataclass(frozen=True)
class Noise:
    """Covariances ``(..., n, n)``: ``measurement`` of one sample, and ``process`` per unit time.

    Whatever the fit misses beyond measurement noise is counted as process noise.
    """

    measurement: Tensor
    process: Tensor

    @classmethod
    def separate(cls, roughness: Roughness, residual: Tensor, windows: Windows, count: float) -> "Noise":
        """Both covariances, given the second moment of ``count`` weak residuals."""
        process = nearest_covariance(process_excess(roughness, residual, windows, count))
        measurement = nearest_covariance(roughness.covariance - roughness.leak * windows.dt * process)
        # A signal too fast for the differences passes for noise there, but not in the residual.
        ceiling = 2 * residual.diagonal(dim1=-2, dim2=-1) / residual_weights(windows)[0]
        shrink = (ceiling / measurement.diagonal(dim1=-2, dim2=-1)).nan_to_num(1.0).clamp_max(1).sqrt()
        return cls(measurement * shrink[..., :, None] * shrink[..., None, :], process)


def process_excess(roughness: Roughness, residual: Tensor, windows: Windows, count: float) -> Tensor:
    """Q from the two relations of this module, zero for states whose excess is within its sampling error."""
    measured, driven = residual_weights(windows)
    process = (residual - roughness.in_residual(windows)) / (driven - measured * roughness.leak * windows.dt)
    spread = 3 * math.sqrt(2 / max(count * windows.independence, 1))
    clear = driven * process.diagonal(dim1=-2, dim2=-1) > min(spread, 0.5) * residual.diagonal(dim1=-2, dim2=-1)
    return process * clear[..., :, None] * clear[..., None, :]


def drift_echo(record: Record, lift: Lift, drift: Tensor, samples: int) -> Tensor:
    """The process noise ``(n,)`` that measurement noise imitates by passing through ``drift`` ``(F, n)``.

    Like process noise, and unlike the rest of the measurement noise, its part in a residual grows with the support.
    """
    signals = [lift.of(s) for s in record.latest(samples, lift.span + 48).segments if len(s) > lift.span]
    rates = [lift.regressors(signal.z, signal.w) @ drift for signal in signals]
    return Roughness.of(rates).covariance.diagonal() * record.dt


@lru_cache(maxsize=256)
def residual_weights(windows: Windows) -> tuple[float, float]:
    """What a unit of R and a unit of Q add to the variance of a weak residual."""
    slope = windows.kernels()[1]
    # Summation by parts gives the weight of each increment: ψ, as the quadrature sees it.
    return float(slope.square().sum()), float(slope.cumsum(0).square().sum()) * windows.dt


def nearest_covariance(matrix: Tensor) -> Tensor:
    """Symmetric ``matrix`` ``(..., n, n)`` with its negative part removed, whatever the scales of its axes."""
    root = covariance_root(matrix)
    return root @ root.mT


def covariance_root(matrix: Tensor) -> Tensor:
    """C ``(..., n, n)`` with ``C Cᵀ`` the positive part of the symmetric ``matrix``."""
    scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None]
    scale = torch.where(scale > 0, scale, 1.0)
    scaled = (matrix / scale / scale.mT).nan_to_num(0.0, 0.0, 0.0).reshape(-1, *matrix.shape[-2:])
    values, vectors = (
        torch.cat(parts) for parts in zip(*map(torch.linalg.eigh, scaled.split(EIGH_BATCH)), strict=True)
    )
    values, vectors = values.view(matrix.shape[:-1]), vectors.reshape(matrix.shape)
    return scale * (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mT


def blur(dictionary: PolynomialDictionary, variances: Tensor) -> Tensor:
    """B ``(N, N)`` with E[Θ(x + ε)] = Θ(x) B, for independent Gaussian ε of ``variances`` ``(d,)``.

    Noise maps a polynomial to one of no higher powers, so it changes the generator only by a similarity.
    """
    powers = range(dictionary.order + 1)

    def entry(low: int, high: int, variance: float) -> float:
        drop = high - low
        if drop < 0 or drop % 2:
            return 0.0
        return math.comb(high, drop) * math.prod(range(1, drop, 2)) * variance ** (drop // 2)

    tables = [
        variances.new_tensor([[entry(i, j, value) for j in powers] for i in powers]) for value in variances.tolist()
    ]
    change = dictionary.monomial_coefficients().to(variances.device)
    blurred: Tensor = torch.linalg.solve(change, dictionary.expand(tables) @ change)
    return blurred
