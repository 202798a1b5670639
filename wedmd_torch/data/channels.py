"""The affine map between the user's channels and a few well-scaled ones."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .checks import to_double
from .components import Components

# Past this many channels, the fit works on those directions that are not noise, and on at most the second many.
MAX_PLAIN_CHANNELS = 12
MAX_COMPONENTS = 40


@dataclass(frozen=True)
class Channels:
    """``v = (y − center) @ encoder`` and ``y ≈ v @ decoder + center``; without matrices, ``v = y``.

    Attributes:
        center, scale: ``(d,)``, the mean and spread of the user's channels.
        encoder, decoder: ``(d, c)`` and ``(c, d)``, or None for channels taken as given.
        unexplained: ``(d,)``, the variance that the decoder cannot give back.
        principal: whether v holds principal components, and not a choice of the channels themselves.
    """

    center: Tensor
    scale: Tensor
    unexplained: Tensor
    encoder: Tensor | None = None
    decoder: Tensor | None = None
    principal: bool = False

    @classmethod
    def as_given(cls, samples: Tensor) -> "Channels":
        """The identity, with the mean and spread of ``samples`` ``(T, d)`` noted."""
        samples = to_double(samples)
        center = samples.mean(0)
        return cls(center, (samples - center).square().mean(0).sqrt(), torch.zeros_like(center))

    @classmethod
    def standardised(cls, samples: Tensor, *, reduce: bool = True) -> "Channels":
        """Channels of unit variance, less those that are constant or follow linearly from the others.

        With ``reduce``, many channels that share their signal give way to its principal components.
        """
        plain = cls.as_given(samples)
        rounding = 4 * torch.finfo(samples.dtype).eps * plain.center.abs()
        varies = (plain.scale > rounding) & (samples.amax(0) > samples.amin(0))
        gain = torch.where(varies, plain.scale.reciprocal(), 0.0)
        standard = (to_double(samples) - plain.center) * gain
        columns, components = varies.nonzero().flatten(), None
        if reduce and len(columns) > MAX_PLAIN_CHANNELS:
            components = Components.of(standard[:, columns])
            if (own := components.own_channels()) is not None:
                columns, components = columns[own[:MAX_COMPONENTS]], None
        if components is None:
            tolerance = (rounding * gain + 8 * torch.finfo(samples.dtype).eps).clamp(1e-9, 1e-3)
            chosen = columns[_independent_columns(standard[:, columns], tolerance)]
            encoder = (torch.arange(len(gain), device=gain.device)[:, None] == chosen).to(gain.dtype)
            decoder = torch.linalg.pinv(standard[:, chosen]) @ standard
            decoder[:, chosen] = encoder.new_ones(len(chosen)).diag()
        else:
            encoder, decoder = _principal_maps(components, columns, standard)
        left = (standard - standard @ encoder @ decoder).square().mean(0) * plain.scale.square()
        principal = components is not None
        return cls(plain.center, plain.scale, left, gain[:, None] * encoder, decoder * plain.scale, principal)

    @property
    def size(self) -> int:
        """The number of working channels c."""
        return len(self.center) if self.encoder is None else self.encoder.shape[1]

    @property
    def weights(self) -> Tensor:
        """``(c,)``: what makes squared errors of the working channels comparable."""
        if self.encoder is not None:
            return self.center.new_ones(self.size)
        return torch.where(self.scale > 1e-14 * self.center.abs(), self.scale**-2, 0.0)

    def encode(self, y: Tensor) -> Tensor:
        """``(..., d)`` to float64 ``(..., c)``."""
        y = y.to(self.center.device).double()
        return y if self.encoder is None else (y - self.center) @ self.encoder

    def decode(self, v: Tensor) -> Tensor:
        """``(..., c)`` to ``(..., d)``."""
        return v if self.decoder is None else v @ self.decoder + self.center

    def decode_change(self, v: Tensor) -> Tensor:
        """``decode`` for differences and rates, which have no offset."""
        return v if self.decoder is None else v @ self.decoder.to(v.dtype)

    def decode_covariance(self, covariance: Tensor) -> Tensor:
        """``(..., c, c)`` to ``(..., d, d)``."""
        return self.decode_change(self.decode_change(covariance).mT)

    def decode_variance(self, covariance: Tensor) -> Tensor:
        """The diagonal ``(d,)`` of ``decode_covariance``, which is never built."""
        if self.decoder is None:
            return covariance.diagonal()
        return (covariance @ self.decoder * self.decoder).sum(0)


def _independent_columns(standard: Tensor, tolerance: Tensor) -> list[int]:
    """Earlier columns first, each one that the chosen ones do not already span."""
    chosen, left = [], standard / len(standard) ** 0.5
    for column in standard.any(0).nonzero().flatten().tolist():
        norm = left[:, column].norm()
        if norm > tolerance.amax():
            chosen.append(column)
            direction = left[:, column] / norm
            left = left - direction[:, None] * (direction @ left)
    return chosen


def _principal_maps(components: Components, columns: Tensor, standard: Tensor) -> tuple[Tensor, Tensor]:
    """The encoder and decoder of the leading ``components`` of these ``columns``. The first has unit variance."""
    sizes, shapes = components.sizes[:MAX_COMPONENTS], components.shapes[:, :MAX_COMPONENTS]
    unit = (signed(shapes) * shapes).sum(0).sign() * sizes[0] / len(standard) ** 0.5
    encoder, decoder = (standard.new_zeros(standard.shape[1], len(sizes)) for _ in range(2))
    encoder[columns], decoder[columns] = components.encoder[:, :MAX_COMPONENTS] * sizes / unit, shapes * unit
    return encoder, decoder.T


def signed(directions: Tensor) -> Tensor:
    """Columns with their arbitrary sign settled, so that equal data give equal coordinates."""
    ramp = torch.linspace(1, 2, len(directions), dtype=directions.dtype, device=directions.device)
    return directions * torch.where(ramp.exp() @ directions < 0, -1.0, 1.0)
