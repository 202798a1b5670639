"""A linear system in innovations form, and its Kalman filter without a loop over samples.

    x' = x A + w B + e K,    y = x C + w D + e

Rows are time, x' is the next state, w holds a 1 and then the inputs, and e is the part of y that its past does not
predict. Given the first state, the samples determine every later one. So the filter is one linear recurrence, and a
regression for that first state.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .regression import regress
from .source import Batch
from .taps import root_of

NEGLIGIBLE = 1e-9
LONGEST_MEMORY = 1 << 16


def recurrence(pushes: Tensor, matrix: Tensor) -> Tensor:
    """``x[k] = x[k − 1] @ matrix + pushes[k]`` from rest, for ``pushes`` ``(..., T, r)``, in linear work."""
    return from_rest(pushes, doublings(matrix, pushes.shape[-2]))[..., 1:, :]


def doublings(matrix: Tensor, count: int) -> list[Tensor]:
    """``matrix`` to the powers 1, 2, 4, … up to ``count``."""
    powers = [matrix]
    while 1 << len(powers) <= count:
        powers.append(powers[-1] @ powers[-1])
    return powers


def from_rest(pushes: Tensor, powers: list[Tensor]) -> Tensor:
    """The states ``(..., T + 1, r)`` before each of ``pushes`` ``(..., T, r)``, and after the last.

    ``powers`` are the ``doublings`` of the matrix. Any that are left out count as zero.
    """
    count = pushes.shape[-2]
    if count < 2 or not powers:
        return pad(pushes, (0, 0, 1, 0))
    even, odd = pushes[..., ::2, :], pushes[..., 1::2, :]
    before = from_rest(even[..., : count // 2, :] @ powers[0] + odd, powers[1:])
    between = before @ powers[0] + (even if count % 2 else pad(even, (0, 0, 0, 1)))
    return torch.stack([before, between], -2).flatten(-3, -2)[..., : count + 1, :]


def summed_spread(matrix: Tensor, kick: Tensor, steps: int) -> Tensor:
    """The covariance of ``recurrence`` after ``steps`` independent pushes of covariance ``kick``, by doubling."""
    total = torch.zeros_like(kick)
    while steps:
        if steps % 2:
            total = kick + matrix.T @ total @ matrix
        kick, matrix, steps = kick + matrix.T @ kick @ matrix, matrix @ matrix, steps // 2
    return total


@dataclass(frozen=True)
class Belief:
    """A Gaussian state: ``mean`` ``(..., r)`` and ``covariance`` ``(r, r)``."""

    mean: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Filtered:
    """The ``errors`` e ``(..., T, c)`` of ``system``, given the likeliest first state.

    That is ``shift`` ``(..., r)`` times the ``root`` of its prior covariance from its mean, from which the states would
    be ``unshifted``. ``inner`` is a root of the precision of ``shift``.
    """

    system: "Innovations"
    errors: Tensor
    shift: Tensor
    root: Tensor
    inner: Tensor
    unshifted: Tensor

    @cached_property
    def states(self) -> Tensor:
        """``(..., T + 1, r)``."""
        change = self.system.responses((self.shift @ self.root).reshape(-1, len(self.root)), self.unshifted.shape[-2])
        change = change.movedim(0, 1).reshape(*self.shift.shape[:-1], len(change), -1)
        return self.unshifted + pad(change, (0, 0, 0, self.unshifted.shape[-2] - change.shape[-2]))

    @property
    def narrowing(self) -> Tensor:
        """The log of the ratio of the determinants of the first state's covariance, before and after."""
        return 2 * self.inner.diagonal().log().sum()

    @property
    def belief(self) -> Belief:
        """The state after the last sample."""
        reach = self.root @ torch.linalg.matrix_power(self.system.memory, self.errors.shape[-2])
        return Belief(self.states[..., -1, :], reach.T @ torch.cholesky_solve(reach, self.inner))


