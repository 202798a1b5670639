"""Observables moved by a generator, differentiably, and without reading a value back from the device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..data.checks import one_of, to_double
from ..forecasters.propagation import with_ramps
from ..forecasters.squaring import squared_exponential
from ..weak.windows import FORMS, HOLDS

# A linear system has no place for inputs inside its dictionary.
COUPLINGS = ("additive", "bilinear")

Step = Callable[[Tensor, int], Tensor]


class _Exponential(torch.autograd.Function):
    """Its adjoint is a corner of one more exponential. Autograd would take five times as many small operations."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor) -> Tensor:
        return squared_exponential(matrices)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        turned, size = ctx.saved_tensors[0].mT, gradient.shape[-1]
        block = torch.cat([torch.cat([turned, gradient], -1), torch.nn.functional.pad(turned, (size, 0))], -2)
        return squared_exponential(block)[..., :size, size:]


def few_exponentials(L: Tensor, times: Tensor) -> Tensor:
    """``exp(t L)`` ``(S, N, N)`` in float64, for so few ``times`` that the operations count, and not their size."""
    moves: Tensor = _Exponential.apply(to_double(times)[:, None, None] * to_double(L))
    return moves


def propagate(observables: Tensor, L: Tensor, times: Tensor) -> Tensor:
    """Return ``observables @ exp(t L)``: from ``(..., N)`` at time 0 to ``(..., S, N)`` at ``times`` ``(S,)``."""
    return _moved(observables, squared_exponential(to_double(times)[:, None, None] * to_double(L)))


def propagate_evenly(observables: Tensor, start: Tensor, leap: Tensor, count: int) -> Tensor:
    """``observables @ start @ leap^k`` for the first ``count`` powers k, as ``(..., count, N)``. The table doubles."""
    table, rows = start, count * len(start)
    while len(table) < rows:
        table, leap = torch.cat([table, table @ leap]), leap @ leap
    return _moved(observables, table[:rows].unflatten(0, (count, -1)))


def _moved(observables: Tensor, table: Tensor) -> Tensor:
    with torch.autocast(observables.device.type, enabled=False):
        return (observables @ _like(table, observables).transpose(0, 1).flatten(1)).unflatten(-1, (len(table), -1))


def rollout(observables: Tensor, L: Tensor, steps: Tensor, u: Tensor, form: str, hold: str, coupling: str) -> Tensor:
    """Step from ``observables`` ``(..., N)`` to ``(..., S, N)``, under inputs ``u`` ``(..., S, m)``; m may be 0.

    ``L`` ``(F, N)`` has the rows of the input terms too. ``steps`` holds the time between samples, ``(S − 1,)`` or
    ``(1,)``. An input that is not held goes in straight lines. The result is exact for those, except that the
    continuous bilinear one is of second order in the step.
    """
    discrete, held = one_of("form", form, FORMS) == "discrete", one_of("hold", hold, HOLDS) == "zero"
    bilinear = one_of("coupling", coupling, COUPLINGS) == "bilinear"
    size, inputs = L.shape[1], u.shape[-1]
    terms, spare = divmod(len(L) - size, size if bilinear else 1)
    if spare or not (inputs < terms <= 2 * inputs if discrete and not held and inputs else terms == inputs):
        raise ValueError(
            f"L is shaped {tuple(L.shape)}, which does not suit {inputs} input(s) with form={form!r}, hold={hold!r} "
            f"and coupling={coupling!r}. Give the choices with which G was made."
        )
    u = _like(u, observables).expand(*observables.shape[:-1], -1, -1)
    start, end = u[..., :-1, :], u[..., :-1, :] if held else u[..., 1:, :]
    L, h = to_double(L), to_double(steps)[:, None, None]
    with torch.autocast(observables.device.type, enabled=False):
        if discrete:
            w = torch.cat([start, end[..., 2 * inputs - terms :]], -1)
            moves = h * L + torch.eye(*L.shape, dtype=L.dtype, device=L.device)
            step = _bilinear_map(moves, w) if bilinear and inputs else _additive(moves, w)
        elif bilinear and inputs:
            step = _bilinear_flow(h * L, (start + end) / 2)
        else:
            moves = squared_exponential(with_ramps(h * L))[..., :size]
            step = _additive(moves, torch.cat([start, end - start], -1))
        path = [observables]
        for number in range(start.shape[-2]):
            path.append(step(path[-1], number))
    return torch.stack(path, -2)


def _additive(moves: Tensor, w: Tensor) -> Step:
    size, moves = moves.shape[-1], _like(moves, w)
    own, pushes = _each(moves[:, :size], w), torch.einsum("...km,kmn->...kn", w, moves[:, size:]).unbind(-2)
    return lambda x, number: x @ own[number] + pushes[number]


def _bilinear_map(moves: Tensor, w: Tensor) -> Step:
    each, factors = _each(moves, w), torch.nn.functional.pad(w, (1, 0), value=1.0)[..., None].unbind(-3)
    return lambda x, number: (factors[number] * x[..., None, :]).flatten(-2) @ each[number]


def _bilinear_flow(changes: Tensor, w: Tensor) -> Step:
    """Half a step of the free motion, exactly, on each side of the inputs' part: a stiff generator stays stable."""
    size = changes.shape[-1]
    halves, gains = _each(squared_exponential(changes[:, :size] / 2), w), _each(changes[:, size:], w)
    factors = w[..., None].unbind(-3)

    def step(x: Tensor, number: int) -> Tensor:
        moved = x = x @ halves[number]
        for order in (3, 2, 1):
            moved = x.add((factors[number] * moved[..., None, :]).flatten(-2) @ gains[number], alpha=1 / order)
        return moved @ halves[number]

    return step


def _each(matrices: Tensor, w: Tensor) -> tuple[Tensor, ...]:
    """One matrix for each step of ``w``. Indexing in the loop would give each step a gradient the size of them all."""
    return _like(matrices, w).unbind() * (w.shape[-2] if len(matrices) == 1 else 1)


def _like(values: Tensor, other: Tensor) -> Tensor:
    return values.to(other.dtype).to(other.device)
