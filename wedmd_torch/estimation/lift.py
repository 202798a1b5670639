"""From working channels and inputs to the quantities that the weak form integrates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..data.embedding import Embedding
from ..data.record import Segment
from ..dictionaries import PolynomialDictionary


class Signals(NamedTuple):
    """Working channels v ``(..., T, c)``, states z ``(..., T, n)`` and input terms w ``(..., T, m)``."""

    v: Tensor
    z: Tensor
    w: Tensor


@dataclass(frozen=True)
class Lift:
    """States z from the channels, observables Θ(z), and input terms w.

    A delay state depends on the input throughout its window, so the input has an embedding of the same span.
    With ``bilinear`` each input term multiplies every observable; otherwise it only adds.
    """

    dictionary: nn.Module
    embedding: Embedding = field(default_factory=Embedding)
    input_embedding: Embedding = field(default_factory=Embedding)
    bilinear: bool = False

    @property
    def span(self) -> int:
        """Samples that one state is made of."""
        return self.embedding.span

    @property
    def decoder(self) -> Callable[[Tensor], Tensor] | None:
        """The dictionary's own way back from observables to channels, if it has one."""
        return getattr(self.dictionary, "decode", None) if self.embedding.is_identity else None

    @property
    def is_affine(self) -> bool:
        """Whether the observables are just 1 and the states, so that the drift is the whole generator."""
        dictionary = self.dictionary
        return isinstance(dictionary, PolynomialDictionary) and dictionary.total_degree and dictionary.order == 1

    def signals(self, v: Tensor, u: Tensor) -> Signals:
        """Align samples ``(..., T, ·)`` at the ends of their delay windows: ``T − span + 1`` rows are left."""
        v = v.double()
        current = v[..., self.span - 1 :, :]
        w = self.input_embedding(u.double()) if u.shape[-1] else current[..., :0]
        return Signals(current, self.embedding(v), w)

    def of(self, segment: Segment) -> Signals:
        """``signals`` of a segment."""
        return self.signals(segment.values, segment.inputs)

    def observables(self, z: Tensor) -> Tensor:
        """Θ(z), ``(..., N)``."""
        lifted: Tensor = self.dictionary(z)
        return lifted


def with_inputs(terms: Tensor, w: Tensor | None, bilinear: bool) -> Tensor:
    """The regressors: ``terms`` ``(..., N)``, followed by w ``(..., m)`` or by each w_j times the terms."""
    if w is None or w.shape[-1] == 0:
        return terms
    w = w.expand(*terms.shape[:-1], -1)
    return torch.cat([terms, (w[..., :, None] * terms[..., None, :]).flatten(-2) if bilinear else w], -1)


def map_regressors(matrix: Tensor, coefficients: Tensor, bilinear: bool) -> Tensor:
    """Apply ``matrix`` ``(..., r, N)`` to every block of N rows of ``coefficients`` that belongs to terms."""
    size = matrix.shape[-1]
    if bilinear:
        return torch.cat([matrix @ block for block in coefficients.split(size, -2)], -2)
    return torch.cat([matrix @ coefficients[..., :size, :], coefficients[..., size:, :]], -2)
