"""Which modes the record bears out.

An eigenfunction φ with eigenvalue λ makes one claim, with or without process noise: the mean of φ a time τ later is
exp(λτ) φ. Each mode is put to that claim over its whole life. An earlier value of φ is the instrument, so measurement
noise biases none of the tests.

No finite dictionary is exact, and a long record would reject every mode for that. So two of the tests ask whether a
misfit is significantly larger than a tolerance, and not than zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from scipy.special import fdtri, stdtrit
from torch import Tensor

from ..estimation.regression import STRONG_INSTRUMENT
from .bounds import Bounds
from .spectrum import power_of

SIGNIFICANCE = 1e-3
ERRORS = 2.0
# Of a correlation, which starts at 1; and of a rate, relative to its size.
CORRELATION_TOLERANCE = 0.2
RATE_TOLERANCE = 0.05
# Radians, or factors of e, in one step: three samples a period.
FASTEST = 2 * math.pi / 3
FEW_WINDOWS = 20
MOST_SUMS = 2048
MOST_ROWS = 1 << 14


def too_fast(eigenvalues: Tensor, dt: float) -> Tensor:
    """Which modes have under three samples a period, or are all but gone after one step."""
    return eigenvalues.abs() * dt > FASTEST


def speed_notes(eigenvalues: Tensor, dt: float, span: int) -> list[str]:
    """A note on the modes that are too fast for the step. Under delays, those that fade at once are only the lags."""
    fast = too_fast(eigenvalues, dt) & (eigenvalues.imag >= 0) & ((span == 1) | (eigenvalues.real * dt > -0.5))
    if not (count := int(fast.sum())):
        return []
    return [
        f"{count} mode{' is' if count == 1 else 's are'} too fast for the step of {dt:.4g}: under three samples a "
        "period, or gone after one. Unless the system is a map, sample faster to measure such a rate."
    ]


def resolved(eigenvalues: Tensor, errors: Tensor) -> Tensor:
    """Which eigenvalues differ from zero, given their standard ``errors`` ``(r, 2)``. Unknown ones are no objection."""
    return ~(eigenvalues.abs() <= ERRORS * errors.norm(dim=1))


@dataclass(frozen=True)
class Evidence:
    """The tests of the modes behind ``bounds``. Each answers with booleans ``(r,)``.

    Attributes:
        errors: ``(r, 2)``, standard errors of the eigenvalues.
        span: the samples that one state is made of.
        driven: whether there are control inputs.
        allows_process_noise: whether the estimator is consistent under it.
    """

    bounds: Bounds
    errors: Tensor
    span: int
    driven: bool
    allows_process_noise: bool

    @property
    def is_determined(self) -> Tensor:
        """The eigenvalue is told from zero and from every better known one, or it is as good as zero on this record."""
        steady = (self._eigenvalues.abs() + self._uncertainty) * self._duration < CORRELATION_TOLERANCE
        sharper = self._uncertainty < self._uncertainty[:, None] / 2
        confused = (sharper & (self._distances <= self._uncertainty[:, None])).any(1)
        return ((self._uncertainty < self._eigenvalues.abs()) & ~confused) | steady

    @cached_property
    def is_present(self) -> Tensor:
        """φ predicts itself half a life later, or rings down, or obeys its equation closely. Noise does none of it."""
        g = self.bounds.modes.G[0]
        present = torch.zeros_like(self._eigenvalues.real, dtype=torch.bool)
        for lag in [0, *self._lags]:
            rows, skip = self._rows(self._gap + lag)
            now, later = g[rows], g[rows + self._gap + lag]
            product = (now.conj() * later).sum(0)
            left = later - now * product / power_of(now).sum(0).clamp_min(1e-300)
            overlap = max(1.0, self._overlap / skip)
            variance = (power_of(now) * power_of(left)).sum(0) * overlap
            critical = stdtrit(max(1.0, len(rows) / overlap - 1), 1 - SIGNIFICANCE / 2)
            within = (lag == 0) | (self._lives(lag) <= 0.5)
            present = torch.where(within, power_of(product) > critical**2 * variance, present)
        lasting = self._eigenvalues.real.abs().clamp_min(1 / self._duration)
        return present | self._rings_down | self._stands_out | (self.bounds.of_modes < CORRELATION_TOLERANCE * lasting)

    @property
    def keeps_its_course(self) -> Tensor:
        """Up to one life, or half the record, φ grows or fades as λ says.

        This is what an undamped mode fails when noise drives the record, and a growing mode when nothing grows.
        """
        g, gap = self.bounds.modes.G[0], self._gap
        keeps = torch.ones_like(self._eigenvalues.real, dtype=torch.bool)
        for lag, claimed, surprise in self._surprises():
            rows, skip = self._rows(gap + lag)
            now, start, surprise = g[rows], g[rows + gap], surprise[rows + gap]
            overlap = max(1.0, self._overlap / skip)
            base = (now.conj() * start).sum(0)
            excess = (now.conj() * surprise).sum(0) / base
            # Process noise, where the mode's own damping leaves room for it, is shared by all overlapping lags.
            room = (1 - power_of(claimed)).clamp_min(0) * self._is_noise_driven
            scatter = power_of(surprise - start * excess) * overlap + power_of(start) * room * lag / skip
            error = ((power_of(now) * scatter).sum(0) / power_of(base)).sqrt()
            # Without process noise the residual judges the frequency, whose least error would add up to whole turns.
            turning = self._is_noise_driven & (self._lives(self._longest // 2) > 1)
            miss = torch.where(turning, excess.abs(), ((claimed + excess).abs() - claimed.abs()).abs())
            allowed = CORRELATION_TOLERANCE * claimed.abs().clamp_min(1) + ERRORS * error
            # An instrument that predicts nothing, as of a mode that is gone by then, can refute nothing either.
            left = start - now * base / power_of(now).sum(0).clamp_min(1e-300)
            strong = power_of(base) > STRONG_INSTRUMENT * (power_of(now) * power_of(left)).sum(0) * overlap
            keeps &= ~((miss > allowed) & strong & (self._lives(lag) < math.sqrt(2)))
        return keeps

    @property
    def fits_its_equation(self) -> Tensor:
        """The residual is small beside λ, or it is a martingale. An artefact of the dictionary leaves a smooth one."""
        # A signal that no exponential describes is shared out among close eigenvalues, each of which fits it roughly.
        spacing = torch.where(self.is_present, self._distances, torch.inf).amin(1)
        scale = torch.minimum(self._eigenvalues.abs(), 2 * spacing).clamp_min(1 / self._duration)
        return self._is_noise_driven | (self.bounds.certain <= RATE_TOLERANCE * scale)

    def is_sum_of(self, principal: Tensor, degree: int) -> Tensor:
        """The eigenvalue is a sum of up to ``degree`` of the ``principal`` ones ``(p,)``, as it must be."""
        order = max(k for k in range(1, degree + 1) if k == 1 or math.comb(len(principal) + k, k) <= MOST_SUMS)
        sums = principal.new_tensor(
            [sum(terms) for terms in combinations_with_replacement([0, *principal.tolist()], order)]
        )
        distance = (self._eigenvalues[:, None] - sums).abs().amin(1)
        return distance <= RATE_TOLERANCE * self._eigenvalues.abs() + self._uncertainty

    @property
    def _stands_out(self) -> Tensor:
        """Whether φ fits and is far above its noise, where inputs or a short record keep it from predicting itself."""
        whole, noise = power_of(self.bounds.modes.G).sum(1)
        freedom = max(1.0, len(self.bounds.samples.segment) / self._overlap)
        fits = self.bounds.of_modes < 2 * RATE_TOLERANCE * self._eigenvalues.abs()
        clear = whole > fdtri(2 * freedom, 2 * freedom, 1 - SIGNIFICANCE**2) * noise
        return fits & clear & (self.driven or freedom < FEW_WINDOWS)

    @property
    def _rings_down(self) -> Tensor:
        """Whether a fading φ starts far above its later level. It may be gone before it can predict itself."""
        starts, ends = power_of(self.bounds.modes.starts), power_of(self.bounds.modes.ends)
        critical = fdtri(len(starts), max(1.0, len(ends) / self.span), 1 - SIGNIFICANCE**2)
        return (starts.mean(0) > critical * ends.mean(0)) & (self._eigenvalues.real < 0)

    @cached_property
    def _is_noise_driven(self) -> Tensor:
        """Whether process noise may be what the residual holds: its own past then predicts little of it."""
        residual, rows = self.bounds.residual_rows, self._rows(self._gap + 1)[0]
        echo = (residual[rows].conj() * residual[rows + self._gap + 1]).sum(0).abs()
        return (2 * echo < power_of(residual[rows]).sum(0)) & (self.allows_process_noise or self.driven)

    def _surprises(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each lag: exp(λτ), and by how much φ that much later differs from what λ and the inputs predict."""
        g, step = self.bounds.modes.G[0], self.bounds.samples.step
        claimed = torch.exp(self._eigenvalues * step)
        surprise = -step * claimed.sqrt() * self.bounds.residual_rows if self.driven else g[1:] - claimed * g[:-1]
        for lag in self._lags:
            yield lag, claimed, surprise
            surprise, claimed = surprise[lag:] + claimed * surprise[:-lag], claimed.square()

    def _rows(self, ahead: int) -> tuple[Tensor, int]:
        """The rows whose segment goes on for ``ahead`` more; of very many, one in the number that is returned too."""
        segment = self.bounds.samples.segment
        rows = (segment[ahead:] == segment[: max(0, len(segment) - ahead)]).nonzero().flatten()
        skip = len(rows) // MOST_ROWS | 1
        return rows[::skip], skip

    def _lives(self, lag: float) -> Tensor:
        """``lag`` rows in units of the time in which each mode grows or fades by e."""
        return self._eigenvalues.real.abs() * lag * self.bounds.samples.step

    @property
    def _eigenvalues(self) -> Tensor:
        return self.bounds.spectrum.eigenvalues

    @property
    def _distances(self) -> Tensor:
        return (self._eigenvalues[:, None] - self._eigenvalues).abs().fill_diagonal_(torch.inf)

    @property
    def _uncertainty(self) -> Tensor:
        # The errors come from leaving out stretches, and are far too large for a mode that lives in only one.
        bound, size = self.bounds.of_modes, self._eigenvalues.abs()
        sampling = ERRORS * self.errors.norm(dim=1).nan_to_num(0.0)
        # A mode that fades within one delay window is shaped by that window, and its bound says little.
        sharp = (2 * bound < size) & (self._lives(self._delay_rows) < 1)
        return torch.where(sharp, torch.minimum(sampling, bound), sampling)

    @cached_property
    def _longest(self) -> int:
        segment = self.bounds.samples.segment
        return int(segment.bincount().amax()) if len(segment) else 1

    @property
    def _duration(self) -> float:
        return self._longest * self.bounds.samples.step

    @property
    def _delay_rows(self) -> float:
        return (self.span - 1) / self.bounds.samples.windows.stride

    @property
    def _gap(self) -> int:
        """Rows so far apart share no noise."""
        return max(1, min(math.ceil(5 * self.bounds.samples.spread + self._delay_rows), self._longest // 3))

    @property
    def _overlap(self) -> float:
        """How many neighbouring rows count as one."""
        return max(1.0, 2 * math.sqrt(math.pi) * self.bounds.samples.spread + self._delay_rows / 2)

    @property
    def _lags(self) -> list[int]:
        return [1 << power for power in range((2 * (self._longest - self._gap) // 3).bit_length())]
