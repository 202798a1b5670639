"""The LightningModule that learns a dictionary on weak-form losses."""

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor, nn

from ..data.arguments import Excerpt
from ..data.checks import all_finite, fraction, one_of, positive
from ..estimation.pooling import pooled_sum
from ..model.model import KoopmanModel
from ..weak.windows import FORMS, HOLDS, Windows
from . import refit
from .batches import Stretches, replayed, sampled, unpacked
from .data import TrajectoryDataModule
from .dynamics import built, described
from .finishing import check_steps, finished
from .modules import adapt, evaluating, fingerprint, from_recipe, peek, recipe, uncompiled
from .objective import Solution, WeakBatch
from .optimizers import METHODS, configured
from .pictures import log_pictures
from .reduction import within_width
from .rollouts import COUPLINGS
from .survey import Plan, Survey, check_length, check_step, loader_step
from .verdict import judged_model

CHECKPOINT_FORMAT = 1
_FORMAT_KEY = "wedmd_checkpoint_format"
# What lets a checkpoint work without its data. Those of the first release lack it.
_STATE_KEY = "wedmd_module"
_PICTURES_PER_RUN = 4
# Rollouts may grow to the horizon over this share of a training, and over these many steps at most.
_RAMP_SHARE, _RAMP_STEPS = 1 / 3, 1000
_SCALES = ("scale", "input_center", "input_scale")


