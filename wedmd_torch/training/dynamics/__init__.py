"""Latent dynamics: which regressors go into G, how a latent state moves, and what model that makes."""

import inspect
from collections.abc import Mapping
from typing import Any

from ...data.checks import one_of
from ...forecasters.base import FORECASTERS
from ...forecasters.latent.forecaster import Latent
from .base import LatentDynamics
from .linear import LinearDynamics
from .moving import MovingDynamics

__all__ = ["LatentDynamics", "built", "described"]


def described(dynamics: Any) -> dict[str, Any]:
    """A name, or a mapping of a ``kind`` and its options, as plain values that a checkpoint may hold."""
    if not isinstance(dynamics, str | Mapping):
        raise TypeError(f'dynamics must be a name, or a mapping such as {{"kind": "amplitude"}}; got {dynamics!r}.')
    given = dict(dynamics) if isinstance(dynamics, Mapping) else {"kind": dynamics}
    return {str(key): value.item() if hasattr(value, "item") else value for key, value in given.items()}


def built(description: Mapping[str, Any]) -> LatentDynamics:
    """The dynamics that were ``described``."""
    options = dict(description)
    kinds = {name: kind for name, kind in FORECASTERS.items() if issubclass(kind, Latent)}
    name = one_of("dynamics", options.pop("kind", None), ("linear", *kinds))
    known = list(inspect.signature(kinds[name].moves).parameters) if name in kinds else []
    if unknown := [key for key in options if key not in known]:
        raise ValueError(
            f"dynamics={name!r} has no option {unknown[0]!r}. Its options are: {', '.join(known) or 'none'}."
        )
    return MovingDynamics(kinds[name], kinds[name].moves(**options)) if name in kinds else LinearDynamics()
