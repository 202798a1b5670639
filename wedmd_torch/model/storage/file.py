"""The model file: one safetensors file with a JSON header. docs/model-file.md states the format."""

import hashlib
import json
import os
import uuid
from functools import reduce
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ...dictionaries import PolynomialDictionary
from ...forecasters.fitted import Fitted
from .conversion import flattened, restored
from .migrations import flat_header, migrated
from .modules import described, rebuilt
from .schema import VERSION, FormatError, check

FORMAT = "wedmd_torch"


def write(path: str | os.PathLike[str], fitted: Fitted, about: dict[str, Any]) -> None:
    """Write the file whole, or leave whatever was at ``path`` as it is."""
    stored = flattened(fitted, about)
    check(stored)  # What could not be opened again is never written.
    fields, weights = described(fitted.lift.dictionary)
    tensors = {key: value for key, value in stored.items() if isinstance(value, Tensor)}
    tensors |= weights | {"probe": _probe(fitted)}
    try:
        header = json.dumps(_nested({key: value for key, value in stored.items() if key not in tensors} | fields))
    except TypeError as error:
        raise TypeError(f"model.metadata must hold only what JSON can: {error}.") from None
    tensors = {key: value.detach().cpu().clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}
    labels = {
        "format": FORMAT,
        "version": str(VERSION),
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
    if labels.get("version") not in [str(version) for version in range(1, VERSION + 1)]:
        raise ValueError(
            f"{path} has format version {labels.get('version')}, and this release reads up to {VERSION}. "
            "Upgrade wedmd_torch."
        )
    if labels.get("sha256") != _digest(labels.get("model", ""), tensors):
        raise ValueError(f"{path} is damaged: its content does not match its checksum.")
    try:
        header = json.loads(labels["model"])
        fields, expected = flat_header(header), tensors.pop("probe")
        weights = {key: tensors.pop(key) for key in list(tensors) if key.startswith("dictionary.")}
        description = {key: fields.pop(key) for key in list(fields) if key.startswith("dictionary.")}
        stored = migrated(fields | tensors, int(labels["version"]))
        sizes = check(stored)
        if expected.ndim != 2 or expected.shape[1] != sizes["N"] or len(expected) == 0:
            raise FormatError(f"the probe must have {sizes['N']} columns")
        module = rebuilt(description, weights, dictionary, sizes["n"])
    except (
        FormatError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        json.JSONDecodeError,
    ) as error:
        cause = error if isinstance(error, FormatError) else repr(error)
        raise ValueError(f"{path} does not follow the model file format: {cause}.") from None
    fitted, about = restored(stored, module)
    if fitted.lift.coupling == "joint" and not _has_its_joint_terms(fitted):
        raise ValueError(f"{path} does not follow the model file format: the regressors are not the joint terms.")
    found = _probe(fitted)
    if found.shape != expected.shape or not torch.allclose(found, expected, 1e-5, 1e-6 * float(expected.abs().amax())):
        raise ValueError(f"The dictionary does not compute what the one saved in {path} did.")
    return fitted, about


def _has_its_joint_terms(fitted: Fitted) -> bool:
    dictionary, segment = fitted.lift.dictionary, fitted.record.longest
    if not isinstance(dictionary, PolynomialDictionary):
        return False
    w = fitted.lift.of(segment.cut(0, segment.offset + fitted.lift.span)).w
    return len(fitted.lift.joint_terms(w).exponents) == len(fitted.operator.drift)


def _nested(fields: dict[str, Any]) -> dict[str, Any]:
    header: dict[str, Any] = {}
    for key, value in fields.items():
        *words, last = key.split(".")
        reduce(lambda level, word: level.setdefault(word, {}), words, header)[last] = value
    return header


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