class KoopmanModule(LightningModule):
    """Learn a dictionary in which the dynamics are linear, or of another simple kind.

    Train it on a :class:`TrajectoryDataModule` or, given ``dt``, on any loader or data module whose batches are
    stretches ``(B, T, ...)``, or ``{"y": ..., "u": ...}`` with control inputs ``(B, T, m)``.

    The generator is not a parameter: each step solves it in closed form, from the batches of all devices, and
    differentiates through the solve. Validation solves it on training data and judges it on unseen data.

    Args:
        dictionary: Any module from ``(..., d)`` to ``(..., N)``, fixed or learned. Without a ``decode``
            method, states are read out by least squares. Checkpoints hold no code, so pass a module of
            your own again to ``load_from_checkpoint``.
        support: The width of a test function in time units. By default 8 to 20 steps, by the corner rule.
        overlap: The paper's s.
        estimator: ``"least_squares"``, or ``"causal"`` for data with process noise.
        instrument, gap: Of the causal estimator, as for ``WeakKoopmanLayer``.
        ridge: As for ``solve_generator``, during training.
        horizon: How far the forecast term looks, in time units. By default 90 % of a stretch.
        residual, reconstruction, forecast, stability: The weights of the loss terms.
        learning_rate, weight_decay: Of the optimiser. Gradients are clipped to norm 1 unless the trainer sets a value.
        schedule: ``"cosine"`` falls to zero at the trainer's last step; ``"constant"`` does not. Both warm up.
        dt: The sampling step of a loader's batches.
        form: ``"continuous"``, or ``"discrete"``, which is exact for maps and held inputs.
        hold: How inputs go between samples, as for ``fit``. ``"auto"`` tells it from the data.
        coupling: Whether an input is ``"additive"``, or multiplies every observable (``"bilinear"``).
        dynamics: How the latent state moves: ``"linear"``, ``"amplitude"`` or ``"nonlinear"``; or a mapping of that
            ``"kind"`` and its options, such as ``{"kind": "amplitude", "pairs": 1}``.
        method: The optimiser: ``"adamw"``, or ``"soap"``, which fits small networks far more precisely.
    """

    scale: Tensor
    input_center: Tensor
    input_scale: Tensor

    def __init__(
        self,
        dictionary: nn.Module,
        support: float | None = None,
        *,
        overlap: float = 0.5,
        estimator: str = "least_squares",
        instrument: float | None = None,
        gap: float = 0.0,
        ridge: float = 0.0,
        horizon: float | None = None,
        residual: float = 1e-3,
        reconstruction: float = 1.0,
        forecast: float = 1.0,
        stability: float = 0.0,
        learning_rate: float = 1e-2,
        weight_decay: float = 0.0,
        schedule: str = "cosine",
        dt: float | None = None,
        form: str = "continuous",
        hold: str = "auto",
        coupling: str = "additive",
        dynamics: str | Mapping[str, Any] = "linear",
        method: str = "adamw",
    ) -> None:
        super().__init__()
        if not isinstance(dictionary, nn.Module):
            raise TypeError(f"dictionary must be a torch.nn.Module, got {dictionary!r}.")
        weights = {"residual": residual, "reconstruction": reconstruction, "forecast": forecast}
        weights = {name: positive(name, value, zero=True) for name, value in weights.items()}
        if not any(weights.values()):
            raise ValueError("At least one of the weights residual, reconstruction and forecast must be above 0.")
        durations = {"support": support, "instrument": instrument, "horizon": horizon, "dt": dt}
        amounts = {"gap": gap, "ridge": ridge, "weight_decay": weight_decay, "stability": stability}
        # The checks also turn NumPy scalars into plain values, which alone a checkpoint may hold.
        self.save_hyperparameters(
            {name: None if value is None else positive(name, value) for name, value in durations.items()}
            | {name: positive(name, value, zero=True) for name, value in amounts.items()}
            | weights
            | {
                "overlap": fraction("overlap", overlap),
                "estimator": str(one_of("estimator", estimator, ("least_squares", "causal"))),
                "learning_rate": positive("learning_rate", learning_rate),
                "schedule": str(one_of("schedule", schedule, ("cosine", "constant"))),
                "form": str(one_of("form", form, FORMS)),
                "hold": str(one_of("hold", hold, ("auto", *HOLDS))),
                "coupling": str(one_of("coupling", coupling, COUPLINGS)),
                "dynamics": described(dynamics),
                "method": str(one_of("method", method, METHODS)),
            }
        )
        self.dictionary, self.dynamics = dictionary, built(self.hparams["dynamics"])
        self.learns = self.dynamics.learns or any(parameter.requires_grad for parameter in dictionary.parameters())
        # Optimisers, DDP and checkpoint callbacks all need a parameter, even when nothing is learned.
        self._idle = None if self.learns else nn.Parameter(torch.zeros(()))
        for name in _SCALES:
            self.register_buffer(name, torch.ones(()), persistent=False)
        self._plan: Plan | None = None
        self._decodes_delays = True
        # A batch of the training data; what it gave for the weights of a fingerprint; and that, while it is judged.
        self._reference: Stretches | None = None
        self._solved: tuple[Tensor, Solution] | None = None
        self._held: Solution | None = None
        # For each loader under evaluation, the squared errors of the forecasts and of the mean.
        self._squares: dict[int, Tensor] = {}
        self._finite: Tensor | bool = True

    def prepare(self, data: Any, precision: str = "32-true") -> None:
        """Fit the windows and the normalisation to training ``data``: a data module, or a loader of batches.

        A trainer calls this itself, with its precision.
        """
        self._set_precision(precision)
        self._begin(self._surveyed(data))

    def forward(self, y: Any, u: Any = None) -> Tensor:
        """Forecast stretches ``(B, T, ...)`` from their first samples, under inputs ``u`` ``(B, T, m)``.

        ``y`` may also be a whole batch of any form. The result is shaped like the samples. The generator is that of
        the training data, and gradients take it as fixed.
        """
        stretches = self._stretches(y if u is None else {"y": y, "u": u})
        path = self.objective.free_run(stretches.y, stretches.u, self._solution())
        return path.reshape(*path.shape[:2], *stretches.shape)

    def losses(self, y: Any) -> dict[str, Tensor]:
        """The terms of a batch, ``(B, T, ...)`` or ``{"y": ..., "u": ...}``, and their sum ``"loss"``.

        In training they are pooled over all processes. Validation and testing call this too, and the generator is
        then that of the training data. So a term that a subclass adds here counts in all three.
        """
        stretches, held = self._stretches(y), self._held
        objective = self.objective
        check_length(objective.windows, stretches.y.shape[1])
        batch = objective.assemble(stretches.y, stretches.u)
        if held is None:
            L, decode = self._solve(batch, distributed=True), objective.decoder(batch, distributed=True)
            return objective.terms(batch, L, decode, self.scale, self.global_step, distributed=True)
        if not all_finite(batch.G):
            stretches.finite()
            raise self._failure("The dictionary's values on the validation data are")
        return objective.terms(batch, held.L, objective.decoder_of(held), self.scale, 0, False, held.gram)

    def to_model(
        self,
        data: Any,
        *,
        include_validation: bool = False,
        batches: int | None = None,
        device: torch.device | str | None = None,
        validation: Any = None,
        baseline: bool | KoopmanModel = True,
        steps: int = 0,
        **choices: Any,
    ) -> KoopmanModel:
        """Refit the generator on all training data, a piece at a time, and return the model, on the CPU.

        Its ``summary`` holds the error of its forecasts of held-out data, beside those of simpler forecasts.

        Args:
            data: A data module, or a loader of batches. Each stretch of a loader counts as a trajectory.
            include_validation: Use the held-out data too, so that forecasts continue from the record's end.
            batches: The most to read from a loader. By default all or, if it has no length, 1,000.
            device: Where to fit. By default where the trainer trained.
            validation: Beside a loader, one of held-out batches. A data module has its own.
            baseline: Whether to compare what was learned with a plain ``fit`` of the same data; or that fit itself.
            steps: With ``include_validation``, first train a copy for so many more steps on all the data.
            **choices: Keywords of ``fit``. By default the windows, the estimator and the input terms are those of
                training, and the forecaster is that of the dynamics.

        Warns:
            FitWarning: If the model is no better than a naive forecast, or lost to the plain fit.
        """
        device = torch.device(device or (self.device if self._trainer is None else self.trainer.strategy.root_device))
        last = (
            finished(self, data, steps, device)
            if check_steps(steps, data, include_validation) and self.learns
            else self
        )

        def refitted(whole: bool) -> tuple[KoopmanModel, Excerpt]:
            return (last if whole else self)._refitted(data, batches, device, choices, whole)

        # A run of the first release ends in the model that it would have had, intervals included.
        judging = validation, self.learns and baseline, choices.get("horizon"), self._decodes_delays
        return judged_model(refitted, data, include_validation, *judging)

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

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As in Lightning. ``dictionary=`` is needed only if it is or holds your own module."""
        taken = inspect.signature(cls.__init__).parameters
        passes_on = any(parameter.kind is parameter.VAR_POSITIONAL for parameter in taken.values())
        needed = taken["dictionary"].default is inspect.Parameter.empty if "dictionary" in taken else passes_on
        if needed and "dictionary" not in kwargs:
            kwargs["dictionary"] = from_recipe(peek(checkpoint_path).get(_STATE_KEY, {}).get("dictionary"))
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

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

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        terms = self.losses(unpacked(batch))
        # Pooled terms are equal on all processes already: sync_dist costs one reduction an epoch.
        logged = {f"train/{name}": term for name, term in terms.items()}
        self.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        self._finite = terms["loss"].detach().isfinite() & self._finite
        if self.learns and self.objective.decode is not None:
            return terms["loss"]
        # DDP wants a gradient for every parameter, also for an idle one or an unused decoder.
        return terms["loss"] + 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        forecast = self._judge("val", batch, dataloader_idx)
        if batch_idx == dataloader_idx == 0 and self._draws_now():
            self._draw(self._reference or Stretches.of(batch), *forecast)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._judge("test", batch, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        forecast: Tensor = self(batch)
        return forecast

    def on_validation_epoch_start(self) -> None:
        self._squares = {}

    def on_validation_epoch_end(self) -> None:
        self._log_forecast_error("val")

    def on_test_epoch_start(self) -> None:
        self._squares = {}

    def on_test_epoch_end(self) -> None:
        self._log_forecast_error("test")

    def on_train_start(self) -> None:
        self.objective.ramp = min(_RAMP_SHARE * self._steps(), _RAMP_STEPS)
        self._finite = True

    def on_train_epoch_end(self) -> None:
        self._check_finite()

    def on_train_end(self) -> None:
        self._solution()  # A copy of the module has no samples to solve it from.

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return configured(trained, self.hparams, self._steps() if self.hparams["schedule"] == "cosine" else math.inf)

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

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
        if self._reference is None and state.get("plan"):
            self._plan = Plan.from_plain(state["plan"])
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
        return plan if self.hparams["horizon"] else replace(plan, horizon=self.dynamics.usual_horizon(plan))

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

    def _steps(self) -> float:
        steps = self.trainer.estimated_stepping_batches
        return steps if steps > 0 else math.inf

    def _refit_choices(self, windows: Windows, inputs: int, delays: int, given: dict[str, Any]) -> dict[str, Any]:
        return refit.trained_choices(windows, inputs, delays, {**self.hparams, **given}) | given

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
                    solution = self.objective.solution(batch, self._solve(batch, distributed=False), self.scale)
                self._solved = weights, solution
            return self._solved[1].like(self.scale)

    def _judge(self, stage: str, batch: Any, loader: int) -> tuple[Tensor, Tensor, Tensor]:
        """Log the terms of unseen data. Return lead times, and a forecast of its first stretch with the targets."""
        self._check_finite()
        y, w, _ = self._stretches(batch)
        self._held = solution = self._solution()
        try:
            terms = self.losses(unpacked(batch))
        finally:
            self._held = None
        if not all_finite(terms["loss"]):
            raise self._failure("The validation loss is")
        decode = self.objective.decoder_of(solution)
        times, forecast, measured = self.objective.forecast_from_start(y, w, solution.L, decode)
        logged = {f"{stage}/{name}": term for name, term in terms.items()}
        logged |= {"latent/rank": solution.rank, "latent/condition": solution.condition}
        self.log_dict(logged, batch_size=len(y), sync_dist=True)
        squares = [(x / self.scale).square().sum() for x in (forecast - measured, measured - solution.mean)]
        self._squares[loader] = torch.stack(squares) + self._squares.get(loader, 0.0)
        return times, forecast[0], measured[0]

    def _log_forecast_error(self, stage: str) -> None:
        """A ratio of sums over all batches and processes, which does not depend on how the data were cut up."""
        for loader, squares in self._squares.items():
            misfit, spread = pooled_sum(squares)
            name = f"{stage}/forecast_error" + f"/dataloader_idx_{loader}" * (len(self._squares) > 1)
            self.log(name, (misfit / spread).sqrt(), prog_bar=True, sync_dist=True)

    def _draw(self, stretches: Stretches, times: Tensor, forecast: Tensor, measured: Tensor) -> None:
        assert self._plan is not None
        states = self.objective.means(stretches.like(self.scale).y).flatten(0, 1)
        states = states[:: max(1, len(states) // 2000)]
        values, vectors, lifted = self.objective.rates(self._solution().L, states)
        spectrum = values, vectors
        names = None if self._plan.delays else self._plan.names
        log_pictures(
            self.loggers, self.global_step, spectrum, states, lifted, times, forecast, measured, names, stretches.shape
        )

    def _solve(self, batch: WeakBatch, distributed: bool) -> Tensor:
        try:
            return self.objective.solve(batch, distributed)
        except ValueError as error:
            # The solve's own check is the one look at the device's values that a step takes.
            Stretches(batch.y, batch.w, ()).finite()
            raise self._failure("The loss is") from error

    def _check_finite(self) -> None:
        if not (self._finite and all(map(all_finite, self.parameters()))):
            raise self._failure("The loss is")

    def _failure(self, subject: str) -> FloatingPointError:
        return FloatingPointError(
            f"{subject} not finite by step {self.global_step}. Lower the learning rate, shorten the horizon, "
            "give the stability penalty a weight, or train with precision 64."
        )

    def _draws_now(self) -> bool:
        if self.trainer.sanity_checking or not self.trainer.is_global_zero:
            return False
        epochs = self.trainer.max_epochs or -1
        every = -(-epochs // _PICTURES_PER_RUN) if epochs > 0 else 10
        return self.current_epoch == 0 or (epochs - 1 - self.current_epoch) % every == 0
