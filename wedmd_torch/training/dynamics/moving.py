"""The dynamics of any ``Motion``: a latent state that moves by more than one matrix."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...forecasters.latent.forecaster import Latent
from ...forecasters.latent.motion import Layout, Motion
from ...model.model import KoopmanModel
from ...model.storage.modules import working_copy
from ..refit import Refit, trained_choices, withdrawn
from ..survey import Plan, probed
from .base import LatentDynamics, Settings
from .guide import Guide
from .paths import PathObjective
from .solved import latent_model

# Samples that a rollout spans by default, where it must go through each.
STEPPED_HORIZON = 48


class MovingDynamics(LatentDynamics):
    """Trains ``motion``, and ends in a model with the ``forecaster`` of its kind."""

    has_constant = follows_samples = needs_plan = True

    def __init__(self, forecaster: type[Latent], motion: Motion) -> None:
        super().__init__()
        self.forecaster, self.motion, self.learns = forecaster, motion, motion.learns
        # The weights are made only when the data are known, but by the seed that was set for the module.
        self._seed = int(torch.randint(1 << 62, (), device="cpu"))
        self._guide: Guide | None = None

    def prepare(self, dictionary: nn.Module, y: Tensor, plan: Plan) -> None:
        inputs, past = plan.inputs * (1 + plan.looks_ahead), plan.inputs * plan.delays
        learned = any(parameter.requires_grad for parameter in dictionary.parameters())
        if not self.motion.is_built:
            observables = working_copy(dictionary, y.device)(probed(y).double())
            layout = Layout(observables, learned, inputs, past, plan.windows.is_discrete, plan.delays)
            self.motion.build(layout, torch.Generator().manual_seed(self._seed))
        elif len(self.motion.past_weight) != past:
            raise ValueError("These dynamics were built for other inputs or delays. Make a new KoopmanModule.")

        if learned and (pairs := self.motion.turning_pairs) is not None:
            self._guide = Guide.of(y / plan.scale, plan.windows, pairs, len(self.motion.decoding))

    def usual_horizon(self, plan: Plan) -> int:
        stepped = self.motion.is_stepped(plan.windows, plan.inputs)
        return min(plan.horizon, -(-STEPPED_HORIZON // plan.windows.stride)) if stepped else plan.horizon

    def objective(self, dictionary: nn.Module, decode: Any, plan: Plan, settings: Settings) -> PathObjective:
        self.motion.bilinear = settings["coupling"] == "bilinear"
        return PathObjective.of(
            dictionary,
            decode,
            plan,
            settings,
            motion=self.motion,
            spread=plan.scale[plan.delays * len(plan.scale) // (plan.delays + 1) :],
            noise=plan.noise,
            guide=self._guide,
        )

    def model(self, dictionary: nn.Module, refit: Refit, plan: Plan | None, settings: Settings) -> KoopmanModel:
        assert plan is not None
        name, choices, data = self.forecaster.name, refit.choices, refit.data
        trained = {"forecaster": name, "form": plan.windows.form} | trained_choices(
            plan.windows, plan.inputs, plan.delays, settings
        )
        for key in ("forecaster", "form", "hold", "coupling", "delays"):
            if key in choices and choices[key] != trained.get(key):
                raise ValueError(
                    f"{key}={choices[key]!r} is not what dynamics={name!r} were trained for. Leave it out."
                )
        # The single generator gives the modes, for which the samples that the model keeps suffice.
        kept = replace(data, groups=lambda: [data.record.segments])
        choices = choices | {"forecaster": "map" if plan.windows.is_discrete else "flow"}
        linear = Refit(kept, choices).fitted(dictionary)
        withdrawn(linear.summary, "contradiction")  # A motion is trained because no single generator holds.
        motion = copy.deepcopy(self.motion).to(data.record.longest.values.device).double().requires_grad_(False)
        return latent_model(linear, self.forecaster, motion, refit, plan, settings["ridge"])
