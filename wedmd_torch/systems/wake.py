"""The mean-field model of the wake behind a cylinder, as Lusch, Kutz and Brunton (2018) pose it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from wedmd_torch.systems.base import System


@dataclass
class MeanFieldWake(System):
    """``x′ = growth x − y − growth x z``, ``y′ = x + growth y − growth y z``, ``z′ = −relaxation (z − x² − y²)``.

    Paths fall onto the bowl ``z = x² + y²``, and along it to the cycle of radius 1. With ``on_bowl`` they start on it,
    at a radius that is uniform up to ``start_range``. Otherwise starts are uniform in the box of that half-width, with
    z from 0 to the bowl's highest point in it.
    """

    growth: float = 0.1
    relaxation: float = 10.0
    on_bowl: bool = True
    start_range: float = 1.1
    state_dim = 3

    def drift(self, x: Tensor) -> Tensor:
        a, b, height = x.unbind(-1)
        rate = self.growth * (1 - height)
        return torch.stack([rate * a - b, a + rate * b, self.relaxation * (a * a + b * b - height)], -1)

    def draw_starts(self, count: int, generator: torch.Generator) -> Tensor:
        a, b, c = super().draw_starts(count, generator).unbind(-1)
        if not self.on_bowl:
            return torch.stack([a, b, self.start_range * (c + self.start_range)], -1)
        radius, angle = a.abs(), math.pi * b / self.start_range
        return torch.stack([radius * angle.cos(), radius * angle.sin(), radius.square()], -1)
