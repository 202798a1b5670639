"""The sparse drift by the weak equations themselves, for samples that no single orbit explains.

Each equation has the moments Zᵀ(D + G drift) = 0, where Z is G itself under least squares. Windows overlap, and the
variance of a residual may depend on the state, so the covariance of the moments is measured from sums over blocks.
"""

import numpy as np
import torch

from ...data.record import Record
from ...estimation.factors import WeakRows, all_rows
from ...estimation.lift import Lift, map_regressors
from ...estimation.operator import Operator
from ...estimation.regression import used, whitening_basis
from ...weak import Windows
from .excerpt import spread_over
from .selection import Misfit
from .terms import Basis, Terms

# The covariance comes from about this many values of the rows.
MOST_VALUES = 1 << 21
LEAST_BLOCKS = 8


def pruned_by_moments(
    terms: Terms, lift: Lift, windows: Windows, operator: Operator, factor: WeakRows, record: Record, states: list[int]
) -> np.ndarray | None:
    """The drift ``(F, n)`` with the equations of ``states`` made sparse. None if the record is too short to tell."""
    needed = windows.width + lift.span - 1
    excerpt = spread_over(record, MOST_VALUES // (4 * len(terms)) * min(windows.stride, 4), needed)
    if len(excerpt.longest) < needed:
        return None
    rows = all_rows(lift, windows, excerpt.segments)
    blocks = len(rows.G) // (length := max(2 * windows.width // windows.stride, int(len(rows.G) ** (1 / 3))))
    if blocks < LEAST_BLOCKS or len(rows.G) * windows.independence < 2 * len(terms):
        return None
    whole, part = (each.Z if windows.instrument else each.G for each in (factor, rows))
    basis = whitening_basis(whole)
    basis = basis[:, used(basis)]
    unblur = map_regressors(operator.unblur, torch.diag(basis.new_ones(len(terms))), lift.bilinear)
    residual = (rows.state_D + rows.G @ (unblur @ operator.drift))[:, states]
    test, residual = (x[: blocks * length].unflatten(0, (blocks, length)) for x in (part @ basis, residual))
    sums = (test.mT @ residual).permute(2, 0, 1)
    covariances = (sums.mT @ sums).cpu().numpy() * float(factor.count) / (blocks * length)
    slopes, targets = ((whole @ basis).T @ x for x in (factor.G @ unblur, -factor.state_D))
    root, target, drift = (x.cpu().numpy().copy() for x in (slopes, targets, operator.drift))
    costs = terms.costs(float(factor.count) * windows.independence)
    found: list[tuple[float, np.ndarray]] = []
    for origin in terms.bases:
        score, sparse = 0.0, drift.copy()
        for state, covariance in zip(states, covariances, strict=True):
            one, around = [Basis(origin.matrix, origin.offset[:, [state]])], drift[:, [state]]
            left = target[:, state] - root @ around[:, 0]
            white = _whitener(covariance, blocks, float(np.square(target[:, state]).sum()))
            chosen = Misfit(white @ root, white @ left, around, one).sparsest(costs)
            score += chosen.misfit + costs[chosen.choice.free].sum()
            # Weights that were estimated from the same residuals would bias the coefficients.
            sparse[:, state] = Misfit(root, left, around, one).solved(chosen.choice).drift[:, 0]
        found.append((score + len(found) * costs.min(), sparse))
    return min(found, key=lambda each: each[0])[1]


def _whitener(covariance: np.ndarray, blocks: int, size: float) -> np.ndarray:
    """Of a ``covariance`` from that many ``blocks``, drawn towards equal variances as far as they are few."""
    count = len(covariance)
    share = 4 * count / (4 * count + blocks)
    level = share * covariance.trace() / count + 1e-20 * size + 1e-300
    return np.linalg.inv(np.linalg.cholesky((1 - share) * covariance + level * np.eye(count)))
