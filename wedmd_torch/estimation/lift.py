"""From working channels and inputs to the quantities that the weak form integrates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..data.embedding import Embedding
from ..data.record import Segment
from ..dictionaries import PolynomialDictionary
from ..weak.coupling import JointTerms, forced_terms, monomial_factors, regressors, with_next

# A network's hidden layers may be far wider than its ends, so it gets at most so many states, and values, at a time.
NETWORK_ROWS, NETWORK_VALUES = 1 << 11, 1 << 17
ACCELERATOR_FACTOR = 16


class Signals(NamedTuple):
    """Working channels v ``(..., T, c)``, states z ``(..., T, n)`` and input terms w ``(..., T, m)``."""

    v: Tensor
    z: Tensor
    w: Tensor


@dataclass(frozen=True)
class Lift:
    """States z from the channels, observables Θ(z), and input terms w.

    A delay state depends on the input throughout its window, so the input has an embedding of the same span.
    ``coupling`` is one of ``COUPLINGS``. With ``ahead``, the input terms end with the next sample of the input,
    which a discrete step depends on unless the input is held. ``decodes_delays`` says that the dictionary's
    ``decode`` was trained on the whole stack of delays.
    """

    dictionary: nn.Module
    embedding: Embedding = field(default_factory=Embedding)
    input_embedding: Embedding = field(default_factory=Embedding)
    coupling: str = "additive"
    ahead: bool = False
    decodes_delays: bool = False

    @property
    def bilinear(self) -> bool:
        """Whether each input term multiplies every observable."""
        return self.coupling == "bilinear"

    @property
    def span(self) -> int:
        """Samples that one state is made of."""
        return self.embedding.span

    @property
    def decoder(self) -> Callable[[Tensor], Tensor] | None:
        """The dictionary's own way back from observables to channels, if it has one."""
        decode, embedding = getattr(self.dictionary, "decode", None), self.embedding
        if decode is None or embedding.is_identity:
            return decode
        if not (self.decodes_delays and embedding.projection is None and embedding.spacing == 1):
            return None
        return lambda observables: decode(observables).unflatten(-1, (embedding.taps, -1))[..., -1, :]

    @property
    def is_affine(self) -> bool:
        """Whether the observables are just 1 and the states, so that the drift is the whole generator."""
        dictionary = self.dictionary
        return isinstance(dictionary, PolynomialDictionary) and dictionary.total_degree and dictionary.order == 1

    def signals(self, v: Tensor, u: Tensor) -> Signals:
        """Align samples ``(..., T, ·)`` at the ends of their delay windows: ``T − span + 1`` rows are left."""
        v = v.double()
        current = v[..., self.span - 1 :, :]
        return Signals(current, self.embedding(v), self.input_terms(u.double()) if u.shape[-1] else current[..., :0])

    def input_terms(self, u: Tensor) -> Tensor:
        """w ``(..., T − span + 1, ·)`` of inputs ``(..., T, m)``. After its last sample, the input is held."""
        w = self.input_embedding(u)
        return with_next(w, u) if self.ahead else w

    def of(self, segment: Segment) -> Signals:
        """``signals`` of a segment."""
        return self.signals(segment.values, segment.inputs)

    def observables(self, z: Tensor) -> Tensor:
        """Θ(z), ``(..., N)``."""
        size = z.shape[-1]
        most = max(1, min(NETWORK_ROWS, NETWORK_VALUES // size)) * (1 if z.device.type == "cpu" else ACCELERATOR_FACTOR)
        if z.numel() <= most * size or next(self.dictionary.parameters(), None) is None:
            lifted: Tensor = self.dictionary(z)
            return lifted
        return torch.cat([self.dictionary(part) for part in z.flatten(0, -2).split(most)]).unflatten(0, z.shape[:-1])

    def regressors(self, z: Tensor, w: Tensor | None) -> Tensor:
        """The observables and the terms that hold an input, ``(..., F)``, in few operations."""
        return regressors(self.dictionary, z, w, self.coupling)

    def factors(self, z: Tensor, inputs: int) -> Tensor | None:
        """The ``monomial_factors`` of the regressors."""
        return monomial_factors(self.dictionary, z, inputs, self.coupling)

    def forced(self, z: Tensor, observables: Tensor, w: Tensor) -> Tensor:
        """Only the terms that hold an input, where the ``observables`` of z are at hand."""
        if self.coupling == "joint":
            return self.joint_terms(w)(z, w)[..., observables.shape[-1] :]
        return forced_terms(observables, w, self.bilinear)

    def joint_terms(self, w: Tensor) -> JointTerms:
        """The dictionary with the input terms ``w`` inside it."""
        return JointTerms.around(self.dictionary, w.shape[-1], w.device)


def map_regressors(matrix: Tensor, coefficients: Tensor, bilinear: bool) -> Tensor:
    """Apply ``matrix`` ``(..., r, N)`` to every block of N rows of ``coefficients`` that belongs to terms."""
    size = matrix.shape[-1]
    if bilinear:
        return torch.cat([matrix @ block for block in coefficients.split(size, -2)], -2)
    return torch.cat([matrix @ coefficients[..., :size, :], coefficients[..., size:, :]], -2)
