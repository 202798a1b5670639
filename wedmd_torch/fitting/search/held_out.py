"""Fit a weak-form candidate on each fold and forecast from its origins, sharing equations and spectra."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...dictionaries import PolynomialDictionary
from ...estimation.factors import WeakRows, all_rows
from ...estimation.lift import Lift
from ...estimation.operator import Operator
from ...estimation.regression import triangular_factor
from ...forecasters.amplitudes import Modes
from ...forecasters.base import Forecaster, Request
from ...forecasters.fitted import Fitted
from ...forecasters.flow import Flow
from ...forecasters.forcing import Forcing
from ...forecasters.tracked import Tracked
from ...forecasters.tracking import Tracker
from ...spectra.spectrum import Spectrum
from ...weak import Windows
from ..candidate import Candidate
from ..diagnosis.pilot import Units
from ..finish import finish
from ..sparse.drift import is_readable, orbit_drift
from .departures import Departure, forecasts_of, steps_under
from .folds import FOLDS, Folds

VALIDATION_OVERLAP = 0.6


class Probation(NamedTuple):
    """Costly forecasts are first made to so many ``leads``, and those that ``fail`` there are given up."""

    leads: int
    fail: Callable[[list[Tensor]], list[bool]]


class HeldOut:
    """Forecasts on ``folds``, whose measurement ``noise`` is that share of their spread."""

    def __init__(self, folds: Folds, units: Units, tolerance: float, noise: float) -> None:
        self.folds, self.units, self.tolerance = folds, units, tolerance
        self._control = steps_under(noise)
        self._shared: dict[Any, tuple[Lift, WeakRows]] = {}
        self._operators: dict[Any, tuple[Lift, Operator, float]] = {}
        self._spectra: dict[Any, Spectrum] = {}
        self._trackers: dict[Any, Tracker | None] = {}
        self._ready: dict[int, Tensor | None] = {}

    def share(self, lift: Lift, windows: Windows) -> None:
        """Assemble ``lift`` once, for every candidate that differs only by a lower order or rank."""
        self._shared[self._key(lift, windows)] = lift, self._assembled(lift, windows)

    def fits(self, lift: Lift, windows: Windows) -> bool:
        """Whether every fold has windows to train on, and every origin a state."""
        return lift.span <= self.folds.depth and windows.width + lift.span - 1 <= self.folds.shortest_training

    def unexplained(self, candidate: Candidate) -> float:
        """The largest share of any state's weak derivative that the fitted drift misses."""
        equations = self._equations(candidate.lift, candidate.windows)
        residual = self._operator(candidate)[0].state_residual[-1].diagonal() * equations.count[-1]
        return float((residual / equations.state_D[-1].square().sum(0)).nan_to_num(0.0).amax())

    @torch.inference_mode()
    def forecasts(self, candidate: Candidate, probation: Probation, coming: Sequence[Candidate] = ()) -> Tensor | None:
        """``(folds, origins, leads, c)``; None if ``candidate`` cannot be tried. NaN after a failed ``probation``.

        Flows among the candidates that are ``coming`` next are integrated along with it, and kept for their turn.
        """
        if not self.fits(candidate.lift, candidate.windows):
            return None
        kind = candidate.settings.forecaster
        if kind.selects_modes:
            return self._modal(candidate)
        if not issubclass(kind, Tracked):
            return self._one_by_one(candidate)
        if id(candidate) not in self._ready:
            party = [candidate, *filter(self._is_free_flow, coming if self._is_free_flow(candidate) else ())]
            self._ready = dict(zip(map(id, party), self._tracked(party, probation), strict=True))
        return self._ready.pop(id(candidate))

    def _is_free_flow(self, candidate: Candidate) -> bool:
        is_driven = self.folds.record.longest.inputs.shape[1] > 0
        return candidate.settings.forecaster is Flow and not is_driven and self.fits(candidate.lift, candidate.windows)

    def _thinned(self, windows: Windows) -> Windows:
        return replace(windows, overlap=min(windows.overlap, VALIDATION_OVERLAP))

    def _assembled(self, lift: Lift, windows: Windows) -> WeakRows:
        """One factor for each fold, from a single pass over the record."""
        windows, segments = self._thinned(windows), self.folds.record.segments
        rows = all_rows(lift, windows, segments)
        needed = windows.width + lift.span - 1
        masks = []
        for limit in self.folds.limits:
            ends = (
                s.offset + needed + windows.stride * np.arange(windows.count(len(s) - lift.span + 1)) for s in segments
            )
            masks.append(np.concatenate([end <= limit[s.trajectory] for end, s in zip(ends, segments, strict=True)]))
        seen = np.array(masks)
        # Each fold goes on from the factor of the rows that the later ones see too. Those are often all.
        shared = np.logical_and.accumulate(seen[::-1])[::-1]
        factor, factors = rows.matrix.new_zeros(2 * [rows.matrix.shape[1]]), []
        for new, own in zip(np.diff(shared, axis=0, prepend=False), seen & ~shared, strict=True):
            factors.append(_joined(factor := _joined(factor, rows.matrix, new), rows.matrix, own))
        return WeakRows(torch.stack(factors), rows.widths, rows.matrix.new_tensor(seen.sum(1)))

    @staticmethod
    def _key(lift: Lift, windows: Windows) -> Any:
        projections = (embedding.projection for embedding in (lift.embedding, lift.input_embedding))
        sources = [None if projection is None else projection.data_ptr() for projection in projections]
        # Joint terms are not the columns of a higher order, as the others are.
        return lift.span, *sources, lift.coupling, lift.ahead, lift.coupling == "joint" and lift.dictionary, windows

    def _equations(self, lift: Lift, windows: Windows) -> WeakRows:
        key = self._key(lift, windows)
        if key in self._shared:
            largest, equations = self._shared[key]
            whole, part = largest.dictionary, lift.dictionary
            if whole is part:
                return equations
            if isinstance(whole, PolynomialDictionary) and isinstance(part, PolynomialDictionary):
                terms = whole.places_of(part)
                if min(terms) >= 0:
                    return equations.restricted(terms, part.state_dim, lift.bilinear)
        self.share(lift, windows)
        return self._shared[key][1]

    def _operator(self, candidate: Candidate) -> tuple[Operator, float]:
        key = id(candidate.lift), candidate.windows
        if key not in self._operators:
            equations = self._equations(candidate.lift, candidate.windows)
            thinned = replace(candidate, windows=self._thinned(candidate.windows))
            operator = thinned.solved(equations, self.folds.record, self.tolerance)
            # The lift is kept so that its id is never that of another.
            self._operators[key] = candidate.lift, operator, float(equations.count.mean())
        return self._operators[key][1:]

    def _modal(self, candidate: Candidate) -> Tensor:
        key = id(candidate.lift), candidate.windows
        operator, folds, settings = self._operator(candidate)[0], self.folds, candidate.settings
        if key not in self._spectra:
            self._spectra[key] = Spectrum.of(operator.generator, candidate.windows)
        spectrum = self._spectra[key]
        kept = candidate.kept_modes(spectrum, operator, folds.training)
        eigenvalues = candidate.final_eigenvalues(spectrum.eigenvalues, kept, folds.training)
        modes = Modes.of(eigenvalues, kept, settings, folds.record.dt)
        return modes.evaluate(folds.past(modes.reach()), folds.leads.double())

    def _tracked(self, candidates: list[Candidate], probation: Probation) -> list[Tensor | None]:
        times = self.folds.leads.double() * self.folds.record.dt
        departures = [self._departure(candidate) for candidate in candidates]
        # Steps are costly, and a stiff or escaping drift takes the most.
        doubted = [
            departure
            for departure, candidate in zip(departures, candidates, strict=True)
            if departure and candidate.start is None
            if candidate.settings.forecaster.uses_drift and not candidate.lift.is_affine
        ]
        firsts = forecasts_of(doubted, times[: probation.leads], self._control)
        failed = compress(doubted, probation.fail([firsts[each] for each in doubted]) if doubted else [])
        found = {each: pad(firsts[each], (0, 0, 0, len(times) - probation.leads), value=torch.nan) for each in failed}
        found |= forecasts_of([each for each in departures if each and each not in found], times, self._control)
        return [found[departure] if departure else None for departure in departures]

    def _departure(self, candidate: Candidate) -> Departure | None:
        folds, lift, dt = self.folds, candidate.lift, self.folds.record.dt
        if (tracker := self._tracker(candidate, cast(type[Tracked], candidate.settings.forecaster))) is None:
            return None
        size = len(folds.origins[0]) * tracker.operator.drift.shape[1] * len(tracker.scale)
        reach = tracker.reach(most_nodes=max(32, min(512, (1 << 17) // size)))
        _, z, w = lift.signals(*folds.bridged(min(folds.depth, reach + lift.span - 1), folds.horizon))
        forcing = Forcing.through(w, (1 - z.shape[2]) * dt, dt, tracker.windows)
        return Departure(tracker, *tracker.start(z, forcing, careful=False), forcing)

    def _tracker(self, candidate: Candidate, kind: type[Tracked]) -> Tracker | None:
        """Its noise and pace are measured once for all settings of the forecaster. None if refinement fails."""
        lift, is_given = candidate.lift, candidate.start is not None
        key = (
            id(lift),
            candidate.windows,
            kind.tracks,
            is_given,
            candidate.refining_memory if candidate.refined else None,
        )
        if key not in self._trackers:
            self._trackers[key] = self._measured(candidate, kind)
        tracker = self._trackers[key]
        return tracker and replace(tracker, settings=candidate.settings)

    def _measured(self, candidate: Candidate, kind: type[Tracked]) -> Tracker | None:
        (operator, count), lift = self._operator(candidate), candidate.lift
        if candidate.refined:
            if (drifts := self._refined_drifts(candidate, operator)) is None:
                return None
            operator = operator.with_drift(drifts, lift)
        elif candidate.start is not None:
            # It meets every step of the record so closely that no fold would find another.
            operator = operator.with_drift(candidate.start.expand_as(operator.drift), lift)
        windows = self._thinned(candidate.windows)
        return kind.tracks.of(lift, operator, candidate.settings, windows, self.folds.record, count)

    def _refined_drifts(self, candidate: Candidate, operator: Operator) -> Tensor | None:
        """The likeliest drift of each fold's orbits, or its weak one. None if a mere guess fails on two folds."""
        lift, memory, drifts, failures = candidate.lift, candidate.refining_memory, [], 0
        units = self.units if is_readable(lift, candidate.windows, self.units) else None
        for weak, training in zip(operator.drift, self.folds.training, strict=True):
            start = weak if candidate.start is None else candidate.start
            found = orbit_drift(lift, candidate.windows, training, units, start, memory, afresh=False)
            failures += found is None
            if failures > 1 and candidate.start is None:
                return None
            drifts.append(weak if found is None else found.drift)
        return torch.stack(drifts)

    def fitted(self, candidate: Candidate, fold: int = -1) -> Fitted:
        """The fit of one fold."""
        equations = self._equations(candidate.lift, candidate.windows)
        factor = replace(equations, matrix=equations.matrix[fold], count=equations.count[fold])
        thinned = replace(candidate, windows=self._thinned(candidate.windows))
        return finish(thinned, factor, self.folds.training[fold], self.units, False, self.tolerance, sparse=False)

    def _one_by_one(self, candidate: Candidate) -> Tensor:
        """For any forecaster: finish a fit on each fold, and ask it at each origin."""
        leads, forecasts = self.folds.leads, []
        for fold, origins in enumerate(self.folds.origins):
            forecaster = Forecaster.of(self.fitted(candidate, fold))
            forecasts += [forecaster.along(Request.within(origin.segment, origin.stop, leads)) for origin in origins]
        return torch.stack(forecasts).unflatten(0, (FOLDS, -1))


def _joined(factor: Tensor, rows: Tensor, chosen: np.ndarray) -> Tensor:
    """The square ``factor`` with the ``chosen`` of ``rows`` merged in."""
    if not chosen.any():
        return factor
    return triangular_factor(torch.cat([factor, rows[torch.tensor(np.flatnonzero(chosen), device=rows.device)]]))
