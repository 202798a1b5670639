"""The coordinates and dictionaries from which candidates are made."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from ..data.embedding import Embedding
from ..data.record import Record
from ..dictionaries import MonomialDictionary, PolynomialDictionary, RBFDictionary
from .diagnosis.timescales import Timescales

MOST_TAPS = 128
MOST_STACKED = 256
MOST_FIXED_STACKED = 2048
MOST_RANK = 32
MOST_INPUT_TERMS = 24


@dataclass(frozen=True)
class Delays:
    """The SVD of the delay windows of one span, from which lifts of any rank are cut."""

    embedding: Embedding
    spreads: Tensor
    inputs: Embedding
    detrended: bool

    @classmethod
    def of(cls, record: Record, span: int, *, exact: bool = False, detrended: bool = False) -> "Delays":
        """Windows of about ``span`` samples, averaged in blocks unless ``span`` must be ``exact``."""
        channels = record.longest.values.shape[1]
        spacing = 1 if exact else math.ceil(span / min(MOST_TAPS, max(6, MOST_STACKED // channels)))
        taps = span // spacing
        embedding, spreads = Embedding.principal([s.values for s in record.segments], taps, spacing, detrend=detrended)
        inputs = Embedding(taps, spacing)
        if record.longest.inputs.shape[1] and taps > 1:
            inputs, sizes = Embedding.principal([s.inputs for s in record.segments], taps, spacing)
            inputs = inputs.leading(_above_floor(sizes, MOST_INPUT_TERMS, 1e-4) or MOST_INPUT_TERMS)
        return cls(embedding, spreads, inputs, detrended)

    @cached_property
    def ranks(self) -> list[int]:
        """Ranks after which the spread falls most, which keeps the two halves of an oscillation together."""
        sizes = self.spreads.tolist()
        most = min(MOST_RANK, len(sizes), max(4, (_above_floor(self.spreads, MOST_RANK, 1e-6) or MOST_RANK) + 2))
        after = [*sizes[1:], 1e-3 * sizes[-1] if len(sizes) < self.embedding.taps else sizes[-1]]
        chosen: list[int] = []
        for rank in sorted(range(1, most + 1), key=lambda rank: after[rank - 1] / max(sizes[rank - 1], 1e-300)):
            if len(chosen) < 5 and all(abs(rank - other) >= 0.2 * max(rank, other) for other in chosen):
                chosen.append(rank)
        return sorted(chosen)


def _above_floor(spreads: Tensor, most: int, least: float) -> int:
    """How many of ``spreads`` stand clear of their flat tail; 0 if there is no such tail to compare with."""
    if len(spreads) < 12:
        return 0
    return min(most, int((spreads > torch.maximum(1.5 * spreads[3 * len(spreads) // 4], least * spreads[0])).sum()))


def spans_to_try(scales: Timescales, longest: int, controlled: bool) -> list[int]:
    """Delay windows from under a period to many periods, none above ``longest`` samples."""
    if longest < 3:
        return []
    high = min(longest, 24 * scales.slow)
    low = min(high / 2, max(4.0, scales.slow / 16, min(scales.fast, scales.slow) * (0.25 if controlled else 0.75)))
    rungs = min(6, 1 + math.ceil(math.log(high / low) / math.log(2.2)))
    return sorted({max(3, round(low * (high / low) ** (k / (rungs - 1)))) for k in range(rungs)})


def monomials(size: int, order: int, like: Tensor) -> MonomialDictionary:
    """Total-degree monomials on the device of ``like``."""
    return MonomialDictionary(size, order, total_degree=True).to(like.device)


def embedding_for(dictionary: nn.Module, record: Record, delays: int) -> tuple[Embedding, Embedding]:
    """The state and input embeddings under the user's dictionary.

    It sees the whole stack of delayed samples, unless it is a polynomial one of fewer channels: that gets so
    many SVD coordinates.
    """
    stack = Embedding(delays + 1)
    stacked = stack.size(record.longest.values.shape[1])
    if delays and isinstance(dictionary, RBFDictionary) and dictionary.centers.shape[1] != stacked:
        raise ValueError(
            f"With delays={delays} the centers must have {stacked} coordinates: the whole stack of samples."
        )
    if delays == 0 or not isinstance(dictionary, PolynomialDictionary) or dictionary.state_dim >= stacked:
        return stack, stack
    found = Delays.of(record.map(Tensor.double, Tensor.double), delays + 1, exact=True)
    if len(found.spreads) < dictionary.state_dim:
        raise ValueError(
            f"The delay windows have rank {len(found.spreads)}, below the dictionary's {dictionary.state_dim} channels."
        )
    return found.embedding.leading(dictionary.state_dim), found.inputs
