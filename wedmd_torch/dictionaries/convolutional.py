"""A learned dictionary for images and fields: a convolutional encoder with its decoder."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from .encoder import MOST_COMPONENTS, EncoderDictionary, activation_of, check_sizes, mlp, spatial_axes

# By default a field is halved until no side is longer than this.
COARSEST = 8
_DOWN = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_UP = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


class ConvolutionalDictionary(EncoderDictionary):
    """An :class:`EncoderDictionary` whose networks halve a field a few times, and double it again.

    It takes states flat, as a model hands them over, or in their shape: ``(..., *sample_shape)``, and with delays
    ``(..., delays + 1, *sample_shape)``.

    Args:
        sample_shape: Of one sample, with one to three axes of space, of any sizes above 4. Axes of up to 4 count
            colours or quantities, wherever they stand, as in ``(3, H, W)``, ``(H, W, 3)`` and ``(2, L)``.
        latent_dim: The number of learned observables.
        widths: The feature maps after each halving. By default 8, 16, 32, 32, …, until no side is above 8.
        hidden: The widths of the dense layers between the last map and the observables.
        delays: The earlier samples that are stacked onto each one, as in the data module.
        activation, include_constant: As for ``EncoderDictionary``.
    """

    def __init__(
        self,
        sample_shape: Sequence[int],
        latent_dim: int,
        widths: Sequence[int] | None = None,
        hidden: Sequence[int] = (64,),
        *,
        delays: int = 0,
        activation: str = "silu",
        include_constant: bool = True,
    ) -> None:
        if not isinstance(sample_shape, Sequence):
            raise TypeError(f"sample_shape must be a tuple of sizes, such as (30, 40); got {sample_shape!r}.")
        if not isinstance(delays, int) or delays < 0:
            raise ValueError(f"delays must be a whole number of at least 0, got {delays!r}.")
        check_sizes(sample_shape=sample_shape, latent_dim=[latent_dim], widths=widths or (), hidden=hidden)
        space = spatial_axes(sample_shape)
        if not 1 <= len(space) <= len(_DOWN):
            raise ValueError(
                f"sample_shape={tuple(sample_shape)} must have one to three axes longer than {MOST_COMPONENTS}, to "
                "convolve along. Give the data's sample_shape, or use an EncoderDictionary."
            )
        if widths is None:
            halvings = max(1, math.ceil(math.log2(max(sample_shape) / COARSEST)))
            widths = [min(8 << level, 32) for level in range(halvings)]
        shape = (*[delays + 1] * (delays > 0), *sample_shape)
        layout = _Layout(shape, [axis + (delays > 0) for axis in space])
        maps, sides = [layout.components, *widths], [layout.sides]
        down: list[nn.Module] = []
        up: list[nn.Module] = []
        for finer, coarser in pairwise(maps):
            sides.append([-(-side // 2) for side in sides[-1]])
            # An even side needs a kernel of 4 to be covered evenly, and an odd one of 3. Either doubles back exactly.
            kernel: Any = tuple(4 - side % 2 for side in sides[-2])
            down += [_DOWN[len(space) - 1](finer, coarser, kernel, 2, 1), activation_of(activation)]
            up = [activation_of(activation), _UP[len(space) - 1](coarser, finer, kernel, 2, 1), *up]
        coarsest = (maps[-1], *sides[-1])
        dense = [math.prod(coarsest), *hidden, latent_dim]
        encoder = nn.Sequential(layout, *down, nn.Flatten(), *mlp(dense, activation))
        decoder = nn.Sequential(*mlp(dense[::-1], activation), nn.Unflatten(1, coarsest), *up, layout.inverse())
        _keep_variance(encoder, 1.0)
        _keep_variance(decoder, 0.1)
        super().__init__(shape, latent_dim, include_constant=include_constant, encoder=encoder, decoder=decoder)
        self._keywords = {
            "sample_shape": list(sample_shape),
            "latent_dim": latent_dim,
            "widths": list(widths),
            "hidden": list(hidden),
            "delays": delays,
            "activation": activation,
            "include_constant": self.include_constant,
        }

    def config(self) -> dict[str, Any]:
        """Return the constructor's keywords."""
        return dict(self._keywords)


def _keep_variance(network: nn.Sequential, output: float) -> None:
    """Draw weights that carry a signal through to the size ``output``. Torch's own lose most of it in each layer."""
    layers: list[Any] = [layer for layer in network if hasattr(layer, "weight")]
    for layer in layers:
        weight = layer.weight
        # A doubling layer reaches each point with half of its kernel, along each axis.
        inputs = weight[:, 0].numel() / 2 ** (weight.ndim - 2) if isinstance(layer, _UP) else weight[0].numel()
        nn.init.normal_(weight, std=(output if layer is layers[-1] else math.sqrt(2)) / math.sqrt(inputs))
        nn.init.zeros_(layer.bias)


class _Layout(nn.Module):
    """From states ``(n, *shape)`` to ``(n, components, *sides)``, or back. The sides are the axes ``space``."""

    def __init__(self, shape: tuple[int, ...], space: list[int], back: bool = False) -> None:
        super().__init__()
        self.shape, self.space, self.back = shape, space, back
        self.sides = [shape[axis] for axis in space]
        self.others = [size for axis, size in enumerate(shape) if axis not in space]
        self.components = math.prod(self.others)

    def inverse(self) -> "_Layout":
        return _Layout(self.shape, self.space, not self.back)

    def forward(self, x: Tensor) -> Tensor:
        places, last = [axis + 1 for axis in self.space], list(range(-len(self.space), 0))
        if self.back:
            return x.reshape(-1, *self.others, *self.sides).movedim(last, places)
        return x.movedim(places, last).reshape(-1, self.components, *self.sides)
