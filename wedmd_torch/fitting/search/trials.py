"""What is entered in the search, and what comes of it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .folds import Folds


class Complexity(NamedTuple):
    """What makes a model less simple than another, the weightiest first.

    Attributes:
        predictors: whether any stand beside the Koopman model.
        bias: 1 if the noise that drives the record makes its path differ from the mean, 2 if it biases its estimate.
        delayed: whether its state is more than one sample.
        stepped: whether it is a map where a flow could say what happens between the samples too.
        numbers: its coefficients, and the values of the window that it starts from.
    """

    predictors: bool = False
    bias: int = 0
    delayed: bool = False
    stepped: bool = False
    numbers: float = 0.0


class Entrant(Protocol):
    """A model that is no weak-form ``Candidate``, and so makes its held-out forecasts itself. ``str`` describes it."""

    @property
    def complexity(self) -> Complexity: ...

    def forecasts(self, folds: Folds) -> Tensor | None:
        """``(folds, origins, leads, c)``, each from a fit that saw only its own fold. None if it cannot be tried."""


@dataclass(frozen=True, eq=False)
class Trial:
    """An ``entry`` of a ``family``, with its held-out ``forecasts`` and the ``seconds`` that they took.

    ``errors`` ``(groups, shares)`` are mean squares over each group of origins, up to each share of the horizon.
    ``by_lead`` is ``(leads, c)``.
    """

    entry: object
    family: str
    complexity: Complexity
    forecasts: Tensor
    errors: np.ndarray
    by_lead: Tensor
    seconds: float = 0.0

    @property
    def members(self) -> "tuple[Trial, ...]":
        """The trials whose mean forecast this is: itself, unless it is an average."""
        return getattr(self.entry, "members", (self,))
