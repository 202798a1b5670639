"""What a training module takes from its data, and keeps through copies and checkpoints."""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor, nn

from ..data.arguments import Excerpt
from ..data.checks import all_finite
from ..model.model import KoopmanModel
from ..weak.windows import Windows
from . import refit
from .batches import Stretches, replayed, sampled
from .compiling import compiled
from .data import TrajectoryDataModule
from .dynamics import LatentDynamics
from .modules import adapt, evaluating, fingerprint, from_recipe, peek, recipe, uncompiled
from .objective import Objective, Solution, WeakBatch
from .reduction import within_width
from .survey import Plan, Survey, check_step, loader_step

CHECKPOINT_FORMAT = 1
_FORMAT_KEY = "wedmd_checkpoint_format"
# What lets a checkpoint work without its data. Those of the first release lack it.
_STATE_KEY = "wedmd_module"
_SCALES = ("scale", "input_center", "input_scale")


class PlannedModule(LightningModule):
    """Holds the ``Plan`` of the training data, and their ``Solution`` for the present weights.

    A subclass gives the ``dictionary``, the ``dynamics`` and the hyperparameters.
    """

    dictionary: nn.Module
    dynamics: LatentDynamics
    objective: Objective
    scale: Tensor
    input_center: Tensor
    input_scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in _SCALES:
            self.register_buffer(name, torch.ones(()), persistent=False)
        self._plan: Plan | None = None
        self._decodes_delays = True
        # A batch of the training data, and what it gave for the weights of a fingerprint.
        self._reference: Stretches | None = None
        self._solved: tuple[Tensor, Solution] | None = None
        self._finite: Tensor | bool = True
        self._backend: Any = None

    def prepare(self, data: Any, precision: str = "32-true") -> None:
        """Fit the windows and the normalisation to training ``data``: a data module, or a loader of batches.

        A trainer calls this itself, with its precision.
        """
        self._set_precision(precision)
        self._begin(self._surveyed(data))

    def compile_losses(self, backend: Any = "inductor") -> Self:
        """Have ``torch.compile`` run the training steps with this ``backend``; or, with None, no longer.

        One graph leads to the solve, and one from it to the loss. Validation, checkpoints and the model are as without.
        """
        self._backend = backend
        return self

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        self._set_precision(trainer.precision)
        if stage != "fit":
            data = getattr(trainer, "datamodule", None)
            if isinstance(data, TrajectoryDataModule) and (self._plan is None or stage == "validate"):
                self._begin(self._surveyed(data))
            elif isinstance(data, TrajectoryDataModule):
                check_step(self.objective.windows.dt, data.dt)
            return
        # Lightning has no public way to the training data before it has begun to read them.
        source = trainer.fit_loop._data_source
        if isinstance(source.instance, TrajectoryDataModule):
            self._begin(self._surveyed(source.instance))
            return
        loader_step(self.hparams)
        if isinstance(source.instance, Iterator):
            reference, source.instance = replayed(source.instance)
        else:
            reference = sampled(source.dataloader())
        # Each process may have a share of its own, but all need the same windows and scales.
        self._begin(Survey.of_sample(trainer.strategy.broadcast(reference), self.hparams))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As in Lightning. ``dictionary=`` is needed only if it is or holds your own module."""
        taken = inspect.signature(cls.__init__).parameters
        passes_on = any(parameter.kind is parameter.VAR_POSITIONAL for parameter in taken.values())
        needed = taken["dictionary"].default is inspect.Parameter.empty if "dictionary" in taken else passes_on
        if needed and "dictionary" not in kwargs:
            kwargs["dictionary"] = from_recipe(peek(checkpoint_path).get(_STATE_KEY, {}).get("dictionary"))
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_finite()
        checkpoint[_FORMAT_KEY] = CHECKPOINT_FORMAT
        if self._reference is not None:
            self._solution()
        checkpoint[_STATE_KEY] = {
            "dictionary": recipe(self.dictionary),
            "decodes_delays": self._decodes_delays,
            "plan": self._plan and self._plan.plain(),
            "solved": self._solved and (self._solved[0], self._solved[1]._asdict()),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (found := checkpoint.get(_FORMAT_KEY)) != CHECKPOINT_FORMAT:
            raise ValueError(
                f"This checkpoint has format {found}, but this wedmd_torch reads format {CHECKPOINT_FORMAT}. "
                "Open it with the version that wrote it."
            )
        if self._trainer is None and any(
            getattr(value, "dtype", None) == torch.float64 for value in checkpoint["state_dict"].values()
        ):
            self.double()  # Loading would silently round float64 weights.
        adapt(checkpoint["state_dict"], self, trained=checkpoint.get("global_step", 0) > 0)
        state = checkpoint.get(_STATE_KEY, {})
        # The first release left the decoder untrained under delays, and its runs go on as they began.
        self._decodes_delays = state.get("decodes_delays", False)
        if saved := state.get("plan") and Plan.from_plain(state["plan"]):
            surveyed = self._reference and self._plan
            self._plan = self._with_trained_scales(surveyed, saved) if surveyed else saved
        if self._plan is not None:
            self._follow(self._plan)
        if self._reference is None and state.get("solved"):
            self._solved = state["solved"][0].cpu(), Solution(**state["solved"][1])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_reference": None}

    def _set_precision(self, precision: str) -> None:
        if precision in ("16-true", "bf16-true"):
            raise ValueError(f"precision={precision!r} is too coarse. Use 'bf16-mixed', 32 or 64.")
        # Lightning converts to float64 only after loading a checkpoint, which would round its weights.
        self.to(torch.float64 if precision == "64-true" else torch.float32)

    def _surveyed(self, data: Any) -> Survey:
        if isinstance(data, TrajectoryDataModule):
            return Survey.of_trajectories(data, self.hparams)
        loader_step(self.hparams)
        loader = data.train_dataloader() if isinstance(data, LightningDataModule) else data
        return Survey.of_sample(sampled(loader), self.hparams)

    def _planned(self, survey: Survey) -> Plan:
        plan = survey.plan(self.dictionary, self.hparams, self.scale.dtype, self.dynamics)
        plan = self._with_trained_scales(plan, self._plan)
        return plan if self.hparams["horizon"] else replace(plan, horizon=self.dynamics.usual_horizon(plan))

    def _with_trained_scales(self, plan: Plan, trained: Plan | None) -> Plan:
        """Weights that see the inputs were trained in the units of their first plan, whatever the data are now."""
        if not self.dynamics.needs_plan or trained is None:
            return plan
        if trained.input_scale.shape != plan.input_scale.shape:
            raise ValueError("These dynamics were built for other inputs or delays. Make a new KoopmanModule.")
        return replace(plan, input_center=trained.input_center, input_scale=trained.input_scale)

    def _begin(self, survey: Survey) -> None:
        plan = self._planned(survey)
        self.dynamics.prepare(uncompiled(self.dictionary), survey.reference.y, plan)
        self.dynamics.to(self.scale.dtype).to(self.device)
        self._follow(plan)
        self._reference = survey.reference

    def _follow(self, plan: Plan) -> None:
        decode = getattr(self.dictionary, "decode", None) if self._decodes_delays or not plan.delays else None
        self.objective = self.dynamics.objective(self.dictionary, decode, plan, self.hparams)
        self._plan, self._solved = plan, None
        for name in _SCALES:
            setattr(self, name, getattr(plan, name).to(self.scale.dtype).to(self.device))

    def _stretches(self, batch: Any) -> Stretches:
        """``batch`` in the module's dtype and on its device, with its inputs normalised."""
        if self._plan is None:
            raise RuntimeError(
                "The module has not seen its training data, and needs their windows and scales. Fit it, or call "
                "module.prepare(data)."
            )
        stretches = Stretches.of(batch).like(self.scale)
        stretches.check_widths(len(self.scale), len(self.input_scale))
        return stretches._replace(u=(stretches.u - self.input_center) / self.input_scale)

    def _solution(self) -> Solution:
        """That of the training data for the present weights. It is solved again only when those have changed."""
        # A tensor first made during validation must still serve a later backward pass.
        with torch.inference_mode(False), torch.no_grad():
            weights = fingerprint(self.dictionary, self.dynamics)
            # Without samples to solve from, a change of dtype must not count as a change.
            tolerance = 1e-6 * weights[..., -1:] * (self._reference is None)
            if self._solved is None or not bool(((self._solved[0] - weights).abs() <= tolerance).all()):
                if self._reference is None:
                    raise RuntimeError(
                        "The module has no generator for its present weights. Call module.prepare(data) with the "
                        "training data, from which it is solved."
                    )
                y, w, _ = self._stretches({"y": self._reference.y, "u": self._reference.u})
                with evaluating(self.dictionary):
                    batch = self.objective.assemble(y, w)
                    solution = self.objective.solution(batch, self._solve(batch), self.scale)
                self._solved = weights, solution
            return self._solved[1].like(self.scale)

    def _step_terms(self, y: Tensor, w: Tensor, step: int, distributed: bool) -> dict[str, Tensor]:
        """The terms of a training ``step``, with the coefficients solved from its own batch."""
        objective, phase = self.objective, self.objective.phase(step, y.device)
        assemble, terms = type(objective).assemble, type(objective).terms
        if self._backend is not None:
            assemble = compiled(assemble, self._backend)
            # While rollouts grow, each step would need a graph of its own.
            terms = terms if phase.left else compiled(terms, self._backend)
        batch = assemble(objective, y, w, distributed)
        return terms(objective, batch, self._solve(batch), self.scale, phase, distributed)

    def _solve(self, batch: WeakBatch) -> Tensor:
        # This check is the one look at the device's values that a step takes.
        if not all_finite(batch.moments.products):
            Stretches(batch.y, batch.w, ()).finite()
            raise self._failure("The loss is")
        return self.objective.solve(batch.moments).to(batch.y.dtype).to(batch.y.device)

    def _check_finite(self) -> None:
        if not (self._finite and all(map(all_finite, self.parameters()))):
            raise self._failure("The loss is")

    def _failure(self, subject: str) -> FloatingPointError:
        return FloatingPointError(
            f"{subject} not finite by step {self.global_step}. Lower the learning rate, shorten the horizon, "
            "give the stability penalty a weight, or train with precision 64."
        )

    def _refitted(
        self, data: Any, batches: int | None, device: torch.device, choices: dict[str, Any], include_validation: bool
    ) -> tuple[KoopmanModel, Excerpt]:
        if isinstance(data, TrajectoryDataModule):
            if batches is not None:
                raise ValueError("batches is for a loader, but a TrajectoryDataModule is fitted whole. Leave it out.")
            survey = self._surveyed(data)
            if self.dynamics.needs_plan:
                if self._plan is None:
                    self._begin(survey)
                survey.reference.check_widths(len(self.scale), len(self.input_scale))
            choices = self._refit_choices(survey.windows(self.hparams), survey.inputs, data.delays, choices)
            excerpt = refit.of_trajectories(data, include_validation, choices, device)
            if data.delays and self._decodes_delays and hasattr(self.dictionary, "decode"):
                if self._reference is None:
                    self._begin(survey)
                excerpt = refit.with_better_way_back(excerpt, *self._solution().errors.tolist())
        else:
            looked_at = data
            if self._plan is None and isinstance(data, Iterator):
                reference, data = replayed(data)
                looked_at = [{"y": reference.y, "u": reference.u}]
            loaders = refit.loaders_of(data, include_validation)
            if self._plan is None and self.dynamics.needs_plan:
                self._begin(self._surveyed(looked_at))
            plan = self._plan or self._planned(self._surveyed(looked_at))
            excerpt = refit.of_loaders(loaders, loader_step(self.hparams), batches, device)
            first = excerpt.record.segments[0]
            Stretches(first.values, first.inputs, ()).check_widths(len(plan.scale), len(plan.input_scale))
            choices = self._refit_choices(plan.windows, len(plan.input_scale), 0, choices)
        make = partial(self.dynamics.model, plan=self._plan, settings=self.hparams)
        return within_width(make, uncompiled(self.dictionary), refit.Refit(excerpt, choices)), excerpt

    def _refit_choices(self, windows: Windows, inputs: int, delays: int, given: dict[str, Any]) -> dict[str, Any]:
        return refit.trained_choices(windows, inputs, delays, {**self.hparams, **given}) | given
