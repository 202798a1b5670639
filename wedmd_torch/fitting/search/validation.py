"""Held-out forecast errors of candidates, and their ranking."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...dictionaries import PolynomialDictionary
from ...estimation.factors import WeakRows, all_rows
from ...estimation.lift import Lift
from ...estimation.operator import Operator
from ...forecasters.amplitudes import Modes
from ...forecasters.base import Forecaster, Request
from ...forecasters.dynamics import StepControl
from ...forecasters.fitted import ErrorProfile, Settings
from ...forecasters.flow import Flow, StateTracker
from ...forecasters.forcing import Forcing
from ...forecasters.tracked import Tracked
from ...spectra.spectrum import Spectrum
from ...weak import Windows
from ..candidate import Candidate
from ..diagnosis.pilot import Units
from ..diagnosis.timescales import noise_variance
from ..finish import finish
from ..keywords import SHORTEST
from ..refinement import can_refine_drift, refined_drift
from .folds import FOLDS, Folds

# Errors are taken up to these shares of the horizon: a chaotic or a noisy system shows its skill only early.
SHARES = (1 / 64, 1 / 16, 1 / 4, 1.0)
DEFAULT_WEIGHTS = (0.05, 0.15, 0.3, 0.5)
GIVEN_HORIZON_WEIGHTS = (0.0, 0.05, 0.15, 0.8)
# Relative errors below this are ties, which the plainer candidate wins.
GOOD_ENOUGH = 2e-3
EXACT = 1e-7
ROUGH_STEPS = StepControl(tolerance=3e-5, escape=30.0, effort=25.0, most_steps=2500, averaging=0.1)
VALIDATION_OVERLAP = 0.6
# In χ². The best of many spurious terms gains about this much by chance.
EVIDENCE_PER_ORDER = 6.0


@dataclass(frozen=True)
class Trial:
    """A candidate with its mean square ``errors`` ``(folds, shares)``, and those by lead ``(leads, c)``."""

    candidate: Candidate
    errors: np.ndarray
    by_lead: Tensor


class Validation:
    """Tries candidates on ``folds``, sharing equations and spectra between them.

    ``samples`` is the size of the record that the winner will be fitted on, at the rate of the folds.
    """

    def __init__(self, folds: Folds, units: Units, horizon_given: bool, tolerance: float, samples: int) -> None:
        self.folds, self.units, self.tolerance, self.samples = folds, units, tolerance, samples
        self.weights = units.channels.weights
        self.trials: list[Trial] = []
        self.share_weights = np.array(GIVEN_HORIZON_WEIGHTS if horizon_given else DEFAULT_WEIGHTS)
        self._families: dict[Any, tuple[Lift, WeakRows]] = {}
        self._operators: dict[Any, tuple[Lift, Operator, float]] = {}
        self._spectra: dict[Any, list[tuple[Operator, Spectrum]]] = {}
        self._eigenvalues: dict[Any, Tensor] = {}
        self._within = torch.stack([folds.leads <= max(1, share * folds.horizon) for share in SHARES], 1).double()
        truth = folds.truth
        self._known = ~truth.isnan().any(-1)
        self._noise = float(noise_variance(folds.record) @ self.weights)
        # A step or two have no spread of their own.
        level = truth.nanmean(2 if len(folds.record.longest) >= SHORTEST else (1, 2), keepdim=True)
        self._spread = self._errors(level, math.inf)[0][:, -1:]
        pasts = [folds.past(fold, 1 << 15) for fold in range(FOLDS)]
        guesses = ([past.nanmean(1, keepdim=True) for past in pasts], [past[:, -1:] for past in pasts])
        naive = [self._errors(torch.stack(guess), math.inf)[0] for guess in guesses]
        self._naive = np.minimum(*(errors.mean(0) for errors in naive))
        self.largest_change = float(naive[1][:, -1].max())
        self._ceiling = 100 * float(np.maximum(*naive).max()) + 1e-300

    def share(self, lift: Lift, windows: Windows) -> None:
        """Assemble ``lift`` once, for every candidate that differs only by a lower order or rank."""
        self._families[self._family(lift, windows)] = lift, self._assembled(lift, windows)

    def fits(self, lift: Lift, windows: Windows) -> bool:
        """Whether every fold has windows to train on, and every origin a state."""
        return lift.span <= self.folds.depth and windows.width + lift.span - 1 <= self.folds.shortest_training

    def unexplained(self, candidate: Candidate) -> float:
        """The largest share of any state's weak derivative that the fitted drift misses."""
        equations = self._equations(candidate.lift, candidate.windows)
        residual = self._operator(candidate)[0].state_residual[-1].diagonal() * equations.count[-1]
        return float((residual / equations.state_D[-1].square().sum(0)).nan_to_num(0.0).amax())

    @torch.inference_mode()
    def run(self, candidate: Candidate) -> Trial | None:
        """Forecast with ``candidate`` from every origin, and record the errors. None if it cannot be tried."""
        if not self.fits(candidate.lift, candidate.windows):
            return None
        kind, forecasts = candidate.settings.forecaster, None
        if kind.selects_modes:
            forecasts = self._modal(candidate)
        else:
            forecasts = self._tracked(candidate, kind) if issubclass(kind, Tracked) else self._one_by_one(candidate)
        if forecasts is None:
            return None
        self.trials.append(self.judged(candidate, forecasts))
        return self.trials[-1]

    def judged(self, candidate: Candidate, forecasts: Tensor) -> Trial:
        """The errors of ``forecasts`` ``(folds, origins, leads, c)``."""
        return Trial(candidate, *self._errors(forecasts, self._ceiling))

    def likeliest(self, candidates: list[Candidate]) -> Candidate | None:
        """Of polynomial ``candidates`` of rising order, the one whose single orbit best explains the whole record.

        None unless that orbit leaves only measurement noise. Near that floor, held-out errors differ by less than
        their own scatter, while the likelihood of all samples still tells the orders apart.
        """
        record, trackers = self.folds.record, []
        for candidate in candidates:
            operator, count = self._operator(candidate)
            settings = Settings(Flow, math.inf)
            windows = self._thinned(candidate.windows)
            trackers.append(StateTracker.of(candidate.lift, operator[-1].repeated(1), settings, windows, record, count))
        scores, linear = {}, set()
        for number, tracker in enumerate(trackers):
            # One noise and one block length for all, so that the misfits compare.
            tracker = replace(tracker, noise=trackers[-1].noise, rate=trackers[-1].rate)
            refined = refined_drift(tracker, record) if can_refine_drift(tracker, self.samples) else None
            if refined is not None and refined.misfit < refined.innovations * (
                1.15 + 3 * math.sqrt(2 / refined.innovations)
            ):
                needed = refined.drift != 0
                if tracker.lift.is_affine and record.longest.inputs.shape[1]:
                    # A linear plant keeps all its terms, but must pay only for those that pruning would keep.
                    needed = refined.drift.square() > math.log(record.samples) * refined.scatter.square().mean(0)
                cost = int(needed.sum()) * math.log(record.samples)
                scores[number] = refined.misfit + cost + EVIDENCE_PER_ORDER * number
                terms = tracker.lift.dictionary
                assert isinstance(terms, PolynomialDictionary)
                higher = [term for term, powers in enumerate(terms.exponents) if sum(powers) > 1]
                if tracker.lift.coupling == "additive" and not bool(refined.drift[higher].any()):
                    linear.add(number)
        if not scores:
            return None
        # Only a nonlinear drift is pruned, so it can win with none of its nonlinear terms left.
        best = min(scores, key=lambda number: scores[number])
        return candidates[0 if best in linear and 0 in scores else best]

    def ranked(self, trials: list[Trial] | None = None) -> list[Trial]:
        """Best first, by the mean log of the error above the noise, plus the candidate's penalty."""
        if not self.trials:
            return []
        least = np.min([trial.errors for trial in self.trials], 0)
        noise, floor = 0.9 * np.minimum(self._noise, least), GOOD_ENOUGH**2 * self._spread + 1e-300

        def score(trial: Trial) -> float:
            excess = trial.errors - noise + 1e-12 * floor
            # Below the floor, a smaller error only breaks ties.
            excess = np.maximum(excess, floor * np.minimum(excess / floor, 1) ** 0.003)
            # The typical fold and the mean over folds count alike: the first is robust, the second sees disasters.
            logs = (np.log(excess).mean(0) + np.log(excess.mean(0))) / 2
            return round(float(logs @ self.share_weights) + trial.candidate.penalty, 6)

        return sorted(self.trials if trials is None else trials, key=score)

    def at_noise_level(self, trial: Trial, slack: float = 1.15) -> bool:
        """Whether ``trial`` leaves so little that no other kind of model could be told to be better."""
        return bool(trial.errors[:, -1].mean() < slack * self._noise + GOOD_ENOUGH**2 * self._spread.mean()) and (
            self.skills(trial)[-1] > 0.2
        )

    def is_exact(self, trial: Trial) -> bool:
        """Whether ``trial`` leaves only rounding error, over a stretch in which something happens."""
        rounding = max(EXACT, 100 * self.tolerance)
        return bool(trial.errors[:, -1].mean() < rounding**2 * self._spread.mean())

    def is_no_worse(self, trial: Trial, rival: Trial) -> bool:
        """Whether the held-out error of ``trial`` is near the noise, or within the scatter of that of ``rival``."""
        return self.at_noise_level(trial, slack=2.0) or bool(
            trial.errors[:, -1].mean() < 1.2 * rival.errors[:, -1].mean()
        )

    def skills(self, trial: Trial) -> np.ndarray:
        """1 − error / naive error, at each share of the horizon. Naive is the past mean or the last value."""
        skills: np.ndarray = 1 - np.sqrt(trial.errors.mean(0) / np.maximum(self._naive, 1e-300))
        return skills

    def summary(self, trial: Trial, share: int = -1) -> dict[str, Any]:
        """Errors up to one share of the horizon, relative to the spread of the held-out samples."""
        spread = max(float(self._spread.mean()), 1e-300)
        return {
            "error": math.sqrt(trial.errors[:, share].mean() / spread),
            "naive_error": math.sqrt(self._naive[share] / spread),
            "skill": float(self.skills(trial)[share]),
            "horizon": max(1, int(SHARES[share] * self.folds.horizon)) * self.folds.record.dt,
            "origins": sum(map(len, self.folds.origins)),
        }

    def profile(self, trial: Trial) -> ErrorProfile:
        """The errors of ``trial`` in a few bins of lead time."""
        leads = self.folds.leads.double() * self.folds.record.dt
        edges = sorted({round(len(leads) * share) for share in (0, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1)})
        bins = [slice(low, high) for low, high in pairwise(edges)]
        errors = torch.stack([trial.by_lead[part].nanmean(0) for part in bins]).nan_to_num(0.0)
        return ErrorProfile(torch.stack([leads[part].mean() for part in bins]), errors.cummax(0).values)

    def _errors(self, forecasts: Tensor, ceiling: float) -> tuple[np.ndarray, Tensor]:
        limit = (ceiling / self.weights.clamp_min(1e-300)).clamp_max(1e200)
        squares = torch.minimum((forecasts - self.folds.truth).square().nan_to_num(torch.inf), limit)
        squares = squares.masked_fill(~self._known[..., None], 0.0)
        counts = self._known.sum(1).double() @ self._within
        errors = (squares @ self.weights).sum(1) @ self._within / counts.clamp_min(1)
        return errors.cpu().numpy(), squares.sum((0, 1)) / self._known.sum((0, 1))[:, None]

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
        seen = torch.tensor(np.array(masks), device=rows.matrix.device)
        common = replace(rows, matrix=rows.matrix[seen.all(0)]).merged(None)
        factors = [replace(rows, matrix=rows.matrix[mask & ~seen.all(0)]).merged(common).matrix for mask in seen]
        return WeakRows(torch.stack(factors), rows.widths, seen.sum(1).double())

    @staticmethod
    def _family(lift: Lift, windows: Windows) -> Any:
        projections = (embedding.projection for embedding in (lift.embedding, lift.input_embedding))
        sources = [None if projection is None else projection.data_ptr() for projection in projections]
        # Joint terms are not the columns of a higher order, as the others are.
        return lift.span, *sources, lift.coupling, lift.ahead, lift.coupling == "joint" and lift.dictionary, windows

    def _equations(self, lift: Lift, windows: Windows) -> WeakRows:
        key = self._family(lift, windows)
        if key in self._families:
            largest, equations = self._families[key]
            whole, part = largest.dictionary, lift.dictionary
            if whole is part:
                return equations
            if isinstance(whole, PolynomialDictionary) and isinstance(part, PolynomialDictionary):
                index = {powers: i for i, powers in enumerate(whole.exponents)}
                terms = [index.get(powers + (0,) * (whole.state_dim - part.state_dim), -1) for powers in part.exponents]
                if min(terms) >= 0:
                    return equations.restricted(terms, part.state_dim, lift.bilinear)
        self.share(lift, windows)
        return self._families[key][1]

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
        if key not in self._spectra:
            operators = (self._operator(candidate)[0][fold].trimmed() for fold in range(FOLDS))
            self._spectra[key] = [
                (operator, Spectrum.of(operator.generator, candidate.windows)) for operator in operators
            ]
        forecasts = []
        for fold, (operator, spectrum) in enumerate(self._spectra[key]):
            training = self.folds.training[fold]
            recipe = (
                key,
                fold,
                replace(candidate.settings, autoregression=0.0),
                candidate.max_residual,
                candidate.refined,
                candidate.steady,
            )
            if recipe not in self._eigenvalues:
                kept = candidate.kept_modes(spectrum, operator, training)
                self._eigenvalues[recipe] = candidate.final_eigenvalues(spectrum.eigenvalues, kept, training)[kept]
            modes = Modes.of(self._eigenvalues[recipe], candidate.settings, training.dt)
            forecasts.append(modes.forecast(self.folds.past(fold, modes.lookback()), self.folds.leads.double()))
        return torch.stack(forecasts)

    def _tracked(self, candidate: Candidate, kind: type[Tracked]) -> Tensor | None:
        folds, lift, dt = self.folds, candidate.lift, self.folds.record.dt
        operator, count = self._operator(candidate)
        windows = self._thinned(candidate.windows)
        if candidate.refined:
            drifts, drifts_failed = [], False
            for fold, training in enumerate(folds.training):
                single = StateTracker.of(lift, operator[fold].repeated(1), candidate.settings, windows, training, count)
                if not can_refine_drift(single, self.samples):
                    return None
                refined = refined_drift(single, training)
                if refined is None and drifts_failed:
                    return None
                drifts_failed = refined is None
                drifts.append(operator.drift[fold] if refined is None else refined.drift)
            operator = operator.with_drift(torch.stack(drifts), lift)
        tracker = kind.tracks.of(lift, operator, candidate.settings, windows, folds.record, count)
        most_nodes = max(
            32, min(512, (1 << 17) // (len(folds.origins[0]) * operator.drift.shape[1] * len(tracker.scale)))
        )
        values, inputs = folds.around(min(folds.depth, tracker.reach(most_nodes) + lift.span - 1))
        _, z, w = lift.signals(values, inputs)
        forcing = Forcing.through(w, (1 - z.shape[2]) * dt, dt, windows)
        x, _, start = tracker.state(z, forcing, careful=False)
        return tracker.forecast(x, start, folds.leads.double() * dt, forcing, ROUGH_STEPS)

    def _one_by_one(self, candidate: Candidate) -> Tensor:
        """For any forecaster: finish a fit on each fold, and ask it at each origin."""
        folds, equations = self.folds, self._equations(candidate.lift, candidate.windows)
        thinned, forecasts = replace(candidate, windows=self._thinned(candidate.windows)), []
        for fold, training in enumerate(folds.training):
            factor = replace(equations, matrix=equations.matrix[fold], count=equations.count[fold])
            forecaster = Forecaster.of(finish(thinned, factor, training, self.units, False, self.tolerance))
            forecasts.append(
                torch.stack(
                    [
                        forecaster.along(Request.within(origin.segment, origin.stop, folds.leads))
                        for origin in folds.origins[fold]
                    ]
                )
            )
        return torch.stack(forecasts)
