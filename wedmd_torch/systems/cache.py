"""Integrated paths, kept on disk under a hash of their settings."""

import hashlib
import os
import uuid
import warnings
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from wedmd_torch.systems.base import System, velocity
from wedmd_torch.systems.forcing import Forcing

# Raise this when a change to the integrators changes their paths.
_VERSION = 1
_PROBES = 4096


def cached_paths(
    folder: Path,
    system: System,
    starts: Tensor,
    forcing: Forcing | None,
    substeps: int,
    settings: tuple,
    integrate: Callable[[], Tensor],
) -> Tensor:
    """Return the paths stored for these settings, or ``integrate()`` them and store them.

    A system is known by its values and not by its name: the file is named after the equation near the
    starts, and is used only if the equation also agrees along the stored paths. So an edited function
    never meets stale data. An input is known by every value that the integrator would read.
    """
    offsets = torch.randn(64, starts.shape[1], generator=torch.Generator().manual_seed(0)).to(starts)
    digest = hashlib.sha256(repr((_VERSION, settings, tuple(starts.shape))).encode())
    inputs = None if forcing is None else forcing.samples
    first_inputs = None if inputs is None else inputs[0, :1].expand(len(offsets), -1)
    near_start = _equation_at(system, starts[0] + offsets, first_inputs)
    for tensor in chain((starts, near_start), () if forcing is None else forcing.intervals(substeps)):
        digest.update(tensor.cpu().numpy().tobytes())
    path = folder / f"{type(system).__name__.lower()}-{digest.hexdigest()[:20]}.safetensors"
    try:
        stored = {name: tensor.to(starts.device) for name, tensor in load_file(path).items()}
        if torch.equal(stored["equation"], _equation_at(system, stored["paths"], inputs)):
            # A copy, so that the result does not map the file.
            return stored["paths"].clone()
    except (OSError, SafetensorError, KeyError):
        pass  # Absent or damaged: integrate again.
    paths = integrate()
    _store(path, {"paths": paths.cpu(), "equation": _equation_at(system, paths, inputs).cpu()})
    return paths


def _equation_at(system: System, states: Tensor, inputs: Tensor | None) -> Tensor:
    """Drift and diffusion at an even selection of ``states`` and their ``inputs``, as one vector."""
    states = _selection(states)
    parts = [velocity(system, states, None if inputs is None else _selection(inputs)), system.diffusion(states)]
    return torch.cat([part.flatten() for part in parts if part is not None]).nan_to_num()


def _selection(values: Tensor) -> Tensor:
    rows = values.flatten(0, -2)
    return rows[:: max(1, len(rows) // _PROBES)].contiguous()


def _store(path: Path, tensors: dict[str, Tensor]) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            save_file(tensors, partial)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except (OSError, SafetensorError) as error:
        warnings.warn(f"The simulation could not be cached in {path.parent}: {error}", stacklevel=4)
