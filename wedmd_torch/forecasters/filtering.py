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
    """``A`` ``(K − 1, ..., n, n)``, ``c`` ``(K − 1, ..., n, p)``, ``Q`` ``(..., n, n)``, ``y`` ``(K, ..., n, p)``."""

    A: Tensor
    c: Tensor
    Q: Tensor
    y: Tensor

    def last(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the last state."""
        elements = self._elements()
        while (count := len(elements[0])) > 1:
            odd = count % 2
            paired = _condition(_take(elements, slice(odd, None, 2)), _take(elements, slice(odd + 1, None, 2)))
            elements = tuple(torch.cat([e[:odd], p]) for e, p in zip(elements, paired, strict=True)) if odd else paired
        return elements[1][0], elements[2][0]

    def solve(self) -> tuple[Tensor, Tensor]:
        """The smoothed means ``(K, ..., n, p)``, and the whitened innovations ``(K − 1, ..., n, p)``."""
        _, mean, covariance, _, _ = scan(_condition, self._elements())
        ahead = self.A @ mean[:-1] + self.c
        doubt = self.A @ covariance[:-1] @ self.A.mT + self.Q
        root = torch.linalg.cholesky_ex(doubt + self._identity()).L
        innovations = torch.linalg.solve_triangular(root, self.y[1:] - ahead, upper=False)
        gain = torch.linalg.solve_ex(doubt, self.A @ covariance[:-1]).result.mT
        gains = torch.cat([gain, torch.zeros_like(gain[:1])]).flip(0)
        shifts = torch.cat([mean[:-1] - gain @ ahead, mean[-1:]]).flip(0)
        return scan(_compose, (gains, shifts))[1].flip(0), innovations

    def _identity(self) -> Tensor:
        return torch.eye(self.Q.shape[-1], dtype=self.Q.dtype, device=self.Q.device)

    def _elements(self) -> Elements:
        identity = self._identity()
        inverse = torch.linalg.inv_ex(self.Q + identity).inverse
        gain, A = self.Q @ inverse, inverse @ self.A
        surprise = self.y[1:] - self.c
        nothing = torch.zeros_like(A[:1])
        later = (A, self.c + gain @ surprise, gain.expand_as(A), A.mT @ surprise, self.A.mT @ A)
        first = (nothing, self.y[:1], identity.expand_as(nothing), torch.zeros_like(self.y[:1]), nothing)
        return tuple(torch.cat(pair) for pair in zip(first, later, strict=True))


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


def _condition(earlier: Elements, later: Elements) -> Elements:
    """Join two stretches. Each gives its last state as N(A x + b, C), and its likelihood of x as (η, J)."""
    (A1, b1, C1, eta1, J1), (A2, b2, C2, eta2, J2) = earlier, later
    identity = torch.eye(A1.shape[-1], dtype=A1.dtype, device=A1.device)
    inverse = torch.linalg.inv_ex(identity + C1 @ J2).inverse
    forward, backward = A2 @ inverse, (inverse @ A1).mT
    return (
        forward @ A1,
        forward @ (b1 + C1 @ eta2) + b2,
        forward @ C1 @ A2.mT + C2,
        backward @ (eta2 - J2 @ b1) + eta1,
        backward @ J2 @ A1 + J1,
    )


def _compose(earlier: Elements, later: Elements) -> Elements:
    return later[0] @ earlier[0], later[0] @ earlier[1] + later[1]
