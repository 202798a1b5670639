"""Learning a dictionary: losses for your own loop, and a module and its data for Lightning.

The losses need only torch. Lightning is imported when one of the two classes is first asked for.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ..estimation.generator import weak_residual_loss
from .losses import forecast_loss, reconstruction_loss, stability_penalty

if TYPE_CHECKING:
    from .data import TrajectoryDataModule
    from .module import KoopmanModule

__all__ = [
    "KoopmanModule",
    "TrajectoryDataModule",
    "forecast_loss",
    "reconstruction_loss",
    "stability_penalty",
    "weak_residual_loss",
]

_LAZY = {"KoopmanModule": ".module", "TrajectoryDataModule": ".data"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name], __name__), name)
