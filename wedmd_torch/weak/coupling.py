"""How control inputs join the observables among the regressors."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ..dictionaries import MonomialDictionary, PolynomialDictionary

# An input adds; or multiplies every observable; or is one more variable of a polynomial dictionary.
COUPLINGS = ("additive", "bilinear", "joint")
# The most values of factors that are held at once.
MOST_FACTORS = 1 << 22


def with_inputs(terms: Tensor, w: Tensor | None, bilinear: bool) -> Tensor:
    """The regressors: ``terms`` ``(..., N)``, followed by w ``(..., m)`` or by each w_j times the terms."""
    if w is None or w.shape[-1] == 0:
        return terms
    return torch.cat([terms, forced_terms(terms, w, bilinear)], -1)


def forced_terms(terms: Tensor, w: Tensor, bilinear: bool) -> Tensor:
    """The part of ``with_inputs`` that holds an input."""
    w = w.expand(*terms.shape[:-1], -1)
    return (w[..., :, None] * terms[..., None, :]).flatten(-2) if bilinear else w


def with_next(w: Tensor, u: Tensor) -> Tensor:
    """Input terms ``(..., K, ·)`` of the last K of the inputs ``u``, each followed by the input one step later."""
    later = torch.cat([u[..., u.shape[-2] - w.shape[-2] + 1 :, :], u[..., -1:, :]], -2)
    return torch.cat([w, later], -1)


def of_states(dictionary: nn.Module, states: int, inputs: int) -> PolynomialDictionary | None:
    """If ``dictionary`` is a polynomial one of the ``states`` and then the ``inputs``, its part without inputs."""
    if inputs and isinstance(dictionary, PolynomialDictionary) and dictionary.state_dim == states + inputs:
        return type(dictionary)(states, dictionary.order, dictionary.total_degree)
    return None


class JointTerms:
    """The terms of a polynomial dictionary of n states and then m inputs, those without an input first."""

    def __init__(self, dictionary: PolynomialDictionary, states: int) -> None:
        self.dictionary, rows = dictionary, dictionary.exponents
        order = sorted(range(len(rows)), key=lambda term: any(rows[term][states:]))
        self.exponents = [rows[term] for term in order]
        self.unforced = sum(not any(row[states:]) for row in rows)
        self.order = torch.tensor(order, device=dictionary.device)

    @staticmethod
    def around(dictionary: Any, inputs: int, device: torch.device) -> "JointTerms":
        """Those whose terms without an input are the polynomial ``dictionary``."""
        sizes = dictionary.state_dim, inputs, dictionary.order, dictionary.total_degree
        kind: Any = type(dictionary)
        return _around(kind, *sizes, device)

    def __call__(self, z: Tensor, w: Tensor) -> Tensor:
        """All terms ``(..., F)`` at states ``(..., n)`` and inputs ``(..., m)``."""
        both = torch.cat([z, w.expand(*z.shape[:-1], -1)], -1)
        return regressors(self.dictionary, both).index_select(-1, self.order.to(z.device))


@lru_cache(maxsize=32)
def _around(kind: Any, states: int, inputs: int, order: int, total_degree: bool, device: torch.device) -> JointTerms:
    with torch.inference_mode(False):  # It must still serve a later backward pass.
        return JointTerms(kind(states + inputs, order, total_degree).to(device), states)


def regressors(dictionary: nn.Module, z: Tensor, w: Tensor | None = None, coupling: str = "additive") -> Tensor:
    """The observables of states ``(..., n)`` and the terms that hold an input, ``(..., F)``.

    An integrator makes many small calls, whose cost is their number of operations. So monomials of a total degree are
    taken, input terms and all, as one product of rows of [1, z, w].
    """
    *leading, states = z.shape
    inputs = 0 if w is None else w.shape[-1]
    is_differentiated = z.requires_grad or (w is not None and w.requires_grad)
    if not is_differentiated and (factors := monomial_factors(dictionary, z, inputs, coupling)) is not None:
        both = z if w is None else torch.cat([z, w.expand(*leading, inputs)], -1)
        rows = both.reshape(-1, states + inputs).T
        table = torch.cat([rows.new_ones(1, rows.shape[1]), rows]).index_select(0, factors.view(-1))
        return table.view(*factors.shape, -1).prod(0).T.view(*leading, -1)
    if coupling == "joint" and w is not None:
        return JointTerms.around(dictionary, inputs, w.device)(z, w)
    return with_inputs(dictionary(z), w, coupling == "bilinear")


def monomial_factors(dictionary: nn.Module, z: Tensor, inputs: int, coupling: str) -> Tensor | None:
    """``(·, F)``: the places in [1, z, w] of the factors of each regressor.

    None unless they are monomials of a total degree, and those factors can be held for all states z ``(..., n)``.
    """
    if not (type(dictionary) is MonomialDictionary and dictionary.total_degree and z.shape[-1] == dictionary.state_dim):
        return None
    factors = _factors(dictionary.state_dim, inputs, dictionary.order, coupling, z.device)
    return factors if 0 < z.numel() * factors.numel() <= MOST_FACTORS * z.shape[-1] else None


@lru_cache(maxsize=128)
def _factors(states: int, inputs: int, order: int, coupling: str, device: torch.device) -> Tensor:
    if coupling == "joint":
        exponents = JointTerms(MonomialDictionary(states + inputs, order, True), states).exponents
    else:
        exponents = list(MonomialDictionary(states, order, True).exponents)
    terms = [[i + 1 for i, power in enumerate(row) for _ in range(power)] for row in exponents]
    multiplied: list[list[int]] = terms if coupling == "bilinear" else [[]] * (coupling == "additive")
    terms = terms + [[*term, states + 1 + j] for j in range(inputs) for term in multiplied]
    most = max(map(len, terms))
    return torch.tensor([[term[k] if k < len(term) else 0 for term in terms] for k in range(most)], device=device)
