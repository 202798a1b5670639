"""The fitted model as users see it, and its saving and loading. Its other methods are in its three bases."""

import copy
import os
from typing import Any, Self

import torch
from torch import nn

from ..data.sample_form import SampleForm
from . import description
from .core import About
from .dynamical import Dynamical
from .forecasting import Forecasting
from .spectral import Spectral
from .storage import file as storage
from .storage.conversion import flattened, restored
from .storage.migrations import migrated_state
from .storage.schema import VERSION

__all__ = ["About", "KoopmanModel", "load"]


class KoopmanModel(Spectral, Dynamical, Forecasting):
    """A fitted generator and its forecaster. Made by ``fit``, ``StreamingFit``, ``load`` or training.

    Results are tensors in the user's units, with the dtype and device of the data; ``to`` changes both. Inside,
    the model computes in float64. Rates are per unit of the time that ``dt`` or ``t`` were given in.

    If the model uses delays, its state is the window of the last ``delays + 1`` samples: wherever a method takes
    states ``(..., d)``, it then takes ``(..., delays + 1, d)``.

    Samples that are complex, or have a shape of their own, stand for ``(d,)`` in states, forecasts, drifts and modes.
    Elsewhere d counts their real entries, which ``names`` lists.

    Attributes:
        dictionary: the model's own float64 copy of the dictionary.
        names, input_names: of the channels and of the control inputs.
        summary: ``choices``, ``validation`` (None if there was none), ``notes`` and ``warnings``.
        metadata: a dict for your own use, saved with the model. It must hold only what JSON can.
    """

    def describe(self) -> str:
        """What was chosen, how well it validated, and any notes and warnings."""
        return description.describe(self.summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with the samples that it keeps, to one safetensors file. ``load`` reads it."""
        storage.write(path, self._fitted, vars(self._about()))

    def train(self, mode: bool = True) -> Self:
        """Set ``training`` alone: with dropout or batch statistics, the dictionary would not be the fitted one."""
        self.training = mode
        return self

    def __str__(self) -> str:
        return f"{self.describe()}\n{description.leading_modes(self.mode_table())}"

    def extra_repr(self) -> str:
        return self.describe()

    def get_extra_state(self) -> dict[str, Any]:
        return {"version": VERSION, "stored": flattened(self._fitted, copy.deepcopy(vars(self._about())))}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        fitted, about = restored(migrated_state(state), self.dictionary)
        KoopmanModel.__init__(self, fitted, About(**about), self._like.device)

    def _about(self) -> About:
        dtype = "float64" if self._like.dtype == torch.float64 else "float32"
        return About(
            self.names, self.input_names, self._batched, dtype, self._epoch, self.summary, self.metadata, self._form
        )

    def _in_channels(self) -> "KoopmanModel":
        """A view of this model whose samples are real vectors."""
        view = copy.copy(self)
        view._form = SampleForm()
        return view


def load(
    path: str | os.PathLike[str], *, dictionary: nn.Module | None = None, device: torch.device | str = "cpu"
) -> KoopmanModel:
    """Open a model file. Nothing in it is executed or imported.

    Args:
        path: a file written by ``KoopmanModel.save``, ``wedmd fit`` or ``wedmd train``.
        dictionary: for a model with your own module (or your own encoder), that module built again. A copy of
            it gets the saved weights, and is checked to compute what the saved one did.
        device: where the model computes and answers. One without float64 gets float32 answers, computed on the CPU.
    """
    fitted, about = storage.read(path, dictionary)
    return KoopmanModel(fitted, About(**about), torch.device(device))
