"""Fitted vector fields and their integration, for a batch of fields at once.

States are ``(B, O, K, n)``: B fields (folds or replicates), O forecasts of each, K points along each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..estimation.innovations import recurrence
from ..weak.coupling import with_inputs
from .forcing import STEP_ANGLE, Forcing, Piecewise
from .propagation import exponential, propagators


@dataclass(frozen=True)
class Dynamics:
    """dx/dt = [terms(x), input terms] @ coefficients, with ``coefficients`` ``(B, F, n)``.

    ``terms(x, w)`` gives both kinds. It is None where the state is its own dictionary.
    """

    coefficients: Tensor
    terms: Callable[[Tensor, Tensor | None], Tensor] | None
    bilinear: bool

    @property
    def is_linear(self) -> bool:
        """Whether the flow is a matrix exponential."""
        return self.terms is None and self.coefficients.shape[1] == self.coefficients.shape[2]

    @property
    def is_additive(self) -> bool:
        """Whether it is linear in the state and in the input together."""
        return self.terms is None and not self.bilinear

    def transition(self, duration: float) -> Tensor:
        """The matrices ``(B, n, n)`` that move linear dynamics on by ``duration``."""
        return exponential(duration * self.coefficients)

    def regressors(self, x: Tensor, w: Tensor | None) -> Tensor:
        """``(..., F)``."""
        return with_inputs(x, w, self.bilinear) if self.terms is None else self.terms(x, w)

    def field(self, x: Tensor, w: Tensor | None) -> Tensor:
        """dx/dt, shaped like ``x``."""
        return times_each(self.regressors(x, w), self.coefficients)

    def step(self, x: Tensor, times: Tensor, duration: float, rate: float, forcing: Forcing | None) -> Tensor:
        """Move states at ``times`` ``(1, K)`` on by ``duration``, in steps that resolve ``rate``."""
        if self.is_linear:
            return times_each(x, self.transition(duration))
        steps = max(1, math.ceil(duration * max(rate / STEP_ANGLE, 1 / forcing.resolution if forcing else 0)))
        h = duration / steps
        for done in range(steps):
            start, middle, end = forcing.during(times + done * h, h) if forcing else (None,) * 3
            x = self._runge_kutta(x, self.field(x, start), x.new_full((), h), middle, end)[0]
        return x

    def linearised_step(
        self, x: Tensor, times: Tensor, duration: float, rate: float, forcing: Forcing | None, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``step`` and its Jacobians ``(B, O or 1, K, n, n)``, by differences of a size set by ``scale``."""
        size = x.shape[-1]
        if self.is_linear:
            matrix = self.transition(duration)
            return times_each(x, matrix), matrix.mT[:, None, None].expand(-1, 1, x.shape[2], -1, -1)
        # The rounding of small one-sided differences is harmless in a value, but would swamp its gradient.
        central = _is_differentiated(x, forcing)
        nudges = (1e-4 if central else 1e-7) * scale
        offsets = torch.cat([nudges.new_zeros(1, size), torch.diag(nudges), -torch.diag(nudges)[: size * central]])
        nudged = (x[..., None, :] + offsets).flatten(2, 3)
        moved = self.step(nudged, times.repeat_interleave(len(offsets), -1), duration, rate, forcing)
        middle, up, down = moved.unflatten(2, (-1, len(offsets))).tensor_split([1, size + 1], -2)
        return middle[..., 0, :], ((up - down) / 2 if central else up - middle).mT / nudges

    def sensitivities(self, terms: Tensor, A: Tensor, duration: float) -> Tensor:
        """How the steps between nodes change with each coefficient: ``(B, O, K − 1, n, F, n)``.

        ``terms`` ``(B, O, K, F)`` are the regressors at the nodes, and ``A`` the Jacobians of the steps.
        """
        terms, identity = terms[..., None, :, None], torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
        return duration / 2 * (terms[:, :, :-1] * A[..., None, :] + terms[:, :, 1:] * identity[:, None])

    def between(self, times: Tensor, path: Tensor, forcing: Forcing | None, at: Tensor) -> Tensor:
        """States ``(B, O, len(at), n)`` on the ``path`` ``(B, O, K, n)`` through even ``times`` ``(1, K)``."""
        start, _, end = forcing.during(times[:, :-1], times.diff()) if forcing else (None,) * 3
        leaving, arriving = self.field(path[:, :, :-1], start), self.field(path[:, :, 1:], end)
        shape = *path.shape[:2], -1
        return hermite(times.expand(shape), path, leaving, arriving, at.expand(shape))

    def advance(
        self,
        x: Tensor,
        leads: Tensor,
        forcing: Forcing | None,
        rate: float,
        scale: Tensor,
        control: "StepControl",
    ) -> Tensor:
        """From states ``(B, O, n)`` at time 0 to ``(B, O, len(leads), n)``; NaN after an escape."""
        if self.is_linear:
            identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
            parts = leads.split(max(1, (1 << 22) // (len(x) * x.shape[-1] ** 2)))
            moved = [x @ propagators(self.coefficients, part, identity).flatten(-2) for part in parts]
            return torch.cat(moved, -1).unflatten(-1, (len(leads), -1))
        if self.is_additive and forcing is not None:
            generator = self.coefficients[:, : x.shape[-1]].nan_to_num(0.0, 0.0, 0.0)
            if h := forcing.even_step(STEP_ANGLE / max(float(torch.linalg.eigvals(generator).abs().amax()), 1e-300)):
                return self._convolve(x, leads, forcing, h)
        if not bool((leads < 0).any()):
            return self._integrate(x, leads, forcing, rate, scale, control)
        reverse = replace(self, coefficients=-self.coefficients)
        past = reverse._integrate(x, (-leads).clamp_min(0), None, rate, scale, control)
        future = self._integrate(x, leads.clamp_min(0), None, rate, scale, control)
        return torch.where(leads[:, None] < 0, past, future)

    def _convolve(self, x: Tensor, leads: Tensor, forcing: Forcing, h: float) -> Tensor:
        """A linear system with an additive input: the responses to steps of ``h``, summed."""
        generator, gain = self.coefficients.tensor_split([x.shape[-1]], 1)
        times = h * torch.arange(math.ceil(float(leads.amax()) / h) + 2, dtype=x.dtype, device=x.device)[None]
        power, half = exponential(h * generator), exponential(h / 2 * generator)
        start, middle, end = (w.expand(*x.shape[:2], -1, -1) for w in forcing.during(times[:, :-1], h))
        # Simpson's rule for ∫ w(s) gain exp((h − s) generator) ds.
        pushes = times_each(start, gain @ power) + times_each(middle, 4 * gain @ half) + times_each(end, gain)
        return self.between(times, accumulated(x, h / 6 * pushes, power), forcing, leads)

    def _runge_kutta(
        self, x: Tensor, slope: Tensor, h: Tensor, middle: Tensor | None, end: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """One classical step, and its last stage."""
        half = h / 2
        second = self.field(torch.addcmul(x, half, slope), middle)
        third = self.field(torch.addcmul(x, half, second), middle)
        fourth = self.field(torch.addcmul(x, h, third), end)
        return torch.addcmul(x, h, torch.add(slope + fourth, second + third, alpha=2), value=1 / 6), fourth

    def _integrate(
        self,
        x: Tensor,
        leads: Tensor,
        forcing: Forcing | None,
        rate: float,
        scale: Tensor,
        control: "StepControl",
    ) -> Tensor:
        """Runge-Kutta with a step size for each member, so that one that escapes does not stall the others.

        The slope at the end of a step, needed for the next anyway, gives a third-order error estimate.
        """
        horizon, forcing = float(leads.amax()), forcing and forcing.averaged(control.averaging / rate)
        quantised = _is_differentiated(x, forcing) or isinstance(forcing, Piecewise)
        largest = min(1.2 * STEP_ANGLE / rate, math.inf if forcing is None else forcing.resolution)
        t = torch.zeros_like(x[..., :1])
        h = torch.full_like(t, min(largest, control.tolerance**0.25 / rate))
        slope = self.field(x, None if forcing is None else forcing(t)[..., 0, :])
        bound = control.escape * torch.maximum(scale, x.detach().abs())
        path = [(t, x, slope, slope)]
        middle = end = None
        budget = 64 + math.ceil(control.effort * horizon * max(rate, STEP_ANGLE / largest))
        for done in range(min(budget, control.most_steps)):
            if done % 4 == 0:
                size = x.detach().abs()
                active = (t < horizon) & (size < bound).all(-1, keepdim=True) & (h * rate > 1e-7)
                if not bool(active.any()):
                    break
                h, allowed = torch.where(active, h, 0.0), 6 * control.tolerance * (scale + size)
            taken = h
            if forcing is not None:
                taken = forcing.allowed(t, h)
                start, middle, end = (w[..., 0, :] for w in forcing.during(t, taken))
                slope = self.field(x, start) if isinstance(forcing, Piecewise) else slope
            moved, last_stage = self._runge_kutta(x, slope, taken, middle, end)
            arriving = self.field(moved, end)
            error = (((last_stage - arriving).detach() / allowed).abs().amax(-1, keepdim=True) * taken).nan_to_num(1e4)
            good = error <= 1
            t, x = torch.addcmul(t, taken, good), moved.where(good, x)
            path.append((t, x, slope, slope := arriving.where(good, slope)))
            wanted = (taken * (0.85 * error**-0.25).clamp(0.2, 3.0)).clamp_max(largest)
            if quantised:
                # Steps that stay as they are under a small change make the gradient that of the result itself.
                wanted = largest * (wanted / largest).log2().floor().exp2()
            h = wanted if taken is h else torch.where(good & (taken < h), h, wanted)
        times, states, leaving, arriving = (torch.stack(column, -2) for column in zip(*path, path[-1], strict=True))
        values = hermite(
            times[..., 0], states, leaving[..., 1:, :], arriving[..., 1:, :], leads.expand(*x.shape[:2], -1)
        )
        return torch.where(leads[:, None] <= t[..., None], values, torch.nan)


@dataclass(frozen=True)
class StepControl:
    """The local error allowed, the multiple of the scale that is an escape, and steps allowed per radian.

    A held input may be replaced by its means over ``averaging`` radians.
    """

    tolerance: float
    escape: float = 1e6
    effort: float = 1000.0
    most_steps: int = 1_000_000
    averaging: float = 0.0


def _is_differentiated(x: Tensor, forcing: Forcing | None) -> bool:
    return x.requires_grad or (forcing is not None and forcing.values.requires_grad)


def times_each(x: Tensor, matrices: Tensor) -> Tensor:
    """``x[b] @ matrices[b]`` for ``x`` ``(B or 1, ..., F)`` and ``matrices`` ``(B, F, n)``."""
    if x.ndim == 3 and x.shape[0] == matrices.shape[0]:
        return torch.bmm(x, matrices)
    return (x.reshape(len(x), -1, x.shape[-1]) @ matrices).view(-1, *x.shape[1:-1], matrices.shape[-1])


def accumulated(x: Tensor, pushes: Tensor, power: Tensor) -> Tensor:
    """``x`` ``(B, O, n)`` and its K successors under x ← x @ ``power`` + push, with ``power`` ``(B, n, n)``."""
    return recurrence(torch.cat([x[:, :, None], pushes], 2), power[:, None])


def hermite(times: Tensor, states: Tensor, leaving: Tensor, arriving: Tensor, at: Tensor) -> Tensor:
    """The piecewise cubic through ``states`` ``(..., K, n)`` at ``times`` ``(..., K)``.

    ``leaving`` and ``arriving`` ``(..., K − 1, n)`` are the slopes at the two ends of each piece.
    """
    left = torch.searchsorted(times.contiguous(), at.contiguous()).clamp(1, times.shape[-1] - 1)[..., None] - 1
    t0, x0, s0, s1 = (column.take_along_dim(left, -2) for column in (times[..., None], states, leaving, arriving))
    t1, x1 = (column.take_along_dim(left + 1, -2) for column in (times[..., None], states))
    h = t1 - t0
    part = (at[..., None] - t0) / torch.where(h > 0, h, 1.0)
    rise = x1 - x0
    return x0 + part * (rise + (1 - part) * ((1 - part) * (h * s0 - rise) + part * (rise - h * s1)))
