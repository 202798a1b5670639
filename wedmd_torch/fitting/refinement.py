"""Gauss-Newton steps from the weak eigenvalues towards the best fit of whole trajectories.

The weak form needs no starting guess, but each of its equations sees only one window. A phase that is followed
over the whole record pins a frequency down much better, given a start close enough.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.record import Record, dense
from ..estimation.poles import conjugate_partners
from ..forecasters.amplitudes import Amplitudes, Modes, Nodes, distinct
from ..forecasters.fitted import Settings

MOST_TRAJECTORIES = 16
MOST_STEPS = 8


def refined_eigenvalues(eigenvalues: Tensor, kept: Tensor, settings: Settings, record: Record, steady: bool) -> Tensor:
    """Variable projection: the kept eigenvalues whose modes best fit the samples within the memory."""
    modes = Modes.of(eigenvalues[kept], settings, record.dt)
    if len(modes.rates) == 0:
        return eigenvalues
    groups = sorted(filter(None, record.trajectories()), key=lambda parts: parts[0].offset - parts[-1].end)
    length = min(modes.reach(), groups[0][-1].end - groups[0][0].offset)
    samples = torch.stack([dense(parts, parts[-1].end - length, parts[-1].end) for parts in groups[:MOST_TRAJECTORIES]])
    waves = modes.waves
    free = torch.cat([~(waves & steady), waves])
    if steady:
        modes = replace(modes, rates=torch.complex(modes.rates.real * ~waves, modes.rates.imag))
    nodes = modes.nodes(samples)
    fit, damping = modes.fit(nodes), 1e-4
    for _ in range(MOST_STEPS):
        curvature, slope = _normal_equations(fit, nodes, waves)
        curvature, slope = curvature[free][:, free], slope[free]
        step = torch.zeros_like(free, dtype=slope.dtype)
        shifted = curvature + torch.diag(damping * curvature.diagonal() + 1e-300)
        step[free] = torch.linalg.solve_ex(shifted, slope).result
        rates = modes.rates + torch.complex(*step.chunk(2))
        trial = replace(modes, rates=torch.complex(rates.real, rates.imag.abs()))
        attempt = trial.fit(nodes) if bool((trial.rates.imag[waves] > 0).all()) else fit
        gain = 1 - float(attempt.variance.sum() / fit.variance.sum())
        if gain > 0:
            modes, fit, damping = trial, attempt, damping / 10
        else:
            damping = max(100 * damping, 1e-2)
        if 0 < gain < 1e-3:
            break
    result = eigenvalues.clone()
    chosen = (kept & distinct(eigenvalues, record.dt)).nonzero()[:, 0]
    partners = conjugate_partners(eigenvalues)[chosen[waves]]
    result[partners] = modes.rates[waves].conj().resolve_conj() / record.dt
    result[chosen] = modes.rates / record.dt
    return result


def _normal_equations(fit: Amplitudes, nodes: Nodes, waves: Tensor) -> tuple[Tensor, Tensor]:
    """JᵀJ and Jᵀr for the real parts and then the imaginary parts, with the amplitudes projected out."""
    count, pairs = len(waves), int(waves.sum())
    timed = fit.design[:, : count + pairs] * nodes.times[:, None]
    weighted = (nodes.weights[..., None] * timed).mT
    cross = weighted @ fit.design
    inner = weighted @ timed - cross @ fit.inverse @ cross.mT
    pick = torch.eye(count, dtype=timed.dtype, device=timed.device)[waves]
    cosine = torch.diag_embed(fit.coefficients[:, :count].mT)
    sine = torch.diag_embed(fit.coefficients[:, count : count + pairs].mT @ pick)
    change = torch.cat([torch.cat([cosine, sine], -1), pick @ torch.cat([sine, -cosine], -1)], -2)
    slope = change.mT @ (weighted @ fit.residual).mT[..., None]
    return (change.mT @ inner[:, None] @ change).sum((0, 1)), slope.sum((0, 1))[:, 0]
