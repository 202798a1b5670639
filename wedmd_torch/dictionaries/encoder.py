"""A learned dictionary: an encoder with its decoder."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

_ACTIVATIONS = {"elu": nn.ELU, "gelu": nn.GELU, "relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}
# An axis of a sample that is no longer than this counts colours or physical quantities, and not points in space.
MOST_COMPONENTS = 4


class EncoderDictionary(nn.Module):
    """Observables ``[1, x, encoder(x)]`` of the normalised state, and a decoder back to the state.

    Args:
        state_dim: The number d of channels, or the shape of one sample. With a shape, states may come in it or flat,
            and your own ``encoder`` and ``decoder`` take and give ``(n, *shape)`` in place of ``(n, d)``.
        latent_dim: The number of learned observables.
        hidden: The widths of the default encoder's hidden layers.
        decoder_hidden: The same for the default decoder. By default ``hidden`` reversed; empty is linear.
        activation: ``"silu"``, ``"tanh"``, ``"gelu"``, ``"elu"`` or ``"relu"``.
        include_state: Whether the normalised state is among the observables.
        include_constant: Whether the constant 1 is among the observables.
        encoder: Your own module from normalised states ``(n, d)`` to ``(n, latent_dim)``.
        decoder: Your own module to normalised states ``(n, d)``, from the observables without the
            constant: ``(n, latent_dim)``, or ``(n, d + latent_dim)`` with ``include_state``.

    Attributes:
        size: The number N of observables.
        state_shape: ``(d,)``, or the shape that was given.
        mean: ``(d,)``, subtracted from the state. See :meth:`normalize_to`.
        scale: ``(d,)``, by which the state is then divided.
    """

    mean: Tensor
    scale: Tensor
    normalized: Tensor

    def __init__(
        self,
        state_dim: int | Sequence[int],
        latent_dim: int,
        hidden: Sequence[int] = (64, 64),
        *,
        decoder_hidden: Sequence[int] | None = None,
        activation: str = "silu",
        include_state: bool = False,
        include_constant: bool = True,
        encoder: nn.Module | None = None,
        decoder: nn.Module | None = None,
    ) -> None:
        super().__init__()
        hidden = list(hidden)
        decoder_hidden = hidden[::-1] if decoder_hidden is None else list(decoder_hidden)
        self.state_shape = tuple(state_dim or [0]) if isinstance(state_dim, Sequence) else (state_dim,)
        check_sizes(state_dim=self.state_shape, latent_dim=[latent_dim], hidden=hidden, decoder_hidden=decoder_hidden)
        activation_of(activation)
        state_dim = math.prod(self.state_shape)
        self.state_dim, self.latent_dim = state_dim, latent_dim
        self.include_state, self.include_constant = bool(include_state), bool(include_constant)
        code_dim = latent_dim + state_dim * self.include_state
        self.size = code_dim + self.include_constant
        self._layers = None
        if encoder is None and decoder is None:
            self._layers = {"hidden": hidden, "decoder_hidden": decoder_hidden, "activation": activation}
        self._takes = (state_dim,) if encoder is None else self.state_shape
        self._gives = (state_dim,) if decoder is None else self.state_shape
        self.encoder = mlp([state_dim, *hidden, latent_dim], activation) if encoder is None else encoder
        self.decoder = mlp([code_dim, *decoder_hidden, state_dim], activation) if decoder is None else decoder
        if decoder is None and include_state and not decoder_hidden:
            # A linear decoder can read the state out exactly, so it starts there.
            weight, bias = self.decoder.parameters()
            nn.init.eye_(weight)
            nn.init.zeros_(bias)
        self.register_buffer("mean", torch.zeros(state_dim))
        self.register_buffer("scale", torch.ones(state_dim))
        self.register_buffer("normalized", torch.tensor(False))

    @torch.no_grad()
    def normalize_to(self, samples: Tensor, per_channel: bool = True, shape: Sequence[int] = ()) -> None:
        """Take ``mean`` and ``scale`` from ``samples`` ``(..., d)``. They are saved with the weights.

        Without ``per_channel`` all channels share one scale, which suits arrays of like sensors. So do the points of
        an image or a field, if the dictionary knows its shape or is told it as ``shape``.
        """
        known = len(self.state_shape) > 1 or math.prod(shape) != self.state_dim
        mean, scale = channel_statistics(self._flat(samples), per_channel, self.state_shape if known else shape)
        self.mean.copy_(mean)
        self.scale.copy_(scale)
        self.normalized.fill_(True)

    def forward(self, x: Tensor) -> Tensor:
        """Lift states ``(..., d)`` to observables ``(..., N)``, in the dtype of the weights."""
        x = self._flat(x)
        state = ((x - self.mean) / self.scale).to(self.mean.dtype).reshape(-1, self.state_dim)
        given = state.reshape(len(state), *self._takes)
        latent = self.encoder(given)
        if latent.shape != (len(state), self.latent_dim):
            raise ValueError(
                f"The encoder must map {tuple(given.shape)} to ({len(state)}, latent_dim={self.latent_dim}), "
                f"but it returned {tuple(latent.shape)}."
            )
        constant = [torch.ones_like(state[:, :1])] if self.include_constant else []
        parts = constant + ([state] if self.include_state else []) + [latent.to(state.dtype)]
        return torch.cat(parts, -1).reshape(*x.shape[:-1], self.size)

    def decode(self, observables: Tensor) -> Tensor:
        """Map observables ``(..., N)`` back to states ``(..., d)`` in the data's units."""
        self._check_width("observables", observables, self.size)
        code = observables.reshape(-1, self.size)[:, int(self.include_constant) :].to(self.mean.dtype)
        state = self.decoder(code)
        if state.shape != (len(code), *self._gives):
            raise ValueError(
                f"The decoder must map {tuple(code.shape)} to ({len(code)}, state_dim={self._stated(self._gives)}), "
                f"but it returned {tuple(state.shape)}."
            )
        return (state.flatten(1) * self.scale + self.mean).reshape(*observables.shape[:-1], self.state_dim)

    def config(self) -> dict[str, Any] | None:
        """Return the constructor's keywords, or ``None`` if the encoder or the decoder is your own."""
        if self._layers is None:
            return None
        return {
            "state_dim": self._stated(self.state_shape),
            "latent_dim": self.latent_dim,
            "include_state": self.include_state,
            "include_constant": self.include_constant,
            **self._layers,
        }

    def _flat(self, x: Tensor) -> Tensor:
        axes = len(self.state_shape)
        if x.shape[-axes:] == self.state_shape:
            return x.flatten(-axes)
        if axes > 1 and x.shape[-1:] != (self.state_dim,):
            raise ValueError(
                f"This {type(self).__name__} takes states that end in the shape {self.state_shape}, or flat ones "
                f"(..., {self.state_dim}); got {tuple(x.shape)}. With delays, a state is delays + 1 samples."
            )
        self._check_width("states", x, self.state_dim)
        return x

    @staticmethod
    def _stated(shape: tuple[int, ...]) -> int | list[int]:
        return list(shape) if len(shape) > 1 else shape[0]

    @staticmethod
    def _check_width(name: str, values: Tensor, width: int) -> None:
        if values.ndim == 0 or values.shape[-1] != width:
            raise ValueError(f"This EncoderDictionary takes {name} shaped (..., {width}), got {tuple(values.shape)}.")


