"""A system in innovations form in the coordinates of its modes, where any number of steps is one exponential."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..weak.windows import LEAST_MULTIPLIER
from .innovations import Belief, Innovations, summed_spread

# A mode that keeps less than this over a step is not traced back through that step in full.
LEAST_TRACED = 0.2
PIECE_VALUES = 1 << 20


def geometric_sums(rates: Tensor, steps: Tensor | int) -> Tensor:
    """``Σ exp(k rates)`` over k below ``steps``, for complex ``rates``. It is smooth between whole ``steps``."""
    rates = torch.where(rates.abs() < 1e-100, 1e-100, rates)
    return (rates * steps).expm1() / rates.expm1()


@dataclass(frozen=True)
class ModalForm:
    """``system``, whose coordinates ``x @ vectors`` move at complex ``rates`` per step.

    ``shapes`` ``(r, c)`` and ``gains`` ``(c, r)`` are its C and K in those coordinates.
    """

    system: Innovations
    rates: Tensor
    vectors: Tensor
    shapes: Tensor
    gains: Tensor

    @classmethod
    def of(cls, system: Innovations) -> "ModalForm":
        multipliers, vectors = torch.linalg.eig(system.A)
        rates = torch.complex(multipliers.abs().clamp_min(LEAST_MULTIPLIER).log(), multipliers.angle())
        C, K = system.C.to(vectors.dtype), system.K.to(vectors.dtype)
        return cls(system, rates, vectors, torch.linalg.solve(vectors, C), K @ vectors)

    @cached_property
    def update(self) -> Tensor:
        """``(c, r)``: what an innovation adds to the present state. One step on, that is K."""
        multipliers = self.rates.exp()
        back = multipliers.conj() / multipliers.abs().clamp_min(LEAST_TRACED).square()
        return torch.linalg.solve(self.vectors, self.gains * back, left=False).real

    def variances(self, covariance: Tensor) -> Tensor:
        """``(r,)``: what each mode adds to the channels' total variance, if the state has that ``covariance``."""
        own = (self.vectors.conj() * (covariance.to(self.vectors.dtype) @ self.vectors)).sum(0).real
        return own * self.shapes.abs().square().sum(1)

    def without(self, index: int) -> Innovations:
        """The system with one mode, and its conjugate, hidden from the channels."""
        part = torch.outer(self.vectors[:, index], self.shapes[index]).real
        is_real = not bool(self.vectors[:, index].imag.any())
        return replace(self.system, C=self.system.C - part * (1 if is_real else 2))

    def free(self, states: Tensor, steps: Tensor) -> Tensor:
        """The channels ``(..., Q, c)`` after ``steps`` ``(Q,)`` from ``states`` ``(..., Q, r)``, without any input."""
        start, push = (x.to(self.vectors.dtype) @ self.vectors for x in (states, self.system.B[0]))
        moved = start * (self.rates * steps[:, None]).exp() + push * geometric_sums(self.rates, steps[:, None])
        return (moved @ self.shapes).real + self.system.D[0]

    def between(self, states: Tensor, outputs: Tensor, at: Tensor) -> Tensor:
        """The channels ``(..., Q, c)`` at positions ``at`` from 0 on, given ``states`` and ``outputs`` at whole ones.

        Within a step the state moves freely, and what that misses at the two ends is shared out along a line. After
        the last state only the free motion is left.
        """
        system, last, parts = self.system, states.shape[-2] - 1, []
        for part in at.split(PIECE_VALUES // len(self.rates)):
            index = part.long().clamp_max(last)
            x, share, following = states[..., index, :], part - index, (index + 1).clamp_max(last)
            if not bool(share.any()):
                parts.append(outputs[..., index, :])
                continue
            opening = outputs[..., index, :] - x @ system.C - system.D[0]
            closing = outputs[..., following, :] - (x @ system.A + system.B[0]) @ system.C - system.D[0]
            missed = torch.lerp(opening, closing, (share * (following > index))[:, None])
            parts.append(self.free(x, share) + missed)
        return torch.cat(parts, -2)

    def before(self, state: Tensor, steps: Tensor, length: int) -> Tensor:
        """The mean ``(..., Q, c)`` of the channels ``steps`` before ``state``, had noise driven it for ``length``."""
        system, kind = self.system, self.vectors.dtype
        spread = summed_spread(system.A, system.K.T @ system.noise @ system.K, length)
        fading = torch.linalg.matrix_power(system.A, length)
        spread = spread + fading.T @ system.prior_covariance @ fading
        weights = ((state - system.prior_mean) @ torch.linalg.pinv(spread, hermitian=True)).to(kind)
        shared = (system.C.T @ spread @ system.A + system.noise @ system.K).to(kind) @ self.vectors
        # Within the first step only the phase is followed: a mode that dies in it cannot be traced through it.
        back = steps[:, None] - 1
        waves = torch.complex(self.rates.real * back.clamp_min(0), self.rates.imag * back).exp()
        waves = waves * (weights @ torch.linalg.inv(self.vectors).T)[..., None, :]
        return (waves @ shared.T).real + system.prior_mean @ system.C + system.D[0]

    def covariances(self, belief: Belief, steps: Tensor, doubts: Tensor) -> Tensor:
        """``(Q, c, c)`` of the samples ``steps`` ``(Q,)`` after a state of which one holds ``belief``.

        ``doubts`` ``(r,)`` are the variances of the rates themselves.
        """
        kind, pairs = self.vectors.dtype, self.rates.conj()[:, None] + self.rates
        kick = self.gains.mH @ self.system.noise.to(kind) @ self.gains
        start = self.vectors.mH @ belief.covariance.to(kind) @ self.vectors
        steps = steps[:, None, None]
        start = start + torch.diag((belief.mean.to(kind) @ self.vectors).abs().square() * doubts) * steps.square()
        spread = kick * geometric_sums(pairs, steps) + start * (pairs * steps).exp()
        return (self.shapes.mH @ spread @ self.shapes).real + self.system.noise
