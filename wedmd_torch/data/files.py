"""The released path of the reader, which lives in ``wedmd_torch.files``."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module("wedmd_torch.files"), name)
