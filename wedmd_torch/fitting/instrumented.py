"""The model whose instrument is a whole window of the past: its identification, its trial and its fit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.embedding import Embedding
from ..data.record import Record
from ..estimation.factors import factorise
from ..estimation.identification import MOST_ORDER, Identified, identify
from ..estimation.innovations import Belief
from ..estimation.lift import Lift
from ..estimation.modal_form import ModalForm
from ..estimation.operator import Operator, estimate
from ..estimation.slow_poles import with_slow_poles_anew
from ..estimation.source import Source
from ..estimation.taps import MOST_VALUES, SAMPLES_PER_VALUE, Taps, chosen_taps, longest_reach
from ..estimation.window_state import WindowState, shortest_window
from ..forecasters.fitted import Fitted, Settings
from ..forecasters.kalman import Kalman
from ..forecasters.propagation import step_logarithm
from ..spectra.spectrum import Spectrum
from ..weak import Windows
from .candidate import Candidate
from .diagnosis.pilot import Units
from .finish import account, retained
from .keywords import Options
from .lifts import MOST_FIXED_STACKED, monomials
from .search.folds import Folds

# Samples in all, and in the typical segment, below which no window of the past can be measured.
LEAST_SAMPLES = 200
LEAST_LENGTH = 8
# The narrowest continuous window that integrates a mode of three samples a period to about 1 %.
CONTINUOUS_HALF_WIDTH = 4
MOST_INPUT_TERMS = 256
SCALED_SAMPLES = 1 << 17
SETTINGS = Settings(Kalman, math.inf, process_noise=True)


def is_long_enough(source: Source, options: Options) -> bool:
    """Whether ``source`` has the samples that ``Instrumented.of`` needs."""
    values = (source.channels + source.inputs) * max(2, (options.delays or 0) + 1)
    needed = max(LEAST_LENGTH, 2 * (options.delays or 0) + 2 * _windows(options, source.record.dt).width)
    return (
        source.record.samples >= max(LEAST_SAMPLES, SAMPLES_PER_VALUE * values // 4) and source.typical_length >= needed
    )


@dataclass(frozen=True)
class Instrumented:
    """What was ``found`` in ``source`` under the fixed ``options``, through ``windows``."""

    source: Source
    options: Options
    windows: Windows
    found: Identified

    @classmethod
    def of(cls, source: Source, options: Options, like: "Instrumented | None" = None) -> "Instrumented":
        """Identify ``source``, with the taps and the order of ``like`` if that is given."""
        windows, span = _windows(options, source.record.dt), _span_limit(options)
        orders = range(1, min(MOST_ORDER, span * source.channels) + 1)
        if like is None:
            past = chosen_taps(source)
        else:
            past, orders = like.found.past.within(longest_reach(source)), range(like.found.order, like.found.order + 1)
        # An input acts sample by sample, which the mean of a block of them would not explain.
        future = Taps(tuple(range(len(past) + 1))) if source.inputs else past
        if options.delays:
            future = Taps.ladder(span, span) if span * source.channels <= MOST_VALUES else future.within(span)
        found = with_slow_poles_anew(identify(source, windows, past, future, orders), source, windows)
        return cls(source, options, windows, found)

    @torch.inference_mode()
    def forecasts(self, folds: Folds) -> Tensor:
        """``(folds, origins, leads, c)``, each from a system of these taps and order that saw only its own fold."""
        found = []
        for training, origins in zip(folds.training, folds.origins, strict=True):
            system = self.of(replace(self.source, record=training), self.options, self).found.system
            known = min(system.reach, *(origin.stop - origin.segment.offset for origin in origins))
            parts = [self.source.encode(o.segment.cut(o.stop - known, o.stop + folds.horizon)) for o in origins]
            values = torch.stack([part.values[:known] for part in parts]).double()
            inputs = torch.stack([pad(p.inputs, (0, 0, 0, known + folds.horizon - len(p))) for p in parts]).double()
            states = system.filter(values, inputs[:, :known]).states[:, -1]
            found.append(system.driven(states, inputs[:, known:])[1][:, folds.leads - 1])
        return torch.stack(found)

    def expected_error(self, leads: Tensor) -> float:
        """The mean square error, over ``leads`` in steps and summed over the channels, that the system claims."""
        system = self.found.system
        known = Belief(system.prior_mean, 0 * system.A)
        covariances = ModalForm.of(system).covariances(known, leads - 1.0, 0 * system.prior_mean)
        return float(covariances.diagonal(dim1=1, dim2=2).sum(1).mean())

    @property
    def candidate(self) -> Candidate:
        """This model as the search names its own."""
        lift = Lift(monomials(len(self.found.system.A), 1, self.found.system.A))
        return Candidate(lift, replace(self.windows, instrument=1), SETTINGS)

    def finished(self, units: Units) -> tuple[Fitted, dict[str, Any]]:
        """The fit and its summary. ``source`` must be the whole record, read in ``units``."""
        source, found, dt, span = self.source, self.found, self.windows.dt, self._span()
        state = WindowState.of(ModalForm.of(found.system), span)
        embedding = Embedding(span, 1, state.samples)
        lift = replace(
            self.candidate.lift, embedding=embedding, input_embedding=Embedding(span), ahead=source.inputs > 0
        )
        record, windows, terms = retained(source.record, units, span), self.candidate.windows, 1 + len(found.system.A)
        # The terms of the dictionary are 1, z_n, …, z_1.
        moves, readout = (torch.cat([x[:1], x[1:terms].flip(0), x[terms:]]) for x in state.drift(found.system))
        drift = moves / dt
        # A step that needs the next input, or that turns a mode's sign, is the step of no flow.
        flow = None if windows.is_discrete or lift.ahead else step_logarithm(pad(drift.flip(1), (1, 0)), dt)
        if flow is None or flow.is_complex():
            windows = replace(windows, form="discrete")
        else:
            drift = flow[:, 1:].flip(1)
        operator = _operator(lift, replace(windows, instrument=0), record, drift, readout)
        spectrum = Spectrum.of(operator.generator, windows)
        fitted = Fitted(
            units.channels,
            units.inputs,
            lift,
            windows,
            operator,
            spectrum,
            torch.ones_like(spectrum.eigenvalues.real, dtype=torch.bool),
            SETTINGS,
            record,
            found.count,
            record.samples < source.record.samples,
            stored=Kalman.tensors(found.system, found.poles, spectrum.eigenvalues, dt),
        )
        summary = account(fitted, self.candidate)
        summary["choices"] |= {"instrument": found.past.reach * dt, "taps": len(found.past)}
        if windows.form != self.windows.form:
            summary["notes"].append("The equations were solved in the continuous form, but the model is their map.")
        return fitted, summary

    def _span(self) -> int:
        """The samples that the model's state is made of."""
        if self.options.delays:
            return self.options.delays + 1
        limit = min(self.found.past.reach, _span_limit(self.options), MOST_FIXED_STACKED // self.source.channels)
        if self.source.inputs:
            limit = min(limit, MOST_INPUT_TERMS // self.source.inputs)
        return shortest_window(self.found.system, max(2, limit))


def _windows(options: Options, dt: float) -> Windows:
    """One exact step, unless the form or the support is fixed. The weights of the taps do the smoothing."""
    if options.form == "continuous":
        return options.windows(dt, CONTINUOUS_HALF_WIDTH)
    return replace(options, form="discrete").windows(dt, 0.5)


def _span_limit(options: Options) -> int:
    """The most samples that the model's state may be made of."""
    return options.delays + 1 if options.delays else options.within_cap(MOST_FIXED_STACKED, 1)


def _operator(lift: Lift, windows: Windows, record: Record, drift: Tensor, readout: Tensor) -> Operator:
    """The operator of this ``drift`` and ``readout``, with its coordinates and residuals measured on ``record``."""
    rows = factorise(lift, windows, record.latest(SCALED_SAMPLES, 4 * (lift.span + windows.width)).segments)
    assert rows is not None
    operator = replace(estimate(rows, windows).with_drift(drift, lift), readout=readout)
    residual, state_residual = rows.D @ operator.basis + rows.G @ operator.rates, rows.state_D + rows.G @ drift
    return replace(
        operator,
        residual=residual.T @ residual / rows.count,
        state_residual=state_residual.T @ state_residual / rows.count,
        readout_residual=((rows.channel_G - rows.G @ readout) / windows.mass).square().sum(0) / rows.count,
    ).trimmed()
