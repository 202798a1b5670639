"""Sampling error of a fit, by leaving out one stretch of the record at a time.

Overlapping windows are correlated, so single rows cannot be resampled. Each stretch is a run of many
consecutive windows, or several whole trajectories.
"""

from dataclasses import replace

import torch

from ..data.record import Record
from ..weak import Windows
from .factors import row_pieces
from .lift import Lift, map_regressors
from .operator import Operator
from .regression import solve_projected

STRETCHES = 32
LEAST_STRETCHES = 8


def replicates(record: Record, lift: Lift, windows: Windows, operator: Operator, fitted_windows: int) -> Operator:
    """A batch of operators whose rates and drift scatter around those of ``operator`` as repeated experiments would.

    If ``record`` holds fewer windows than the ``fitted_windows`` of the fit, the scatter found on it is
    scaled by the root of their ratio. The scatter is NaN where the record is too short to measure it.
    """
    total = sum(windows.count(len(segment) - lift.span + 1) for segment in record.segments)
    size = len(operator.trial)
    fitting = total * windows.stride // (4 * windows.width)
    stretches = max(1, min(total, max(LEAST_STRETCHES, min(STRETCHES, fitting, (1 << 22) // size**2))))
    widths = [size, operator.rates.shape[1], operator.drift.shape[1]]
    sums = operator.trial.new_zeros(stretches, size, sum(widths))
    done, basis = 0, operator.unblur @ operator.basis
    for rows in row_pieces(lift, windows, record.segments):
        test = (rows.Z if windows.instrument else rows.G) @ operator.test
        columns = torch.cat([rows.G @ operator.trial, rows.D @ basis, rows.state_D], 1)
        for stretch in range(done * stretches // total, (done + len(test) - 1) * stretches // total + 1):
            part = slice(*(max(0, -(-edge * total // stretches) - done) for edge in (stretch, stretch + 1)))
            sums[stretch] += test[part].T @ columns[part]
        done += len(test)
    cross, targets = (sums.sum(0) - sums).split([size, sum(widths[1:])], -1)
    solutions = -operator.trial @ solve_projected(cross, targets, operator.trial)
    scatter = (solutions - solutions.mean(0)) * ((stretches - 1) * total / fitted_windows) ** 0.5
    if total <= max(size, LEAST_STRETCHES):
        scatter = torch.full_like(scatter, torch.nan)
    blur = torch.linalg.inv(operator.unblur).expand(stretches, -1, -1)
    rates, drift = map_regressors(blur, scatter, lift.bilinear).split(widths[1:], -1)
    return replace(
        operator.repeated(stretches),
        rates=operator.rates + rates,
        drift=operator.drift + drift,
    )