@dataclass(frozen=True)
class Innovations:
    """The matrices of the system, the covariance ``noise`` ``(c, c)`` of e, and the state before any sample."""

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    K: Tensor
    noise: Tensor
    prior_mean: Tensor
    prior_covariance: Tensor

    @property
    def prior(self) -> Belief:
        return Belief(self.prior_mean, self.prior_covariance)

    @cached_property
    def memory(self) -> Tensor:
        """A − C K, by which the filter forgets."""
        return self.A - self.C @ self.K

    @cached_property
    def whitener(self) -> Tensor:
        """``e @ whitener`` has unit covariance."""
        return torch.linalg.inv_ex(self._noise_root).inverse

    @cached_property
    def _noise_root(self) -> Tensor:
        return root_of(self.noise)

    @cached_property
    def reach(self) -> int:
        """How many samples back the filter remembers."""
        return min(1 << len(self.fading(LONGEST_MEMORY)), LONGEST_MEMORY)

    def fading(self, count: int) -> list[Tensor]:
        """The ``doublings`` of ``memory`` that ``count`` samples need, until they have died away."""
        return doublings(self.memory, count) if self._fading is None else self._fading

    @cached_property
    def _fading(self) -> list[Tensor] | None:
        """None if they do not die away within ``LONGEST_MEMORY``."""
        powers = doublings(self.memory, LONGEST_MEMORY)
        gone = (torch.stack(powers).abs().amax((1, 2)) <= NEGLIGIBLE).tolist()
        return powers[: gone.index(True)] if any(gone) else None

    def responses(self, rows: Tensor, count: int, transposed: bool = False) -> Tensor:
        """``rows @ memory ** k`` as ``(k, ·, r)``, for k below ``count`` or until it has died away."""
        table = rows[None]
        for power in self.fading(count):
            if len(table) < count:
                table = torch.cat([table, table[: count - len(table)] @ (power.T if transposed else power)])
        return table

    def driven(self, state: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean states ``(..., T, r)`` from ``state`` on, and the channels, under inputs ``(..., T, m)``."""
        w = pad(u, (1, 0), value=1.0)
        states = recurrence(torch.cat([state[..., None, :], w[..., :-1, :] @ self.B], -2), self.A)
        return states, states @ self.C + w @ self.D

    def left_alone(self, belief: Belief, steps: int) -> Belief:
        """What is left of ``belief`` after ``steps`` steps without samples, and without inputs."""
        affine = torch.cat([pad(self.A, (0, 1)), pad(self.B[:1], (0, 1), value=1.0)])
        power, push = torch.linalg.matrix_power(affine, steps)[:, :-1].tensor_split([-1])
        spread = summed_spread(self.A, self.K.T @ self.noise @ self.K, steps)
        return Belief(belief.mean @ power + push[0], power.T @ belief.covariance @ power + spread)

    def filter(self, y: Tensor, u: Tensor, start: Belief | None = None) -> Filtered:
        """Follow samples ``(..., T, c)`` under inputs ``(..., T, m)``, from the belief ``start`` or the prior."""
        start, count = start or self.prior, y.shape[-2]
        w = pad(u, (1, 0), value=1.0)
        free = y - w @ self.D
        first = start.mean.expand(*y.shape[:-2], -1)[..., None, :]
        pushes = torch.cat([first, free @ self.K + w @ self.B], -2)
        states = from_rest(pushes, self.fading(count + 1))[..., 1:, :]
        root, seen, inner = self.first_state(start.covariance, count)
        errors, near, seen = free - states[..., :-1, :] @ self.C, seen.shape[1], seen.flatten(1)
        shift = (errors[..., :near, :] @ self.whitener).flatten(-2) @ seen.T @ torch.cholesky_inverse(inner)
        explained = (shift @ seen).unflatten(-1, (near, -1)) @ self._noise_root
        return Filtered(self, errors - pad(explained, (0, 0, 0, count - near)), shift, root, inner, states)

    def first_state(self, covariance: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """A root of ``covariance``, the whitened errors that each of its rows causes, and a root of their precision."""
        root = root_of(covariance)
        seen = self.responses((self.C @ self.whitener).T, count, transposed=True)
        seen = (root @ seen.flatten(0, 1).T).unflatten(1, seen.shape[:2])
        identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
        return root, seen, root_of(identity + seen.flatten(1) @ seen.flatten(1).T).T

    def with_stable_filter(self) -> "Innovations":
        """The system of the same spectrum whose filter forgets.

        Errors of the state that the filter would let grow settle at the covariance that the samples hold them to.
        That is the solution of Riccati's equation, and it reflects those modes into the unit circle.
        """
        values, vectors = torch.linalg.eig(self.memory.T)
        growing = values.abs() > 1
        if not bool(growing.any()):
            return self
        values, modes = values[growing], vectors.T[growing]
        seen = modes @ (self.C @ self.whitener).to(modes.dtype)
        information = seen @ seen.mH / (torch.outer(values, values.conj()) - 1)
        doubt = (modes.mH @ torch.linalg.solve(information, modes)).real
        noise = self.noise + self.C.T @ doubt @ self.C
        gain = torch.linalg.solve_ex(noise, self.C.T @ doubt @ self.A + self.noise @ self.K).result
        return replace(self, K=gain, noise=(noise + noise.T) / 2)

    def with_measured_noise(self, batches: list[Batch]) -> "tuple[Innovations, float]":
        """With the covariance of the errors on ``batches``; and −2 log of their likelihood, less a constant."""
        runs = [self.filter(y, u) for y, u in batches]
        errors = torch.cat([run.errors.flatten(0, 1) for run in runs])
        root = root_of(errors.T @ errors / len(errors), errors.new_ones(1, 1))
        starts = sum(run.shift.square().sum() + len(run.shift) * run.narrowing for run in runs)
        return replace(self, noise=root.T @ root), float(2 * len(errors) * root.diagonal().log().sum() + starts)

    def with_fitted_inputs(self, batches: list[Batch]) -> "Innovations":
        """With the B and D that predict ``batches`` of samples and inputs best. The errors are linear in both."""
        size, channels = self.C.shape
        white, moments = self.C @ self.whitener, self.A.new_zeros(())
        identity = torch.eye(channels, dtype=white.dtype, device=white.device)
        for y, u in batches:
            w = pad(u, (1, 0), value=1.0)
            powers = self.fading(y.shape[1])
            pushes = (w[..., None, None] * white.T).permute(0, 2, 3, 1, 4)
            through = from_rest(pushes, [power.T for power in powers])[..., :-1, :]
            direct = w[..., None, :, None] * identity[:, None]
            states = from_rest(y @ self.K, powers)[:, :-1]
            target = (y - states @ self.C) @ self.whitener
            columns = [through.permute(0, 3, 2, 1, 4).flatten(-2), direct.flatten(-2), target[..., None]]
            rows = torch.cat(columns, -1).flatten(1, 2)
            _, seen, inner = self.first_state(self.prior_covariance, y.shape[1])
            seen = seen.flatten(1)
            explained = torch.linalg.solve_triangular(inner, seen @ rows[:, : seen.shape[1]], upper=False).flatten(0, 1)
            moments = moments + rows.flatten(0, 1).T @ rows.flatten(0, 1) - explained.T @ explained
        root = root_of(moments)
        terms = len(self.B)
        pushed, passed = regress(root[:, :-1], root[:, -1:], 1e-6)[:, 0].split([terms * size, terms * channels])
        D = passed.view(terms, channels) @ self._noise_root
        return replace(self, B=pushed.view(terms, size) + D @ self.K, D=D)
