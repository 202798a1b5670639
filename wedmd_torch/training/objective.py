"""One batch of stretches, from samples to the terms of the loss."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..data.checks import double_device, to_double
from ..estimation.pooling import pooled_sum
from ..weak.windows import Windows
from .losses import Decoder
from .moments import Moments
from .survey import Plan

TERMS = ("residual", "reconstruction", "forecast", "stability")
ORIGINS = 5
LEADS = 24


class WeakBatch(NamedTuple):
    """Samples ``y`` ``(B, T, d)``, normalised inputs ``(B, T, m)``, the ``targets`` of decoding, and the equations.

    The targets are window means ``(B, K, d)``, or else samples ``(B, T, ·)`` beside their ``latents`` ``(B, T, N)``.
    ``observed`` ``(B, K, N)`` are the columns of G that belong to the observables themselves.
    """

    y: Tensor
    w: Tensor
    targets: Tensor
    observed: Tensor
    moments: Moments
    latents: Tensor | None = None

    @classmethod
    def of(cls, y: Tensor, w: Tensor, targets: Tensor, equations: tuple[Tensor, ...], distributed: bool) -> "WeakBatch":
        """With the ``equations`` G, D and any Z."""
        moments = Moments.of(equations, distributed)
        return cls(y, w, targets, equations[0][..., : moments.size], moments)


class Phase(NamedTuple):
    """Where a training stands. The ``step`` is a tensor, so that one compiled graph serves them all.

    Attributes:
        left, reach: While the objective ramps up, the share of that which is left, and of the horizon which is used.
    """

    step: Tensor
    left: float = 0.0
    reach: float = 1.0

    def selection(self, length: int, every: int) -> tuple[Tensor, Tensor]:
        """One in ``every`` of ``length`` rows, from a first that moves with the step; and which of them exist.

        Their number must not change, so the last may lie past the end.
        """
        rows = self.step % every + torch.arange(0, length, every, device=self.step.device)
        return rows.clamp_max(length - 1), rows < length


class Solution(NamedTuple):
    """What training data give for the present weights.

    Attributes:
        readout: ``(N, d)``, float64: the states from the observables, by least squares.
        gram: ``(N, N)``, float64: what whitens the residual.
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
    _mass: float = field(init=False)

    def __post_init__(self) -> None:
        self._mass = self.windows.mass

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

    def phase(self, step: int, device: torch.device) -> Phase:
        """That of this ``step`` of the training. Others use other windows."""
        return Phase(torch.full((), step, device=device))

    @abstractmethod
    def assemble(self, y: Tensor, w: Tensor, distributed: bool = False) -> WeakBatch:
        """Lift stretches ``(B, T, d)`` and integrate them against the windows, with their normalised inputs."""

    @abstractmethod
    def solve(self, moments: Moments) -> Tensor:
        """The coefficients L ``(F, N)``, in float64."""

    @abstractmethod
    def solution(self, batch: WeakBatch, L: Tensor, scale: Tensor) -> Solution:
        """All that judging other data takes from ``batch`` and its coefficients."""

    @abstractmethod
    def decoder_of(self, solution: Solution) -> Decoder:
        """The way back by which other data are judged."""

    @abstractmethod
    def terms(
        self, batch: WeakBatch, L: Tensor, scale: Tensor, phase: Phase, distributed: bool, held: Solution | None = None
    ) -> dict[str, Tensor]:
        """Each term, and their weighted sum as ``"loss"``. Held-out data come with the solution that is ``held``."""

    @abstractmethod
    def forecast_from_start(self, y: Tensor, w: Tensor, L: Tensor, decode: Decoder) -> tuple[Tensor, Tensor, Tensor]:
        """Lead times ``(S,)``, then the forecast from the first window and its targets, ``(B, S, d)``."""

    @abstractmethod
    def free_run(self, y: Tensor, w: Tensor, solution: Solution) -> Tensor:
        """The forecast ``(B, T, d)`` of each stretch from its first sample."""

    @abstractmethod
    def rates(self, L: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """To be drawn: eigenvalues per unit time, their vectors, and what those act on at ``states`` ``(S, d)``."""

    def residual(self, batch: WeakBatch, L: Tensor, held: Solution | None) -> Tensor:
        """``weak_residual_loss`` times the squared support, without a second factorisation.

        Held-out data are whitened as the training data were. They may visit so few states that their own covariance
        is singular.
        """
        moments = batch.moments
        gram = self._yardstick(moments) if held is None else held.gram
        whitened = _divide(gram, moments.residual(L) / moments.rows).diagonal().mean().clamp_min(0)
        return (whitened * self.windows.support**2).to(L.dtype).to(L.device)

    def _yardstick(self, moments: Moments) -> Tensor:
        """The mean outer product that whitens the residual."""
        return moments.observed / moments.rows

    @property
    def _window_step(self) -> float:
        return self.windows.stride * self.windows.dt


def weighted(scale: Tensor, exists: Tensor) -> Tensor:
    """``scale`` ``(d,)`` as ``(S, d)``, such that a mean square over S rows counts only each that ``exists``."""
    weights = exists.to(scale.dtype)
    return scale * (weights / weights.mean()).rsqrt()[:, None]


def rows_of(matrices: Tensor) -> Tensor:
    """``(..., C)`` as float64 rows."""
    return to_double(matrices).flatten(0, -2)


def least_squares(G: Tensor, targets: Tensor, distributed: bool) -> Tensor:
    """``(GᵀG)⁻¹ Gᵀ targets``, of float64 rows."""
    both = torch.cat([G.T @ G, G.T @ targets], 1)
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
