"""The paper's test functions ψ(t) = (1 − t²)^p, laid along an evenly sampled record.

The continuous form integrates by parts, with the trapezoid rule. The discrete form sums by parts, which is exact:
Σψ_k (Θ_{k+1} − Θ_k) = −Σ(ψ_k − ψ_{k−1}) Θ_k. In both, D + G L = 0; in the second, Θ_{k+1} = Θ_k (I + δt L).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .banded import correlate, product_dtype, toeplitz_block, windows_per_tile

OVERLAP = 0.9
TAU = 1e-10
MIN_HALF_WIDTH = 2
FORMS = ("continuous", "discrete")
# How an input goes between its samples: held until the next, in a straight line, or as a smooth signal.
HOLDS = ("zero", "linear", "smooth")
# A mode that a step wipes out is given the rate of this multiplier.
LEAST_MULTIPLIER = 1e-16
_GAUSS_RULE = np.array(np.polynomial.legendre.leggauss(24)).tolist()


def whole_samples(duration: float, dt: float) -> int:
    """⌊duration / dt⌋, where a ratio that is whole up to rounding (of float32 too) counts as whole."""
    return math.floor(duration / dt * (1 + 1e-6))


@dataclass(frozen=True)
class Windows:
    """Test functions on a grid of step ``dt``. All widths are in samples.

    Window k takes samples ``k * stride`` to ``k * stride + width - 1``. With an instrument, its first
    ``instrument`` samples are averaged into Z, ``gap`` samples are skipped, and ψ takes the rest.

    Attributes:
        dt: the sampling step, in time units.
        half_width: the paper's m. ψ covers 2m steps, so 2m + 1 samples. In the discrete form it is a
            multiple of ½, and ψ has one value for each step.
        overlap: the paper's s, which sets the spacing.
        tau: the paper's τ, the value of ψ one sample inside its support.
        instrument: the length of the instrument; 0 for none.
        gap: samples between the instrument and the support; -1 shares the first, where ψ and ψ′ are zero.
        form: one of ``FORMS``.
        hold: one of ``HOLDS``. It matters only where there are inputs.
    """

    dt: float
    half_width: float
    overlap: float = OVERLAP
    tau: float = TAU
    instrument: int = 0
    gap: int = 0
    form: str = "continuous"
    hold: str = "smooth"

    @classmethod
    def from_support(
        cls,
        support: float,
        dt: float,
        overlap: float = OVERLAP,
        tau: float = TAU,
        form: str = "continuous",
        hold: str = "smooth",
    ) -> "Windows":
        """The widest windows on the grid whose full width is at most ``support`` time units."""
        if form == "discrete":
            if (steps := whole_samples(support, dt)) < 1:
                raise ValueError(f"support={support:g} is less than one step. Use support >= {dt:g}, which is EDMD.")
            return cls(dt, steps / 2, overlap, tau, form=form, hold=hold)
        half_width = whole_samples(support, 2 * dt)
        if half_width < MIN_HALF_WIDTH:
            raise ValueError(
                f"support={support:g} spans fewer than {2 * MIN_HALF_WIDTH} steps of dt={dt:g}. "
                f"Use support >= {2 * MIN_HALF_WIDTH * dt:g}; it is a width in time units. "
                "form='discrete' goes down to one step."
            )
        return cls(dt, half_width, overlap, tau, hold=hold)

    @property
    def is_discrete(self) -> bool:
        """Whether L is that of the one-step operator I + δt L."""
        return self.form == "discrete"

    @property
    def is_stepped(self) -> bool:
        """Whether the motion must be followed from sample to sample, because it is not smooth across them."""
        return self.is_discrete or self.hold == "zero"

    @property
    def steps(self) -> int:
        """The full width of ψ, in steps."""
        return round(2 * self.half_width)

    @property
    def support(self) -> float:
        """The paper's r: the full width of ψ, in time units."""
        return 2 * self.half_width * self.dt

    @property
    def power(self) -> float:
        """The paper's p, capped where its rule would give a spike too narrow for the trapezoid rule."""
        m = self.half_width
        if m < MIN_HALF_WIDTH:
            return 2.0
        cap = 2.0 * m if m > 2 else 3.5
        return max(2.0, min(math.log(self.tau) / math.log((2 * m - 1) / m**2), cap))

    @property
    def spread(self) -> float:
        """The standard deviation of ψ seen as a density, in samples."""
        return self.half_width / math.sqrt(2 * self.power + 3)

    @property
    def stride(self) -> int:
        """The paper's spacing of centres, rounded down to whole samples."""
        return max(1, math.floor(self.half_width * math.sqrt(1 - self.overlap ** (1 / self.power))))

    @property
    def lead(self) -> int:
        """Samples of a window before its support begins."""
        return self.instrument + self.gap if self.instrument else 0

    @property
    def width(self) -> int:
        """Samples that one window needs."""
        return self.lead + self.steps + 1

    @property
    def per_tile(self) -> int:
        """Windows are integrated so many at a time, so a multiple of it wastes nothing."""
        return windows_per_tile(self.width, self.stride)

    @property
    def mass(self) -> float:
        """∫ψ dt. ``G / mass`` is a local mean."""
        return _mass(self)

    @property
    def independence(self) -> float:
        """What one of these overlapping windows is worth, counted in independent windows."""
        return min(1.0, self.stride / (2 * math.sqrt(math.pi) * self.spread))

    def count(self, samples: int) -> int:
        """How many windows fit in ``samples`` samples."""
        return max(0, (samples - self.width) // self.stride + 1)

    def kernels(self) -> Tensor:
        """Quadrature weights for G, D and, with an instrument, Z: ``(2 or 3, width)``, float64 on the CPU."""
        m, p = self.half_width, self.power
        steps = torch.arange(self.steps + 1, dtype=torch.float64, device="cpu")
        if self.is_discrete:
            psi = torch.nn.functional.pad(self._psi(steps[:-1] + 0.5), (1, 1))
            rows = torch.stack([self.dt * psi[1:], psi.diff()])
        else:
            position = (steps - m) / m
            rows = torch.stack([self.dt * self._psi(steps), -2 * p * position * (1 - position**2) ** (p - 1) / m])
        if not self.instrument:
            return rows
        rows = torch.nn.functional.pad(rows, (self.lead, 0))
        past = torch.arange(self.width, device="cpu") < self.instrument
        return torch.cat([rows, past.to(rows.dtype)[None] / self.instrument])

    def step_kernels(self) -> Tensor:
        """``(2, width − 1)``: ∫ψ over each step, shared between its two ends as a straight line shares it.

        A held input leaves a kink at each sample, where the trapezoid rule of D errs. Its weights then follow that
        rule: the two of a step sum to what D gives the step's increment, and the two of a sample to its weight in G.
        """
        if self.hold == "zero":
            psi, slope = self.kernels()[:2, :-1]
            whole = self.dt * slope.cumsum(0)
            closing = (whole - psi).cumsum(0)
            return torch.stack([whole - closing, closing])
        nodes, weights = torch.tensor(_GAUSS_RULE, dtype=torch.float64, device="cpu")
        share = (nodes + 1) / 2
        psi = self._psi(torch.arange(self.steps, device="cpu")[:, None] + share) * weights * self.dt / 2
        return torch.nn.functional.pad(torch.stack([psi @ (1 - share), psi @ share]), (self.lead, 0))

    def integrate(self, signal: Tensor) -> tuple[Tensor, ...]:
        """G, D and, with an instrument, Z of ``signal`` ``(..., T, C)``; each is ``(..., K, C)``."""
        return self.integrals(signal).unbind(-2)

    def integrals(self, signal: Tensor) -> Tensor:
        """The same as one tensor, ``(..., K, 2 or 3, C)``."""
        samples = signal.shape[-2]
        if samples < self.width:
            raise ValueError(self.too_short(samples, "the record"))
        return self._correlate(signal, self.count(samples), by_step=False)

    def integrate_forced(self, terms: Callable[[slice, slice], Tensor], samples: int) -> Tensor:
        """G ``(..., K, C)`` of terms that hold an input, which goes between its samples as ``hold`` says.

        ``terms(a, b)`` gives them ``(..., ·, C)`` for the states at the samples ``a`` and the inputs at ``b``.
        """
        if self.is_discrete or self.hold == "smooth":
            return self.integrate(terms(slice(None), slice(None)))[0]
        first, last = slice(None, -1), slice(1, None)
        opening, closing = terms(first, first), terms(last, first if self.hold == "zero" else last)
        count = self.count(samples)
        opening, closing = (self._correlate(side, count, by_step=True) for side in (opening, closing))
        return opening[..., 0, :] + closing[..., 1, :]

    def to_rates(self, values: Tensor) -> Tensor:
        """Complex eigenvalues of L as rates per unit time. A negative multiplier gets the frequency +π/δt."""
        if not self.is_discrete:
            return values
        logs = torch.log1p(self.dt * values)
        angles = torch.where(values.imag == 0, logs.imag.abs(), logs.imag)
        return torch.complex(logs.real.clamp_min(math.log(LEAST_MULTIPLIER)), angles) / self.dt

    def from_rates(self, rates: Tensor) -> Tensor:
        """The inverse of ``to_rates``."""
        return torch.expm1(self.dt * rates) / self.dt if self.is_discrete else rates

    def too_short(self, samples: int, subject: str) -> str:
        """The message for a ``subject`` of ``samples`` samples, in which no window fits."""
        steps = samples - 1 - self.lead
        widest, least = (steps, 1) if self.is_discrete else (steps // 2 * 2, 2 * MIN_HALF_WIDTH)
        needs = f"support={self.support:g}{' with its instrument' if self.lead else ''} needs {self.width} samples"
        if widest >= least:
            return f"{needs}, but {subject} has {samples}. Use support <= {widest * self.dt:g}."
        hint = f" form='discrete' with support={self.dt:g} needs only two." * (not self.is_discrete and steps >= 1)
        return f"{needs}, but {subject} has {samples}: too few for any support.{hint}"

    def _psi(self, steps: Tensor) -> Tensor:
        """ψ at that many ``steps`` after the start of its support."""
        return (1 - ((steps - self.half_width) / self.half_width) ** 2) ** self.power

    def _correlate(self, signal: Tensor, count: int, by_step: bool) -> Tensor:
        # Half precision cannot hold the cancellation in D.
        dtype = torch.promote_types(signal.dtype, torch.float32)
        signal = signal.to(product_dtype(dtype, signal.device))
        build = _toeplitz if torch.compiler.is_compiling() else _cached_toeplitz
        toeplitz = build(self, by_step, signal.dtype, signal.device)
        span = (len(toeplitz) - 1) * self.stride + self.width - by_step
        if signal.is_meta:
            return correlate(signal, toeplitz, span, count).to(dtype)
        with torch.autocast(signal.device.type, enabled=False):
            return correlate(signal, toeplitz, span, count).to(dtype)


@lru_cache(maxsize=256)
def _mass(windows: Windows) -> float:
    return float(windows.kernels()[0].sum())


def _toeplitz(windows: Windows, by_step: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    return toeplitz_block(windows.step_kernels() if by_step else windows.kernels(), windows.stride).to(dtype).to(device)


@lru_cache(maxsize=64)
def _cached_toeplitz(windows: Windows, by_step: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    # A tensor first made during validation must still serve a later backward pass.
    with torch.inference_mode(False):
        return _toeplitz(windows, by_step, dtype, device)
