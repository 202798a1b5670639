"""What a training takes from its data before the first step: the windows, the horizon and the scales."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..data.checks import announce
from ..data.record import Record
from ..dictionaries.encoder import EncoderDictionary, channel_statistics
from ..estimation.noise import DIFFERENCE_ORDER
from ..fitting.diagnosis.inputs import likeliest_hold
from ..fitting.keywords import INTERPOLATION_REACH
from ..fitting.preparation import holds_a_constant
from ..model.storage.modules import working_copy
from ..weak.corner import corner_half_width
from ..weak.layer import WeakKoopmanLayer
from ..weak.windows import Windows, whole_samples
from .batches import Stretches
from .data import TrajectoryDataModule
from .modules import evaluating, uncompiled

_DEFAULT_HALF_WIDTHS = (4, 10)
_PROBED_STATES = 1 << 12

Settings = Mapping[str, Any]


class Traits(Protocol):
    """What a plan asks of ``LatentDynamics``."""

    has_constant: bool
    follows_samples: bool


@dataclass(frozen=True)
class Plan:
    """The outcome of a survey. It holds no samples, so checkpoints and copies of a module carry it.

    Attributes:
        horizon: How far the forecast term looks, in windows.
        samples: The length of a stretch.
        noise: The share of the samples' variance that is too rough to be signal.
        scale: ``(d,)``, the spread of each column of a batch.
        input_center, input_scale: ``(m,)``, which normalise the inputs of a batch.
    """

    windows: Windows
    horizon: int
    samples: int
    noise: float
    delays: int
    names: list[str] | None
    scale: Tensor
    input_center: Tensor
    input_scale: Tensor

    @property
    def inputs(self) -> int:
        """The number of control inputs, not counting their delays."""
        return len(self.input_scale) // (self.delays + 1)

    @property
    def looks_ahead(self) -> bool:
        """Whether a step depends on the input at its end too."""
        return self.windows.is_discrete and self.windows.hold != "zero"

    def plain(self) -> dict[str, Any]:
        """As tensors and plain values."""
        return asdict(self)

    @classmethod
    def from_plain(cls, fields: Settings) -> "Plan":
        """The inverse of ``plain``."""
        return cls(**{**fields, "windows": Windows(**fields["windows"])})


@dataclass(frozen=True)
class Survey:
    """Training data as a ``reference`` batch that stands for them, and as much of their ``record`` as is at hand."""

    reference: Stretches
    record: Record
    per_channel: bool
    delays: int = 0
    names: list[str] | None = None

    @classmethod
    def of_trajectories(cls, data: TrajectoryDataModule, settings: Settings) -> "Survey":
        """That of the training part of ``data``."""
        check_step(settings["dt"], data.dt)
        reference = Stretches.of(data.reference_batch())
        return cls(reference, data.training_record, data.per_channel, data.delays, data.names)

    @classmethod
    def of_sample(cls, reference: Stretches, settings: Settings) -> "Survey":
        """That of a loader."""
        record = Record(reference.segments(), loader_step(settings), [0.0] * len(reference.y))
        return cls(reference, record, True)

    @property
    def inputs(self) -> int:
        """The number of control inputs, not counting their delays."""
        return self.record.segments[0].inputs.shape[1]

    def windows(self, settings: Settings) -> Windows:
        """The test functions that ``settings`` fix, or else that suit the data."""
        record, samples = self.record, self.reference.y.shape[1]
        support, hold = settings["support"], settings["hold"]
        if not self.inputs and (hold != "auto" or settings["coupling"] != "additive"):
            raise ValueError(
                "hold and coupling are about control inputs, but the data have none. Give the inputs (u=, a batch "
                '{"y": ..., "u": ...} or data.inputs), or leave both out.'
            )
        if self.inputs and hold == "auto":
            hold = likeliest_hold(record)[0]
        if support is None:
            least, most = _DEFAULT_HALF_WIDTHS
            corner = corner_half_width(record.longest.values[: 1 << 14, :64].double())
            support = 2 * max(least, min(most, corner, samples // 8)) * record.dt
        # Delays and interpolation both spread a sample's noise over its neighbours.
        gap = settings["gap"] + (self.delays + INTERPOLATION_REACH * record.interpolated) * record.dt
        chosen = {"instrument": settings["instrument"], "gap": gap, "form": settings["form"], "hold": hold}
        layer = WeakKoopmanLayer(nn.Identity(), support, settings["overlap"], **chosen)
        windows = layer.windows(record.dt, instrumented=settings["estimator"] == "causal")
        check_length(windows, samples)
        return windows

    def plan(self, dictionary: nn.Module, settings: Settings, dtype: torch.dtype, traits: Traits) -> Plan:
        """Settle the training, and normalise every ``EncoderDictionary`` in ``dictionary`` that is not yet."""
        windows, (y, u, shape) = self.windows(settings), self.reference
        mean, scale = channel_statistics(y, self.per_channel, shape)
        center, spread = channel_statistics(u, True) if self.inputs else (mean[:0], scale[:0])
        for name, offsets in {"A channel": mean / scale, "An input": center / spread}.items():
            if (offset := max(offsets.abs().tolist(), default=0.0)) * torch.finfo(dtype).eps > 1e-2:
                raise ValueError(
                    f"{name}'s mean is {offset:.0e} times its spread, which {dtype} cannot resolve. "
                    "Subtract the mean, or train with precision 64."
                )
        dictionary = uncompiled(dictionary)
        self._normalize(dictionary)
        if self.inputs and settings["coupling"] == "additive" and not traits.has_constant:
            # As in fit: without a constant among the observables, the mean of an input has nowhere to go.
            center = center * holds_a_constant(working_copy(dictionary, y.device), probed(y))
        horizon = _horizon(windows, y.shape[1], settings["horizon"], traits.follows_samples)
        return Plan(windows, horizon, y.shape[1], _noise(y, scale), self.delays, self.names, scale, center, spread)

    @torch.no_grad()
    def _normalize(self, dictionary: nn.Module) -> None:
        waiting = [part for part in dictionary.modules() if isinstance(part, EncoderDictionary) and not part.normalized]
        if not waiting:
            return
        if waiting == [dictionary]:
            waiting[0].normalize_to(self.reference.y, self.per_channel, self.reference.shape)
            return
        # Inside another module, each is normalised to whatever reaches it.
        hooks = [
            part.register_forward_pre_hook(
                lambda part, given: part.normalize_to(given[0], self.per_channel, self.reference.shape)
            )
            for part in waiting
        ]
        try:
            with evaluating(dictionary):
                dictionary(self.reference.like(waiting[0].mean).y)
        finally:
            for hook in hooks:
                hook.remove()


def probed(y: Tensor) -> Tensor:
    """An even selection ``(rows, d)`` of the samples of stretches ``(B, T, d)``."""
    return y.flatten(0, 1)[:: max(1, y.shape[:2].numel() // _PROBED_STATES)]


def loader_step(settings: Settings) -> float:
    """The sampling step of a loader's batches, which only the module can be told."""
    if settings["dt"] is None:
        raise TypeError(
            "Batches do not tell their sampling step. Give it as KoopmanModule(dictionary, dt=...), or pass the data "
            "as datamodule=TrajectoryDataModule(y, dt)."
        )
    return float(settings["dt"])


