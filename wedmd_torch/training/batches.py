"""Batches from any loader: their forms, and a sample of them that stands for all."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from ..data.checks import all_finite, as_tensor
from ..data.record import Segment

# A sample of a loader ends at whichever of these it reaches first.
SAMPLED_STRETCHES = 256
SAMPLED_VALUES = 1 << 24
_MOST_INDEXED_BATCHES = 1 << 16
_FORMS = 'A batch must be a tensor (B, T, ...), or a mapping {"y": ..., "u": ...} of such'


class Stretches(NamedTuple):
    """Samples ``y`` ``(B, T, d)`` and inputs ``u`` ``(B, T, m)``, where m may be 0; and a sample's own ``shape``."""

    y: Tensor
    u: Tensor
    shape: tuple[int, ...]

    @classmethod
    def of(cls, batch: Any) -> "Stretches":
        """Check the shapes of ``batch``, and flatten each sample. No value is read."""
        batch = unpacked(batch)
        if isinstance(batch, Mapping) and "y" not in batch:
            raise ValueError(f"{_FORMS}, but this one has the keys {list(batch)}.")
        y, u = (batch["y"], batch.get("u")) if isinstance(batch, Mapping) else (batch, None)
        if not hasattr(y, "shape"):
            raise TypeError(f"{_FORMS}, got {type(y).__name__}.")
        y = as_tensor("y", y)
        if y.ndim < 2 or y.numel() == 0:
            raise ValueError(f"{_FORMS}: B stretches of T samples. This one is shaped {tuple(y.shape)}.")
        shape, y = tuple(y.shape[2:]), y.reshape(*y.shape[:2], -1)
        if u is None:
            return cls(y, y[..., :0], shape)
        u = as_tensor("u", u)
        if u.shape[:2] != y.shape[:2]:
            raise ValueError(
                f"u must have one row for each sample: give it the shape ({len(y)}, {y.shape[1]}, m), "
                f"got {tuple(u.shape)}. Repeat a constant input along the stretch."
            )
        return cls(y, u[..., None].flatten(2), shape)

    def like(self, other: Tensor) -> "Stretches":
        """With the dtype and the device of ``other``."""
        return self._replace(y=self.y.to(other.dtype).to(other.device), u=self.u.to(other.dtype).to(other.device))

    def finite(self) -> "Stretches":
        """These stretches, unless one has a gap."""
        if not (all_finite(self.y) and all_finite(self.u)):
            raise ValueError("A batch holds NaN or inf. Cut the stretches around gaps, as TrajectoryDataModule does.")
        return self

    def check_widths(self, channels: int, inputs: int) -> None:
        """Raise unless there are so many ``channels`` and ``inputs``."""
        if (self.y.shape[-1], self.u.shape[-1]) != (channels, inputs):
            raise ValueError(
                f"This batch has {self.y.shape[-1]} channel(s) and {self.u.shape[-1]} input(s), but the training data "
                f"have {channels} and {inputs}. {_FORMS}."
            )

    def segments(self, first: int = 0) -> list[Segment]:
        """Each stretch as a trajectory, numbered from ``first``."""
        return [Segment(y, u, first + number) for number, (y, u) in enumerate(zip(self.y, self.u, strict=True))]


def unpacked(batch: Any) -> Any:
    """The first part of a tuple, such as a ``TensorDataset`` gives. Labels of whole stretches are passed over."""
    if not (isinstance(batch, list | tuple) and batch):
        return batch
    leading = tuple(getattr(batch[0], "shape", ()))[:2]
    if any(tuple(getattr(other, "shape", ()))[:2] == leading for other in batch[1:]):
        raise ValueError(f"{_FORMS}. A tuple does not say whether its other parts are inputs, targets or times.")
    return batch[0]


def checked(batches: Iterable[Any]) -> Iterator[Stretches]:
    """The ``batches``, which must be finite and of one width."""
    if hasattr(batches, "shape") or not (isinstance(batches, Iterable) or hasattr(batches, "__getitem__")):
        raise TypeError(
            f"The data must be a DataLoader, a LightningDataModule or an iterable of batches, got "
            f"{type(batches).__name__}. Wrap samples in TrajectoryDataModule(y, dt)."
        )
    widths = None
    for batch in batches:
        stretches = Stretches.of(batch).finite()
        widths = widths or (stretches.y.shape[-1], stretches.u.shape[-1])
        stretches.check_widths(*widths)
        yield stretches
    if widths is None:
        raise ValueError("The loader gave no batch. If it can be read only once, make a new one.")


def sampled(loader: Iterable[Any]) -> Stretches:
    """One batch on the CPU, cut to its shortest stretch: from all over an indexed ``loader``, or else its first ones.

    It is the same at every call, and leaves the global random state alone.
    """
    parts: list[Stretches] = []
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for part in checked(_shuffled(loader)):
            parts.append(part._replace(y=part.y.detach().to("cpu", copy=True), u=part.u.detach().to("cpu", copy=True)))
            if sum(len(p.y) for p in parts) >= SAMPLED_STRETCHES or sum(p.y.numel() for p in parts) >= SAMPLED_VALUES:
                break
    length = min(part.y.shape[1] for part in parts)
    y, u = torch.cat([part.y[:, :length] for part in parts]), torch.cat([part.u[:, :length] for part in parts])
    return Stretches(y, u, parts[0].shape)


def replayed(batches: Iterator[Any]) -> tuple[Stretches, Iterator[Any]]:
    """``sampled`` of an iterator, and one that still gives all of its batches."""
    read: list[Any] = []

    def noted() -> Iterator[Any]:
        for batch in batches:
            read.append(batch)
            yield batch

    return sampled(noted()), chain(read, batches)


def _shuffled(loader: Iterable[Any]) -> Iterable[Any]:
    """The batches of an indexed loader in a random order. Its sampler may leave items out, so it is asked."""
    if type(loader) is not DataLoader or isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None:
        return loader
    indices = list(islice(loader.batch_sampler, _MOST_INDEXED_BATCHES))
    return DataLoader(
        loader.dataset,
        batch_sampler=[indices[number] for number in torch.randperm(len(indices)).tolist()],
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
    )
