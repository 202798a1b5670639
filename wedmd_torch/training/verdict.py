"""Whether a training paid: its forecasts of held-out samples, beside a naive forecast and a plain ``fit``."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden

from ..data.arguments import Excerpt
from ..data.checks import FitWarning, announce
from ..data.record import Record, Segment
from ..dictionaries.encoder import channel_statistics
from ..fitting.fit import fit
from ..model.model import KoopmanModel
from .batches import sampled
from .data import TrajectoryDataModule, dense_parts
from .held_out import HeldOut
from .refit import withdrawn

# The plain fit takes at most so many values, the latest ones.
PLAIN_VALUES = 1 << 23
# One error is less than another if by the first share; or by the second, and a test tells them apart.
PLAIN_GAP, LEAST_GAP = 0.1, 0.02
# Relative errors below this are ties.
GOOD_ENOUGH = 2e-3
_TRAIN_BETTER = (
    "Train longer if the validation loss was still falling; else give delays if the channels are not a full state, "
    "more latents, dynamics='nonlinear', or more data."
)


@dataclass(frozen=True)
class Judge:
    """Judges models of the ``training`` data on ``held_out`` ones, which are those same data unless ``unseen``."""

    training: Record
    held_out: HeldOut | None
    unseen: bool = True

    @classmethod
    def of_trajectories(cls, data: TrajectoryDataModule, horizon: float | None = None) -> "Judge":
        """On the validation part of ``data``, as far ahead as ``horizon`` if it is given."""
        training = data.training_record
        scale = channel_statistics(training.scattered(1 << 12)[0].double(), data.per_channel, data.sample_shape)[1]
        earlier = training.segments[-1] if len(data.record.starts) == 1 else None
        return cls(training, HeldOut.of(data.validation_record, earlier, data.delays + 1, scale, horizon))

    @classmethod
    def of_loaders(cls, training: Record, shape: tuple[int, ...], loader: Any, horizon: float | None) -> "Judge":
        """On a sample of a validation ``loader``; if that is None, on the ``training`` stretches."""
        training = record = training.map(torch.Tensor.cpu, torch.Tensor.cpu)
        if loader is not None:
            stretches = sampled(loader)
            stretches.check_widths(training.longest.values.shape[1], training.longest.inputs.shape[1])
            record = Record(stretches.segments(), training.dt, [0.0] * len(stretches.y))
        scale = channel_statistics(training.scattered(1 << 12)[0], True, shape)[1]
        return cls(training, HeldOut.of(record, None, 1, scale, horizon), loader is not None)

    def plain_fit(self) -> KoopmanModel | str:
        """``fit`` of the training data with every choice open, but for delays that no origin has; or why it failed."""
        if self.held_out is None or not self.unseen:
            return "there are no held-out samples to compare on."
        record = self.training
        if record.samples * (width := record.longest.values.shape[1]) > PLAIN_VALUES:
            record = _first_trajectories(record, PLAIN_VALUES // width).latest(PLAIN_VALUES // width)
        y, u = dense_parts(record)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            try:
                return fit(y, record.dt, u=u if u[0].shape[1] else None, max_delays=self.held_out.history - 1)
            except ValueError as error:
                return str(error)

    def judged(
        self, model: KoopmanModel, rival: KoopmanModel | str | None, tried: KoopmanModel, widens: bool
    ) -> KoopmanModel:
        """``model`` with the verdict on ``tried``, which is the same but has not seen the held-out data.

        If it ``widens``, no interval of the model is narrower than the errors that were seen.
        """
        held_out, summary = self.held_out, model.summary
        if held_out is None:
            summary["warnings"].append("The held-out data are too short to forecast, so the model is not validated.")
            return model
        forecasts = held_out.forecasts(tried)
        squares, naives = (
            held_out.squares(forecasts),
            held_out.naive_squares(self.training.scattered(1 << 12)[0].mean(0)),
        )
        pairs = [(squares[:, :n], min((each[:, :n] for each in naives), key=np.sum)) for n in held_out.reaches]
        skills = np.array([1 - _error(ours) / max(_error(naive), 1e-300) for ours, naive in pairs])
        # An SDE forgets its state, so its skill is stated as far ahead as most of it lasts.
        stochastic = summary["choices"]["estimator"] == "causal"
        share = int(np.flatnonzero(skills >= min(skills.max(), 0.7 * skills.max()))[-1]) if stochastic else -1
        ours, naive = pairs[share]
        result = {
            "error": _error(ours),
            "naive_error": _error(naive),
            "skill": float(skills[share]),
            "horizon": ours.shape[1] * held_out.dt,
            "origins": len(ours),
        }
        where = f"{result['horizon']:.4g} ahead on {'held-out' if self.unseen else 'its own training'} samples"
        # The test of fit takes any motion that it cannot follow for process noise, which would make the error grow.
        is_flat = self._beats(ours, naive) and _error(squares) < (1 + 2 * PLAIN_GAP) * _error(pairs[0][0])
        if is_flat and withdrawn(summary, "process_noise"):
            summary["notes"].append(
                "The samples look driven by noise, but the forecasts' errors hardly grow with time."
            )
        if not self._beats(ours, naive):
            good = [pair[0].shape[1] * held_out.dt for pair in pairs if self._beats(*pair)]
            summary["warnings"].append(
                f"The trained model is no better than a naive forecast: {where} its error is {_error(ours):.3g} of "
                f"the signal, against {_error(naive):.3g} for a mean or the last value. "
                + (f"It does better up to {max(good):.4g} ahead. " if good else "")
                + _TRAIN_BETTER
            )
        if isinstance(rival, KoopmanModel):
            theirs = held_out.squares(held_out.forecasts(rival))[:, : ours.shape[1]]
            result["plain_fit_error"] = _error(theirs)
            summary["warnings"] += self._against_the_plain_fit(ours, theirs, where, summary["notes"])
        elif rival is not None and self.unseen:
            summary["notes"].append(f"A plain wk.fit could not be compared: {rival}")
        if not self.unseen:
            summary["notes"].append("The model is not validated. For that, give to_model a loader as validation=.")
            return model
        summary["validation"] = result
        if model._fitted.error_profile is not None or not widens:
            return model
        fitted = replace(model._fitted, error_profile=held_out.profile(model, forecasts))
        return KoopmanModel(fitted, model._about(), torch.device("cpu"))

    def _beats(self, squares: np.ndarray, others: np.ndarray, gap: float = PLAIN_GAP) -> bool:
        assert self.held_out is not None
        ratio = _error(squares) / max(_error(others), 1e-300)
        return ratio < 1 - gap or (ratio < 1 - LEAST_GAP and self.held_out.is_clearly_less(squares, others))

    def _against_the_plain_fit(self, ours: np.ndarray, theirs: np.ndarray, where: str, notes: list[str]) -> list[str]:
        assert self.held_out is not None
        errors = f"{where} its error is {_error(ours):.3g}, against {_error(theirs):.3g}"
        if _error(ours) > GOOD_ENOUGH and self._beats(theirs, ours):
            return [
                f"The trained model lost to a plain wk.fit of the same data: {errors}. Use wk.fit, or the command "
                f"wedmd fit, unless you need the learned observables. {_TRAIN_BETTER}"
            ]
        # The held-out samples have chosen the epoch too, which flatters the training. So it must pass the test.
        if _error(ours) <= GOOD_ENOUGH or self._beats(ours, theirs, gap=1.0):
            return []
        if self.held_out.is_one_record:
            return [
                "Too few samples are held out to show that the trained model is better than a plain wk.fit of the same "
                f"data: {errors}. It may be worse on new data. Compare the two on another record, with model.score."
            ]
        notes.append(f"A plain wk.fit of the same data does about as well as the trained model: {errors}.")
        return []


def judged_model(
    refitted: Callable[[bool], tuple[KoopmanModel, Excerpt]],
    data: Any,
    include_validation: bool,
    validation: Any,
    baseline: bool | KoopmanModel,
    horizon: float | None,
    widens: bool,
) -> KoopmanModel:
    """The model of ``refitted(include_validation)``, with its verdict. See ``to_model`` and ``Judge``."""
    if not isinstance(baseline, bool | KoopmanModel):
        raise TypeError(f"baseline must be True, False or a fitted model, got {baseline!r}.")
    if validation is not None and isinstance(data, TrajectoryDataModule):
        raise ValueError(
            "validation is for a loader, but a TrajectoryDataModule holds its own share out. Leave it out."
        )
    model, excerpt = refitted(include_validation)
    tried, excerpt = refitted(False) if include_validation else (model, excerpt)
    if isinstance(data, TrajectoryDataModule):
        judge = Judge.of_trajectories(data, horizon)
    else:
        judge = Judge.of_loaders(excerpt.record, excerpt.form.shape, _validation_loader(data, validation), horizon)
    model = judge.judged(model, judge.plain_fit() if baseline is True else baseline or None, tried, widens)
    for doubt in model.summary["warnings"]:
        announce(doubt)
    return model


def _validation_loader(data: Any, given: Any) -> Any:
    """The loader that was ``given``, or else the first validation loader of a data module, or else None."""
    if given is None and isinstance(data, LightningDataModule) and is_overridden("val_dataloader", data):
        found = data.val_dataloader()
        return next(iter(found), None) if isinstance(found, list | tuple) else found
    return given


def _error(squares: np.ndarray) -> float:
    return math.sqrt(squares.mean())


def _first_trajectories(record: Record, samples: int) -> Record:
    """Whole trajectories, until they have so many ``samples``."""
    kept: list[Segment] = []
    for group in record.trajectories():
        kept += group
        if (samples := samples - sum(map(len, group))) <= 0:
            break
    return replace(record, segments=kept, starts=record.starts[: kept[-1].trajectory + 1])
