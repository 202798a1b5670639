"""Gauss-Newton steps from the weak eigenvalues towards the best fit of whole trajectories.

The weak form needs no starting guess, but each of its equations sees only one window. A phase that is followed
over the whole record pins a frequency down much better, given a start close enough.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..data.record import Record, dense
from ..estimation.poles import conjugate_partners
from ..forecasters.amplitudes import Amplitudes, Modes
from ..forecasters.fitted import Settings

MOST_TRAJECTORIES = 16
MOST_STEPS = 8


def refined_eigenvalues(
    eigenvalues: Tensor, kept: Tensor, settings: Settings, records: list[Record], steady: bool
) -> Tensor:
    """Variable projection: the kept ``eigenvalues`` ``(B, r)`` whose modes best fit the samples within the memory.

    Member b of the batch is fitted to ``records[b]``. There is one unknown for each rate: its real part, or for the
    sine of a pair the frequency.
    """
    dt = records[0].dt
    modes = Modes.of(eigenvalues, kept, settings, dt)
    if modes.rates.shape[1] == 0:
        return eigenvalues
    sines = modes.rates.imag < 0
    # Row j of ``cosines`` picks the cosine that goes with the sine j. It is zero for the other rates.
    cosines = one_hot(conjugate_partners(modes.rates), sines.shape[1]).double() * sines[..., None]
    paired = cosines.any(1)
    free = (modes.used & ~(paired & steady)).double()
    if steady:
        modes = replace(modes, rates=torch.complex(modes.rates.real * ~(paired | sines), modes.rates.imag))
    nodes = modes.nodes(_latest(records, modes.reach()))
    fit = modes.fit(nodes)
    rates, least, (curvature, slope) = modes.rates, _misfit(fit), _normal_equations(fit, cosines, free)
    damping, going = torch.full_like(least, 1e-4), torch.ones_like(least, dtype=torch.bool)
    for _ in range(MOST_STEPS):
        shifted = curvature + torch.diag_embed(damping * curvature.diagonal(dim1=1, dim2=2) + 1e-300)
        step = torch.linalg.solve_ex(shifted, slope).result
        decay = rates.real + step * ~sines + (cosines @ step[..., None])[..., 0]
        turn = (rates.imag.abs() + step * sines + (step[:, None] @ cosines)[:, 0]).abs()
        trial = torch.complex(decay, turn.copysign(rates.imag))
        fit = replace(modes, rates=trial).fit(nodes)
        gain = 1 - (misfit := _misfit(fit)) / least
        better = going & (gain > 0)
        rates, least = trial.where(better, rates), misfit.where(better, least)
        damping, going = (
            torch.where(better, damping / 10, (100 * damping).clamp_min(1e-2)),
            going & ~(better & (gain < 1e-3)),
        )
        if not bool(going.any()):
            break
        new_curvature, new_slope = _normal_equations(fit, cosines, free)
        curvature, slope = new_curvature.where(better[..., None], curvature), new_slope.where(better, slope)
    refined = torch.where(modes.used, rates / dt, eigenvalues.gather(1, modes.places))
    return eigenvalues.scatter(1, modes.places, refined)


def _latest(records: list[Record], reach: int) -> Tensor:
    """``(B, O, T, c)``: up to ``reach`` samples from the ends of the longest trajectories, filled up with NaN."""
    chosen = [
        sorted(filter(None, record.trajectories()), key=lambda parts: parts[0].offset - parts[-1].end)[
            :MOST_TRAJECTORIES
        ]
        for record in records
    ]
    length, count = min(reach, max(groups[0][-1].end - groups[0][0].offset for groups in chosen)), max(map(len, chosen))
    found = [
        torch.stack([dense(parts, parts[-1].end - length, parts[-1].end) for parts in groups]) for groups in chosen
    ]
    return torch.stack([pad(samples, (0, 0, 0, 0, 0, count - len(samples)), value=math.nan) for samples in found])


def _misfit(fit: Amplitudes) -> Tensor:
    """``(B, 1)``."""
    return fit.variance.sum((1, 3))


def _normal_equations(fit: Amplitudes, cosines: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """JᵀJ ``(B, r, r)`` and Jᵀr of the ``free`` unknowns, with the amplitudes projected out."""
    count, nodes = free.shape[1], fit.nodes
    timed = fit.design[:, :count] * nodes.times
    both = nodes.products(torch.cat([timed, fit.design], 1))
    cross = both[..., count:, :count] / fit.norms
    inner = both[..., :count, :count] - cross.mT @ torch.linalg.solve_ex(fit.system, cross).result
    # Column j of ``change`` says how unknown j moves the fit, as a sum of the timed columns: (B, O, c, r, r).
    amplitudes, cosines = fit.coefficients[:, :, :count].mT, cosines[:, None]
    own = torch.where(cosines.any(-1)[:, None], -amplitudes @ cosines.mT, amplitudes)
    crossed = amplitudes[..., None] * cosines[:, None]
    change = (torch.diag_embed(own) + crossed + crossed.mT) * free[:, None, None, None]
    slope = change.mT @ nodes.moments(timed, fit.residual).mT[..., None]
    return (change.mT @ inner[:, :, None] @ change).sum((1, 2)), slope.sum((1, 2))[..., 0]
