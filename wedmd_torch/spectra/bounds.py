"""The weak residual ‖(D + zG)w‖ / ‖Gw‖ as a bound on the distance from z to the true spectrum.

The rows of Gw sample the smoothed observable ∫ψ(s) Kˢg ds, and those of −Dw its image under the generator. That holds
for any observable g and any test function ψ, so each choice of the two gives a bound, and the least is reported.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .samples import WeakSamples
from .spectrum import Spectrum

# Every other sample of a narrower window does not integrate to what all of them do.
SPLIT_HALF_WIDTH = 12
# Wider windows integrate what they pass to rounding error.
EXACT_HALF_WIDTH = 24
LEAST_INDEPENDENT = 8
# Noise is cancelled only up to this many standard errors of the cancellation.
MARGIN = 2.0
# A direction that the windows pass with less than this share of the power is rounding error and aliasing.
LEAST_POWER = 1e-6
BATCH_VALUES = 1 << 20


@dataclass(frozen=True)
class Bounds:
    """Residuals per unit time, from the ``samples`` of the coordinates in which ``spectrum`` has its vectors."""

    samples: WeakSamples
    spectrum: Spectrum

    @cached_property
    def modes(self) -> WeakSamples:
        """The equations of the eigenfunctions."""
        return self.samples.combined(self.spectrum.vectors)

    @cached_property
    def residual_rows(self) -> Tensor:
        """``(K, r)``: what each eigenfunction leaves of each equation."""
        return self.modes.D[0] + self._shift(self.spectrum.eigenvalues) * self.modes.G[0]

    @cached_property
    def of_modes(self) -> Tensor:
        """``(r,)``: the least residual of each eigenfunction at its eigenvalue."""
        plain, tuned = self._plain, self._tuned
        return self._distance(torch.minimum(plain.upper(0.0), tuned.upper(0.0)), self.spectrum.eigenvalues)

    @cached_property
    def certain(self) -> Tensor:
        """``(r,)``: a lower confidence limit of the same residual. So much of it is not measurement noise."""
        plain, tuned = self._plain, self._tuned
        least = torch.where(tuned.upper(0.0) < plain.upper(0.0), tuned.lower(), plain.lower(split=self._splits))
        return self._distance(least, self.spectrum.eigenvalues)

    def at(self, z: Tensor) -> Tensor:
        """The pseudospectrum at complex ``z`` ``(Q,)``: the least residual of any observable of the dictionary."""
        own = self._shift(self.spectrum.eigenvalues)
        parts = []
        for part in z.split(max(1, BATCH_VALUES // len(own) ** 2)):
            shift = self._shift(part)
            least = [pencil.least(shift) for pencil in self._pencils]
            least += [modes.upper(shift[:, None] - own).amin(1) for modes in (self._plain, self._tuned)]
            parts.append(self._distance(torch.stack(least).amin(0), part))
        return torch.cat(parts)

    def _shift(self, z: Tensor) -> Tensor:
        """What multiplies G in the weak equation of an exponential with the rate ``z``.

        In the continuous form it is z but for the error of quadrature, which a bound must not share with λ.
        """
        windows = self.samples.windows
        if windows.is_discrete or windows.half_width > EXACT_HALF_WIDTH:
            return windows.from_rates(torch.complex(z.real.clamp_max(100 / windows.dt), z.imag))
        kernels = windows.kernels().to(z.device).to(z.dtype)
        passed = z.abs() * windows.dt < min(math.pi, 4 / windows.spread)
        times = windows.dt * torch.arange(windows.width, dtype=torch.float64, device=z.device)
        G, D = kernels @ torch.exp(times[:, None] * z * passed)
        return torch.where(passed, -D / G, z)

    def _distance(self, residual: Tensor, z: Tensor) -> Tensor:
        """``residual``, which is a distance between shifts, as one between rates."""
        dt = self.samples.windows.dt
        if self.samples.windows.is_discrete:
            distance = -torch.log1p(-(residual * dt * torch.exp(-dt * z.real)).clamp_max(1)) / dt
        else:
            slope = (self._shift(z + 1e-6 / dt) - self._shift(z - 1e-6 / dt)).abs() * dt / 2e-6
            distance = residual / slope.clamp_max(1)
        # The constant is an eigenfunction of every system, whether or not the dictionary holds it.
        return torch.fmin(distance, z.abs())

    @property
    def _splits(self) -> bool:
        return self.samples.windows.half_width >= SPLIT_HALF_WIDTH

    @cached_property
    def _plain(self) -> "_Moments":
        """Under the fit's own windows, with the noise left in: all that a very short record allows."""
        return _Moments.of(self.modes, self._shift(self.spectrum.eigenvalues), split=False)

    @cached_property
    def _tuned(self) -> "_Moments":
        """Under the best of ever wider test functions, each modulated at the frequency of its mode."""
        eigenvalues = self.spectrum.eigenvalues
        tuned, shift = self.modes.tuned(eigenvalues.imag), self._shift(eigenvalues)
        rung = tuned if self._splits else tuned.smoothed(SPLIT_HALF_WIDTH)
        best, half_width = self._plain, SPLIT_HALF_WIDTH
        while rung.independent >= LEAST_INDEPENDENT:
            best = best.or_better(_Moments.of(rung, shift, split=True))
            if rung.spread * rung.step > 3 * tuned.spread * tuned.step:
                tuned, half_width = rung, SPLIT_HALF_WIDTH // 2
            half_width = half_width * 3 // 2
            rung = tuned.smoothed(half_width)
        return best

    @cached_property
    def _pencils(self) -> list["_Pencil"]:
        samples = self.samples
        pencils = [_Pencil.of(samples, 0.0)]
        if samples.windows.half_width < 2 * SPLIT_HALF_WIDTH:
            samples = samples.smoothed(2 * SPLIT_HALF_WIDTH // samples.windows.stride)
        # The extreme eigenvalues of the difference of two noise moments, in r dimensions.
        scatter = (MARGIN + 2 * math.sqrt(samples.G.shape[-1])) * math.sqrt(2 / max(samples.independent, 1))
        return [*pencils, _Pencil.of(samples, 1 - scatter)] if scatter < 1 else pencils


@dataclass(frozen=True)
class _Moments:
    """Of each mode's rows g and residual rows e: ``power`` |g|², ``misfit`` |e|² and ``cross`` ē g, each ``(2, r)``.

    The second entry is the part of the first that is noise. ``weight`` ``(r,)`` is how much of that is cancelled.
    """

    power: Tensor
    misfit: Tensor
    cross: Tensor
    independent: Tensor
    weight: Tensor

    @classmethod
    def of(cls, modes: WeakSamples, shift: Tensor, split: bool) -> "_Moments":
        g, e = modes.G, modes.D + shift * modes.G
        power, misfit, cross = ((a.conj() * b).sum(1) for a, b in ((g, g), (e, e), (e, g)))
        ones = torch.ones_like(shift.real)
        return cls(power.real, misfit.real, cross, max(modes.independent, 1) * ones, split * ones)

    def or_better(self, other: "_Moments") -> "_Moments":
        """For each mode, whichever gives the smaller bound."""
        better = other.upper(0.0) < self.upper(0.0)
        return _Moments(
            *(torch.where(better, *pair) for pair in zip(vars(other).values(), vars(self).values(), strict=True))
        )

    def upper(self, change: Tensor | float) -> Tensor:
        """An upper confidence limit of the residual, at shifts that differ from the modes' own by ``change``."""
        misfit = [
            m + 2 * (change * c).real + (change * (change * p).conj()).real
            for m, c, p in zip(self.misfit, self.cross, self.power, strict=True)
        ]
        above = self._signal(misfit[0].clamp_min(0), misfit[1].clamp_min(0) * self.weight, MARGIN)
        below = self._signal(self.power[0], self.power[1] * self.weight, -MARGIN)
        # Where the halves disagree about the mode, or about its residual, they say nothing.
        return torch.where((below > 0) & (above >= 0), (above / below).sqrt(), torch.inf)

    def lower(self, split: bool = True) -> Tensor:
        """A lower confidence limit of the residual."""
        above = self._signal(self.power[0], self.power[1] * split, MARGIN)
        below = self._signal(self.misfit[0], self.misfit[1] * split, -MARGIN)
        return (below.clamp_min(0) / above.clamp_min(1e-300)).sqrt()

    def _signal(self, whole: Tensor, noise: Tensor, errors: float) -> Tensor:
        """The cross-product of the two halves, plus that many of its standard ``errors``."""
        return whole - noise + errors * 2 * (noise * torch.maximum(whole, noise) / self.independent).sqrt()


@dataclass(frozen=True)
class _Pencil:
    """``DᵀD`` and ``DᵀG`` ``(q, q)`` in q directions in which ``GᵀG`` is the identity."""

    square: Tensor
    cross: Tensor

    @classmethod
    def of(cls, samples: WeakSamples, cancelled: float) -> "_Pencil":
        """With the share ``cancelled`` of the noise taken out, and without directions in which the halves disagree."""

        def moment(a: Tensor, b: Tensor) -> Tensor:
            return a[0].T @ b[0] - cancelled * a[1].T @ b[1]

        power, directions = torch.linalg.eigh(samples.G[0].T @ samples.G[0])
        passed = power > LEAST_POWER * power[-1]
        white = directions[:, passed] * power[passed].rsqrt()
        share, directions = torch.linalg.eigh(moment(samples.G @ white, samples.G @ white))
        agreed = share > 1 - cancelled - 1e-6
        white = white @ directions[:, agreed] * share[agreed].rsqrt()
        G, D = samples.G @ white, samples.D @ white
        return cls(moment(D, D), moment(D, G))

    def least(self, shift: Tensor) -> Tensor:
        """The least residual ``(Q,)`` over all directions, at each ``shift``."""
        if len(self.square) == 0:
            return torch.full_like(shift.real, torch.inf)
        mixed = shift[:, None, None] * self.cross
        return (torch.linalg.eigvalsh(self.square + mixed + mixed.mH)[:, 0] + shift.abs().square()).abs().sqrt()
