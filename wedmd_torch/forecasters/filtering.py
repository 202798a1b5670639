"""Kalman filtering and smoothing in log₂K batched steps.

The model is x_k = x_{k−1} A_k + c_k + N(0, Q), seen as y_k = x_k + N(0, I), with nothing known before y_0. The
scan is that of Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers" (2021).

A stretch of nodes gives its last state as N(x A + b, C), and the likelihood of the state x before it as (η, J).
Vectors are rows, so the five stack to one matrix, and p right-hand sides that share a filter are p rows of b and η.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

Stretch = Sequence[Tensor]


@dataclass(frozen=True)
class Chain:
    """``A`` ``(B, O, K − 1, n, n)``, ``c`` ``(B, O, K − 1, n)``, ``Q`` ``(B, n, n)`` and ``y`` ``(B, O, K, n)``.

    Steps that are all alike have ``A`` ``(B, 1, 1, n, n)``.
    """

    A: Tensor
    c: Tensor
    Q: Tensor
    y: Tensor

    def last(self) -> tuple[Tensor, Tensor]:
        """The mean ``(B, O, n)`` and covariance ``(B, O or 1, n, n)`` of the last state."""
        if self._is_uniform:
            _, mean, covariance, _, _ = self._uniform_whole()
            return mean, covariance[:, None]
        nodes = self._nodes()
        while (count := len(nodes)) > 1:
            odd = count % 2
            paired = self._joined(*_halves(nodes[odd:]))
            nodes = torch.cat([nodes[:1], paired]) if odd else paired
        _, mean, covariance, _, _ = _unstacked(nodes[0].unflatten(0, self.y.shape[:2]))
        return mean[:, :, 0], covariance

    def solve(self) -> Tensor:
        """The smoothed means ``(B, O, K, n)``."""
        _, mean, covariance, _, _ = _unstacked(scan(self._joined, self._nodes()))
        Q = self.Q if self._is_uniform else self.Q.repeat_interleave(self.y.shape[1], 0)
        A, c = self._by_node(self.A.expand(-1, -1, len(mean) - 1, -1, -1), self._rows(self.c)).tensor_split(
            [Q.shape[-1]], 2
        )
        shared = A.mT @ covariance[:-1]
        gain = torch.linalg.solve_ex(shared @ A + Q, shared).result
        shifts = mean - pad((mean[:-1] @ A + c) @ gain, (0,) * 7 + (1,))
        maps = torch.cat([pad(gain, (0,) * 7 + (1,)), shifts], 2)
        smoothed = scan(compose, maps.flip(0))[:, :, Q.shape[-1] :].flip(0)
        return smoothed.reshape(len(mean), *self.y.shape[:2], -1).movedim(0, 2)

    @property
    def _is_uniform(self) -> bool:
        return self.A.shape[1:3] == (1, 1)

    @cached_property
    def _identity(self) -> Tensor:
        return torch.eye(self.Q.shape[-1], dtype=self.Q.dtype, device=self.Q.device)

    def _rows(self, vectors: Tensor) -> Tensor:
        """``(B, O, K, n)`` as ``(B, 1, K, O, n)`` if the origins share their filter, or else ``(B, O, K, 1, n)``."""
        return vectors[:, :, :, None].transpose(1, 3) if self._is_uniform else vectors[:, :, :, None]

    @staticmethod
    def _by_node(*blocks: Tensor) -> Tensor:
        """Matrices ``(B, ·, K, ·, n)`` stacked, with the nodes first and all filters on the second axis."""
        return torch.cat([block.movedim(2, 0) for block in blocks], 3).flatten(1, 2)

    def _steps(self) -> Stretch:
        """Each step to a node as a stretch, in the shapes of ``A`` and ``c``."""
        inverse = torch.linalg.inv_ex(self.Q + self._identity).inverse
        gain, surprise = self.Q @ inverse, self.y[:, :, 1:] - self.c
        A = (self.A.flatten(1, 3) @ inverse).view(self.A.shape)
        b = self.c + (surprise.flatten(1, 2) @ gain).view(surprise.shape)
        eta = surprise.flatten(1, 2) @ A[:, 0, 0].mT if self._is_uniform else surprise[..., None, :] @ A.mT
        return A, b, gain[:, None, None], eta.view(b.shape), A @ self.A.mT

    def _nodes(self) -> Tensor:
        """The stacked stretch ``(K, filters, 3 n + 2 p, n)`` that ends at each node."""
        A, b, C, eta, J = self._steps()
        A, C, J = (matrix.expand(*self.A.shape[:2], b.shape[2], -1, -1) for matrix in (A, C, J))
        y = self._rows(self.y[:, :, :1])
        first = self._by_node(y, self._identity.expand_as(A[:, :, :1]))
        size, rows = y.shape[-1], y.shape[-2]
        later = self._by_node(A, self._rows(b), C, self._rows(eta), J)
        return torch.cat([pad(first, (0, 0, size, rows + size)), later])

    def _uniform_whole(self) -> Stretch:
        """Stretches of one length then share their matrices, so only the vectors are kept for each."""
        A, b, C, eta, J = self._steps()
        A, C, J, y = A[:, 0, 0], C[:, 0, 0], J[:, 0, 0], self.y[:, :, 0]
        whole: Stretch = (nothing := torch.zeros_like(A), y, self._identity.expand_as(A), torch.zeros_like(y), nothing)
        vectors = torch.stack([b.transpose(1, 2), eta.transpose(1, 2)])
        while count := vectors.shape[2]:
            if odd := count % 2:
                whole = self._condition(whole, (A, vectors[0, :, 0], C, vectors[1, :, 0], J))
            if count == 1:
                break
            early, late = torch.stack([vectors[:, :, odd + k :: 2] for k in (0, 1)]).flatten(3, 4)
            A, b, C, eta, J = self._condition((A, early[0], C, early[1], J), (A, late[0], C, late[1], J))
            vectors = torch.stack([b, eta]).unflatten(2, (count // 2, -1))
        return whole

    def _joined(self, earlier: Tensor, later: Tensor) -> Tensor:
        """``_condition`` of stacked stretches."""
        parts = self._condition(_unstacked(earlier.flatten(0, 1)), _unstacked(later.flatten(0, 1)))
        return torch.cat(parts, 1).view(earlier.shape)

    def _condition(self, earlier: Stretch, later: Stretch) -> tuple[Tensor, ...]:
        """Two stretches as one."""
        (A1, b1, C1, eta1, J1), (A2, b2, C2, eta2, J2) = earlier, later
        inverse = torch.linalg.inv_ex(torch.baddbmm(self._identity, J2, C1)).inverse
        forward, backward = torch.bmm(inverse, A2), torch.bmm(A1, inverse).mT
        return (
            torch.bmm(A1, forward),
            torch.baddbmm(b2, torch.baddbmm(b1, eta2, C1), forward),
            torch.baddbmm(C2, A2.mT, torch.bmm(C1, forward)),
            torch.baddbmm(eta1, torch.baddbmm(eta2, b1, J2, alpha=-1), backward),
            torch.baddbmm(J1, A1, torch.bmm(J2, backward)),
        )


def _unstacked(stretch: Tensor) -> Stretch:
    size = stretch.shape[-1]
    rows = (stretch.shape[-2] - 3 * size) // 2
    return stretch.split_with_sizes([size, rows, size, rows, size], -2)


def _halves(elements: Tensor) -> Sequence[Tensor]:
    """Those at even and at odd places, each contiguous, for one copy."""
    return torch.cat([elements[::2], elements[1::2]]).tensor_split(2)


def scan(combine: Callable[[Tensor, Tensor], Tensor], elements: Tensor) -> Tensor:
    """All running results of an associative ``combine(earlier, later)`` along the first axis, in linear work."""
    if len(elements) == 1:
        return elements
    even, odd = _halves(elements)
    results = elements.clone()
    results[1::2] = odd = scan(combine, combine(even[: len(odd)], odd))
    if len(even) > 1:
        results[2::2] = combine(odd[: len(even) - 1], even[1:])
    return results


def compose(earlier: Tensor, later: Tensor) -> Tensor:
    """Join two affine maps x ↦ x A + b, each given as the n rows of A above those of b."""
    size = later.shape[-1]
    joined = earlier @ later[..., :size, :]
    joined[..., size:, :] += later[..., size:, :]
    return joined