def check_step(expected: float | None, found: float) -> None:
    """Raise if the module has a sampling step, and the data have another."""
    if expected is not None and abs(found / expected - 1) > 1e-6:
        raise ValueError(f"The module is for dt={expected:g}, but the data are sampled at {found:g}. Use one step.")


def check_length(windows: Windows, samples: int) -> None:
    """Raise unless a stretch of so many ``samples`` holds two windows."""
    if windows.count(samples) < 2:
        raise ValueError(
            f"Two windows of support={windows.support:g} need {windows.width + windows.stride} samples, "
            f"but a stretch has {samples}. Use a shorter support or a longer stretch."
        )


def _noise(y: Tensor, scale: Tensor) -> float:
    order = max(1, min(DIFFERENCE_ORDER, y.shape[1] // 4))
    some = y[:: max(1, y.numel() >> 20)].double() / scale
    return float(some.diff(order, dim=1).square().mean()) / math.comb(2 * order, order)


def _horizon(windows: Windows, samples: int, duration: float | None, by_samples: bool) -> int:
    most, step = (
        (samples - 1) // windows.stride if by_samples else windows.count(samples) - 1,
        windows.stride * windows.dt,
    )
    if duration is None:
        return max(1, round(0.9 * most))
    wanted = max(1, whole_samples(duration, step))
    if wanted > most:
        announce(f"horizon={duration:g} does not fit in a stretch, and was cut to {most * step:g}.")
    return min(wanted, most)
