"""The loss step under ``torch.compile``: one graph before the solve and one after it, and no trace in the module."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch


@cache
def compiled(function: Callable[..., Any], backend: Any) -> Callable[..., Any]:
    """``function``, compiled for each shape that it meets. Symbolic sizes would not suit the tiles of the windows."""
    return torch.compile(function, backend=backend, dynamic=False)


def check_compiler(device: torch.device) -> None:
    """Raise unless inductor can compile for ``device``."""
    try:
        torch.compile(lambda x: 2 * x + 1)(torch.ones(8, device=device))
    except RuntimeError as error:
        needs = "a C++ compiler, such as g++ (CXX names another)" if device.type == "cpu" else "Triton and a C compiler"
        reason = str(error).strip().splitlines()[0]
        raise ValueError(
            f"trainer.compile=true needs {needs}, but compiling for {device.type} failed: {reason} "
            "Install it, or leave the key out."
        ) from error
