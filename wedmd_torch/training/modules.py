"""A dictionary as a torch module: compiled or not, in either mode, and as a checkpoint holds it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import Tensor, nn

from ..dictionaries.encoder import EncoderDictionary
from ..model.storage.modules import DICTIONARIES, kind_and_config

# The attribute under which torch.compile keeps the module that it wraps.
_WRAPPED = "_orig_mod"


def uncompiled(module: nn.Module) -> nn.Module:
    """``module`` without the wrapper of ``torch.compile``."""
    return getattr(module, _WRAPPED, module)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Inside, ``module`` is in evaluation mode. Afterwards each of its parts has the mode that it had."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def fingerprint(*modules: nn.Module) -> Tensor:
    """Two sums for each weight and buffer, on the CPU. They tell whether the ``modules`` have changed."""
    held = (x for module in modules for x in (*module.parameters(), *module.buffers()))
    tensors = [x.detach().cpu().double() for x in held if x.is_floating_point()]
    return torch.tensor([[float(x.sum()), float(x.norm())] for x in tensors], dtype=torch.float64, device="cpu")


def recipe(dictionary: nn.Module) -> dict[str, Any] | None:
    """The kind and the keywords of a built-in ``dictionary``; None if it is or holds the user's own code."""
    kind, config = kind_and_config(uncompiled(dictionary))
    return config and {"kind": kind, "config": config}


def from_recipe(found: Mapping[str, Any] | None) -> nn.Module:
    """The dictionary of a ``recipe``, still without its weights."""
    if found is None or found["kind"] not in DICTIONARIES:
        raise ValueError(
            "This checkpoint does not say how to build its dictionary: it is or holds your own module, or an earlier "
            "release wrote it. Build it again, and pass it: load_from_checkpoint(path, dictionary=module)."
        )
    dictionary: nn.Module = DICTIONARIES[found["kind"]](**found["config"])
    return dictionary


def adapt(weights: dict[str, Tensor], module: nn.Module, trained: bool) -> None:
    """Give saved ``weights`` the names that they have in ``module``: only one of the two may have been compiled."""
    names = {key.replace(f"{_WRAPPED}.", ""): key for key in module.state_dict()}
    for key in list(weights):
        weights[names.get(key.replace(f"{_WRAPPED}.", ""), key)] = weights.pop(key)
    for name, part in module.named_modules():
        # Weights that were learned without a normalisation must never be given one.
        if trained and isinstance(part, EncoderDictionary) and f"{name}.normalized" in weights:
            weights[f"{name}.normalized"] = torch.tensor(True)


def peek(source: Any) -> dict[str, Any]:
    """The plain content of the checkpoint at a path, or in a file that is then rewound."""
    if not hasattr(source, "read"):
        with get_filesystem(source).open(str(source), "rb") as file:
            return peek(file)
    start = source.tell()
    checkpoint: dict[str, Any] = torch.load(source, map_location="cpu", weights_only=True)
    source.seek(start)
    return checkpoint
