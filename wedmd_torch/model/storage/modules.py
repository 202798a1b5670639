"""A model's dictionary: its own copy in memory, and its description and weights in a file."""

import copy
import inspect
from typing import Any

import torch
from torch import Tensor, nn

from ...dictionaries import (
    ConvolutionalDictionary,
    EncoderDictionary,
    HermiteDictionary,
    LegendreDictionary,
    MonomialDictionary,
    RBFDictionary,
)
from ...dictionaries.reduced import ReducedDictionary, reduced
from .schema import FormatError

PREFIX = "dictionary."
DICTIONARIES: dict[str, Any] = {
    "monomial": MonomialDictionary,
    "legendre": LegendreDictionary,
    "hermite": HermiteDictionary,
    "rbf": RBFDictionary,
    "encoder": EncoderDictionary,
    "convolutional": ConvolutionalDictionary,
}
# A reduced dictionary is stored as the one inside it, and this. No module's own tensor begins with a dot.
_BASIS = ".basis"


def working_copy(dictionary: nn.Module, device: torch.device) -> nn.Module:
    """A frozen float64 copy in evaluation mode: later training of the original cannot change a model."""
    if not isinstance(dictionary, nn.Module):
        raise TypeError(f"dictionary must be a torch module from (..., d) to (..., N), got {dictionary!r}.")
    return copy.deepcopy(dictionary).to(device).double().eval().requires_grad_(False)


def kind_and_config(dictionary: Any) -> tuple[str | None, dict[str, Any] | None]:
    """The name and the keywords of a built-in ``dictionary``. It has no keywords if it is or holds the user's code."""
    kind = next((name for name, known in DICTIONARIES.items() if type(dictionary) is known), None)
    return kind, dictionary.config() if kind else None


def described(dictionary: nn.Module) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header's fields on ``dictionary``, and its tensors. A keyword that is one of those is not repeated."""
    reduction = {}
    if isinstance(dictionary, ReducedDictionary):
        reduction, dictionary = {_BASIS: dictionary.basis}, dictionary.inner
    kind, config = kind_and_config(dictionary)
    weights = dictionary.state_dict() | reduction
    for key, value in weights.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"The dictionary's state {key!r} is not a tensor, so it cannot be saved.")
    config = config and {key: value for key, value in config.items() if key not in weights}
    fields = {"kind": kind if config else "user", "config": config, "class": type(dictionary).__name__}
    return {PREFIX + key: value for key, value in fields.items()}, {PREFIX + key: x for key, x in weights.items()}


def rebuilt(fields: dict[str, Any], tensors: dict[str, Tensor], given: nn.Module | None, states: int) -> nn.Module:
    """The dictionary of ``states`` coordinates that was ``described``, or a copy of the one ``given``."""
    kind = fields[f"{PREFIX}kind"]
    weights = {key.removeprefix(PREFIX): value for key, value in tensors.items()}
    if (basis := weights.pop(_BASIS, None)) is not None:
        if basis.ndim != 2 or basis.dtype != torch.float64 or not basis.numel() or states % len(basis):
            raise FormatError("the dictionary's basis must take the states to whole samples")
        inner = given.inner if isinstance(given, ReducedDictionary) else given
        return reduced(rebuilt(fields, weights, inner, states // len(basis) * basis.shape[1]), basis).eval()
    if kind not in (*DICTIONARIES, "user"):
        raise FormatError(f"dictionary.kind must be one of {', '.join(DICTIONARIES)} or user")
    if given is not None:
        module = working_copy(given, torch.device("cpu"))
    elif kind == "user":
        raise ValueError(
            f"This model's dictionary ({fields[f'{PREFIX}class']!r}) is or holds your own module, and no code is ever "
            "loaded from a file. Build the module again and pass it: wk.load(path, dictionary=module). It gets the "
            "saved weights."
        )
    else:
        module = _built(DICTIONARIES[kind], fields[f"{PREFIX}config"], weights, states)
    try:
        module.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        refusal = FormatError if given is None else ValueError
        raise refusal(f"The dictionary does not fit the saved weights. {error}") from None
    return module.eval().requires_grad_(False)


def _built(kind: type, config: dict[str, Any], weights: dict[str, Tensor], states: int) -> nn.Module:
    """A built-in dictionary, without storage, so that sizes named in a file allocate nothing."""
    config = config | {key: weights[key] for key in inspect.signature(kind).parameters if key in weights}
    if any(isinstance(value, list) and len(value) > len(weights) for value in config.values()):
        raise FormatError("dictionary.config names more layers than there are weights")
    try:
        with torch.device("meta"):
            module: nn.Module = kind(**config)
    except (ValueError, RuntimeError) as error:
        raise FormatError(f"dictionary.config is refused ({error})") from None
    if module.state_dim != states:
        raise FormatError(f"the dictionary must take {states} states")
    return module
