"""Polynomial dictionaries: products of one-dimensional monomial, Legendre or Hermite polynomials."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ..data.checks import count

MAX_TERMS = 2000


class _Exponents(tuple[tuple[int, ...], ...]):
    """Immutable, so a copy of the dictionary, which every fit makes, need not walk through them."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Exponents":
        return self


@lru_cache(maxsize=64)
def _terms(channels: int, order: int, total_degree: bool) -> tuple[_Exponents, Tensor]:
    """The exponents, in the order of the tensor product, and the few non-trivial factors ``(·, N)`` of each term.

    A factor is a row of the table of all P_k(x_i), whose row 0 holds 1.
    """
    rows: list[tuple[int, ...]] = [()]
    for _ in range(channels):
        rows = [(*row, power) for row in rows for power in range(order - sum(row) * total_degree + 1)]
    most = min(channels, order) if total_degree else channels
    factors = [[k * channels + i for i, k in enumerate(row) if k] for row in rows]
    index = torch.tensor([row + [0] * (most - len(row)) for row in factors], device="cpu")
    return _Exponents(rows), index.T.contiguous()


class PolynomialDictionary(nn.Module):
    """Products P_a(x₁) P_b(x₂) … of a family that obeys P_{k+1} = α_k x P_k − β_k P_{k−1}.

    Args:
        state_dim: the number of channels d.
        order: the highest power of each channel or, with ``total_degree``, of each term.
        total_degree: keep only the terms whose powers sum to at most ``order``.

    Terms are in the paper's order, the last channel's power running fastest: without ``total_degree``,
    x₁^a x₂^b has index ``(order + 1) * a + b``. More than 2,000 terms are refused.
    """

    symbol = ""

    def __init__(self, state_dim: int, order: int, total_degree: bool = False) -> None:
        super().__init__()
        self.state_dim = d = count("state_dim", state_dim, 1)
        self.order = order = count("order", order, 1)
        self.total_degree = bool(total_degree)
        if max(d, order) > MAX_TERMS or self.size > MAX_TERMS:
            ways = "a lower order" + ("" if total_degree else ", total_degree=True")
            raise ValueError(
                f"{d} channels at order {order} make more terms than the limit of {MAX_TERMS}. "
                f"Use {ways} or fewer channels, or leave the dictionary out to have the channels reduced."
            )
        self.exponents, factors = _terms(d, order, self.total_degree)
        self._factors: Tensor
        self.register_buffer("_factors", factors.clone(), persistent=False)

    @property
    def size(self) -> int:
        """The number of terms N."""
        d, order = self.state_dim, self.order
        return math.comb(d + order, order) if self.total_degree else (order + 1) ** d

    @property
    def device(self) -> torch.device:
        """Where the module's tables are."""
        return self._factors.device

    @cached_property
    def linear_terms(self) -> list[int]:
        """The index of each channel itself among the terms."""
        return [index for index, powers in enumerate(self.exponents) if sum(powers) == 1][::-1]

    def places_of(self, part: "PolynomialDictionary") -> list[int]:
        """The index here of each term of ``part``, a dictionary of the first channels; −1 for one that is missing."""
        index = {powers: i for i, powers in enumerate(self.exponents)}
        return [index.get(powers + (0,) * (self.state_dim - part.state_dim), -1) for powers in part.exponents]

    def recurrence(self, k: int) -> tuple[float, float]:
        """α_k and β_k of the family's three-term recurrence."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the terms at ``x`` ``(..., d)``. Returns ``(..., N)``."""
        if x.ndim == 0 or x.shape[-1] != self.state_dim:
            raise ValueError(f"The dictionary takes (..., {self.state_dim}), got shape {tuple(x.shape)}.")
        # Samples run along the last axis here: that vectorises, and is what the weak integrals read.
        # With a third axis the copy is a plain loop. The blocked transposition is four times slower on few channels.
        channels = x.reshape(1, -1, self.state_dim).mT.clone(memory_format=torch.contiguous_format)[0]
        rows = [channels.new_ones(()).expand_as(channels), channels]
        for k in range(1, self.order):
            alpha, beta = self.recurrence(k)
            step = channels * rows[k]
            rows.append(alpha * step - beta * rows[k - 1] if beta else step)
        table = torch.stack(rows)
        if self.total_degree:
            first, *others = self._factors.to(x.device).unbind(0)
            table = table.flatten(0, 1)
            terms = table.index_select(0, first)
            for factor in others:
                terms = terms * table.index_select(0, factor)
        else:
            terms, *columns = table.unbind(1)
            for column in columns:
                terms = (terms[:, None] * column).flatten(0, 1)
        return terms.T.reshape(*x.shape[:-1], len(self.exponents))

    def term_names(self, variables: Sequence[str] | None = None) -> list[str]:
        """A readable name for each term, such as ``x1^2 x2``, in the given names of the channels."""
        variables = variables or [f"x{i + 1}" for i in range(self.state_dim)]
        if len(variables) != self.state_dim:
            raise ValueError(f"The dictionary has {self.state_dim} channels, got {len(variables)} names.")

        def factor(name: str, k: int) -> str:
            if self.symbol:
                return f"{self.symbol}{k}({name})"
            return name if k == 1 else f"{name}^{k}"

        rows = ([factor(name, k) for name, k in zip(variables, row, strict=True) if k] for row in self.exponents)
        return [" ".join(row) or "1" for row in rows]

    def monomial_coefficients(self) -> Tensor:
        """The float64 matrix C ``(N, N)`` with ``self(x) = monomials(x) @ C``, for the same exponents."""
        table = torch.eye(self.order + 1, dtype=torch.float64, device="cpu")
        for k in range(1, self.order):
            alpha, beta = self.recurrence(k)
            table[:, k + 1] = alpha * table[:, k].roll(1) - beta * table[:, k - 1]
        return self.expand([table] * self.state_dim)

    def expand(self, tables: Sequence[Tensor]) -> Tensor:
        """Turn one triangular map of powers ``(order + 1, order + 1)`` per channel into a map of terms."""
        powers = torch.tensor(self.exponents, device=tables[0].device)
        matrix = tables[0].new_ones(len(powers), len(powers))
        for table, power in zip(tables, powers.T, strict=True):
            matrix = matrix * table[power[:, None], power]
        return matrix

    def config(self) -> dict[str, Any]:
        """The constructor's keywords, as a model file stores them."""
        return {"state_dim": self.state_dim, "order": self.order, "total_degree": self.total_degree}

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.config().items())


class MonomialDictionary(PolynomialDictionary):
    """The paper's monomials x₁^a x₂^b …, mapping ``(..., state_dim)`` to ``(..., N)``.

    N is ``(order + 1) ** state_dim``, with x₁^a x₂^b at index ``(order + 1) * a + b``. With ``total_degree``,
    only terms whose powers sum to at most ``order`` are kept, in the same order. N is at most 2,000.
    """

    def recurrence(self, k: int) -> tuple[float, float]:
        return 1.0, 0.0


class LegendreDictionary(PolynomialDictionary):
    """Products of Legendre polynomials, orthogonal on [−1, 1]. Arguments as for ``MonomialDictionary``."""

    symbol = "P"

    def recurrence(self, k: int) -> tuple[float, float]:
        return (2 * k + 1) / (k + 1), k / (k + 1)


class HermiteDictionary(PolynomialDictionary):
    """Products of the Hermite polynomials He of N(0, 1). Arguments as for ``MonomialDictionary``."""

    symbol = "He"

    def recurrence(self, k: int) -> tuple[float, float]:
        return 1.0, float(k)
