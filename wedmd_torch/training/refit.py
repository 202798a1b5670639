"""Training data as ``fit`` takes them for the final fit: a piece at a time, and never copied whole."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import nn

from ..data.arguments import Excerpt
from ..data.checks import FitWarning, count, double_device
from ..data.record import Record, Segment
from ..data.sample_form import SampleForm
from ..fitting.fit import fit
from ..forecasters.fitted import RETAINED_VALUES
from ..model.model import KoopmanModel
from ..weak.windows import Windows, whole_samples
from .batches import Stretches, checked
from .data import MIN_STRETCH, TrajectoryDataModule

# A loader without a length may never end.
MOST_BATCHES = 1000


class Refit(NamedTuple):
    """The ``data`` of a final fit, and the keywords of ``fit``."""

    data: Excerpt
    choices: dict[str, Any]

    def fitted(self, dictionary: nn.Module) -> KoopmanModel:
        """That fit. Its warnings stay in its summary, until the verdict has said which of them stand."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            return fit(self.data, dictionary=dictionary, **self.choices)


def withdrawn(summary: dict[str, Any], cause: str) -> str | None:
    """Take the warning that has this ``cause`` out of ``summary``, if there is one, and return it."""
    text: str | None = summary.get("causes", {}).pop(cause, None)
    summary["warnings"] = [other for other in summary["warnings"] if other != text]
    return text


def trained_choices(windows: Windows, inputs: int, delays: int, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of ``fit`` that give these ``windows``, and the estimator and the input terms of ``settings``."""
    estimator = settings["estimator"]
    choices = {"support": windows.support, "overlap": windows.overlap, "estimator": estimator, "delays": delays}
    if windows.instrument and estimator == "causal":
        # fit adds the span of the delays to the gap by itself.
        choices |= {"instrument": windows.instrument * windows.dt, "gap": (windows.gap - delays) * windows.dt}
    choices |= {"form": "discrete"} if windows.is_discrete else {}
    return choices | ({"hold": windows.hold, "coupling": settings["coupling"]} if inputs else {})


def of_trajectories(
    data: TrajectoryDataModule, include_validation: bool, choices: dict[str, Any], device: torch.device
) -> Excerpt:
    """The training data or all of them, for a fit with these ``choices``. The end of each goes to ``device``."""
    # The gap of the choices allows for interpolation already.
    record = replace(data.record if include_validation else data.training_record, interpolated=False)
    durations = [choices.get(name) for name in ("support", "instrument", "gap")]
    window = whole_samples(sum(each for each in durations if isinstance(each, int | float)), data.dt)
    width = record.longest.values.shape[1] + record.longest.inputs.shape[1]
    kept = record.latest(RETAINED_VALUES // width, max(MIN_STRETCH, 2 * window) + 4 * (data.delays + 1))
    excerpt = _excerpt(kept, device, lambda: [record.segments], kept.samples < record.samples)
    excerpt = replace(excerpt, form=data.form)
    return replace(excerpt, batched=data.batched, names=data.names, input_names=data.input_names, epoch=data.epoch)


def with_better_way_back(excerpt: Excerpt, decoded: float, read_out: float) -> Excerpt:
    """Keep the decoder of a model with delays, unless its forecast error says that it has not learned enough."""
    if decoded <= read_out:
        return replace(excerpt, decodes_delays=True)
    note = (
        f"The channels are read out linearly: that forecasts the training data with the error {read_out:.3g}, and the "
        f"decoder with {decoded:.3g}. A longer training may improve the decoder."
    )
    return replace(excerpt, notes=[*excerpt.notes, note])


def loaders_of(data: Any, include_validation: bool) -> list[Iterable[Any]]:
    """The loaders that a data module has for the fit, or else ``data`` itself."""
    if not isinstance(data, LightningDataModule):
        if include_validation:
            raise ValueError("include_validation needs a data module. Leave it out, and give a loader of all the data.")
        return [data]
    held_out = data.val_dataloader() if include_validation else []
    return [data.train_dataloader(), *(held_out if isinstance(held_out, list | tuple) else [held_out])]


def of_loaders(loaders: list[Iterable[Any]], dt: float, batches: int | None, device: torch.device) -> Excerpt:
    """Every stretch as a trajectory of its own. The first ones go to ``device``."""
    notes: list[str] = []

    def read() -> Iterator[Stretches]:
        for loader in loaders:
            most = (
                count("batches", batches, 1) if batches is not None else None if _has_length(loader) else MOST_BATCHES
            )
            stream = checked(loader)
            yield from islice(stream, most)
            if batches is None and next(stream, None) is not None and not notes:
                notes.append(f"The loader has no length, and only its first {most} batches were fitted. Set batches=.")

    rest, head, values = read(), list[Segment](), 0
    for part in rest:
        form = SampleForm(part.shape if len(part.shape) > 1 else ())
        head += part._replace(y=part.y.detach().clone(), u=part.u.detach().clone()).segments(len(head))
        if (values := values + part.y.numel() + part.u.numel()) >= RETAINED_VALUES:
            break
    truncated = values >= RETAINED_VALUES
    # The first reading goes on where the head ends, which serves a stream that cannot be read twice.
    begun = [chain([head], (part.segments() for part in rest))]

    def groups() -> Iterable[list[Segment]]:
        return begun.pop() if begun else (part.segments() for part in read()) if truncated else [head]

    return replace(_excerpt(Record(head, dt, [0.0] * len(head)), device, groups, truncated), notes=notes, form=form)


def _excerpt(
    kept: Record, device: torch.device, groups: Callable[[], Iterable[list[Segment]]], truncated: bool
) -> Excerpt:
    def moved(values: torch.Tensor) -> torch.Tensor:
        return values.to(double_device(device)).double()

    return Excerpt(
        kept.map(moved, moved),
        batched=True,
        dtype=torch.float64,
        device=torch.device("cpu"),
        names=None,
        input_names=None,
        epoch=None,
        notes=[],
        groups=groups,
        truncated=truncated,
        decodes_delays=False,
    )


def _has_length(loader: Any) -> bool:
    try:
        return len(loader) >= 0
    except TypeError:  # A DataLoader has the method, whether or not its data set does.
        return False
