"""The LightningModule that learns a dictionary on weak-form losses."""

import math
import warnings
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..data.checks import FitWarning, all_finite, fraction, one_of, positive
from ..dictionaries.encoder import EncoderDictionary, channel_statistics
from ..fitting.fit import fit
from ..fitting.keywords import INTERPOLATION_REACH
from ..model.model import KoopmanModel
from ..weak.corner import corner_half_width
from ..weak.layer import WeakKoopmanLayer
from ..weak.windows import Windows, whole_samples
from .data import TrajectoryDataModule
from .objective import Objective, WeakBatch, collapse_measures
from .pictures import log_pictures

CHECKPOINT_FORMAT = 1
_FORMAT_KEY = "wedmd_checkpoint_format"
_DEFAULT_HALF_WIDTHS = (4, 10)
_PICTURES_PER_RUN = 4


class KoopmanModule(LightningModule):
    """Learn a dictionary in which the dynamics are linear. Train it on a :class:`TrajectoryDataModule`.

    The generator is not a parameter: each step solves it in closed form, from the batches of all devices, and
    differentiates through the solve. Validation solves it on training data and judges it on unseen data.

    Args:
        dictionary: Any module from ``(..., d)`` to ``(..., N)``, fixed or learned. Without a ``decode``
            method, states are read out by least squares. Checkpoints hold its weights but not its code, so
            pass it again to ``load_from_checkpoint``.
        support: The width of a test function in time units. By default 8 to 20 steps, by the corner rule.
        overlap: The paper's s.
        estimator: ``"least_squares"``, or ``"causal"`` for data with process noise.
        instrument, gap: Of the causal estimator, as for ``WeakKoopmanLayer``.
        ridge: As for ``solve_generator``, during training.
        horizon: How far the forecast term looks, in time units. By default 90 % of a stretch.
        residual, reconstruction, forecast, stability: The weights of the loss terms.
        learning_rate, weight_decay: Of AdamW. Gradients are clipped to norm 1 unless the trainer sets a value.
        schedule: ``"cosine"`` falls to zero at the trainer's last step; ``"constant"`` does not. Both warm up.
    """

    scale: Tensor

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
    ) -> None:
        super().__init__()
        if not isinstance(dictionary, nn.Module):
            raise TypeError(f"dictionary must be a torch.nn.Module, got {dictionary!r}.")
        weights = {"residual": residual, "reconstruction": reconstruction, "forecast": forecast}
        self._weights = {k: positive(k, v, zero=True) for k, v in {**weights, "stability": stability}.items()}
        if not any(self._weights[name] for name in weights):
            raise ValueError("At least one of the weights residual, reconstruction and forecast must be above 0.")
        durations = {"support": support, "instrument": instrument, "horizon": horizon}
        amounts = {"gap": gap, "ridge": ridge, "weight_decay": weight_decay}
        # The checks also turn NumPy scalars into plain values, which alone a checkpoint may hold.
        self.save_hyperparameters(
            {name: None if value is None else positive(name, value) for name, value in durations.items()}
            | {name: positive(name, value, zero=True) for name, value in amounts.items()}
            | self._weights
            | {
                "overlap": fraction("overlap", overlap),
                "estimator": str(one_of("estimator", estimator, ("least_squares", "causal"))),
                "learning_rate": positive("learning_rate", learning_rate),
                "schedule": str(one_of("schedule", schedule, ("cosine", "constant"))),
            }
        )
        self.dictionary = dictionary
        self.learns = any(parameter.requires_grad for parameter in dictionary.parameters())
        # Optimisers, DDP and checkpoint callbacks all need a parameter, even when nothing is learned.
        self._idle = None if self.learns else nn.Parameter(torch.zeros(()))
        self.register_buffer("scale", torch.ones(()), persistent=False)
        self._finite: Tensor | bool = True

    def prepare(self, data: TrajectoryDataModule, precision: str = "32-true") -> None:
        """Fit the windows and the normalisation to ``data``. A trainer calls this itself, with its precision."""
        if precision in ("16-true", "bf16-true"):
            raise ValueError(f"precision={precision!r} is too coarse. Use 'bf16-mixed', 32 or 64.")
        # Lightning converts to float64 only after loading a checkpoint, which would round its weights.
        self.to(torch.float64 if precision == "64-true" else torch.float32)
        windows = self._windows(data)
        # A model with delays reads its states out linearly, so training must too.
        decode = None if data.delays else getattr(self.dictionary, "decode", None)
        horizon = self._horizon(windows, data)
        self.objective = Objective(self.dictionary, decode, windows, horizon, self._weights, self.hparams["ridge"])
        self._data = data
        samples = data.reference_batch()
        mean, scale = channel_statistics(samples, data.per_channel)
        self.scale = scale.to(self.scale.dtype).to(self.device)
        if isinstance(self.dictionary, EncoderDictionary) and not self.dictionary.normalized:
            self.dictionary.normalize_to(samples, data.per_channel)
        if (offset := float((mean.abs() / scale).max())) * torch.finfo(self.scale.dtype).eps > 1e-2:
            raise ValueError(
                f"A channel's mean is {offset:.0e} times its spread, which {self.scale.dtype} cannot resolve. "
                "Subtract the mean, or train with precision 64."
            )

    def losses(self, y: Tensor) -> dict[str, Tensor]:
        """The terms of a training batch ``(B, T, d)``, pooled over all processes, and their sum ``"loss"``."""
        batch = self.objective.assemble(y)
        L = self._solve(batch, distributed=True)
        decode = self.objective.decoder(batch, distributed=True)
        return self.objective.terms(batch, L, decode, self.scale, self.global_step, distributed=True)

    def to_model(self, data: TrajectoryDataModule, *, include_validation: bool = False, **choices: Any) -> KoopmanModel:
        """Refit the generator on all training data, with the dictionary fixed, and return the model.

        Args:
            data: The data to fit.
            include_validation: Use the held-out data too, so that forecasts continue from the record's end.
            **choices: Keywords of ``fit``. By default the windows and the estimator are those of training,
                and the forecaster is ``"linear"``.
        """
        windows = self._windows(data)
        settings: dict[str, Any] = {"support": windows.support, "overlap": windows.overlap}
        settings |= {"estimator": self.hparams["estimator"], "forecaster": "linear"}
        if windows.instrument and choices.get("estimator", "causal") == "causal":
            # fit adds the span of the delays to the gap by itself.
            settings |= {
                "instrument": windows.instrument * data.dt,
                "gap": (windows.gap - data.delays) * data.dt,
            }
        return fit(**data.fit_arguments(include_validation), dictionary=self.dictionary, **settings | choices)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TrajectoryDataModule):
            raise TypeError("KoopmanModule needs its data as datamodule=TrajectoryDataModule(y, dt).")
        self.prepare(data, self.trainer.precision)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        terms = self.losses(batch)
        # Pooled terms are equal on all processes already: sync_dist costs one reduction an epoch.
        logged = {f"train/{name}": term for name, term in terms.items()}
        self.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        self._finite = terms["loss"].detach().isfinite() & self._finite
        if self.learns and self.objective.decode is not None:
            return terms["loss"]
        # DDP wants a gradient for every parameter, also for an idle one or an unused decoder.
        return terms["loss"] + 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        self._check_finite()
        objective = self.objective
        seen = objective.assemble(self._data.reference_batch().to(batch.dtype).to(batch.device))
        L, decode = self._solve(seen, distributed=False), objective.decoder(seen, distributed=False)
        unseen = objective.assemble(batch)
        if not all_finite(unseen.G):
            raise self._failure("The dictionary's values on the validation data are")
        terms = objective.terms(unseen, L, decode, self.scale, 0, distributed=False, reference=seen)
        if not all_finite(terms["loss"]):
            raise self._failure("The validation loss is")
        times, forecast, measured = objective.forecast_from_start(unseen, L, decode)
        misfit, spread = ((x / self.scale).norm() for x in (forecast - measured, measured - seen.y.mean((0, 1))))
        logged = {f"val/{name}": term for name, term in terms.items()}
        logged |= {f"latent/{name}": value for name, value in collapse_measures(seen.G).items()}
        self.log_dict(logged, batch_size=1, sync_dist=True)
        self.log("val/forecast_error", misfit / spread, prog_bar=True, batch_size=1, sync_dist=True)
        if self._draws_now():
            states = seen.means.flatten(0, 1)
            states = states[:: max(1, len(states) // 2000)]
            names = None if self._data.delays else self._data.names
            lifted = objective.lift(states)
            log_pictures(self.loggers, self.global_step, L, states, lifted, times, forecast[0], measured[0], names)

    def on_train_start(self) -> None:
        self._finite = True

    def on_train_epoch_end(self) -> None:
        self._check_finite()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            self.hparams["learning_rate"],
            betas=(0.9, 0.99),
            weight_decay=self.hparams["weight_decay"],
            foreach=True,
        )
        steps = self.trainer.estimated_stepping_batches if self.hparams["schedule"] == "cosine" else -1
        last = steps if steps > 0 else math.inf
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _rate_factor(step, last))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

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

    def _windows(self, data: TrajectoryDataModule) -> Windows:
        settings = self.hparams
        support = settings["support"]
        if support is None:
            least, most = _DEFAULT_HALF_WIDTHS
            corner = corner_half_width(data.training_record.longest.values[: 1 << 14, :64].double())
            support = 2 * max(least, min(most, corner, data.samples // 8)) * data.dt
        # Delays and interpolation both spread a sample's noise over its neighbours.
        gap = settings["gap"] + (data.delays + INTERPOLATION_REACH * data.record.interpolated) * data.dt
        layer = WeakKoopmanLayer(
            self.dictionary, support, settings["overlap"], instrument=settings["instrument"], gap=gap
        )
        windows = layer.windows(data.dt, instrumented=settings["estimator"] == "causal")
        if windows.count(data.samples) < 2:
            raise ValueError(
                f"Two windows of support={windows.support:g} need {windows.width + windows.stride} samples, "
                f"but a stretch has {data.samples}. Use a shorter support or a longer stretch."
            )
        return windows

    def _horizon(self, windows: Windows, data: TrajectoryDataModule) -> int:
        most, step = windows.count(data.samples) - 1, windows.stride * windows.dt
        if self.hparams["horizon"] is None:
            return max(1, round(0.9 * most))
        wanted = max(1, whole_samples(self.hparams["horizon"], step))
        if wanted > most:
            warnings.warn(
                f"horizon={self.hparams['horizon']:g} does not fit in a stretch, and was cut to {most * step:g}.",
                FitWarning,
                stacklevel=2,
            )
        return min(wanted, most)

    def _solve(self, batch: WeakBatch, distributed: bool) -> Tensor:
        try:
            return self.objective.solve(batch, distributed)
        except ValueError as error:
            # The solve's own check is the one look at the device's values that a step takes.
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


def _rate_factor(step: int, steps: float) -> float:
    warmup = min(30, 1 + steps / 10)
    return min((step + 1) / warmup, 0.5 + 0.5 * math.cos(math.pi * min(step / steps, 1)))
