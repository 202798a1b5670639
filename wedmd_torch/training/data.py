"""Trajectories as batches of equal stretches, split so that nothing is shared with validation."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, SequentialSampler

from ..data.arguments import parse
from ..data.checks import announce, count, fraction, positive
from ..data.dates import as_dates
from ..data.embedding import Embedding
from ..data.record import Record, Segment, dense
from ..weak.windows import whole_samples

SIGTERM_STATUS = 143
MIN_STRETCH = 16
DEFAULT_STRETCH = 512
# Validation, and the generator that it judges, use at most this many batches' worth of stretches.
EVALUATION_BATCHES = 8
# Of wide samples they use fewer, down to one batch.
EVALUATION_VALUES = 1 << 25
_SAMPLES = ("record", "training_record", "validation_record", "_training", "_validation")

Place = tuple[int, int]
Batch = Tensor | dict[str, Tensor]


class TrajectoryDataModule(LightningDataModule):
    """Serve trajectories as batches ``(batch_size, samples, channels)`` of random unbroken stretches.

    Images and fields keep their shape: ``(batch_size, samples, *sample_shape)``, with one more axis before that shape
    for any delays. With inputs, a batch is ``{"y": ..., "u": ...}``.

    The last trajectories are held out for validation; of a single one, its last part. No stretch crosses
    that border or a gap. A batch depends only on ``seed`` and its place in the run, so a resumed run sees the
    batches of an unbroken one, on any number of devices.

    Args:
        y, dt, t, u, names, input_names, sample_shape: The samples and any control inputs, as ``fit`` takes them.
        validation: The share that is held out.
        stretch: The duration of a stretch, in time units. By default 512 samples, or what the data allow.
            As ``"128 steps"`` it is an upper limit, and validation takes shorter stretches if it must, and up to
            a third of a single trajectory.
        batch_size: Stretches in a step, over all devices together.
        steps_per_epoch: Steps between validations.
        delays: Earlier samples stacked onto each sample, oldest first, for channels that are not a full state.
            The inputs are stacked alike.
        per_channel: Measure each channel against its own spread. Turn it off for like sensors. The points of an
            image or a field always share theirs, within each colour or quantity.
        seed: Fixes the batches.

    Attributes:
        dt: The sampling step.
        state_dim: The width of the batches, and so of the dictionary's input: ``(delays + 1) * d``.
        sample_shape: That of one sample; ``(d,)`` for a vector.
        samples: The length of a stretch.
        batched, epoch: Whether the samples came as several trajectories; the date of time 0, if they had dates.
    """

    def __init__(
        self,
        y: Any,
        dt: float | None = None,
        *,
        t: Any = None,
        names: list[str] | None = None,
        validation: float = 0.2,
        stretch: float | str | None = None,
        batch_size: int = 32,
        steps_per_epoch: int = 100,
        delays: int = 0,
        per_channel: bool = True,
        seed: int = 0,
        u: Any = None,
        input_names: list[str] | None = None,
        sample_shape: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self.batch_size = count("batch_size", batch_size, 1)
        self.steps_per_epoch = count("steps_per_epoch", steps_per_epoch, 1)
        self.delays, self.seed = count("delays", delays), count("seed", seed)
        self.per_channel = bool(per_channel)
        parsed = parse(y, dt, t, u, form=None, sample_shape=sample_shape)
        if parsed.form.is_complex:
            raise TypeError("y is complex. To train, pass its real and imaginary parts as separate channels.")
        for doubt in parsed.doubts:
            announce(doubt)
        self.batched, self.epoch, self.form = parsed.batched, parsed.epoch, parsed.form
        self.record = parsed.record.map(Tensor.cpu, Tensor.cpu)
        self.dt, self.names, self.notes = self.record.dt, names or parsed.names, parsed.notes
        channels = self.record.longest.values.shape[1]
        if self.names is not None and len(self.names) != channels:
            raise ValueError(f"There are {len(self.names)} names for {channels} channels.")
        self.input_names, inputs = input_names or parsed.input_names, self.record.longest.inputs.shape[1]
        if self.input_names is not None and len(self.input_names) != inputs:
            raise ValueError(f"There are {len(self.input_names)} input_names for {inputs} inputs.")
        self.state_dim, self.sample_shape = (self.delays + 1) * channels, self.form.shape or (channels,)
        least = MIN_STRETCH + self.delays if isinstance(stretch, str) else 1
        self.training_record, self.validation_record = _split(self.record, fraction("validation", validation), least)
        if inputs and not _varies([segment.inputs for segment in self.training_record.segments]):
            raise ValueError(
                "The control input never varies in the training data, so its effect cannot be told from the drift. "
                "Leave u out, or give runs with other values of it."
            )
        self.samples, validated = self._stretch_samples(stretch)
        self._training = _Stretches(self.training_record, self.samples, self.delays, self.form.shape)
        self._validation = _Stretches(self.validation_record, validated, self.delays, self.form.shape)
        used = sum(map(len, self._training.pieces)) / self.training_record.samples
        if used < 0.8:
            announce(
                f"{1 - used:.0%} of the training samples lie in pieces shorter than stretch="
                f"{(self.samples - 1) * self.dt:g}. Only the final fit uses them; a shorter stretch would too."
            )

    def __getstate__(self) -> dict[str, Any]:
        # A spawned process is handed each tensor as an open file, and many trajectories would exceed the limit.
        state, packed = dict(vars(self)), io.BytesIO()
        torch.save({name: state.pop(name) for name in _SAMPLES}, packed)
        return state | {"_packed": packed.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if packed := vars(self).pop("_packed", None):
            vars(self).update(torch.load(io.BytesIO(packed), weights_only=False))  # These came out of a pickle.

    def check_shares(self, devices: int) -> None:
        """Raise unless each of so many devices gets a part of every batch."""
        if self.batch_size < devices:
            raise ValueError(f"batch_size={self.batch_size} is shared by {devices} devices. Use at least {devices}.")

    def train_dataloader(self) -> DataLoader:
        """This process's share of each training batch."""
        rank, world = (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        self.check_shares(world)
        size = max(world, min(self.batch_size, len(self._training.tiles)))
        places = _RandomPlaces(self._training, size, self.steps_per_epoch, self.seed, rank, world)
        overfits = getattr(self.trainer, "overfit_batches", 0) > 0
        return self._training.loader(_FixedPlaces(list(places)) if overfits else places)

    def val_dataloader(self) -> DataLoader:
        """One batch that covers the validation data. Every process gets all of it."""
        return self._validation.loader(_FixedPlaces([self._validation.cover(self._evaluation_size)]))

    def test_dataloader(self) -> DataLoader:
        """All of the held-out data, in order. Every process gets all of it."""
        tiles, size = self._validation.tiles, self._evaluation_size
        return self._validation.loader(_FixedPlaces([tiles[at : at + size] for at in range(0, len(tiles), size)]))

    def predict_dataloader(self) -> DataLoader:
        """The batches of ``test_dataloader``."""
        return self.test_dataloader()

    def batches_of_all(self, steps: int) -> DataLoader:
        """So many random batches of the training and the held-out data together."""
        stretches = _Stretches(self.record, self.samples, self.delays, self.form.shape)
        return stretches.loader(
            _RandomPlaces(stretches, min(self.batch_size, len(stretches.tiles)), steps, self.seed, 0, 1)
        )

    def reference_batch(self) -> Batch:
        """One batch that covers the training data, or an even selection of it if there is much."""
        return self._training[self._training.cover(self._evaluation_size)]

    def fit_arguments(self, include_validation: bool = False) -> dict[str, Any]:
        """The training data, or all the data, as keywords for ``fit``. They are a float64 copy."""
        record = self.record if include_validation else self.training_record
        (values, inputs), times = dense_parts(record), []
        for start, segments in zip(record.starts, record.trajectories(), strict=True):
            clock = start + self.dt * np.arange(segments[0].offset, segments[-1].end)
            times.append(clock if self.epoch is None else as_dates(clock, self.epoch))
        values = list(map(self.form.shaped, values))
        y, u, t = (parts if self.batched else parts[0] for parts in (values, inputs, times))
        forced = {"u": u, "input_names": self.input_names} if inputs[0].shape[1] else {}
        shape = {"sample_shape": self.form.shape} if self.form.shape else {}
        return {"y": y, "t": t, "names": self.names, "delays": self.delays, **forced, **shape}

    @property
    def is_short(self) -> bool:
        """Whether one batch covers all training data. A network soon learns so few by heart."""
        return len(self._training.tiles) <= self.batch_size

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Cast to the module's dtype first: not every device has float64."""
        if isinstance(batch, dict):
            return {key: self.on_before_batch_transfer(part, dataloader_idx) for key, part in batch.items()}
        if self.trainer is None or not isinstance(batch, Tensor):
            return batch
        return batch.to(self.trainer.lightning_module.dtype)

    def on_exception(self, exception: BaseException) -> None:
        """Make a run that SIGTERM stopped end with a failing status. Lightning's own is 0."""
        if isinstance(exception, SIGTERMException):
            exception.code = SIGTERM_STATUS

    @property
    def _evaluation_size(self) -> int:
        fitting = EVALUATION_VALUES // (self.samples * self.state_dim)
        return max(self.batch_size, min(EVALUATION_BATCHES * self.batch_size, fitting))

    def _stretch_samples(self, stretch: float | str | None) -> tuple[int, int]:
        """The lengths of the stretches of training and of validation."""
        most = None
        if isinstance(stretch, str):
            most, stretch = max(MIN_STRETCH, steps_in("stretch", stretch) + 1), None
        parts = {"training": self.training_record, "validation": self.validation_record}
        wanted = MIN_STRETCH if stretch is None else whole_samples(positive("stretch", stretch), self.dt) + 1
        if wanted < MIN_STRETCH:
            raise ValueError(
                f"stretch={stretch:g} has fewer than {MIN_STRETCH} samples. "
                f"Use stretch >= {(MIN_STRETCH - 1) * self.dt:g}; it is a duration in time units."
            )
        for name, record in parts.items():
            longest = max(map(len, record.segments), default=0) - self.delays
            if longest < wanted:
                way = f"Use stretch <= {(longest - 1) * self.dt:g}" if longest >= MIN_STRETCH else "Give more data"
                raise ValueError(
                    f"A stretch needs {wanted} samples, but the longest unbroken piece of the {name} data "
                    f"offers {max(longest, 0)}. {way}, or change the validation share"
                    + (" or the delays." if self.delays else ".")
                )
        if stretch is not None:
            return wanted, wanted
        training, validation = (
            max(MIN_STRETCH, min(most or DEFAULT_STRETCH, _usual_length(record) - self.delays))
            for record in parts.values()
        )
        return training if most else min(training, validation), min(training, validation)


def steps_in(name: str, duration: str) -> int:
    """The number in a ``duration`` such as ``"64 steps"``."""
    if not (found := re.fullmatch(r"([1-9]\d*) ?steps?", duration)):
        raise ValueError(f"{name} must be a number in time units, or a count such as '64 steps'; got {duration!r}.")
    return int(found[1])


def dense_parts(record: Record) -> tuple[list[Tensor], list[Tensor]]:
    """The samples and the inputs of each trajectory, in float64, with NaN in its gaps."""
    values, inputs = [], []
    for segments in record.trajectories():
        first, end = segments[0].offset, segments[-1].end
        values.append(dense(segments, first, end))
        inputs.append(dense([replace(part, values=part.inputs) for part in segments], first, end))
    return values, inputs


def _split(record: Record, share: float, least: int) -> tuple[Record, Record]:
    """Of a single trajectory, at ``least`` so many samples are held out, if they are no more than a third."""
    trajectories = len(record.starts)
    if trajectories > 1:
        kept = trajectories - min(trajectories - 1, max(1, round(share * trajectories)))
        earlier = [segment for segment in record.segments if segment.trajectory < kept]
        later = [replace(s, trajectory=s.trajectory - kept) for s in record.segments if s.trajectory >= kept]
        return (
            replace(record, segments=earlier, starts=record.starts[:kept]),
            replace(record, segments=later, starts=record.starts[kept:]),
        )
    held_out = record.latest(max(least if 3 * least <= record.samples else 1, round(share * record.samples)))
    return record.until([held_out.segments[0].offset]), held_out


def _varies(parts: list[Tensor]) -> bool:
    extremes = torch.stack([end for part in parts for end in part.aminmax(dim=0)])
    return bool((extremes != extremes[0]).any())


def _usual_length(record: Record) -> int:
    """The greatest length such that pieces at least that long hold 80 % of the samples."""
    lengths = np.sort([len(segment) for segment in record.segments])[::-1]
    return int(lengths[np.searchsorted(lengths.cumsum(), 0.8 * lengths.sum())])


class _Stretches(Dataset):
    """Batches of stretches, indexed by a list of places: a piece's number and a first sample in it."""

    def __init__(self, record: Record, samples: int, delays: int, shape: tuple[int, ...]) -> None:
        self.shape = (delays + 1, *shape) if shape and delays else shape or (-1,)
        self.length, self.embedding = samples + delays, Embedding(delays + 1)
        self.pieces: list[Segment] = [piece for piece in record.segments if len(piece) >= self.length]
        self.tiles: list[Place] = [
            (number, int(first))
            for number, piece in enumerate(self.pieces)
            for first in np.linspace(0, len(piece) - self.length, -(-len(piece) // self.length))
        ]

    def __getitem__(self, places: list[Place]) -> Batch:
        def gathered(part: str) -> Tensor:
            stretches = [getattr(self.pieces[piece], part)[first : first + self.length] for piece, first in places]
            return self.embedding(torch.stack(stretches)).contiguous()

        y = gathered("values").unflatten(-1, self.shape)
        return {"y": y, "u": gathered("inputs")} if self.pieces[0].inputs.shape[1] else y

    def cover(self, most: int) -> list[Place]:
        return self.tiles[:: -(-len(self.tiles) // most)]

    def loader(self, places: DistributedSampler) -> DataLoader:
        # With a generator of its own, the loader leaves the global random state alone.
        return DataLoader(self, batch_size=None, sampler=places, generator=torch.Generator())


# Both samplers derive from DistributedSampler only so that Lightning does not shard them a second time.
class _RandomPlaces(DistributedSampler):
    def __init__(self, stretches: _Stretches, size: int, steps: int, seed: int, rank: int, world: int) -> None:
        self.stretches, self.size, self.steps = stretches, size, steps
        self.seed, self.rank, self.num_replicas, self.epoch = seed, rank, world, 0

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[list[Place]]:
        tiles, pieces, length = self.stretches.tiles, self.stretches.pieces, self.stretches.length
        random = np.random.default_rng([self.seed, self.epoch])
        for _ in range(self.steps):
            chosen = random.choice(len(tiles), self.size, replace=self.size > len(tiles))
            shifts = random.integers(-(length // 2), length // 2, self.size, endpoint=True)
            places = []
            for index, shift in zip(chosen.tolist(), shifts.tolist(), strict=True):
                piece, first = tiles[index]
                # Clamping sends many stretches to the ends, which uniform starts would hardly ever cover.
                places.append((piece, min(max(first + shift, 0), len(pieces[piece]) - length)))
            yield places[self.rank :: self.num_replicas]


# Under overfit_batches, Lightning replaces any sampler but a SequentialSampler.
class _FixedPlaces(DistributedSampler, SequentialSampler):
    def __init__(self, batches: list[list[Place]]) -> None:
        self.batches, self.shuffle = batches, False

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)
