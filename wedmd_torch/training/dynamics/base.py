"""What the training module asks of latent dynamics."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from ...model.model import KoopmanModel
from ..objective import Objective
from ..refit import Refit
from ..survey import Plan

Settings = Mapping[str, Any]


class LatentDynamics(nn.Module, ABC):
    """A motion that is linear in its coefficients, so that the weak equations give them in closed form.

    ``settings`` are the keywords of ``KoopmanModule``.

    Attributes:
        learns: Whether it has weights to train.
        has_constant: Whether its regressors hold a constant, whatever the dictionary.
        follows_samples: Whether it forecasts single samples, and so reaches further than the last window.
        needs_plan: Whether its model depends on the scales of the training.
    """

    learns = False
    has_constant = False
    follows_samples = False
    needs_plan = False

    def prepare(self, dictionary: nn.Module, y: Tensor, plan: Plan) -> None:
        """Make any weights whose shapes depend on the training stretches ``y`` ``(B, T, d)``, unless it has them."""

    def usual_horizon(self, plan: Plan) -> int:
        """How many windows ahead the forecast term looks where no horizon is given. The plan has all that fit."""
        return plan.horizon

    @abstractmethod
    def objective(self, dictionary: nn.Module, decode: Any, plan: Plan, settings: Settings) -> Objective:
        """The loss terms of a ``dictionary``, whose way back to the states is ``decode`` or None."""

    @abstractmethod
    def model(self, dictionary: nn.Module, refit: Refit, plan: Plan | None, settings: Settings) -> KoopmanModel:
        """Solve for the coefficients on all data of ``refit``. There is a ``plan`` if it ``needs_plan``."""
