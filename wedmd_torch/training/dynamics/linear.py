"""``linear``: one generator, with additive or bilinear inputs."""

from typing import Any

from torch import nn

from ...model.model import KoopmanModel
from ..refit import Refit
from ..survey import Plan
from .base import LatentDynamics, Settings
from .lifted import LiftedMotion
from .means import MeanObjective


class LinearDynamics(LatentDynamics):
    """It has no weights, and its model is a plain ``fit`` of the dictionary."""

    def objective(self, dictionary: nn.Module, decode: Any, plan: Plan, settings: Settings) -> MeanObjective:
        motion = LiftedMotion(plan.windows, plan.windows.mass, plan.inputs, settings["coupling"])
        return MeanObjective.of(dictionary, decode, plan, settings, dynamics=motion)

    def model(self, dictionary: nn.Module, refit: Refit, plan: Plan | None, settings: Settings) -> KoopmanModel:
        return refit._replace(choices={"forecaster": "linear", **refit.choices}).fitted(dictionary)
