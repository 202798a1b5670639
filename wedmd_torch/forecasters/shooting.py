"""A long driven path, as many short stretches that run side by side.

A system that forgets its start is found by guessing the start of every stretch, and moving each guess to the end of
the stretch before, until the seams agree. Where it forgets slowly, Newton's method carries each correction along the
whole path. Both take far fewer operations than stepping through it, and more arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from ..weak.columns import as_columns, from_columns
from .filtering import compose, scan

# The values that a device works through in the time that it takes to launch a step.
LAUNCH_VALUES = {"cpu": 1 << 13}
ACCELERATOR_LAUNCH_VALUES = 1 << 21
LEAST_STEPS, LEAST_SWEEPS = 64, 20


def affordable_sweeps(x: Tensor, terms: int, steps: float) -> float:
    """The passes over a path from ``x`` ``(B, O, n)`` that cost as much as stepping; 0 if too few to be worth a try."""
    sweeps = LAUNCH_VALUES.get(x.device.type, ACCELERATOR_LAUNCH_VALUES) / (x.shape[0] * x.shape[1] * terms)
    return sweeps if sweeps >= LEAST_SWEEPS and steps >= LEAST_STEPS else 0.0


def drive_columns(w: Tensor, shape: Sequence[int]) -> Tensor:
    """Inputs ``(B or 1, ..., m)`` as columns ``(m, B, ·)``, one for each state of the leading ``shape``."""
    return w.expand(*shape, -1).movedim(-1, 0).clone(memory_format=torch.contiguous_format).flatten(2)


def shoot(
    move: Callable[..., Tensor],
    guess: Tensor,
    drives: Sequence[Tensor],
    scale: Tensor,
    tolerance: float,
    sweeps: float,
    is_near: bool = False,
) -> Tensor | None:
    """The path ``(B, O, K + 1, n)`` of x ← ``move(x, *drive)``; None if it does not settle within ``sweeps``.

    Args:
        move: one step of states under their drives, all as columns.
        guess: ``(B, O, K + 1, n)``. Its first state is the start, and is exact.
        drives: each ``(B or 1, O or 1, K, ·)``.
        scale, tolerance: the seams agree to ``tolerance`` times the sum of ``scale`` ``(n,)`` and the state's size.
        is_near: whether the guess is near enough to linearise around at once.
    """
    steps, size = guess.shape[2] - 1, guess.shape[3]
    length = math.ceil(math.sqrt(steps) / 2)
    order = torch.arange(-(-steps // length) * length, device=guess.device).clamp_max(steps - 1).view(-1, length).T
    by_step = [drive[:, :, None, order].movedim(3, 0) for drive in drives]

    @cache
    def rows(shape: torch.Size) -> list[tuple[Tensor, ...]]:
        """The drives of each step within the stretches, for states ``(B, O, ·, S)``."""
        tables = (w.expand(length, *shape, -1).movedim(-1, 1).contiguous().flatten(3) for w in by_step)
        return list(zip(*tables, strict=True))

    # Seams also agree on an unstable rest. Guesses that are off it show whether errors die away.
    first, starts = guess[:, :, :1], guess[:, :, length:steps:length] + 100 * tolerance * scale
    nudges = torch.cat([scale.new_zeros(1, size), torch.diag(1e-7 * scale)])[:, None]
    # Slopes take as many launches as a plain sweep, and its arithmetic again for each coordinate.
    price = 1 + size * order.shape[1] / (order.shape[1] + sweeps)
    slopes, errors, linearise = None, [math.inf], is_near and sweeps > 2 * size + 4
    while (sweeps := sweeps - 1 - size * linearise) >= 0 and len(errors) <= order.shape[1] // 2:
        x = torch.cat([first, starts], 2)[:, :, None]
        x = x + nudges if linearise else x
        path = [as_columns(x).flatten(2)]
        for row in rows(x.shape[:-1]):
            path.append(move(path[-1], *row))
        ends = from_columns(path[-1]).unflatten(1, x.shape[1:-1])[..., :-1, :]
        if linearise:
            slopes = ((ends[:, :, 1:] - ends[:, :, :1]).movedim(3, 0) / (1e-7 * scale[:, None])).nan_to_num(0, 0, 0)
        gaps = ends[:, :, 0] - starts
        shifts = gaps
        if slopes is not None:
            maps = torch.cat([slopes, gaps.nan_to_num(0.0, 0.0, 0.0).movedim(2, 0)[..., None, :]], -2)
            shifts = scan(compose, maps)[..., -1, :].movedim(0, 2)
        errors.append(float((torch.maximum(gaps.abs(), shifts.abs()) / (scale + starts.abs())).nan_to_num(1e9).amax()))
        if errors[-1] <= tolerance:
            plain = torch.stack([state.unflatten(2, x.shape[1:-1])[:, :, :, 0] for state in path[1:]])
            states = plain.movedim(0, -1).flatten(3)[..., :steps]
            return from_columns(torch.cat([as_columns(first), states], 3))
        if len(errors) > 8 and min(errors[-6:]) > min(errors[:-6]) / 2:
            break
        # A linearisation holds only nearby, and a stretch that escaped says nothing about the next.
        moved = ends[:, :, 0] + (shifts - gaps).nan_to_num(0.0).clamp(-scale, scale)
        starts = torch.where(((moved - starts).abs() < 1e3 * scale).all(-1, keepdim=True), moved, starts)
        # Slopes are taken if more sweeps than their price are to come at the present pace.
        is_slow = errors[-1] * min(1.0, errors[-1] / errors[-2]) ** (price + 1) > tolerance
        linearise = is_slow and not linearise and sweeps > 2 * size + 4
    return None
