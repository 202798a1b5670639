"""The paper's test functions ψ(t) = (1 − t²)^p, laid along an evenly sampled record."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from .banded import correlate, toeplitz_block

OVERLAP = 0.9
TAU = 1e-10
MIN_HALF_WIDTH = 2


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
        half_width: the paper's m. ψ covers 2m + 1 samples.
        overlap: the paper's s, which sets the spacing.
        tau: the paper's τ, the value of ψ one sample inside its support.
        instrument: the length of the instrument; 0 for none.
        gap: samples between the instrument and the support; -1 shares the first, where ψ and ψ′ are zero.
    """

    dt: float
    half_width: int
    overlap: float = OVERLAP
    tau: float = TAU
    instrument: int = 0
    gap: int = 0

    @classmethod
    def from_support(cls, support: float, dt: float, overlap: float = OVERLAP, tau: float = TAU) -> "Windows":
        """The widest windows on the grid whose full width is at most ``support`` time units."""
        half_width = whole_samples(support, 2 * dt)
        if half_width < MIN_HALF_WIDTH:
            raise ValueError(
                f"support={support:g} spans fewer than {2 * MIN_HALF_WIDTH} steps of dt={dt:g}. "
                f"Use support >= {2 * MIN_HALF_WIDTH * dt:g}; it is a width in time units."
            )
        return cls(dt, half_width, overlap, tau)

    @property
    def support(self) -> float:
        """The paper's r: the full width of ψ, in time units."""
        return 2 * self.half_width * self.dt

    @property
    def power(self) -> float:
        """The paper's p, capped where its rule would give a spike too narrow for the trapezoid rule."""
        m = self.half_width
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
        return self.lead + 2 * self.half_width + 1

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
        position = torch.arange(-m, m + 1, dtype=torch.float64, device="cpu") / m
        bump = 1 - position**2
        rows = torch.stack([self.dt * bump**p, -2 * p * position * bump ** (p - 1) / m])
        if not self.instrument:
            return rows
        rows = torch.nn.functional.pad(rows, (self.lead, 0))
        past = torch.arange(self.width, device="cpu") < self.instrument
        return torch.cat([rows, past.to(rows.dtype)[None] / self.instrument])

    def integrate(self, signal: Tensor) -> tuple[Tensor, ...]:
        """G, D and, with an instrument, Z of ``signal`` ``(..., T, C)``; each is ``(..., K, C)``."""
        samples = signal.shape[-2]
        if samples < self.width:
            raise ValueError(self.too_short(samples, "the record"))
        # Half precision cannot hold the cancellation in D.
        signal = signal.to(torch.promote_types(signal.dtype, torch.float32))
        build = _toeplitz if torch.compiler.is_compiling() else _cached_toeplitz
        toeplitz = build(self, signal.dtype, signal.device)
        if signal.is_meta:
            return correlate(signal, toeplitz, self.count(samples))
        with torch.autocast(signal.device.type, enabled=False):
            return correlate(signal, toeplitz, self.count(samples))

    def too_short(self, samples: int, subject: str) -> str:
        """The message for a ``subject`` of ``samples`` samples, in which no window fits."""
        widest = (samples - 1 - self.lead) // 2
        needs = f"support={self.support:g}{' with its instrument' if self.lead else ''} needs {self.width}"
        if widest < MIN_HALF_WIDTH:
            return f"{needs} samples, but {subject} has {samples}: too few for any support."
        return f"{needs} samples, but {subject} has {samples}. Use support <= {2 * widest * self.dt:g}."


@lru_cache(maxsize=256)
def _mass(windows: Windows) -> float:
    return float(windows.kernels()[0].sum())


def _toeplitz(windows: Windows, dtype: torch.dtype, device: torch.device) -> Tensor:
    return toeplitz_block(windows.kernels(), windows.stride).to(dtype).to(device)


@lru_cache(maxsize=64)
def _cached_toeplitz(windows: Windows, dtype: torch.dtype, device: torch.device) -> Tensor:
    # A tensor first made during validation must still serve a later backward pass.
    with torch.inference_mode(False):
        return _toeplitz(windows, dtype, device)
