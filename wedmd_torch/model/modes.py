"""What a model says about its modes."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..dictionaries import PolynomialDictionary
from ..estimation.poles import conjugate_partners
from ..forecasters.base import Forecaster
from ..spectra.attractors import Attractor
from ..spectra.bounds import Bounds
from ..spectra.principal import ACCURACY, attractor_of
from ..spectra.samples import WeakSamples
from ..spectra.spectrum import is_zero, mode_errors
from ..spectra.trust import Evidence, resolved, too_fast

# An eigenvalue of the generator that is relatively so near to a principal one stands for it.
NEAR = 0.1
# The degree of the polynomials that a dictionary of another kind is taken to imitate.
DEGREE = 8


class ModeReport:
    """Float64 facts on the r modes of a fit, each computed when first asked for. Rates are per unit time."""

    def __init__(self, forecaster: Forecaster) -> None:
        self.forecaster, self.engine, self.fitted = forecaster, forecaster.engine, forecaster.fitted

    @property
    def frequencies(self) -> Tensor:
        return self.fitted.spectrum.eigenvalues.imag.abs() / (2 * math.pi)

    @property
    def decay_times(self) -> Tensor:
        rates = -self.fitted.spectrum.eigenvalues.real
        return torch.where((rates > 0) & ~is_zero(rates, self.fitted.record.dt), rates.reciprocal(), torch.inf)

    @property
    def damping_ratios(self) -> Tensor:
        eigenvalues = self.fitted.spectrum.eigenvalues
        return torch.where(self._constant, 0.0, -eigenvalues.real / eigenvalues.abs())

    @cached_property
    def eigenvalue_errors(self) -> Tensor:
        errors, imposed = self.forecaster.eigenvalue_errors().clone(), self._matches(ACCURACY)
        if self._attractor is not None and bool(imposed.any()):
            modes, exponents = imposed.nonzero().T
            drifts = self.engine.replicates.drift[:, : len(self.fitted.operator.basis)]
            errors[modes] = self._attractor.errors(drifts)[exponents]
        return errors

    @cached_property
    def shapes(self) -> Tensor:
        """``(r, d)`` in the user's units. Only the library's own monomials get an offset; their first term is 1."""
        f = self.fitted
        readout = f.channels.decode_change(self.engine.readout)
        if f.channels.decoder is not None:
            readout = readout + f.operator.projector[:, :1] * f.channels.center
        return f.spectrum.expand(readout)

    @cached_property
    def amplitudes(self) -> Tensor:
        """``(r,)``: the size of each mode's part, in units of the channels' spread."""
        channels = self.fitted.channels
        gain = torch.where(channels.scale > 0, channels.scale.reciprocal(), 0.0)
        shapes = self.fitted.spectrum.expand(channels.decode_change(self.engine.readout) * gain)
        return (shapes.abs().square().sum(1) / (gain > 0).sum()).sqrt()

    @cached_property
    def errors(self) -> Tensor:
        f = self.fitted
        return mode_errors(f.spectrum, f.operator, f.lift, f.record)

    @property
    def residuals(self) -> Tensor:
        f = self.fitted
        return f.spectrum.residuals(f.operator, f.windows.mass)

    @cached_property
    def bounds(self) -> Bounds:
        f = self.fitted
        return Bounds(WeakSamples.of(f.record, f.lift, f.windows, f.operator), f.spectrum)

    @cached_property
    def evidence(self) -> Evidence:
        f = self.fitted
        # One step of least squares is consistent too, but a fit that iterates its map claims to be deterministic.
        consistent = f.windows.instrument > 0 or (f.windows.steps == 1 and not self.forecaster.uses_drift)
        return Evidence(self.bounds, self.eigenvalue_errors, f.lift.span, f.input_channels is not None, consistent)

    @cached_property
    def trusted(self) -> Tensor:
        f, evidence = self.fitted, self.evidence
        if f.fitted_windows <= len(f.operator.coefficients):
            return torch.zeros_like(f.kept)
        # A pole that stays put over many orders is no noise, even if it fades within one delay window.
        present = evidence.is_present | (self.forecaster.poles_by_order() is not None)
        tested = present & evidence.keeps_its_course & evidence.fits_its_equation
        if self._attractor is not None:
            dictionary = f.lift.dictionary
            degree = max(map(sum, dictionary.exponents)) if isinstance(dictionary, PolynomialDictionary) else DEGREE
            tested &= evidence.is_sum_of(self._attractor.exponents, degree) | self._matches(NEAR).any(1)
        # A principal eigenvalue rests on the drift, not on a polynomial's likeness to its eigenfunction.
        from_drift = self._matches(ACCURACY).any(1) & resolved(f.spectrum.eigenvalues, self.eigenvalue_errors)
        if f.lift.span > 1:
            # Delay coordinates add directions that the system does not have, and each has an exponent.
            from_drift &= self._dominant
        return (self._constant | from_drift | (tested & evidence.is_determined)) & self.forecaster.borne_out()

    @property
    def principal(self) -> Tensor:
        """Booleans ``(r,)``: the trusted modes that belong to the equilibrium or cycle on which the record settles."""
        return self._matches(NEAR).any(1) & self.trusted

    @property
    def too_fast(self) -> Tensor:
        return too_fast(self.fitted.spectrum.eigenvalues, self.fitted.record.dt)

    def pseudospectrum(self, z: Any) -> Tensor:
        """``Bounds.at`` for numbers, arrays or tensors of any shape."""
        try:
            points = z.detach() if isinstance(z, Tensor) else torch.from_numpy(np.array(z, dtype=complex))
        except (TypeError, ValueError):
            raise TypeError(f"z must be complex numbers, or an array of them; got {type(z).__name__}.") from None
        points = points.to(self.fitted.kept.device).to(torch.complex128)
        if not bool(points.isfinite().all()):
            raise ValueError("z holds NaN or inf. Give finite complex rates, per unit time.")
        return self.bounds.at(points.flatten()).view(points.shape)

    def table(self) -> list[dict[str, Any]]:
        """One row for each eigenvalue: the trusted first, and of those the principal; then the kept and the strong."""
        eigenvalues, errors = self.fitted.spectrum.eigenvalues, self.eigenvalue_errors
        columns = {
            "real": eigenvalues.real,
            "imag": eigenvalues.imag,
            "real_error": errors[:, 0],
            "imag_error": errors[:, 1],
            "frequency": self.frequencies,
            "period": self.frequencies.reciprocal(),
            "decay_time": self.decay_times,
            "amplitude": self.amplitudes,
            "mode_error": self.errors,
            "residual": self.residuals,
            "kept": self.fitted.kept,
            "damping_ratio": self.damping_ratios,
            "residual_bound": self.bounds.of_modes,
            "trusted": self.trusted,
            "principal": self.principal,
            "too_fast": self.too_fast,
            "index": torch.arange(len(eigenvalues), device=eigenvalues.device),
            "constant": self._constant,
        }
        rows = zip(*(column[self._order].tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    @cached_property
    def _order(self) -> Tensor:
        eigenvalues = self.fitted.spectrum.eigenvalues
        # Rounding must not part a conjugate pair: each goes by its first member.
        partner = conjugate_partners(eigenvalues)
        order = torch.arange(len(eigenvalues), device=eigenvalues.device)
        first = torch.where(eigenvalues.imag < 0, partner, order)
        near = self._matches(NEAR).any(1)
        for key in (self.amplitudes, self.fitted.kept, near, self._dominant, ~self._constant, self.trusted):
            order = order[key[first][order].double().argsort(descending=True, stable=True)]
        return order

    @property
    def _constant(self) -> Tensor:
        return is_zero(self.fitted.spectrum.eigenvalues, self.fitted.record.dt)

    @cached_property
    def _attractor(self) -> Attractor | None:
        f = self.fitted
        return attractor_of(f.record, f.lift, f.windows, f.operator) if self.forecaster.uses_drift else None

    def _matches(self, tolerance: float) -> Tensor:
        """Booleans ``(r, p)``: the mode nearest to each principal eigenvalue, if within ``tolerance`` of it."""
        eigenvalues = self.fitted.spectrum.eigenvalues
        exponents = eigenvalues[:0] if self._attractor is None else self._attractor.exponents
        distances = (eigenvalues[:, None] - exponents).abs()
        return (distances == distances.amin(0)) & (distances <= tolerance * exponents.abs())

    @property
    def _dominant(self) -> Tensor:
        """The modes of those principal eigenvalues that carry the record."""
        return (self._matches(NEAR) & (self._attractor is not None and self._attractor.dominant)).any(1)
