"""The monomials of a drift, and the origins about which it may be sparse."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from ...data.channels import Channels
from ...data.record import Record
from ...dictionaries import PolynomialDictionary
from ...estimation.lift import Lift
from ...model.equations import FAR, monomials_of, sample_lags
from ...weak import Windows
from ..diagnosis.pilot import Units

# Powers of a channel that lies further from zero, in its own spreads, are too alike to be told apart.
FARTHEST_POWER = 1e6


class Basis(NamedTuple):
    """``drift = matrix @ coefficients + offset``, where the ``coefficients`` ``(F, n)`` are those that are read."""

    matrix: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class Terms:
    """Monomials with the ``exponents`` ``(F, V)`` of n ``states`` and then the input terms.

    Attributes:
        zero: ``(V,)``, the user's origin in working units; None where the variables are mixtures.
        step: that of a map, whose equations give the next state and not its change; None for a flow.
    """

    exponents: np.ndarray
    states: int
    zero: np.ndarray | None
    step: float | None

    @classmethod
    def of(cls, lift: Lift, windows: Windows, record: Record, units: Units | None) -> "Terms":
        """Those of ``lift``, whose dictionary is one of monomials."""
        assert isinstance(lift.dictionary, PolynomialDictionary)
        first = record.longest
        w = lift.of(first.cut(0, first.offset + lift.span)).w
        exponents = np.array(monomials_of(lift, lift.dictionary, w)[0])
        lags = units and sample_lags(lift, windows, units.channels, first.inputs.shape[1])
        zero = None
        if units and lags:
            zero = _zero(units.channels)[[channel for channel, _ in lags[0]]]
            if units.inputs is not None:
                zero = np.r_[zero, _zero(units.inputs)[[channel for channel, _ in lags[1]]]]
        return cls(exponents, lift.dictionary.state_dim, zero, windows.dt if windows.is_discrete else None)

    def __len__(self) -> int:
        return len(self.exponents)

    @cached_property
    def degrees(self) -> np.ndarray:
        """``(F,)``."""
        return np.asarray(self.exponents.sum(1))

    @property
    def is_linear(self) -> bool:
        """Whether the drift is its own generator."""
        return bool(self.degrees.max() == 1)

    @cached_property
    def bases(self) -> list[Basis]:
        """About the user's origin, and about the mean, which suits an arbitrary zero. The likelier comes first."""
        mean = np.zeros(self.exponents.shape[1])
        if self.zero is None:
            return [self._about(mean)]
        near = np.abs(self.zero) ** self.degrees.max() < FARTHEST_POWER
        origins = [self.zero * near, mean]
        return [self._about(origin) for origin in origins[:: -1 if np.abs(origins[0]).max() > FAR else 1]]

    def costs(self, observations: float) -> np.ndarray:
        """``(F,)``: the χ² that each term must gain. It is Schwarz's price, and that of naming one among its like."""
        rivals = (self.degrees[:, None] >= self.degrees).sum(1) * self.states
        return np.asarray(math.log(max(observations, 8.0)) + np.log(rivals))

    def __call__(self, variables: np.ndarray) -> np.ndarray:
        """``(V, K)`` to ``(F, K)``."""
        table = np.concatenate([np.ones_like(variables[:1]), variables])
        first, *others = self._factors
        terms: np.ndarray = table[first]
        for factor in others:
            terms *= table[factor]
        return terms

    def slopes(self, drift: np.ndarray) -> np.ndarray:
        """``(n · n, F)``: times the terms, it gives the Jacobian of ``drift`` ``(F, n)``, row by row."""
        return np.asarray((self._derivatives @ drift).transpose(2, 0, 1).reshape(-1, len(self)))

    def within(self, larger: "Terms") -> list[int]:
        """The place of each term among the ``larger`` ones."""
        places = {tuple(powers): place for place, powers in enumerate(larger.exponents.tolist())}
        return [places[tuple(powers)] for powers in self.exponents.tolist()]

    @cached_property
    def _factors(self) -> np.ndarray:
        """``(order, F)``: each term as a product of entries of ``[1, variables]``."""
        beyond = (self.exponents.cumsum(1)[None] <= np.arange(self.degrees.max())[:, None, None]).sum(2)
        return np.asarray((beyond + 1) % (self.exponents.shape[1] + 1))

    @cached_property
    def _derivatives(self) -> np.ndarray:
        """``(n, F, F)``: the derivative of a polynomial by each state."""
        lowered = self.exponents[None] - self.exponents[:, None]
        once = np.abs(lowered).sum(2) == 1
        return np.asarray((once[..., None] & (lowered == 1)) * self.exponents)[..., : self.states].transpose(2, 0, 1)

    def _about(self, origin: np.ndarray) -> Basis:
        low, high = self.exponents[:, None], self.exponents[None]
        matrix = (comb(high, low) * (-origin) ** np.maximum(high - low, 0)).prod(2)
        offset = np.zeros((len(self), self.states))
        if self.step is not None:
            offset -= (self.degrees == 1)[:, None] * self.exponents[:, : self.states] / self.step
            offset[0] += origin[: self.states] / self.step
        return Basis(matrix, offset)


def _zero(channels: Channels) -> np.ndarray:
    return channels.encode(0 * channels.center).cpu().numpy()
