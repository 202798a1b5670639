"""The white measurement noise in a system in innovations form, and samples with that noise taken out."""

import math

import torch
from torch import Tensor

from .innovations import NEGLIGIBLE, Innovations, from_rest

FREQUENCIES = 128


def white_noise(system: Innovations) -> Tensor:
    """Variances ``(c,)`` of the most white noise, independent between channels, that the spectrum has room for.

    The samples alone cannot tell more: a signal whose own spectrum has a floor would count that floor as noise.
    """
    values, vectors = torch.linalg.eig(system.memory)
    evenly = torch.linspace(0, math.pi, FREQUENCIES, dtype=system.A.dtype, device=system.A.device)
    # Just outside the unit circle, on which the filter of a noise-free record may have a pole.
    points = torch.exp(NEGLIGIBLE + 1j * torch.cat([evenly, values.angle().abs()]))
    K, C, whitener = (matrix.to(vectors.dtype) for matrix in (system.K, system.C, system.whitener))
    passed = K @ vectors / (points[:, None, None] - values) @ torch.linalg.solve(vectors, C)
    errors = whitener - passed @ whitener
    # The inverse of the spectrum. Each channel alone has room for the reciprocal of its diagonal.
    precision = errors @ errors.mH
    alone = precision.diagonal(dim1=1, dim2=2).real.amax(0).reciprocal()
    return alone / torch.linalg.eigvalsh(precision * torch.outer(alone, alone).sqrt()).amax()


def denoised(system: Innovations, y: Tensor, errors: Tensor, white: Tensor) -> Tensor:
    """The mean ``(..., T, c)`` of the signal given all samples ``y``, whose filter left ``errors``.

    The mean of the noise is its variance ``white`` times the gradient of −log likelihood, which one backward
    recurrence gives.
    """
    weighted = errors @ system.whitener @ system.whitener.T
    powers = [power.T for power in system.fading(errors.shape[-2])]
    later = from_rest(weighted.flip(-2) @ system.C.T, powers)[..., :-1, :].flip(-2)
    return y - (weighted - later @ system.K.T) * white
