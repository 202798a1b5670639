"""``nonlinear``: a drift in learned features of the latent state and the inputs."""

from typing import ClassVar

import torch
from torch import Tensor

from ...data.checks import count, positive
from .forecaster import Latent
from .motion import Motion, Shapes, drawn


class NonlinearMotion(Motion):
    """The terms are x, 1, the inputs, and ``features`` tanh units of x and the inputs.

    The ``ridge`` falls on the features alone, so it draws the motion towards a linear one.
    """

    shapes: ClassVar[Shapes] = {
        **Motion.shapes,
        "feature_weight": ("latents and inputs", "features"),
        "feature_bias": ("features",),
    }
    learns = True
    feature_weight: Tensor
    feature_bias: Tensor

    def __init__(self, features: int = 32, ridge: float = 1e-5) -> None:
        super().__init__()
        self.features, self.ridge = count("features", features, 1), positive("ridge", ridge, zero=True)

    def first_tensors(self, size: int, inputs: int, generator: torch.Generator) -> dict[str, Tensor]:
        weight = drawn(generator, size + inputs, self.features) / (size + inputs) ** 0.5
        return {"feature_weight": weight, "feature_bias": drawn(generator, self.features)}

    def terms(self, x: Tensor, w: Tensor) -> Tensor:
        features = torch.nn.functional.linear(torch.cat([x, w], -1), self.feature_weight.T, self.feature_bias).tanh()
        return torch.cat([x, x.new_ones(*x.shape[:-1], 1), *self.pushes(x, w), features], -1)

    def shrunk(self, terms: int) -> slice:
        return slice(terms - len(self.feature_bias), terms)


class Nonlinear(Latent):
    """For system identification, and for motions that no finite generator holds."""

    name = "nonlinear"
    moves = NonlinearMotion
