"""From what an earlier release stored to the present schema, one version at a time."""

from collections.abc import Callable
from typing import Any

import torch

from .schema import VERSION, FormatError, Stored, check


def _to_version_2(stored: Stored) -> Stored:
    """Version 1 knew the continuous form alone, took inputs as smooth, and listed the starts in its header."""
    stored = dict(stored)
    bilinear, starts = stored.pop("fitted.lift.bilinear", None), stored.get("fitted.record.starts")
    if stored.pop("fitted.lift.dictionary", None) != "dictionary" or not isinstance(bilinear, bool):
        raise FormatError("fitted.lift needs its dictionary, and bilinear as true or false")
    if not (isinstance(starts, list) and all(isinstance(start, float | int) for start in starts)):
        raise FormatError("fitted.record.starts must be a list of times")
    return stored | {
        "fitted.lift.coupling": "bilinear" if bilinear else "additive",
        "about.sample_shape": [],
        "about.sample_axes": [],
        "about.complex": False,
        "fitted.lift.ahead": False,
        "fitted.lift.decodes_delays": False,
        "fitted.windows.form": "continuous",
        "fitted.windows.hold": "smooth",
        "fitted.record.starts": torch.tensor(starts, dtype=torch.float64, device="cpu"),
    }


# The step from each version to the next. A released step never changes.
STEPS: dict[int, Callable[[Stored], Stored]] = {1: _to_version_2}

# Objects of the header that are one value, and not a level of nesting.
_WHOLE = ("about.summary", "about.metadata", "dictionary.config")


def migrated(stored: Stored, version: int) -> Stored:
    """``stored``, which is of format ``version``, in the present format."""
    for step in range(version, VERSION):
        stored = STEPS[step](stored)
    return stored


def migrated_state(state: dict[str, Any]) -> Stored:
    """The checked content of a model's entry in a ``state_dict``."""
    if "version" not in state:
        # The first release kept a header beside tensors whose names lacked their first word.
        fields = flat_header({"fitted": state["fitted"], "about": state["about"]})
        plain = {key: value for key, value in fields.items() if not (isinstance(value, str) and value.startswith("."))}
        state = {"version": 1, "stored": plain | {f"fitted{key}": value for key, value in state["tensors"].items()}}
    if state["version"] > VERSION:
        raise FormatError(f"This state has format version {state['version']}. Upgrade wedmd_torch.")
    stored = migrated(state["stored"], state["version"])
    check(stored)
    return stored


def flat_header(header: dict[str, Any], prefix: str = "") -> Stored:
    """A nested header under dotted names, without what is null or only names its own tensor."""
    flat: Stored = {}
    for word, value in header.items():
        key = prefix + word
        if isinstance(value, dict) and key not in _WHOLE:
            flat |= flat_header(value, f"{key}.")
        elif value is not None and not (isinstance(value, str) and value in (key, f"{key}.complex")):
            flat[key] = value
    return flat
