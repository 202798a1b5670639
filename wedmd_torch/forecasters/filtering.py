"""Kalman filtering and smoothing in log₂K batched steps.

The model is x_k = A_k x_{k−1} + c_k + N(0, Q), seen as y_k = x_k + N(0, I), with nothing known before y_0. The
scan is that of Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers" (2021).

The node axis comes first. Vectors are matrices ``(..., n, p)``: several right-hand sides share one filter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Elements = tuple[Tensor, ...]
Combine = Callable[[Elements, Elements], Elements]


@dataclass(frozen=True)
class Chain:
    """``A`` ``(K − 1, ..., n, n)``, ``c`` ``(K − 1, ..., n, p)``, ``Q`` ``(..., n, n)``, ``y`` ``(K, ..., n, p)``.

    The first axis of ``A`` may be 1, for steps that are all alike.
    """

    A: Tensor
    c: Tensor
    Q: Tensor
    y: Tensor

    def last(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the last state."""
        first, elements = self._elements()
        if len(self.A) == 1:
            # Stretches of one length share their matrices, so only the vectors have a node axis.
            while count := len(elements[1]):
                odd = count % 2
                first = _condition(first, _take_vectors(elements, slice(1))) if odd else first
                if count == 1:
                    break
                elements = _condition(*(_take_vectors(elements, slice(odd + k, None, 2)) for k in (0, 1)))
            return first[1][0], first[2][0]
        elements = _joined(first, elements)
        while (count := len(elements[0])) > 1:
            odd = count % 2
            paired = _condition(_take(elements, slice(odd, None, 2)), _take(elements, slice(odd + 1, None, 2)))
            elements = tuple(torch.cat([e[:odd], p]) for e, p in zip(elements, paired, strict=True)) if odd else paired
        return elements[1][0], elements[2][0]

    def solve(self) -> tuple[Tensor, Tensor]:
        """The smoothed means ``(K, ..., n, p)``, and the whitened innovations ``(K − 1, ..., n, p)``."""
        _, mean, covariance, _, _ = scan(_condition, _joined(*self._elements()))
        ahead = self.A @ mean[:-1] + self.c
        doubt = self.A @ covariance[:-1] @ self.A.mT + self.Q
        root = torch.linalg.cholesky_ex(doubt + self._identity()).L
        innovations = torch.linalg.solve_triangular(root, self.y[1:] - ahead, upper=False)
        gain = torch.linalg.solve_ex(doubt, self.A @ covariance[:-1]).result.mT
        gains = torch.cat([gain, torch.zeros_like(gain[:1])]).flip(0)
        shifts = torch.cat([mean[:-1] - gain @ ahead, mean[-1:]]).flip(0)
        return scan(compose, (gains, shifts))[1].flip(0), innovations

    def _identity(self) -> Tensor:
        return torch.eye(self.Q.shape[-1], dtype=self.Q.dtype, device=self.Q.device)

    def _elements(self) -> tuple[Elements, Elements]:
        """That of the first node, and those of the later ones."""
        identity = self._identity()
        inverse = torch.linalg.inv_ex(self.Q + identity).inverse
        gain, A = self.Q @ inverse, inverse @ self.A
        surprise = self.y[1:] - self.c
        nothing = torch.zeros_like(A[:1])
        later = (A, self.c + applied(gain, surprise), gain.expand_as(A), applied(A.mT, surprise), self.A.mT @ A)
        first = (nothing, self.y[:1], identity.expand_as(nothing), torch.zeros_like(self.y[:1]), nothing)
        return first, later


def applied(matrices: Tensor, vectors: Tensor) -> Tensor:
    """``matrices @ vectors``, without the copy that ``@`` makes of a matrix for each vector that shares it."""
    if matrices.shape[:-2] == vectors.shape[:-2] or vectors.numel() * matrices.shape[-2] < 1 << 14:
        return matrices @ vectors
    return torch.einsum("...ij,...jp->...ip", matrices, vectors)


def _joined(first: Elements, later: Elements) -> Elements:
    count = len(later[1])
    return tuple(torch.cat([one, rest.expand(count, *rest.shape[1:])]) for one, rest in zip(first, later, strict=True))


def scan(combine: Combine, elements: Elements) -> Elements:
    """All running results of an associative ``combine(earlier, later)``, in linear work."""
    count = len(elements[0])
    if count == 1:
        return elements
    odd = scan(combine, combine(_take(elements, slice(0, count - 1, 2)), _take(elements, slice(1, None, 2))))
    even = combine(_take(odd, slice((count - 1) // 2)), _take(elements, slice(2, None, 2)))
    results = tuple(element.clone() for element in elements)
    for result, at_odd, at_even in zip(results, odd, even, strict=True):
        result[1::2], result[2::2] = at_odd, at_even
    return results


def _take(elements: Elements, part: slice) -> Elements:
    return tuple(element[part] for element in elements)


def _take_vectors(elements: Elements, part: slice) -> Elements:
    A, b, C, eta, J = elements
    return A, b[part], C, eta[part], J


def _condition(earlier: Elements, later: Elements) -> Elements:
    """Join two stretches. Each gives its last state as N(A x + b, C), and its likelihood of x as (η, J)."""
    (A1, b1, C1, eta1, J1), (A2, b2, C2, eta2, J2) = earlier, later
    identity = torch.eye(A1.shape[-1], dtype=A1.dtype, device=A1.device)
    inverse = torch.linalg.inv_ex(identity + C1 @ J2).inverse
    forward, backward = A2 @ inverse, (inverse @ A1).mT
    return (
        forward @ A1,
        applied(forward, b1 + applied(C1, eta2)) + b2,
        forward @ C1 @ A2.mT + C2,
        applied(backward, eta2 - applied(J2, b1)) + eta1,
        backward @ J2 @ A1 + J1,
    )


def compose(earlier: Elements, later: Elements) -> Elements:
    """Join two affine maps x ↦ A x + b, each given as (A, b)."""
    return later[0] @ earlier[0], later[0] @ earlier[1] + later[1]
