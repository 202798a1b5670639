"""From a candidate and the equations of the whole record to a fit, and the account of it."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..data.record import Record
from ..dictionaries import MonomialDictionary, PolynomialDictionary
from ..estimation.factors import WeakRows
from ..forecasters.fitted import RETAINED_VALUES, Fitted
from ..spectra.principal import with_principal
from ..spectra.spectrum import Spectrum, is_zero
from ..spectra.trust import speed_notes
from .candidate import Candidate
from .diagnosis.disagreement import disagreement
from .diagnosis.pilot import Units
from .sparse.drift import is_readable, orbit_drift, sparse_drift


def retained(record: Record, units: Units, span: int) -> Record:
    """The end of ``record`` in working units: what a model keeps."""
    width = units.channels.size + (units.inputs.size if units.inputs else 0)
    tail = record.latest(RETAINED_VALUES // width, 4 * span)
    return units.encode_record(tail)


def finish(
    candidate: Candidate,
    factor: WeakRows,
    record: Record,
    units: Units,
    truncated: bool,
    tolerance: float,
    *,
    start: Tensor | None = None,
    sparse: bool = True,
) -> Fitted:
    """Solve ``factor``, then filter and refine on the retained ``record``.

    With ``sparse``, a polynomial drift of the channels loses the terms that the data cannot tell from zero. ``start``
    is a first guess of that drift, if one better than the weak form's is known.
    """
    lift, windows, count = candidate.lift, candidate.windows, int(factor.count)
    operator = candidate.solved(factor, record, tolerance).trimmed()
    if operator.basis.shape[1] == 0:
        cause = (
            "the past predicts none of the observables"
            if windows.instrument
            else "the dictionary is zero on these samples"
        )
        raise ValueError(f"There is nothing to fit: {cause}.")
    readable = sparse and is_readable(lift, windows, units)
    found, is_known = None, start is not None
    start = operator.drift if start is None else start
    if candidate.refined and not candidate.settings.forecaster.selects_modes:
        found = orbit_drift(lift, windows, record, units, start, candidate.refining_memory)
    if found is None and readable:
        found = sparse_drift(candidate, operator, factor, record, units, start)
    if found is not None or is_known:
        operator = operator.with_drift(found.drift if found else start, lift)
    # Under the user's dictionary, the generator stays as the weak form gave it.
    if candidate.settings.forecaster.uses_drift and units.channels.encoder is not None:
        operator = with_principal(record, lift, windows, operator)
    spectrum = Spectrum.of(operator.generator, windows)
    kept = candidate.kept_modes(spectrum[None], operator.repeated(1), [record])[0]
    if candidate.refines_modes and not (found and found.is_exact and lift.is_affine):
        eigenvalues = candidate.final_eigenvalues(spectrum.eigenvalues[None], kept[None], [record])[0]
        operator = spectrum.imposed(operator, eigenvalues, windows)
        if readable and lift.is_affine:
            # The terms are 1, z_n, …, z_1.
            operator = replace(operator, drift=operator.coefficients[:, 1:].flip(-1))
        order = Spectrum.order(eigenvalues)
        spectrum, kept = Spectrum(eigenvalues[order], spectrum.vectors[:, order]), kept[order]
    settings = candidate.settings
    if settings.forecaster.selects_modes:
        # A repeated zero is a polynomial in time, which no sum of exponentials holds.
        zeros = int((kept & is_zero(spectrum.eigenvalues, windows.dt)).sum())
        settings = replace(settings, trend=max(settings.trend, min(zeros - 1, 2)))
    fitted = Fitted(
        units.channels,
        units.inputs,
        lift,
        windows,
        operator,
        spectrum,
        kept,
        settings,
        record,
        count,
        truncated,
        found.scatter if found else None,
    )
    return replace(fitted, stored=candidate.settings.forecaster.store(fitted))


def account(fitted: Fitted, candidate: Candidate) -> dict[str, Any]:
    """The ``summary`` of a model, as far as the fit itself tells it."""
    lift, windows, settings, dt = fitted.lift, fitted.windows, fitted.settings, fitted.record.dt
    size, rank = fitted.operator.basis.shape
    modal, causal = settings.forecaster.selects_modes, windows.instrument > 0
    name = type(lift.dictionary).__name__
    if isinstance(lift.dictionary, PolynomialDictionary):
        family = "monomials" if isinstance(lift.dictionary, MonomialDictionary) else name
        name = f"{family} of {'total degree' if lift.dictionary.total_degree else 'order'} {lift.dictionary.order}"
    refined = "eigenvalues" if modal else "drift" if fitted.drift_scatter is not None else None
    choices = {
        "dictionary": f"{name}, {size} terms",
        "delays": lift.span - 1,
        "states": lift.embedding.size(fitted.channels.size),
        "inputs": None if fitted.input_channels is None else lift.coupling,
        "hold": None if fitted.input_channels is None else windows.hold,
        "form": windows.form,
        "support": windows.support,
        "overlap": windows.overlap,
        "estimator": "causal" if causal else "least_squares",
        "instrument": windows.instrument * dt if causal else None,
        "gap": max(windows.gap, 0) * dt if causal else None,
        "forecaster": settings.forecaster.name,
        "memory": settings.memory if math.isfinite(settings.memory) else None,
        "kept_modes": int(fitted.kept.sum()) if modal else None,
        "trend_degree": settings.trend or None,
        "autoregression_share": None,  # Programs of the first release may look it up.
        "refined": refined if candidate.refined else None,
        "dropped_directions": size - rank or None,
    }
    notes = speed_notes(fitted.spectrum.eigenvalues, dt, lift.span)
    warnings = []
    if rank < size:
        cause = "have too weak an instrument, or are redundant" if causal else "are redundant on these samples"
        notes.append(f"{size - rank} of {size} directions of the dictionary {cause}; they have no eigenvalue.")
    if fitted.fitted_windows <= len(fitted.operator.coefficients):
        warnings.append(
            f"Only {fitted.fitted_windows} windows determine {len(fitted.operator.coefficients)} coefficients of each "
            "observable, so the fit can match anything. Use a smaller dictionary or support, or more samples."
        )
    if candidate.max_mode_error is not None and bool(is_zero(fitted.spectrum.eigenvalues[fitted.kept], dt).all()):
        warnings.append(
            f"No mode but a constant has an error below {candidate.max_mode_error:g}: the forecast is flat."
        )
    if not settings.forecaster.uses_drift and (rate := _unseen_growth(fitted)):
        warnings.append(
            f"A mode grows at the rate {rate:.3g}, which the record does not bear out, so longer forecasts will go "
            "wrong. Use a smaller dictionary, forecaster='flow', or leave more choices open."
        )
    if fitted.channels.encoder is not None and (differing := disagreement(fitted)):
        warnings.append(differing)
    return {"choices": choices, "validation": None, "tried": [], "notes": notes, "warnings": warnings}


def _unseen_growth(fitted: Fitted) -> float:
    """The largest rate of a kept mode that fits badly and would have outgrown the record many times; else 0."""
    eigenvalues = fitted.spectrum.eigenvalues
    least = max(10 / (len(fitted.record.longest) * fitted.record.dt), 0.05 * float(eigenvalues.abs().median()))
    growing = fitted.kept & (eigenvalues.real > least)
    if not bool(growing.any()):
        return 0.0
    poor = fitted.spectrum.residuals(fitted.operator, fitted.windows.mass) > 0.1 * eigenvalues.real
    return float((eigenvalues.real * (growing & poor)).amax())
