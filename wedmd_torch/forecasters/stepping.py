"""The dynamics of the discrete form: x ← x + δt · field(x, w), with the shapes of ``dynamics``.

Between two samples a linear system follows the logarithm of its step, which is exact for a sampled flow. Any other is
interpolated, since a map says nothing about those times.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from ..estimation.runge_kutta import Slope
from ..weak.columns import as_columns, from_columns
from .dynamics import Dynamics, accumulated, batched, times_each
from .forcing import EDGE, Forcing, inputs_at
from .integrator import StepControl
from .propagation import exponential, step_logarithm
from .shooting import shoot

MOST_STEPS = 10_000_000
# How closely the stretches of a long path must join, relative to the state: about the rounding of so many steps.
SEAM = 1e-11


@dataclass(frozen=True)
class Steps(Dynamics):
    """A map of step ``dt``.

    ``ramps`` counts the input terms that are the next values of the others. It is None with delays, or a feedthrough.
    """

    dt: float
    ramps: int | None

    def transition(self, duration: float) -> Tensor:
        own = self.coefficients[:, : self.coefficients.shape[2]]
        identity = torch.eye(own.shape[2], dtype=own.dtype, device=own.device)
        return torch.linalg.matrix_power(identity + self.dt * own, round(duration / self.dt))

    def substeps(self, duration: float, rate: float, forcing: Forcing | None) -> int:
        return 1 if self.is_linear else round(duration / self.dt)

    def drives(self, forcing: Forcing | None, times: Tensor, h: Tensor | float) -> tuple[Tensor, ...]:
        return () if forcing is None else (forcing(times),)

    @staticmethod
    def stepped(field: Slope, h: Tensor, x: Tensor, *drives: Tensor) -> Tensor:
        return torch.addcmul(x, h, field(x, drives[0] if drives else None))

    def step_matrix(self, h: float) -> Tensor:
        if self.is_linear:
            return self.transition(h)
        terms, size = self.coefficients.shape[1:]
        return torch.diag(self.coefficients.new_ones(terms))[:, :size] + h * self.coefficients

    def between(self, times: Tensor, path: Tensor, forcing: Forcing | None, at: Tensor) -> Tensor:
        whole, part = self._split(at - times[0, 0])
        if not bool(part.any()):
            return path[:, :, whole]
        if self._logarithms is None:
            return interpolate(times[0], path, at)
        return self._flowed(path[:, :, whole], inputs_at(forcing, at[None]), part * self.dt)

    def advance(
        self, x: Tensor, leads: Tensor, forcing: Forcing | None, rate: float, scale: Tensor, control: StepControl
    ) -> Tensor:
        whole, part = self._split(leads)
        if int(whole.amin()) >= 0 and not bool(part.any()):
            return self._after(x, whole, forcing, scale)
        if self._logarithms is not None:
            whole = whole.clamp_min(0)
            w = inputs_at(forcing, leads[None])
            return self._flowed(self._after(x, whole, forcing, scale), w, leads - self.dt * whole.double())
        if int(whole.amin()) < 0:
            raise ValueError("This model is a map that cannot be run backwards. Ask for times from its start on.")
        # Each time gets four steps in a row, whichever others are asked for. An input ends with the last time.
        last = int((whole + part.ceil()).amax()) + 3 * (forcing is None)
        first = (whole - 1).clamp_max(last - 3).clamp_min(0)
        steps = (first[:, None] + torch.arange(4, device=whole.device)).clamp_max(last).unique()
        return interpolate(steps.double(), self._after(x, steps, forcing, scale), whole + part)

    def _split(self, durations: Tensor) -> tuple[Tensor, Tensor]:
        """Whole steps, and the part of a step that is left."""
        whole = (durations / self.dt + EDGE).floor()
        part = durations / self.dt - whole
        return whole.long(), part * (part > EDGE)

    def _after(self, x: Tensor, steps: Tensor, forcing: Forcing | None, scale: Tensor) -> Tensor:
        """From ``(B, O, n)`` to ``(B, O, len(steps), n)``."""
        count = int(steps.amax())
        path = x[:, :, None].expand(-1, -1, len(steps), -1)
        if count == 0:
            return path
        if self.is_linear:
            power = self.transition(self.dt)
            for bit in range(count.bit_length()):
                path, power = (
                    torch.where((steps >> bit & 1).bool()[:, None], times_each(path, power), path),
                    power @ power,
                )
            return path
        if count > MOST_STEPS:
            raise ValueError(
                f"These times are {count} steps ahead, past the limit of {MOST_STEPS}. Ask for nearer ones."
            )
        w = inputs_at(forcing, self.dt * torch.arange(count + 1, dtype=x.dtype, device=x.device)[None])
        increments = self.dt * self.coefficients
        if self.is_additive and w is not None:
            pushes = times_each(w[..., :-1, :].expand(*x.shape[:2], -1, -1), increments[:, x.shape[-1] :])
            return accumulated(x, pushes, self.transition(self.dt))[:, :, steps]
        if w is not None and (sweeps := self._sweeps(x, forcing, count)):
            guess = x[:, :, None].expand(-1, -1, count + 1, -1)
            found = shoot(self.stepper(self.dt, x, forcing), guess, [batched(w)[:, :, :-1]], scale, SEAM, sweeps)
            if found is not None:
                return found[:, :, steps]
        wanted, field, x = steps.unique(), self.on_columns(x, forcing), as_columns(x)
        kept, states = set(wanted.tolist()), []
        drives: Iterable[Tensor | None] = [None] * (count + 1)
        if w is not None:
            columns = batched(w).permute(2, 3, 0, 1).clone(memory_format=torch.contiguous_format)
            drives = columns.expand(-1, -1, *x.shape[1:])
        for done, now in enumerate(drives):
            if done in kept:
                states.append(x)
            x = x.add(field(x, now), alpha=self.dt)
        return from_columns(torch.stack(states, 3))[:, :, torch.searchsorted(wanted, steps)]

    @cached_property
    def _logarithms(self) -> Tensor | None:
        """The generators ``(B, F, F)`` of the flows that have these steps, if there are any."""
        if not (self.is_linear or (self.is_additive and self.ramps is not None)):
            return None
        found = [step_logarithm(member, self.dt, self.ramps or 0) for member in self.coefficients]
        known = [member.to(torch.complex128) for member in found if member is not None]
        return torch.stack(known) if len(known) == len(found) else None

    def _flowed(self, x: Tensor, w: Tensor | None, durations: Tensor) -> Tensor:
        """States ``(B, O, Q, n)``, each moved on by one of ``durations`` ``(Q,)``."""
        assert self._logarithms is not None
        # Times on a finer grid share a few durations, up to rounding.
        lengths, which = (durations / self.dt).round(decimals=12).unique(return_inverse=True)
        flows = exponential(self.dt * lengths[:, None, None] * self._logarithms[:, None]).real[..., : x.shape[-1]]
        return torch.einsum("boqf,bqfn->boqn", self.regressors(x, w), flows[:, which])
