"""A tree of our dataclasses as plain JSON and named real tensors, and back.

Which class to build always follows from our own annotations, never from a name in the data.
"""

import math
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, get_args, get_type_hints

import torch
from torch import Tensor, nn

from ...data.record import Record, Segment

COMPLEX = ".complex"

_annotations = cache(get_type_hints)


def pack(value: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    """Return the JSON of ``value``, and put its tensors into ``tensors``. Modules are left to the caller."""
    if isinstance(value, Tensor):
        key = name + COMPLEX * value.is_complex()
        tensors[key] = torch.view_as_real(value.resolve_conj()) if value.is_complex() else value
        return key
    if isinstance(value, nn.Module):
        return "dictionary"
    if isinstance(value, Record):
        table = [[segment.trajectory, segment.offset, len(segment)] for segment in value.segments]
        tensors[f"{name}.segments"] = torch.tensor(table, device="cpu")
        # Joining copies, even one segment: a model never shares memory with the caller's data.
        tensors[f"{name}.values"] = torch.cat([segment.values for segment in value.segments])
        tensors[f"{name}.inputs"] = torch.cat([segment.inputs for segment in value.segments])
        return {"dt": value.dt, "starts": value.starts, "interpolated": value.interpolated}
    if is_dataclass(value):
        return {
            entry.name: pack(getattr(value, entry.name), f"{name}.{entry.name}", tensors) for entry in fields(value)
        }
    return "inf" if value == math.inf else value


def unpack(kind: Any, plain: Any, name: str, tensors: dict[str, Tensor], dictionary: nn.Module) -> Any:
    """Build a ``kind`` from what ``pack`` gave."""
    if isinstance(kind, UnionType):
        if plain is None:
            return None
        (kind,) = set(get_args(kind)) - {NoneType}
    if kind is Tensor:
        return torch.view_as_complex(tensors[plain].contiguous()) if plain.endswith(COMPLEX) else tensors[plain]
    if kind is nn.Module:
        return dictionary
    if kind is Record:
        table = tensors[f"{name}.segments"].tolist()
        values, inputs = (tensors[f"{name}.{part}"].split([row[2] for row in table]) for part in ("values", "inputs"))
        segments = [Segment(v, u, row[0], row[1]) for v, u, row in zip(values, inputs, table, strict=True)]
        return Record(segments, plain["dt"], plain["starts"], plain["interpolated"])
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _annotations(kind)
        return kind(
            **{key: unpack(hints[key], part, f"{name}.{key}", tensors, dictionary) for key, part in plain.items()}
        )
    return float(plain) if kind is float else plain


def moved(value: Any, device: torch.device, dictionary: nn.Module) -> Any:
    """A copy of ``value`` on ``device``, laid out in memory as after loading, so that both round alike."""
    tensors: dict[str, Tensor] = {}
    plain = pack(value, "", tensors)
    tensors = {key: tensor.detach().to(device).contiguous() for key, tensor in tensors.items()}
    return unpack(type(value), plain, "", tensors, dictionary)
