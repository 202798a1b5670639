"""Between the classes in memory and the names of the schema. Renaming a class or a field changes only this file."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...data.channels import Channels
from ...data.embedding import Embedding
from ...data.record import Record, Segment
from ...data.sample_form import SampleForm
from ...estimation.lift import Lift
from ...estimation.operator import Operator
from ...estimation.predictor import Predictor
from ...forecasters.base import FORECASTERS
from ...forecasters.fitted import ErrorProfile, Fitted, Settings
from ...spectra.spectrum import Spectrum
from ...weak import Windows
from .schema import OWN_TENSORS, PREDICTOR, PREDICTORS, Stored

COMPLEX = ".complex"


@dataclass(frozen=True)
class _Part:
    """An instance of ``kind``, with each attribute of ``entries`` stored under a name, or as a part of its own."""

    name: str
    kind: type
    entries: dict[str, "str | _Part"]


def _part(name: str, kind: type, same: str = "", **others: "str | _Part") -> _Part:
    """``same`` lists the attributes that are stored under their own names."""
    return _Part(name, kind, {attribute: attribute for attribute in same.split()} | others)


_CHANNELS = "center scale unexplained encoder decoder principal"
_ABOUT = "names input_names batched dtype epoch summary metadata form"
_EMBEDDING = "taps spacing projection"
_FITTED = _part(
    "fitted",
    Fitted,
    "kept record fitted_windows truncated drift_scatter stored predictors",
    channels=_part("channels", Channels, _CHANNELS),
    input_channels=_part("input_channels", Channels, _CHANNELS),
    lift=_part(
        "lift",
        Lift,
        "dictionary coupling ahead decodes_delays",
        embedding=_part("embedding", Embedding, _EMBEDDING),
        input_embedding=_part("input_embedding", Embedding, _EMBEDDING),
    ),
    windows=_part("windows", Windows, "dt half_width overlap tau instrument gap form hold"),
    operator=_part(
        "operator",
        Operator,
        "coefficients rates drift readout basis projector trial test residual state_residual readout_residual unblur",
    ),
    spectrum=_part("spectrum", Spectrum, eigenvalues=f"eigenvalues{COMPLEX}", vectors=f"vectors{COMPLEX}"),
    settings=_part("settings", Settings, "forecaster memory process_noise trend autoregression"),
    error_profile=_part("error_profile", ErrorProfile, "leads errors"),
)


def flattened(fitted: Fitted, about: dict[str, Any]) -> Stored:
    """A fit, and what is said ``about`` it, under the names of the schema. What is absent is left out."""
    stored = _flattened(_FITTED, fitted, "")
    for key, value in about.items():
        stored |= _encoded(f"about.{key}", value)
    return {key: value for key, value in stored.items() if value is not None}


def restored(stored: Stored, dictionary: nn.Module) -> tuple[Fitted, dict[str, Any]]:
    """The inverse of ``flattened``, around a ``dictionary``."""
    about = {key: _decoded(f"about.{key}", stored, dictionary) for key in _ABOUT.split()}
    return _restored(_FITTED, stored, "", dictionary), about


def moved(fitted: Fitted, device: torch.device, dictionary: nn.Module) -> Fitted:
    """A copy of ``fitted`` on ``device``, laid out in memory as after loading, so that both round alike."""
    stored = _flattened(_FITTED, fitted, "")
    stored = {key: value for key, value in stored.items() if value is not None}
    tensors = {
        key: value.detach().to(device).contiguous() for key, value in stored.items() if isinstance(value, Tensor)
    }
    return _restored(_FITTED, stored | tensors, "", dictionary)


def _flattened(part: _Part, owner: Any, prefix: str) -> Stored:
    stored: Stored = {}
    prefix = f"{prefix}{part.name}."
    for attribute, entry in part.entries.items():
        value = getattr(owner, attribute)
        if isinstance(entry, str):
            stored |= _encoded(prefix + entry, value)
        elif value is not None:
            stored |= _flattened(entry, value, prefix)
    return stored


def _restored(part: _Part, stored: Stored, prefix: str, dictionary: nn.Module) -> Any:
    prefix = f"{prefix}{part.name}."
    if not any(key.startswith(prefix) for key in stored):
        return None
    return part.kind(
        **{
            attribute: _decoded(prefix + entry, stored, dictionary)
            if isinstance(entry, str)
            else _restored(entry, stored, prefix, dictionary)
            for attribute, entry in part.entries.items()
        }
    )


def _encoded(key: str, value: Any) -> Stored:
    match key:
        case "fitted.record":
            table = [[segment.trajectory, segment.offset, len(segment)] for segment in value.segments]
            return {
                f"{key}.segments": torch.tensor(table, device="cpu"),
                # Joining copies, even one segment: a model never shares memory with the caller's data.
                f"{key}.values": torch.cat([segment.values for segment in value.segments]),
                f"{key}.inputs": torch.cat([segment.inputs for segment in value.segments]),
                f"{key}.dt": value.dt,
                f"{key}.starts": torch.tensor(value.starts, dtype=torch.float64, device="cpu"),
                f"{key}.interpolated": value.interpolated,
            }
        case "about.form":
            return {
                "about.sample_shape": list(value.shape),
                "about.sample_axes": list(value.axes),
                "about.complex": value.is_complex,
                "about.empty": value.empty,
            }
        case "fitted.stored":
            return {f"{key}.{name}": tensor for name, tensor in value.items()}
        case "fitted.predictors":
            parts = zip(PREDICTORS, value, strict=False)
            return {f"{part}.{name}": getattr(predictor, name) for part, predictor in parts for name in PREDICTOR}
        case "fitted.lift.dictionary":
            return {}
        case "fitted.settings.forecaster":
            value = value.name
        case "fitted.settings.memory":
            value = "inf" if value == math.inf else value
    return {key: torch.view_as_real(value.resolve_conj()) if key.endswith(COMPLEX) else value}


def _decoded(key: str, stored: Stored, dictionary: nn.Module) -> Any:
    match key:
        case "fitted.record":
            table = stored[f"{key}.segments"].tolist()
            values, inputs = (stored[f"{key}.{part}"].split([row[2] for row in table]) for part in ("values", "inputs"))
            segments = [Segment(v, u, row[0], row[1]) for v, u, row in zip(values, inputs, table, strict=True)]
            return Record(
                segments, stored[f"{key}.dt"], stored[f"{key}.starts"].tolist(), stored[f"{key}.interpolated"]
            )
        case "about.form":
            shape, axes = tuple(stored["about.sample_shape"]), tuple(stored["about.sample_axes"])
            return SampleForm(shape, stored["about.complex"], stored.get("about.empty"), axes)
        case "fitted.stored":
            return {name[len(key) + 1 :]: value for name, value in stored.items() if name.startswith(OWN_TENSORS)}
        case "fitted.predictors":
            parts = (part for part in PREDICTORS if f"{part}.share" in stored)
            return tuple(Predictor(**{name: stored[f"{part}.{name}"] for name in PREDICTOR}) for part in parts)
        case "fitted.lift.dictionary":
            return dictionary
        case "fitted.settings.forecaster":
            return FORECASTERS[stored[key]]
        case "fitted.settings.memory":
            return float(stored[key])
    return torch.view_as_complex(stored[key].contiguous()) if key.endswith(COMPLEX) else stored.get(key)
