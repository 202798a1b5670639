"""Checks of scalar arguments and conversion of arrays, with messages that name the argument."""

import math
import sys
import traceback
import warnings
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor


class FitWarning(UserWarning):
    """A result that was returned, but should not be trusted without a look."""


def announce(message: str) -> None:
    """Raise a ``FitWarning`` at the user's own line. Python shows a warning once for each line that it is blamed on."""
    level = 2
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("wedmd_torch", "torch"):
            break
        level += 1
    warnings.warn(message, FitWarning, stacklevel=level)


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return ``value`` as a finite float above zero (or at it, with ``zero``)."""
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(value)
    if not (0 < number < math.inf or (zero and number == 0)):
        raise ValueError(f"{name} must be finite and {'at least' if zero else 'above'} 0, got {value}.")
    return number


def fraction(name: str, value: Any) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    number = positive(name, value)
    if number >= 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}.")
    return number


def count(name: str, value: Any, least: int = 0) -> int:
    """Return ``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """Return ``value`` if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def as_tensor(name: str, value: Any, *, complex_too: bool = False) -> Tensor:
    """View real numbers as a floating tensor, without a copy where that can be done.

    A tensor keeps its device and its graph. Anything else goes to the CPU, whatever the default device.
    Masked entries become NaN.
    """
    if not isinstance(value, Tensor):
        value = _from_array(name, value)
    if value.is_complex() and not complex_too:
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as separate channels.")
    return value if value.is_floating_point() or value.is_complex() else value.double()


def _from_array(name: str, value: Any) -> Tensor:
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        return torch.stack(list(value))
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        elif hasattr(value, "isna") and np.asarray(value).dtype == object:
            value = value.astype("float64")  # The nullable columns of pandas.
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations. Convert them to numbers, such as seconds.")
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got values of type {array.dtype}.")
    if array.dtype.kind != "c" and array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float32 if array.dtype.itemsize == 4 and array.dtype.kind == "f" else float)
    if any(step < 0 or step % array.itemsize for step in array.strides):
        array = array.copy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # It is only read.
        return torch.from_numpy(array)


def all_finite(values: Tensor) -> bool:
    """Whether no entry is NaN or infinite, without a temporary of the size of ``values``."""
    if values.numel() == 0:
        return True
    low, high = torch.aminmax(values.detach())
    return bool(low.isfinite() & high.isfinite())


def double_device(device: torch.device) -> torch.device:
    """The device for float64 work on data from ``device``. MPS has no float64, so there it is the CPU."""
    return torch.device("cpu") if device.type == "mps" else device


def to_double(values: Tensor, device: torch.device | None = None) -> Tensor:
    """``values`` in float64, on ``device`` or else on the nearest device that has that type."""
    return values.to(device or double_device(values.device)).double()
