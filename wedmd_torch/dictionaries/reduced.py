"""A dictionary of very wide samples, for a model that keeps only their coordinates in a basis."""

from typing import Any

import torch
from torch import Tensor, nn

# Samples are widened this many values at a time.
_PIECE = 1 << 21


class ReducedDictionary(nn.Module):
    """``inner`` of the samples ``v @ basis``. A state is the coordinates v of one sample, or of a stack.

    ``basis`` ``(c, d)`` has orthogonal rows of one length.
    """

    basis: Tensor

    def __init__(self, inner: Any, basis: Tensor) -> None:
        super().__init__()
        self.inner = inner
        self.register_buffer("basis", basis)

    def coordinates(self, samples: Tensor) -> Tensor:
        """v ``(..., c)`` of ``samples`` ``(..., d)``."""
        return samples @ self.basis.T / self.basis[0].square().sum()

    def forward(self, z: Tensor) -> Tensor:
        stacks = z.reshape(-1, z.shape[-1] // len(self.basis), len(self.basis))
        pieces = stacks.split(max(1, _PIECE // (stacks.shape[1] * self.basis.shape[1])))
        lifted = torch.cat([self.inner((piece @ self.basis).flatten(1)) for piece in pieces])
        return lifted.reshape(*z.shape[:-1], lifted.shape[-1])


class _Decoding(ReducedDictionary):
    def decode(self, observables: Tensor) -> Tensor:
        """The coordinates of what ``inner`` decodes."""
        pieces = observables.reshape(-1, observables.shape[-1]).split(max(1, _PIECE // self.basis.shape[1]))
        samples = (self.inner.decode(piece).unflatten(1, (-1, self.basis.shape[1])) for piece in pieces)
        z = torch.cat([self.coordinates(piece).flatten(1) for piece in samples])
        return z.reshape(*observables.shape[:-1], z.shape[-1])


def reduced(inner: nn.Module, basis: Tensor) -> ReducedDictionary:
    """A ``ReducedDictionary`` that has a ``decode`` if ``inner`` has."""
    return (_Decoding if hasattr(inner, "decode") else ReducedDictionary)(inner, basis)
