"""What a model says about its modes."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..forecasters.base import Forecaster
from ..spectra.spectrum import mode_errors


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
        return torch.where(rates * self.fitted.record.dt > 1e-12, rates.reciprocal(), torch.inf)

    @cached_property
    def eigenvalue_errors(self) -> Tensor:
        return self.forecaster.eigenvalue_errors()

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

    def table(self) -> list[dict[str, Any]]:
        """One row for each eigenvalue."""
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
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]
