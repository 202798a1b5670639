"""The model file: one safetensors file with a JSON header. docs/model-file.md states the format."""

import copy
import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ...dictionaries import (
    EncoderDictionary,
    HermiteDictionary,
    LegendreDictionary,
    MonomialDictionary,
    RBFDictionary,
)
from ...forecasters.fitted import Fitted
from .packing import pack, unpack

FORMAT = "wedmd_torch"
FORMAT_VERSION = 1

DICTIONARIES: dict[str, Any] = {
    "monomial": MonomialDictionary,
    "legendre": LegendreDictionary,
    "hermite": HermiteDictionary,
    "rbf": RBFDictionary,
    "encoder": EncoderDictionary,
}


def write(path: str | os.PathLike[str], fitted: Fitted, about: dict[str, Any]) -> None:
    """Write the file whole, or leave whatever was at ``path`` as it is."""
    tensors: dict[str, Tensor] = {"probe": _probe(fitted)}
    dictionary = fitted.lift.dictionary
    kind = next((name for name, known in DICTIONARIES.items() if type(dictionary) is known), None)
    config = dictionary.config() if kind else None  # type: ignore[operator]
    described = {"kind": kind if config else "user", "config": config, "class": type(dictionary).__name__}
    for key, value in dictionary.state_dict().items():
        if not isinstance(value, Tensor):
            raise TypeError(f"The dictionary's state {key!r} is not a tensor, so it cannot be saved.")
        tensors[f"dictionary.{key}"] = value
    try:
        header = json.dumps({"fitted": pack(fitted, "fitted", tensors), "dictionary": described, "about": about})
    except TypeError as error:
        raise TypeError(f"model.metadata must hold only what JSON can: {error}.") from None
    tensors = {key: value.detach().cpu().clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}
    labels = {
        "format": FORMAT,
        "version": str(FORMAT_VERSION),
        "model": header,
        "sha256": _digest(header, tensors),
    }
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target}: the folder {target.parent} does not exist.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(save(tensors, labels))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], dictionary: nn.Module | None) -> tuple[Fitted, dict[str, Any]]:
    """The fit, on the CPU, and what was said about it."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no model file at {path}.")
    try:
        with torch.device("cpu"), safe_open(os.fspath(path), "pt") as file:
            labels = file.metadata() or {}
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is truncated, or is not a model file ({error}).") from None
    if labels.get("format") != FORMAT:
        raise ValueError(f"{path} is a safetensors file, but not a wedmd_torch model.")
    if labels.get("version") != str(FORMAT_VERSION):
        raise ValueError(
            f"{path} has format version {labels.get('version')}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade wedmd_torch."
        )
    if labels.get("sha256") != _digest(labels.get("model", ""), tensors):
        raise ValueError(f"{path} is damaged: its content does not match its checksum.")
    try:
        header = json.loads(labels["model"])
        module = _dictionary(header["dictionary"], tensors, dictionary)
        fitted = unpack(Fitted, header["fitted"], "fitted", tensors, module)
        expected, about = tensors["probe"], header["about"]
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} does not follow the model file format: {error!r}.") from None
    found = _probe(fitted)
    if found.shape != expected.shape or not torch.allclose(found, expected, 1e-5, 1e-6 * float(expected.abs().amax())):
        raise ValueError(f"The dictionary does not compute what the one saved in {path} did.")
    return fitted, about


def working_copy(dictionary: nn.Module, device: torch.device) -> nn.Module:
    """A frozen float64 copy in evaluation mode: later training of the original cannot change a model."""
    if not isinstance(dictionary, nn.Module):
        raise TypeError(f"dictionary must be a torch module from (..., d) to (..., N), got {dictionary!r}.")
    return copy.deepcopy(dictionary).to(device).double().eval().requires_grad_(False)


def _dictionary(described: dict[str, Any], tensors: dict[str, Tensor], given: nn.Module | None) -> nn.Module:
    if given is not None:
        module = working_copy(given, torch.device("cpu"))
    elif described["kind"] in DICTIONARIES:
        # Built without storage, so that sizes named in a file allocate nothing before they are checked.
        with torch.device("meta"):
            module = DICTIONARIES[described["kind"]](**described["config"])
    else:
        raise ValueError(
            f"This model's dictionary ({described['class']!r}) is or holds your own module, and no code is ever loaded "
            "from a file. "
            "Build the module again and pass it: wk.load(path, dictionary=module). It gets the saved weights."
        )
    weights = {
        key.removeprefix("dictionary."): value for key, value in tensors.items() if key.startswith("dictionary.")
    }
    try:
        module.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        raise ValueError(f"The dictionary does not fit the saved weights. {error}") from None
    return module.eval().requires_grad_(False)


def _probe(fitted: Fitted) -> Tensor:
    """The dictionary at a few recorded states, to tell on loading whether it is the same function."""
    segment = fitted.record.longest
    return fitted.lift.observables(fitted.lift.of(segment.cut(0, segment.offset + fitted.lift.span + 3)).z)


def _digest(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for key in sorted(tensors):
        if tensors[key].numel():
            digest.update(tensors[key].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
