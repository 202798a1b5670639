"""The forecaster of a trained motion. It is ``flow`` or ``map``, on a fit whose state z is the latent.

The model's own operator stays the best single generator of the observables, with its modes and their bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor, nn

from ...estimation.diffusion import Diffusion
from ...estimation.lift import Lift, Signals
from ...weak.windows import Windows
from ..base import Forecaster, Request
from ..engine import Engine
from ..fitted import Fitted, Settings
from ..flow import Flow, StateTracker
from ..forcing import Forcing
from ..integrator import StepControl
from ..realisation import Realisation
from .motion import BOUND, Motion, Shapes

# The steps that an integration may take for each radian of the motion.
EFFORT = 200.0

# What the final fit adds to the tensors of a motion.
SOLVED: Shapes = {
    "input_gain": ("working terms", "input terms"),
    "input_shift": ("input terms",),
    "drift": ("terms", "latents"),
    "scatter": ("replicates", "terms", "latents"),
    "residual": ("latents", "latents"),
    "readout": ("latents and 1", "c"),
    "readout_residual": ("c",),
}


@dataclass(frozen=True, kw_only=True)
class LatentLift(Lift):
    """The states are the latents that ``motion`` makes of the observables of ``outer``; its terms are the regressors.

    ``w @ gain + shift`` are the input terms in the units of the training.
    """

    outer: Lift
    motion: Motion
    gain: Tensor
    shift: Tensor

    @classmethod
    def around(cls, outer: Lift, motion: Motion, gain: Tensor, shift: Tensor) -> "LatentLift":
        """With the delays and the input terms of ``outer``."""
        stacks = outer.embedding, outer.input_embedding
        return cls(nn.Identity(), *stacks, ahead=outer.ahead, outer=outer, motion=motion, gain=gain, shift=shift)

    @property
    def decoder(self) -> Callable[[Tensor], Tensor] | None:
        decode = self.outer.decoder
        return None if decode is None else lambda x: decode(self.motion.observables(x))

    def latents(self, z: Tensor, w: Tensor | None) -> Tensor:
        """Those of the states z of ``outer``, with their input terms."""
        return self.motion.encode(self.outer.observables(z), self.inputs(z, w)[0])

    def signals(self, v: Tensor, u: Tensor) -> Signals:
        current, z, w = super().signals(v, u)
        return Signals(current, self.latents(z, w), w)

    def regressors(self, z: Tensor, w: Tensor | None) -> Tensor:
        return self.motion.terms(z, self.inputs(z, w)[1].expand(*z.shape[:-1], -1))

    def inputs(self, z: Tensor, w: Tensor | None) -> tuple[Tensor, ...]:
        """In the units of the training, the inputs before the time of z, and those that push it."""
        w = z[..., :0] if w is None else w @ self.gain + self.shift
        return w.tensor_split([len(self.motion.past_weight)], -1)


class LatentTracker(StateTracker):
    """Tracks the latent. The operator's readout is of the latent and 1."""

    @property
    def tracks_channels(self) -> bool:
        return False

    def forecast(
        self, x: Tensor, start: float, leads: Tensor, forcing: Forcing | None, control: StepControl | None = None
    ) -> Tensor:
        # Far from the data a motion may be very stiff, and means nothing. It is not followed there for long.
        tolerance = min(1e-5, max(2e-7, 2e-3 * self._relative_noise))
        return super().forecast(x, start, leads, forcing, control or StepControl(tolerance, BOUND, EFFORT))

    def decode(self, x: Tensor, w: Tensor | None) -> Tensor:
        if (decode := self.lift.decoder) is not None:
            return decode(x)
        return torch.nn.functional.pad(x, (0, 1), value=1.0) @ self.operator.readout[0]


class LatentEngine(Engine):
    """The diffusion of a latent is taken as constant."""

    @cached_property
    def diffusion(self) -> Diffusion:
        process = self.noise.process
        return Diffusion(process.new_zeros(len(process)), process.new_ones(len(process)), 0, process[None])


class LatentFlow(Flow):
    """``flow`` or ``map`` under a ``LatentLift``."""

    tracks = LatentTracker

    @property
    def lift(self) -> LatentLift:
        assert isinstance(self.fitted.lift, LatentLift)
        return self.fitted.lift

    def state(self, z: Tensor, w: Tensor | None) -> Tensor:
        return self.lift.latents(z, w)

    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        w = None if forcing is None else forcing(times.new_zeros(1, 1))[:, 0]
        return self.tracker.forecast(self.state(self.lift.embedding(v)[:, -1], w)[None], 0.0, times, forcing)[0]

    def local_eigenvalues(self, x: Tensor, w: Tensor | None) -> Tensor:
        own = self.lift.motion.eigenvalues(self.fitted.operator.drift, x)
        return super().local_eigenvalues(x, w) if own is None else self.fitted.windows.to_rates(own)


class Latent(Forecaster):
    """A subclass gives a ``name``, which is also that of the dynamics to train, and the class that ``moves``."""

    moves: ClassVar[type[Motion]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.stores = {**cls.moves.shapes, **SOLVED}

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine)
        f, s = self.fitted, self.store(self.fitted)
        motion = self.moves.holding(s, f.lift.bilinear)
        lift = LatentLift.around(f.lift, motion, s["input_gain"], s["input_shift"])
        solved = {name: s[name] for name in ("drift", "readout", "readout_residual")}
        operator = replace(f.operator, **solved, state_residual=s["residual"])
        self.flow = LatentFlow(LatentEngine(replace(f, lift=lift, operator=operator, drift_scatter=s["scatter"])))

    @classmethod
    def usual_settings(cls, lift: Lift, windows: Windows) -> Settings:
        raise cls._untrained()

    @classmethod
    def store(cls, fitted: Fitted) -> dict[str, Tensor]:
        if not fitted.stored:
            raise cls._untrained()
        return fitted.stored

    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        return self.flow.simulate(v, times, forcing)

    def along(self, request: Request) -> Tensor:
        return self.flow.along(request)

    def knows_its_spread(self, request: Request) -> bool:
        return self.flow.knows_its_spread(request)

    def spread(self, request: Request, level: float, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.flow.spread(request, level, noise)

    def own_flow(self) -> Flow:
        return self.flow

    def realisation(self) -> Realisation:
        raise ValueError(
            f"This model was trained with dynamics={self.name!r}, so it has no state space. Train with "
            "dynamics='linear' for one, or control it through simulate."
        )

    @classmethod
    def _untrained(cls) -> ValueError:
        return ValueError(
            f"forecaster={cls.name!r} needs a training: use KoopmanModule(dictionary, dynamics={cls.name!r}), or "
            f"wedmd train dynamics={cls.name}."
        )
