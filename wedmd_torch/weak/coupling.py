"""How control inputs join the observables among the regressors."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ..dictionaries import MonomialDictionary, PolynomialDictionary

# An input adds; or multiplies every observable; or is one more variable of a polynomial dictionary.
COUPLINGS = ("additive", "bilinear", "joint")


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
        return quickly(self.dictionary)(both).index_select(-1, self.order.to(z.device))


@lru_cache(maxsize=32)
def _around(kind: Any, states: int, inputs: int, order: int, total_degree: bool, device: torch.device) -> JointTerms:
    with torch.inference_mode(False):  # It must still serve a later backward pass.
        return JointTerms(kind(states + inputs, order, total_degree).to(device), states)


def quickly(dictionary: nn.Module) -> Callable[[Tensor], Tensor]:
    """``dictionary`` in the form that suits many small calls."""
    return dictionary.few if type(dictionary) is MonomialDictionary else dictionary
