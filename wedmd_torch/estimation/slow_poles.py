"""Slow relaxations, measured at their own scale.

A hidden process has more fast rates than any order can hold, and from one sample to the next those that are left out
weigh on the slow ones. In means of many samples they have died away. So the slow poles are identified again on such
means, and take the place of the first estimates.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..weak import Windows
from .identification import MOST_ORDER, Identified, identify
from .innovations import Innovations, summed_spread
from .modal_form import ModalForm, geometric_sums
from .poles import Poles, conjugate_partners
from .source import Source
from .taps import Taps

# Blocks in the reach of the taps, and the fewest samples in a block that make a second scale.
BLOCKS = 32
LEAST_BLOCK = 4
# Slow poles end somewhere in this range of radians or e-folds to a block.
BORDER = (1 / 8, 1 / 2)


def with_slow_poles_anew(found: Identified, source: Source, windows: Windows) -> Identified:
    """``found`` with its slow poles from block means; unchanged if it has only one scale, or inputs."""
    block = found.past.reach // BLOCKS
    if block < LEAST_BLOCK or source.inputs:
        return found
    old = ModalForm.of(found.system)
    rates = old.rates * block
    slow = rates.abs() < BORDER[1]
    # An oscillation that outlasts a block would come back in the means under another frequency.
    aliased = (rates.imag.abs() > 1) & (rates.real > -1)
    if bool(aliased.any() | slow.all() | ~slow.any()):
        return found
    taps = Taps.ladder(2, BLOCKS // 2)
    coarse = identify(source.coarsened(block), windows, taps, taps, range(1, MOST_ORDER + 1))
    border = _widest_gap(torch.cat([rates, coarse.poles.rates]).abs())
    new = ModalForm.of(coarse.system)
    fast, slow = old.rates.abs() * block > border, new.rates.abs() < border
    if not bool(slow.any() & fast.any()):
        return found
    rates, shapes = (
        torch.cat([old.rates[fast], new.rates[slow] / block]),
        torch.cat([old.shapes[fast], new.shapes[slow]]),
    )
    length, mean = len(source.record.longest), coarse.system.prior_mean @ coarse.system.C + coarse.system.D
    system = _real_form(rates, shapes, _matching_gains(rates, shapes, old, length), found.system.noise, mean, length)
    kept, taken = found.poles.nearest(old.rates[fast]), coarse.poles.nearest(new.rates[slow])
    by_order = {}
    for order, fine in found.poles.by_order.items():
        means = coarse.poles.by_order.get(order - len(old.rates) + len(new.rates), fine[:0])
        by_order[order] = torch.cat([fine[fine.abs() * block > border], means[means.abs() < border] / block])
    errors, borne_out = torch.cat([kept.errors, taken.errors / block]), torch.cat([kept.borne_out, taken.borne_out])
    system = system.with_stable_filter().with_measured_noise(source.batches)[0]
    return replace(found, system=system, measure_poles=lambda: Poles(rates, errors, borne_out, by_order))


def _widest_gap(sizes: Tensor) -> float:
    """The place within ``BORDER`` that is furthest from all ``sizes``, so that no pole is taken twice or lost."""
    places = torch.linspace(math.log(BORDER[0]), math.log(BORDER[1]), 32, dtype=sizes.dtype, device=sizes.device)
    return float(places[(places[:, None] - sizes.log()).abs().amin(1).argmax()].exp())


def _matching_gains(rates: Tensor, shapes: Tensor, old: ModalForm, steps: int) -> Tensor:
    """The K ``(c, r)`` with which these modes answer an innovation most like the old ones, over ``steps`` steps."""

    def products(left_rates: Tensor, left_shapes: Tensor) -> Tensor:
        return left_shapes @ shapes.mH * geometric_sums(left_rates[:, None] + rates.conj(), steps)

    return torch.linalg.solve(products(rates, shapes), old.gains @ products(old.rates, old.shapes), left=False)


def _real_form(rates: Tensor, shapes: Tensor, gains: Tensor, noise: Tensor, mean: Tensor, steps: int) -> Innovations:
    """The real system of these modes around ``mean``. Its prior is the spread after ``steps``."""
    partner = conjugate_partners(rates.exp())
    identity = torch.eye(len(rates), dtype=rates.dtype, device=rates.device)
    turn = torch.where(rates.imag < 0, 1j, 1.0)
    # The real and imaginary parts of each pair of coordinates.
    real = identity * turn + identity[partner] * turn.conj()
    A = torch.linalg.solve(real, rates.exp()[:, None] * real).real
    C, K = torch.linalg.solve(real, shapes).real, (gains @ real).real
    spread = summed_spread(A, K.T @ noise @ K, steps)
    scale = spread.diagonal().sqrt()
    A, C, K, spread = A * scale[:, None] / scale, C * scale[:, None], K / scale, spread / scale / scale[:, None]
    return Innovations(A, A.new_zeros(1, len(A)), C, mean, K, noise, A.new_zeros(len(A)), spread)
