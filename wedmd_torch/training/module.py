"""The LightningModule that learns a dictionary on weak-form losses."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..data.arguments import Excerpt
from ..data.checks import all_finite, fraction, one_of, positive
from ..estimation.pooling import pooled_sum
from ..model.model import KoopmanModel
from ..weak.windows import FORMS, HOLDS
from .batches import Stretches, unpacked
from .dynamics import built, described
from .finishing import check_steps, finished
from .objective import Phase, Solution
from .optimizers import METHODS, configured
from .pictures import log_pictures
from .planned import PlannedModule
from .rollouts import COUPLINGS
from .survey import check_length
from .verdict import judged_model

# Pictures take as long as a hundred steps. Between the first epoch and the last, they are drawn this seldom.
_PICTURES_PER_RUN, _STEPS_PER_PICTURE = 4, 1000
# Lightning takes a tenth of a small step to log its terms, so they are summed over this many.
_STEPS_PER_LOG = 25
# Rollouts may grow to the horizon over this share of a training, and over these many steps at most.
_RAMP_SHARE, _RAMP_STEPS = 1 / 3, 1000


class KoopmanModule(PlannedModule):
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
        # The solution of the training data, while other data are judged by it.
        self._held: Solution | None = None
        # The terms of the steps that are not yet logged, and the step of the latest pictures.
        self._unlogged: dict[str, list[Tensor]] = {}
        self._drawn = 0
        # For each loader under evaluation, the squared errors of the forecasts and of the mean.
        self._squares: dict[int, Tensor] = {}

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
        check_length(self.objective.windows, stretches.y.shape[1])
        if held is None:
            return self._step_terms(stretches.y, stretches.u, self.global_step, distributed=True)
        batch = self.objective.assemble(stretches.y, stretches.u)
        if not all_finite(batch.moments.products):
            stretches.finite()
            raise self._failure("The dictionary's values on the validation data are")
        first = Phase(torch.full((), 0, device=self.scale.device))
        return self.objective.terms(batch, held.L, self.scale, first, False, held)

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

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        terms = self.losses(unpacked(batch))
        self._log_step(terms, batch_idx)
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
        self._finite, self._unlogged = True, {}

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

    def _steps(self) -> float:
        steps = self.trainer.estimated_stepping_batches
        return steps if steps > 0 else math.inf

    def _log_step(self, terms: Mapping[str, Tensor], batch_idx: int) -> None:
        for name, term in terms.items():
            self._unlogged.setdefault(name, []).append(term.detach())
        if (
            batch_idx % _STEPS_PER_LOG == 0
            or self.trainer.is_last_batch
            or self.global_step + 1 == self.trainer.max_steps
        ):
            for name, values in self._unlogged.items():
                # Pooled terms are equal on all processes already: sync_dist costs one reduction an epoch.
                mean = torch.stack(values).mean()
                self.log(f"train/{name}", mean, on_step=False, on_epoch=True, batch_size=len(values), sync_dist=True)
            self._unlogged = {}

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
        self._drawn = self.global_step
        states = self.objective.means(stretches.like(self.scale).y).flatten(0, 1)
        states = states[:: max(1, len(states) // 2000)]
        values, vectors, lifted = self.objective.rates(self._solution().L, states)
        spectrum = values, vectors
        names = None if self._plan.delays else self._plan.names
        log_pictures(
            self.loggers, self.global_step, spectrum, states, lifted, times, forecast, measured, names, stretches.shape
        )

    def _draws_now(self) -> bool:
        if self.trainer.sanity_checking or not self.trainer.is_global_zero:
            return False
        epochs = self.trainer.max_epochs or -1
        every = -(-epochs // _PICTURES_PER_RUN) if epochs > 0 else 10
        is_due = (epochs - 1 - self.current_epoch) % every == 0 and self.global_step >= self._drawn + _STEPS_PER_PICTURE
        return is_due or self.current_epoch in (0, epochs - 1)
