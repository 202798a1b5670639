"""One batch of stretches, from samples to the terms of the loss."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..data.checks import double_device, to_double
from ..estimation.generator import weak_residual
from ..estimation.pooling import pooled_sum
from ..weak.windows import Windows
from .losses import Decoder
from .survey import Plan

TERMS = ("residual", "reconstruction", "forecast", "stability")
ORIGINS = 5
LEADS = 24

Ways = Decoder | tuple[Decoder, Decoder]


class WeakBatch(NamedTuple):
    """Samples ``y`` ``(B, T, d)``, normalised inputs ``(B, T, m)``, the ``targets`` of decoding, and G, D and Z.

    The targets are window means ``(B, K, d)``, or else samples ``(B, T, ·)`` beside their ``latents`` ``(B, T, N)``.
    """

    y: Tensor
    w: Tensor
    targets: Tensor
    G: Tensor
    D: Tensor
    Z: Tensor | None = None
    latents: Tensor | None = None

    @property
    def observed(self) -> Tensor:
        """The columns ``(B, K, N)`` of G that belong to the observables themselves."""
        return self.G[..., : self.D.shape[-1]]


class Solution(NamedTuple):
    """What training data give for the present weights.

    Attributes:
        readout: ``(N, d)``, float64: the states from the observables, by least squares.
        gram: ``(N, N)``, float64: the mean outer product of the observables' rows of G.
        mean: ``(d,)``, of the samples.
        errors: ``(2,)``, of forecasts through the decoder and by the readout, where both are trained.
        rank, condition: See ``collapse_measures``.
    """

    L: Tensor
    readout: Tensor
    gram: Tensor
    mean: Tensor
    errors: Tensor
    rank: Tensor
    condition: Tensor

    def like(self, other: Tensor) -> "Solution":
        """For batches of the dtype and on the device of ``other``."""
        L, mean = (x.to(other.dtype).to(other.device) for x in (self.L, self.mean))
        readout, gram = (x.to(double_device(other.device)) for x in (self.readout, self.gram))
        return self._replace(L=L, readout=readout, gram=gram, mean=mean)


@dataclass
class Objective(ABC):
    """The loss terms of a dictionary, all without units. The latent dynamics say which subclass serves them.

    Attributes:
        decode: The way back to states. Without one they are read out by least squares.
        windows: With an instrument, the coefficients are the causal ones.
        horizon: How far the forecast term looks, in windows.
        weights: Of the terms. A forecast or stability term of weight 0 is not computed.
        delays, inputs: The samples stacked onto each sample, and the inputs, not counting their delays.
        ramp: The steps over which rollouts may grow to the horizon. Only a trainer counts steps, and sets it.
    """

    dictionary: nn.Module
    decode: Decoder | None
    windows: Windows
    horizon: int
    weights: dict[str, float]
    ridge: float
    delays: int
    inputs: int
    ramp: float = 0.0

    @classmethod
    def of(
        cls, dictionary: nn.Module, decode: Decoder | None, plan: Plan, settings: Mapping[str, Any], **own: Any
    ) -> Self:
        """For the keywords ``settings`` of a module, and a subclass's ``own`` fields."""
        weights, sizes = {name: settings[name] for name in TERMS}, (plan.delays, plan.inputs)
        return cls(dictionary, decode, plan.windows, plan.horizon, weights, settings["ridge"], *sizes, **own)

    def lift(self, y: Tensor) -> Tensor:
        """The observables ``(..., N)`` of ``y`` ``(..., d)``, in its dtype."""
        if next(self.dictionary.parameters(), None) is not None:
            lifted = self.dictionary(y)
        else:
            # Half precision suits a network, but ruins a fixed formula.
            with torch.autocast(y.device.type, enabled=False):
                lifted = self.dictionary(y)
        if lifted.shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"The dictionary must map (..., d) to (..., N), but gave {tuple(lifted.shape)} for {tuple(y.shape)}."
            )
        return lifted.to(y.dtype)

    def means(self, y: Tensor) -> Tensor:
        """The window means ``(B, K, d)`` of stretches ``(B, T, d)``."""
        return self.windows.integrate(y)[0] / self._mass

    @abstractmethod
    def assemble(self, y: Tensor, w: Tensor | None = None) -> WeakBatch:
        """Lift stretches ``(B, T, d)`` and integrate them against the windows, with their normalised inputs."""

    @abstractmethod
    def solve(self, batch: WeakBatch, distributed: bool) -> Tensor:
        """The coefficients L ``(F, N)`` of ``batch``. It raises a ``ValueError`` if that is not finite."""

    @abstractmethod
    def decoder(self, batch: WeakBatch, distributed: bool) -> Ways:
        """The way or ways back to states that training scores."""

    @abstractmethod
    def solution(self, batch: WeakBatch, L: Tensor, scale: Tensor) -> Solution:
        """All that judging other data takes from ``batch`` and its coefficients."""

    @abstractmethod
    def decoder_of(self, solution: Solution) -> Decoder:
        """The way back by which other data are judged."""

    @abstractmethod
    def terms(
        self,
        batch: WeakBatch,
        L: Tensor,
        decode: Ways,
        scale: Tensor,
        phase: int,
        distributed: bool,
        gram: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """Each term, and their weighted sum as ``"loss"``.

        ``phase`` is the step of the training, and others use other windows. Held-out data come with a ``gram``.
        """

    @abstractmethod
    def forecast_from_start(self, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        """Lead times ``(S,)``, then the forecast from the first window and its targets, ``(B, S, d)``."""

    @abstractmethod
    def free_run(self, y: Tensor, w: Tensor, solution: Solution) -> Tensor:
        """The forecast ``(B, T, d)`` of each stretch from its first sample."""

    @abstractmethod
    def rates(self, L: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """To be drawn: eigenvalues per unit time, their vectors, and what those act on at ``states`` ``(S, d)``."""

    def residual(self, batch: WeakBatch, L: Tensor, distributed: bool, gram: Tensor | None = None) -> Tensor:
        """``weak_residual_loss`` times the squared support, without a second factorisation.

        Held-out data are whitened by the ``gram`` of a ``Solution``. They may visit so few states that their own
        covariance is singular.
        """
        residual = weak_residual(rows_of(batch.G), rows_of(batch.D), to_double(L))
        if gram is None:
            whitened = divide_by_gram(self._yardstick(batch), residual.T @ residual, distributed)
        else:
            whitened = _divide(gram, residual.T @ residual / len(residual))
        return (whitened.diagonal().mean() * self.windows.support**2).to(L.dtype).to(L.device)

    def _yardstick(self, batch: WeakBatch) -> Tensor:
        """The rows whose covariance whitens the residual."""
        return rows_of(batch.observed)

    @cached_property
    def _mass(self) -> float:
        return self.windows.mass

    @property
    def _window_step(self) -> float:
        return self.windows.stride * self.windows.dt


def rows_of(matrices: Tensor) -> Tensor:
    """``(..., C)`` as float64 rows."""
    return to_double(matrices).flatten(0, -2)


def divide_by_gram(G: Tensor, moments: Tensor, distributed: bool) -> Tensor:
    """``(GᵀG)⁻¹ moments``."""
    both = torch.cat([G.T @ G, moments], 1)
    return _divide(*(pooled_sum(both) if distributed else both).tensor_split([G.shape[1]], 1))


def _divide(gram: Tensor, moments: Tensor) -> Tensor:
    """``gram⁻¹ moments``. A floor at the rounding error of float32 keeps a rank-deficient G harmless."""
    return torch.linalg.solve_ex(gram + torch.diag(1e-13 * gram.diagonal() + 1e-300), moments).result


def collapse_measures(G: Tensor) -> dict[str, Tensor]:
    """The rank and the condition number of G ``(..., K, N)``, once its columns are scaled alike.

    The rank counts the singular values that stand clear of the rounding error of float32.
    """
    rows = rows_of(G)
    values = torch.linalg.svdvals(rows / rows.norm(dim=0).clamp_min(1e-300))
    return {
        "rank": (values > 1e-6 * values[0]).sum().float(),
        "condition": (values[0] / values[-1]).clamp_max(1e30).float(),
    }
