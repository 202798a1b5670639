"""Inputs with which to drive a forced system."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from wedmd_torch.data.checks import as_tensor, count, positive, to_double

# From times (K,) to values that broadcast to (B, K, m). Both are float64 and on the CPU.
Waveform = Callable[[Tensor], Tensor]
PerInput = float | Sequence[float]

_SMOOTH_TONES = 128


@dataclass(frozen=True)
class Request:
    """What a signal is drawn for: ``paths`` paths of ``samples`` samples ``dt`` apart, with ``inputs`` inputs each."""

    paths: int
    samples: int
    inputs: int
    dt: float
    generator: torch.Generator

    def uniform(self, size: int) -> Tensor:
        """Draw ``(paths, size, inputs)`` numbers from [−1, 1]."""
        return 2 * torch.rand(self.paths, size, self.inputs, generator=self.generator, dtype=torch.float64) - 1

    def per_input(self, name: str, value: PerInput) -> Tensor:
        """Return a setting that is one number, or one for each input, as ``(inputs,)``."""
        values = to_double(as_tensor(name, value)).cpu()
        if values.shape not in ((), (self.inputs,)) or not values.isfinite().all():
            raise ValueError(
                f"{name} must be a finite number, or one for each of the {self.inputs} input(s); got {value}."
            )
        return values.expand(self.inputs)

    def periods(self, period: PerInput, harmonic: int = 1) -> Tensor:
        """Return ``period`` as ``(inputs,)``, if the samples can show that harmonic of it."""
        periods, least = self.per_input("period", period), 2 * harmonic * self.dt
        if periods.min() < least * (1 - 1e-9):
            raise ValueError(
                f"period={period} is too short for samples dt={self.dt:g} apart, which would show a slower signal. "
                f"Use period >= {least:g} (it is in time units){', fewer harmonics' * (harmonic > 1)} or a smaller dt."
            )
        return periods


@dataclass(kw_only=True)
class Signal(ABC):
    """An input ``offset + amplitude * waveform(t)``. A subclass defines ``waveform``.

    Attributes:
        amplitude, offset: One number, or one for each input, in the input's units.
        held: Whether the signal keeps each sample's value until the next sample.
    """

    amplitude: PerInput = 1.0
    offset: PerInput = 0.0
    held: ClassVar[bool] = False

    @abstractmethod
    def waveform(self, request: Request) -> Waveform:
        """Make all random draws, and return a function from times ``(K,)`` to values ``(B, K, m)`` or ``(K, m)``."""


@dataclass
class RandomSteps(Signal):
    """Uniform in ±``amplitude``, drawn anew every ``steps`` samples, for each path and input."""

    steps: int = 1
    held = True

    def waveform(self, request: Request) -> Waveform:
        steps = count("steps", self.steps, 1)
        levels = request.uniform(math.ceil(request.samples / steps))
        return lambda t: levels[:, (t / request.dt).round().long() // steps]


@dataclass
class SquareWave(Signal):
    """``+amplitude`` for half of each ``period`` (in time units), then ``−amplitude``. It switches at samples."""

    period: PerInput
    held = True

    def waveform(self, request: Request) -> Waveform:
        periods = request.periods(self.period)
        # The margin keeps rounding from putting off a switch by one sample.
        return lambda t: 1 - 2 * (((t[:, None] + 1e-6 * request.dt) * 2 / periods).floor() % 2)


@dataclass
class Sine(Signal):
    """``amplitude sin(2π t / period + phase)``, with ``period`` in time units and ``phase`` in radians."""

    period: PerInput
    phase: PerInput = 0.0

    def waveform(self, request: Request) -> Waveform:
        periods, phases = request.periods(self.period), request.per_input("phase", self.phase)
        return lambda t: torch.sin(math.tau * t[:, None] / periods + phases)


@dataclass
class Multisine(Signal):
    """The first ``harmonics`` harmonics of ``period`` (in time units), equally strong, with RMS ``amplitude``.

    The phases are drawn for each path and input.
    """

    period: PerInput
    harmonics: int = 20

    def waveform(self, request: Request) -> Waveform:
        harmonics = count("harmonics", self.harmonics, 1)
        orders = torch.arange(1, harmonics + 1, dtype=torch.float64)[:, None]
        return _tones(math.tau * orders / request.periods(self.period, harmonics), request)


@dataclass
class SmoothRandom(Signal):
    """Smooth, nearly Gaussian noise with RMS ``amplitude`` and correlation ``exp(−τ² / (2 timescale²))``.

    It is a sum of sines whose frequencies and phases are drawn for each path and input, so it has an exact value
    between samples.
    """

    timescale: float = 1.0

    def waveform(self, request: Request) -> Waveform:
        if positive("timescale", self.timescale) < request.dt:
            raise ValueError(
                f"timescale={self.timescale} is below dt={request.dt:g}, so the samples would miss the signal. "
                "Lengthen it (it is in time units), or use a smaller dt."
            )
        # One frequency from each equal share of the Gaussian spectrum: no band is left out by chance.
        shares = torch.arange(_SMOOTH_TONES)[:, None] + (request.uniform(_SMOOTH_TONES) + 1) / 2
        return _tones(math.sqrt(2) * torch.erfinv(shares / _SMOOTH_TONES) / self.timescale, request)


@dataclass
class FunctionOfTime(Signal):
    """Your own ``function`` of one time, a float64 scalar tensor. It returns a number, ``(m,)`` or ``(B, m)``."""

    function: Callable[[Tensor], Any]

    def waveform(self, request: Request) -> Waveform:
        shape = (request.paths, request.inputs)

        def at(time: Tensor) -> Tensor:
            value = to_double(as_tensor("u(t)", self.function(time))).cpu()
            if value.shape not in ((), shape[1:], shape):
                raise ValueError(f"u(t) must be a number, or shaped {shape[1:]} or {shape}; got {tuple(value.shape)}.")
            return value.expand(shape)

        return lambda t: torch.stack([at(time) for time in t.clone()], 1)


def _tones(rates: Tensor, request: Request) -> Waveform:
    """Sines of angular frequencies ``(..., tones, m)`` and random phases, which add up to an RMS of one."""
    tones = rates.shape[-2]
    phases = math.pi * request.uniform(tones)
    # In blocks of times, since (B, K, tones, m) can be far larger than the result.
    block = max(1, 2**20 // phases.numel())

    def at(t: Tensor) -> Tensor:
        return torch.sin(t[:, None, None] * rates.unsqueeze(-3) + phases[:, None]).sum(-2)

    return lambda t: torch.cat([at(times) for times in t.split(block)], 1) * math.sqrt(2 / tones)
