"""One sample as the user has it, which may be a complex image with holes, and as the real vector that a fit takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .checks import all_finite, count

TIME_NAMES = ("time", "t")


@dataclass(frozen=True)
class SampleForm:
    """The default is a real vector.

    Attributes:
        shape: of one sample, if it is not a vector. Its entries are the channels, in row-major order.
        is_complex: each entry is then two channels, its real and its imaginary part.
        empty: booleans ``(d,)`` on the CPU: the channels that were never measured. A fit takes them as zero.
        axes: the names of the axes of one sample, if they had any.
    """

    shape: tuple[int, ...] = ()
    is_complex: bool = False
    empty: Tensor | None = None
    axes: tuple[str, ...] = ()

    @classmethod
    def of(cls, arrays: list[Tensor], listed: bool, sample_shape: Any) -> "SampleForm":
        """The form of the samples in ``arrays``: one for each trajectory if they are ``listed``, else one in all."""
        leading = 1 if listed else 2
        shape = tuple(arrays[0].shape[leading:]) if sample_shape is None else _checked_shape(sample_shape)
        if sample_shape is not None and len(shape) == 1 and arrays[0].ndim > 1:
            cls(shape).flat("y", arrays[0].real)
        form = cls(shape if len(shape) > 1 else (), any(array.is_complex() for array in arrays))
        flat = [form.flat("y", array) for array in arrays]
        if any(part.ndim < 2 or part.shape[-1] != flat[0].shape[-1] or all_finite(part) for part in flat):
            return form
        empty = torch.stack([part.isnan().flatten(0, -2).all(0).cpu() for part in flat]).all(0)
        return cls(form.shape, form.is_complex, empty if bool(empty.any()) and not bool(empty.all()) else None)

    @property
    def is_plain(self) -> bool:
        """Whether samples are real vectors with all their channels."""
        return not self.shape and not self.is_complex and self.empty is None

    def flat(self, name: str, samples: Tensor) -> Tensor:
        """``(..., *shape)`` to real ``(..., d)``."""
        if self.shape:
            if samples.shape[-len(self.shape) :] != self.shape:
                raise ValueError(f"{name} must end in the sample shape {self.shape}, but is {tuple(samples.shape)}.")
            samples = samples.flatten(-len(self.shape))
        if self.is_complex:
            parts = torch.stack([samples.real, samples.imag if samples.is_complex() else 0 * samples], -1)
            samples = parts.masked_fill(samples.isnan()[..., None], torch.nan)
            samples = samples.flatten(-2) if samples.ndim > 2 else samples
        elif samples.is_complex():
            raise TypeError(f"{name} is complex. Pass its real and imaginary parts as separate channels.")
        if self.empty is None or samples.shape[-1:] != self.empty.shape:
            return samples
        return samples.masked_fill(self.empty.to(samples.device), 0.0)

    def shaped(self, values: Tensor) -> Tensor:
        """The inverse of ``flat``. Coefficients ``(..., d)`` of the channels may be complex themselves."""
        if self.empty is not None:
            values = values.masked_fill(self.empty.to(values.device), torch.nan)
        if self.is_complex:
            real, imaginary = values[..., 0::2], values[..., 1::2]
            values = real + 1j * imaginary if values.is_complex() else torch.complex(real, imaginary)
        return values.unflatten(-1, self.shape) if self.shape else values

    def channel_names(self, names: Sequence[str]) -> list[str]:
        """The names of the real channels, from those of the entries."""
        return [f"{name}.{part}" for name in names for part in ("real", "imag")] if self.is_complex else list(names)

    def fits(self, channels: int) -> bool:
        """Whether this is a form of that many real ``channels``."""
        entries, odd = divmod(channels, 1 + self.is_complex)
        return not odd and (not self.shape or math.prod(self.shape) == entries)


def _checked_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or isinstance(shape, str) or not shape:
        raise TypeError(f"sample_shape must be a tuple of sizes, such as (30, 40); got {shape!r}.")
    return tuple(count("Each size of sample_shape", size, 1) for size in shape)


def time_first(array: Any, order: tuple[str, ...] = ()) -> tuple[Any, Any, dict[str, int]]:
    """An xarray with an axis named time as its values with that axis first, its times if any, and its other sizes.

    One axis before time, with others after it, counts trajectories. The axes of a sample are put in ``order`` if
    they have those names. Anything else is returned as it is.
    """
    axes = [str(axis).lower() for axis in getattr(array, "dims", ())] if hasattr(array, "coords") else []
    place = next((axes.index(name) for name in TIME_NAMES if name in axes), None)
    if place is None:
        return array, None, {}
    axis, leading = array.dims[place], int(place == 1 and len(axes) > 2)
    ordered = array if leading else array.transpose(axis, ...)
    others = {str(name): name for name in ordered.dims[leading + 1 :]}
    ordered = ordered.transpose(..., *map(others.get, order)) if set(order) == set(others) else ordered
    return (
        ordered.to_numpy(),
        array.indexes.get(axis),
        {str(name): ordered.sizes[name] for name in ordered.dims[leading + 1 :]},
    )


def looks_like_frames(runs: Tensor) -> bool:
    """Whether ``runs`` ``(B, T, d)`` are as smooth across trajectories and channels as images in a row would be."""
    if min(runs.shape) < 8:
        return False
    part = runs[:64, :64, :256].double()
    part = (part - part.nanmean(0)).nan_to_num(0.0)

    def likeness(axis: int) -> float:
        first, second = part.narrow(axis, 0, part.shape[axis] - 1), part.narrow(axis, 1, part.shape[axis] - 1)
        return float((first * second).sum() / (first.norm() * second.norm()))

    return likeness(0) > 0.4 and min(likeness(1), likeness(2)) > 0.7