def spatial_axes(shape: Sequence[int]) -> list[int]:
    """The axes of a sample's ``shape`` that count points in space."""
    return [axis for axis, size in enumerate(shape) if size > MOST_COMPONENTS]


def channel_statistics(samples: Tensor, per_channel: bool, shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
    """The mean and the spread ``(d,)`` of ``samples`` ``(..., d)``. A constant channel has spread 1.

    If a sample is a field of that ``shape``, its points share their spread: one that holds only noise stays small.
    """
    samples = samples.reshape(-1, samples.shape[-1])
    if len(samples) < 2 or not samples.isfinite().all():
        raise ValueError("Normalisation needs at least two samples, all of them finite.")
    variance, mean = torch.var_mean(samples, 0)
    if len(shape) > 1 and (space := spatial_axes(shape)):
        variance = variance.reshape(*shape).mean(space, keepdim=True).expand(*shape).flatten()
    scale = (variance if per_channel else variance.mean().expand_as(mean)).sqrt()
    varies = scale > 10 * torch.finfo(samples.dtype).eps * mean.abs()
    return mean, torch.where(varies, scale, 1.0)


def check_sizes(**named: Sequence[Any]) -> None:
    """Raise unless each argument holds only whole numbers of at least 1."""
    for name, sizes in named.items():
        if not all(isinstance(size, int) and size >= 1 for size in sizes):
            raise ValueError(f"{name} takes whole numbers of at least 1, got {list(sizes)}.")


def activation_of(name: str) -> nn.Module:
    """A new activation layer."""
    if name not in _ACTIVATIONS:
        raise ValueError(f"activation must be one of {', '.join(_ACTIVATIONS)}; got {name!r}.")
    return _ACTIVATIONS[name]()


def mlp(widths: list[int], activation: str) -> nn.Sequential:
    """Linear layers of these ``widths``, with activations between them."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), activation_of(activation)]
    return nn.Sequential(*layers[:-1])
