"""Fitted vector fields and their integration, for a batch of fields at once.

States are ``(B, O, K, n)``: B fields (folds or replicates), O forecasts of each, K points along each.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..estimation.innovations import recurrence
from ..estimation.runge_kutta import Slope, classical_step, hermite
from ..weak.columns import as_columns, from_columns, linear_field, on_columns, polynomial_field
from ..weak.coupling import with_inputs
from .forcing import EDGE, STEP_ANGLE, Forcing
from .integrator import LONGEST_ANGLE, StepControl, integrate, is_differentiated
from .propagation import exponential, propagators
from .shooting import affordable_sweeps, drive_columns, shoot


@dataclass(frozen=True)
class Dynamics:
    """dx/dt = [terms(x), input terms] @ coefficients, with ``coefficients`` ``(B, F, n)``.

    ``terms(x, w)`` gives both kinds. It is None where the state is its own dictionary. ``factors`` is a
    lift's method of that name, if the terms are those of a lift.
    """

    coefficients: Tensor
    terms: Callable[[Tensor, Tensor | None], Tensor] | None
    bilinear: bool
    _: KW_ONLY
    factors: Callable[[Tensor, int], Tensor | None] | None = None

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

    def substeps(self, duration: float, rate: float, forcing: Forcing | None) -> int:
        """How many even steps over ``duration`` resolve ``rate`` and the input."""
        if self.is_linear:
            return 1
        return max(1, math.ceil(duration * max(rate / STEP_ANGLE, 1 / forcing.resolution if forcing else 0)))

    def drives(self, forcing: Forcing | None, times: Tensor, h: Tensor | float) -> tuple[Tensor, ...]:
        """The inputs that steps of ``h`` from ``times`` ``(1, K)`` need, each ``(..., K, m)``."""
        return () if forcing is None else forcing.during(times, h)

    def on_columns(self, x: Tensor, forcing: Forcing | None) -> Slope:
        """``field`` for many small calls on states like ``x``, in the layout of ``as_columns``."""
        if len(x) != len(self.coefficients):
            return on_columns(self.field)
        if self.terms is None:
            return linear_field(self.coefficients, self.bilinear)
        inputs = 0 if forcing is None else forcing.values.shape[-1]
        is_plain = not (is_differentiated(x, forcing) or self.coefficients.requires_grad)
        factors = self.factors(x, inputs) if self.factors and is_plain else None
        return on_columns(self.field) if factors is None else polynomial_field(factors, self.coefficients)

    @staticmethod
    def stepped(field: Slope, h: Tensor, x: Tensor, *drives: Tensor) -> Tensor:
        """``x`` after a step of ``h`` along ``field``, under its ``drives``."""
        start, middle, end = drives or (None,) * 3
        return classical_step(field, x, field(x, start), h, middle, end)[0]

    def step_matrix(self, h: float) -> Tensor:
        """``(B, ·, n)``: the step of additive dynamics, from a row of the state and its ``drives``."""
        if self.is_linear:
            return self.transition(h)
        members, terms, size = self.coefficients.shape
        units = torch.diag(self.coefficients.new_ones(3 * terms - 2 * size)).expand(members, -1, -1)
        return self.stepped(self.field, units.new_full((), h), *units.split([size] + 3 * [terms - size], -1))

    def stepper(self, h: float, x: Tensor, forcing: Forcing | None) -> Callable[..., Tensor]:
        """One step of ``h``, as a function of states like ``x`` and their ``drives``, all as columns."""
        if not (self.is_additive or self.is_linear):
            return partial(self.stepped, self.on_columns(x, forcing), x.new_full((), h))
        weights = pad(self.step_matrix(h), (1, 0, 1, 0)).mT.contiguous()
        weights[:, 0, 0].fill_(1)
        return partial(_weighted, weights)

    def moves(
        self, starts: list[float], lengths: list[float], x: Tensor, forcing: Forcing | None
    ) -> Iterator[Callable[[Tensor], Tensor]]:
        """The steps of these ``lengths`` from the times ``starts``, for columns of states like ``x`` ``(B, ·, n)``."""
        (members, paths, size), h = x.shape, x.new_tensor([lengths])
        drives = [w.reshape(len(starts), -1) for w in self.drives(forcing, x.new_tensor([starts]), h)]
        if drives and self.terms is None and self.bilinear and size < paths:
            # A step is a matrix, which unit states give for less than the paths would, and for many steps at once.
            field, units = self.on_columns(x, forcing), torch.diag(x.new_ones(1 + size))[:, None]
            together = max(1, (1 << 18) // (members * (1 + size) * self.coefficients.shape[1]))
            for part in zip(*(w.split(together) for w in (h.T, *drives)), strict=True):
                shape = members, len(part[0]), 1 + size
                length, *inputs = (drive_columns(w[None, :, None], shape) for w in part)
                moved = self.stepped(field, length, units.repeat(1, *shape[:2]), *inputs).unflatten(2, shape[1:])
                yield from (partial(_weighted, weights) for weights in moved.permute(2, 1, 0, 3).contiguous())
            return
        # Even leads have few lengths of step, up to rounding.
        stepper = lru_cache(maxsize=8)(partial(self.stepper, x=x, forcing=forcing))
        columns = (w[..., None, None].expand(-1, -1, members, paths) for w in drives)
        for duration, *row in zip(lengths, *columns, strict=True):
            yield partial(_driven, stepper(float(f"{duration:.11e}")), row)

    def linearised_step(
        self, x: Tensor, times: Tensor, duration: float, rate: float, forcing: Forcing | None, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        """States at ``times`` ``(1, K)`` moved on by ``duration``, and the Jacobians ``(B, O, K, n, n)`` of that.

        They are differences of a size set by ``scale``. Additive dynamics have one for all, ``(B, 1, 1, n, n)``.
        """
        size, steps = x.shape[-1], self.substeps(duration, rate, forcing)
        h = duration / steps
        drives = [self.drives(forcing, times + done * h, h) if forcing else () for done in range(steps)]
        if self.is_additive or self.is_linear:
            own, forced = self.step_matrix(h).tensor_split([size], 1)
            for w in drives:
                x = times_each(x, own) + times_each(batched(torch.cat(w, -1)), forced) if w else times_each(x, own)
            return x, (own if steps == 1 else torch.linalg.matrix_power(own, steps)).mT[:, None, None]
        # The rounding of small one-sided differences is harmless in a value, but would swamp its gradient.
        central = is_differentiated(x, forcing)
        nudges = (1e-4 if central else 1e-7) * scale
        offsets = torch.cat([nudges.new_zeros(1, size), torch.diag(nudges), -torch.diag(nudges)[: size * central]])
        nudged = x[:, :, None] + offsets[:, None]
        shape, move, columns = nudged.shape[:-1], self.stepper(h, nudged, forcing), as_columns(nudged).flatten(2)
        for w in drives:
            columns = move(columns, *(drive_columns(batched(each)[:, :, None], shape) for each in w))
        middle, up, down = from_columns(columns).unflatten(1, shape[1:]).movedim(2, 3).tensor_split([1, size + 1], -2)
        return middle[..., 0, :], ((up - down) / 2 if central else up - middle).mT / nudges

    def between(self, times: Tensor, path: Tensor, forcing: Forcing | None, at: Tensor) -> Tensor:
        """States ``(B, O, len(at), n)`` on the ``path`` ``(B, O, K, n)`` through even ``times`` ``(1, K)``."""
        start, _, end = forcing.during(times[:, :-1], times.diff()) if forcing else (None,) * 3
        return self._between(times, path, start, end, at)

    def _between(self, times: Tensor, path: Tensor, start: Tensor | None, end: Tensor | None, at: Tensor) -> Tensor:
        """Given the inputs at the ``start`` and the ``end`` of each step."""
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
        control: StepControl,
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
            forcing = forcing and forcing.averaged(control.averaging / rate)
            found = None if forcing is None else self._in_stretches(x, leads, forcing, rate, scale, control)
            return self._integrate(x, leads, forcing, rate, scale, control) if found is None else found
        reverse = replace(self, coefficients=-self.coefficients)
        past = reverse._integrate(x, (-leads).clamp_min(0), None, rate, scale, control)
        future = self._integrate(x, leads.clamp_min(0), None, rate, scale, control)
        return torch.where(leads[:, None] < 0, past, future)

    def _convolve(self, x: Tensor, leads: Tensor, forcing: Forcing, h: float) -> Tensor:
        """A linear system with an additive input: the responses to steps of ``h``, summed."""
        generator, gain = self.coefficients.tensor_split([x.shape[-1]], 1)
        times = h * torch.arange(math.ceil(float(leads.amax()) / h) + 2, dtype=x.dtype, device=x.device)[None]
        power, half = exponential(torch.stack([generator, generator / 2]) * h)
        start, middle, end = forcing.during(times[:, :-1], h)
        # Simpson's rule for ∫ w(s) gain exp((h − s) generator) ds.
        weights = h / 6 * torch.cat([gain @ power, 4 * gain @ half, gain], 1)
        pushes = times_each(batched(torch.cat([start, middle, end], -1)), weights).expand(*x.shape[:2], -1, -1)
        return self._between(times, accumulated(x, pushes, power), start, end, leads)

    def _sweeps(self, x: Tensor, forcing: Forcing | None, steps: float) -> float:
        """What ``shoot`` may spend on a path. Nothing under a gradient, which need not settle when the path does."""
        if is_differentiated(x, forcing) or self.coefficients.requires_grad:
            return 0.0
        return affordable_sweeps(x, self.coefficients.shape[1], steps)

    def _in_stretches(
        self, x: Tensor, leads: Tensor, forcing: Forcing, rate: float, scale: Tensor, control: StepControl
    ) -> Tensor | None:
        """``_integrate`` by ``shoot``, on a grid whose steps are split until each meets the tolerance.

        None if that would not pay, or the path escapes, is stiff, or does not forget its start.
        """
        horizon, largest = float(leads.amax()), min(LONGEST_ANGLE / rate, forcing.resolution)
        if not (sweeps := self._sweeps(x, forcing, horizon / largest)) or horizon / largest > control.most_steps:
            return None

        field = self.on_columns(x, forcing)
        corners = forcing.corners(horizon)
        times = _split(corners, (corners.diff() / largest - EDGE).ceil().clamp_min(1))
        guess = x[:, :, None].expand(-1, -1, len(times), -1)
        # The first pass only finds the grid.
        for tolerance in (1e-2, *[control.tolerance] * 3):
            h = times.diff()
            drives = [h[None, None, :, None], *map(batched, forcing.during(times[None, :-1], h[None]))]
            is_near = tolerance == control.tolerance
            path = shoot(partial(_timed, field), guess, drives, scale, tolerance, sweeps, is_near)
            if path is None:
                return None
            before = path[:, :, :-1]
            lengths, start, middle, end = (drive_columns(w, before.shape[:-1]) for w in drives)
            columns = as_columns(before).flatten(2)
            moved, last_stage = classical_step(field, columns, slope := field(columns, start), lengths, middle, end)
            leaving, last_stage, arriving = (
                from_columns(each).unflatten(1, before.shape[1:3]) for each in (slope, last_stage, field(moved, end))
            )
            size = before.abs()
            errors = h * ((last_stage - arriving).abs() / (scale + size)).amax((0, 1, 3)) / (6 * control.tolerance)
            parts = torch.where(errors > 0.5, (1.25 * errors**0.25).ceil(), 1.0)
            is_bounded = (size < control.escape * torch.maximum(scale, x.abs())[:, :, None]).all()
            if not bool(
                is_bounded & errors.isfinite().all() & (parts.sum() <= min(control.most_steps, 16 * len(parts)))
            ):
                return None
            is_done = is_near and bool((errors <= 1).all())
            at, shape = leads if is_done else _split(times, parts), (*x.shape[:2], -1)
            guess, times = hermite(times.expand(shape), path, leaving, arriving, at.expand(shape)), at
            if is_done:
                return guess
        return None

    def _integrate(
        self, x: Tensor, leads: Tensor, forcing: Forcing | None, rate: float, scale: Tensor, control: StepControl
    ) -> Tensor:
        return integrate(self.on_columns(x, forcing), x, leads, forcing, rate, scale, control)


def _weighted(weights: Tensor, x: Tensor, *drives: Tensor) -> Tensor:
    return torch.bmm(weights, (torch.cat([x, *drives]) if drives else x).transpose(0, 1)).transpose(0, 1)


def _driven(move: Callable[..., Tensor], drives: list[Tensor], x: Tensor) -> Tensor:
    return move(x, *drives)


def _timed(field: Slope, x: Tensor, h: Tensor, *drives: Tensor) -> Tensor:
    return Dynamics.stepped(field, h, x, *drives)


def batched(w: Tensor) -> Tensor:
    """Inputs ``([B,] O, K, m)`` with their first axis."""
    return w if w.ndim == 4 else w[None]


def _split(times: Tensor, parts: Tensor) -> Tensor:
    """Rising ``times`` ``(K + 1,)``, with each step cut into so many even ``parts`` ``(K,)``."""
    step = torch.repeat_interleave(parts.long())
    within = torch.arange(len(step), device=times.device) - (parts.cumsum(0) - parts)[step]
    return torch.cat([times[step] + within * (times.diff() / parts)[step], times[-1:]])


def times_each(x: Tensor, matrices: Tensor) -> Tensor:
    """``x[b] @ matrices[b]`` for ``x`` ``(B or 1, ..., F)`` and ``matrices`` ``(B, F, n)``."""
    if x.ndim == 3 and x.shape[0] == matrices.shape[0]:
        return torch.bmm(x, matrices)
    shape = x.shape
    if x.ndim == 4 and x.stride(1) != shape[2] * x.stride(2):
        # Many forecasts need this copy. A single one makes it too, so that their number never changes the operations.
        x = x.clone(memory_format=torch.contiguous_format)
    rows = x.reshape(shape[0], -1, shape[-1])
    product = torch.bmm(rows, matrices) if shape[0] == matrices.shape[0] else rows @ matrices
    return product.view(-1, *shape[1:-1], matrices.shape[-1])


def accumulated(x: Tensor, pushes: Tensor, power: Tensor) -> Tensor:
    """``x`` ``(B, O, n)`` and its K successors under x ← x @ ``power`` + push, with ``power`` ``(B, n, n)``."""
    return recurrence(torch.cat([x[:, :, None], pushes], 2), power[:, None])
