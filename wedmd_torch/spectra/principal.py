"""Principal eigenvalues: those of the attractor of a fitted drift, of which all other eigenvalues are sums.

A polynomial dictionary can hold the drift exactly, yet it is never closed under it. So the eigenvalues of the generator
are averages over the record, while the drift knows the true ones.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.record import Record
from ..estimation.lift import Lift
from ..estimation.operator import Operator
from ..weak import Windows
from .attractors import Attractor, Field, settled_on
from .spectrum import with_generator_changed

MOST_STATES = 12
MOST_SAMPLES = 1 << 17
# The relative accuracy of an integrated cycle. An eigenvalue that is already so near is left as it is.
ACCURACY = 1e-4


def attractor_of(record: Record, lift: Lift, windows: Windows, operator: Operator) -> Attractor | None:
    """What the record settles on under the drift of ``operator``, at the mean input. None if it is that of an SDE."""
    size, driven = len(operator.basis), len(operator.drift) > len(operator.basis)
    # Noise carries a path away from the attractor, and the eigenvalues of an SDE are not those of its drift.
    if lift.is_affine or operator.drift.shape[1] > MOST_STATES or (windows.instrument and not driven):
        return None
    groups = [[s for s in group if len(s) >= lift.span] for group in record.trajectories()]
    step = max(1, record.samples // MOST_SAMPLES) | 1
    trajectories = [torch.cat([lift.of(s).z[::step] for s in group]) for group in groups if group]
    if not trajectories:
        return None
    scale = torch.cat(trajectories).std(0, correction=0)
    scale = torch.where(scale > 1e-9 * scale.amax(), scale, scale.amax())
    field = Field(lift.dictionary, operator.drift[None, :size], scale, record.dt, windows)
    return settled_on(field, trajectories, driven)


def with_principal(record: Record, lift: Lift, windows: Windows, operator: Operator) -> Operator:
    """The least-squares generator among those that have the eigenvalues of the attractor, if there is one.

    Each of their eigenfunctions has the least weak residual that its conditions at the attractor allow.
    """
    attractor = attractor_of(record, lift, windows, operator)
    if attractor is None:
        return operator
    generator, rates, values = operator.generator, attractor.exponents, windows.from_rates(attractor.exponents)
    known = (windows.to_rates(torch.linalg.eigvals(generator)) - rates[:, None]).abs().amin(1) <= ACCURACY * rates.abs()
    if bool(known.all()):
        return operator
    rows, wanted = attractor.conditions()
    rows = rows @ operator.basis.to(rows.dtype)
    misfit = operator.residual / windows.mass**2
    vectors = [_best_vector(generator, misfit, value, rows, goal) for value, goal in zip(values, wanted.T, strict=True)]
    # The first term of a polynomial dictionary is the constant, whose eigenvalue 0 must stay.
    W = torch.stack([*vectors, operator.projector[:, 0].to(rows.dtype)], 1)
    W, values = W / W.norm(dim=0), torch.nn.functional.pad(values, (0, 1))
    if not bool(W.isfinite().all()) or W.shape[1] > len(W) or float(torch.linalg.svdvals(W)[-1]) < 1e-4:
        return operator
    change = ((W * values - generator.to(W.dtype) @ W) @ torch.linalg.pinv(W)).real
    return replace(
        with_generator_changed(operator, change), residual=operator.residual + windows.mass**2 * change.T @ change
    )


def _best_vector(generator: Tensor, misfit: Tensor, value: Tensor, rows: Tensor, goal: Tensor) -> Tensor:
    """The w ``(r,)`` of least residual at ``value`` with ``rows @ w = goal``; of unit norm if ``goal`` is zero."""
    shifted = generator - value * torch.eye(len(generator), dtype=rows.dtype, device=rows.device)
    cost = shifted.mH @ shifted + misfit
    free = torch.linalg.svd(rows).Vh[len(rows) :].mH
    if not bool(goal.any()):
        return free @ torch.linalg.eigh(free.mH @ cost @ free).eigenvectors[:, :1].sum(1)
    fixed = torch.linalg.pinv(rows) @ goal
    return fixed - free @ torch.linalg.pinv(free.mH @ cost @ free, hermitian=True) @ (free.mH @ cost @ fixed)
