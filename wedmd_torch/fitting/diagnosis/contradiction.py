"""Whether a record contradicts the spectrum of a fit."""

from dataclasses import dataclass

import torch
from scipy.stats import chi2
from torch import Tensor
from torch.nn.functional import pad

from ...estimation.factors import all_rows
from ...estimation.identification import Identified
from ...estimation.lift import map_regressors
from ...estimation.modal_form import ModalForm
from ...estimation.moments import moment_statistic, solve_instrumented
from ...estimation.regression import regress, whitening_basis
from ...estimation.source import Source
from ...forecasters.base import Forecaster
from ...forecasters.fitted import Fitted

SIGNIFICANCE = 1e-3
STANDARD_ERRORS = 3.0
# A long record rejects every model. A difference counts if it is also this share of the rate.
MATERIAL = 0.2
# A pole that neither rings nor carries this share of the variance is taken for the colour of the noise.
LEAST_SHARE = 0.05
TESTED_VALUES = 1 << 22
MOST_OCTAVES = 10
# Lags from which an input is predicted; steps within which feedback must show; and the share that makes it matter.
INPUT_LAGS = 16
FEEDBACK_STEPS = 4
FEEDBACK_SHARE = 0.01


@dataclass(frozen=True)
class Contradiction:
    """A rate per unit time that the record bears out, its standard ``error``, and the fit's ``nearest`` to it."""

    rate: complex
    error: float
    nearest: complex

    def __str__(self) -> str:
        rate, nearest = (f"{z.real:.3g}" + f"{z.imag:+.4g}i" * (z.imag != 0) for z in (self.rate, self.nearest))
        return f"a mode at {rate} (standard error {self.error:.2g}), where the nearest eigenvalue is {nearest}"


def contradiction(fitted: Fitted, found: Identified, dt: float) -> Contradiction | None:
    """Hausman's test: the strongest of the poles ``found`` at step ``dt`` that ``fitted`` has no eigenvalue for."""
    modal = ModalForm.of(found.system)
    poles = found.poles.nearest(modal.rates)
    power = modal.variances(found.system.prior_covariance)
    total = (found.system.C.T @ found.system.prior_covariance @ found.system.C + found.system.noise).trace()
    counts = poles.borne_out & (poles.rates.imag >= 0) & (poles.rings | (power > LEAST_SHARE * total))
    rates, errors, eigenvalues = poles.rates / dt, poles.errors / dt, fitted.spectrum.eigenvalues
    differences = torch.view_as_real(rates[:, None] - eigenvalues).abs()
    material = MATERIAL * torch.stack([rates.real.abs() + 1 / (found.count * dt), rates.abs() / 4], 1)[:, None]

    def unmatched(variances: Tensor) -> Tensor:
        return counts & (differences > torch.maximum(material, STANDARD_ERRORS * variances.sqrt())).any(2).all(1)

    if not bool(unmatched(errors[:, None].square()).any()):
        return None
    # An eigenvalue so uncertain that it would match any pole is no match for this one.
    own = torch.minimum(Forecaster.of(fitted).eigenvalue_errors().nan_to_num(0.0), errors[:, None])
    missing = unmatched(errors[:, None].square() + own.square())
    if not bool(missing.any()):
        return None
    index = int((power * missing).argmax())
    nearest = eigenvalues[(eigenvalues - rates[index]).abs().argmin()]
    return Contradiction(complex(rates[index]), float(errors[index, 0]), complex(nearest))


def has_feedback(source: Source, found: Identified) -> bool:
    """Whether the inputs answer the noise in the channels. They are then not their own instruments."""
    if not source.inputs:
        return False
    width, pairs = INPUT_LAGS + FEEDBACK_STEPS, []
    for y, u in source.batches:
        if y.shape[1] >= width:
            errors = found.system.filter(y, u).errors[:, INPUT_LAGS - 1 : -FEEDBACK_STEPS]
            pairs.append((errors.flatten(0, 1), u.unfold(1, width, 1).flatten(0, 1)))
    if not pairs:
        return False
    errors, inputs = map(torch.cat, zip(*pairs, strict=True))
    past, coming = pad(inputs[..., :INPUT_LAGS].flatten(1), (1, 0), value=1.0), inputs[..., INPUT_LAGS:].flatten(1)
    news = coming - past @ regress(past, coming)
    shared = (errors @ whitening_basis(errors)).T @ news @ whitening_basis(news)
    chance = chi2.isf(SIGNIFICANCE, shared.numel()) / len(errors)
    return bool(shared.square().sum() > chance + FEEDBACK_SHARE)


def has_memory(fitted: Fitted) -> bool:
    """Whether the far past predicts the residual of a causal fit, which it cannot if the channels are a Markov state.

    This is the test of overidentifying restrictions. The extra instruments are means of the channels over ever
    longer and earlier stretches.
    """
    lift, windows, operator = fitted.lift, fitted.windows, fitted.operator
    samples = TESTED_VALUES * windows.stride // (3 * len(operator.drift))
    rows = all_rows(lift, windows, fitted.record.latest(samples, 8 * windows.width).segments)
    residual = rows.state_D + rows.G @ map_regressors(operator.unblur, operator.drift, lift.bilinear)
    residual = residual - rows.G @ solve_instrumented(rows.G, residual, rows.Z)
    # The nearest row that ends before the gap, and so shares no noise with this one.
    first = -(-(windows.steps + 1 + max(0, windows.gap)) // windows.stride)
    edges = [first << octave for octave in range(MOST_OCTAVES) if 64 * (first << octave) < len(residual)]
    if len(edges) < 2:
        return False
    leading = rows.channel_G[:, :4]
    sums = pad((leading - leading.mean(0)).cumsum(0), (0, 0, edges[-1], 0))
    far = torch.stack([sums[edges[-1] - edge : -edge] for edge in edges], 1).diff(dim=1).flatten(1)
    # What the fit has already made orthogonal to its residual is no evidence.
    far = far - rows.Z @ solve_instrumented(rows.Z, far, rows.G)
    statistic = moment_statistic(far, residual[:, :4], windows)
    return bool(statistic > chi2.isf(SIGNIFICANCE, far.shape[1] * leading.shape[1]))
