"""The search: families of candidates, each narrowed down one choice at a time.

Plainer models come first and win ties. If the channels alone forecast down to their noise, they make a state,
and no delays are tried.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from torch import Tensor

from ..data.embedding import Embedding
from ..estimation.lift import Lift
from ..model.fitted import Settings
from ..weak import Windows
from . import supports
from .candidate import Candidate
from .lifts import Delays, embedding_for, monomials, spans_to_try
from .options import Options
from .pilot import Pilot
from .rules import Rules
from .stochastic import drift_order, highest_order
from .validation import Trial, Validation

# Penalties, in log mean square error: 0.2 asks for an error that is a tenth smaller.
PER_ORDER = 0.04
REDUCED = 0.1
DELAYS = 0.3
PER_RANK = 0.006
MODAL = 0.08
PER_TREND = 0.12
EXTRA = 0.03
NO_MODES = 0.25
# Shares of the autoregression, and the advantage that each is given over modes alone.
AUTOREGRESSION = {0.5: 1.3, 1.0: 1.0}
# Least squares is known to be biased where process noise was found, which short forecasts barely show.
BIASED = 0.4
# The noise-free path of an SDE is not its conditional mean.
NOT_THE_MEAN = 0.1

MOST_TERMS = 130
MOST_FLOW_STATES = 12
FINALISTS = 3


class Search:
    """Runs the candidates that ``options`` allow through ``validation``."""

    def __init__(
        self, pilot: Pilot, rules: Rules, validation: Validation, progress: Callable[[str, float], None]
    ) -> None:
        self.pilot, self.rules, self.validation, self.progress = pilot, rules, validation, progress
        self.options: Options = rules.options
        self.record = pilot.searched
        self.dt = self.record.dt
        self.like: Tensor = self.record.longest.values
        self.controlled = self.record.longest.inputs.shape[1] > 0
        self.horizon = validation.folds.horizon * self.dt
        self.period = pilot.timescales.slow * self.dt
        self.samples = validation.folds.shortest_training
        self.explained: Trial | None = None
        self.modal = self.options.allows("modal") and not self.controlled

    def run(self) -> list[Trial]:
        """All trials, best first."""
        options = self.options
        self.progress("trying the channels as the state", 0.1)
        if options.dictionary is not None:
            self._given_dictionary()
        elif not options.delays:
            self._channels_as_state()
        if self.explained is not None:
            return [self.explained, *self.validation.ranked()]
        settled = bool(self.validation.trials) and self.validation.at_noise_level(self.validation.ranked()[0])
        if options.dictionary is None and not settled:
            if self.modal and not options.delays and options.max_mode_error is None:
                self._without_modes()
            if options.delays != 0:
                self._delays()
            if self.modal and options.max_mode_error is None and options.delays is None and self.validation.trials:
                self._with_autoregression()
        return self.validation.ranked() if self.validation.trials else []

    def _best(self, candidates: Iterable[Candidate], *rivals: Trial | None) -> Trial | None:
        trials = [trial for trial in (*rivals, *map(self.validation.run, candidates)) if trial is not None]
        return self.validation.ranked(trials)[0] if trials else None

    def _candidate(self, lift: Lift, windows: Windows, forecaster: str, penalty: float) -> Candidate:
        """A candidate with the likeliest settings for its forecaster."""
        biased = self.rules.process_noise is not None and not (windows.instrument and lift.span == 1)
        candidate = self.rules.candidate(lift, windows, forecaster)
        if windows.instrument and forecaster == "flow":
            penalty += NOT_THE_MEAN
        if forecaster == "modal":
            candidate = candidate.with_settings(memory=max(self.horizon, lift.span * self.dt), process_noise=False)
        return replace(candidate, penalty=penalty + BIASED * biased + MODAL * (forecaster == "modal"))

    def _windows(self, lift: Lift) -> list[Windows]:
        """The windows to try on ``lift``, the likeliest first. Causal ones for an SDE are not among them."""
        if self.options.support != "validation":
            return [self.rules.windows(lift, self.record, self.options.estimator == "causal")]
        widths = [supports.half_width_for(self.record, lift, self.samples)]
        if lift.span == 1:
            widths = supports.half_widths_to_try(self.record, self.pilot.timescales, self.options.tau, self.samples)
        windows = [self.options.windows(self.dt, width) for width in widths]
        return [self.rules.instrumented(w, lift) for w in windows] if self.options.estimator == "causal" else windows

    def _tracked(self, order: int) -> str | None:
        """The forecaster that integrates a polynomial model best. At order 1 the two are the same."""
        wanted = ("linear", "flow") if order == 1 else ("flow", "linear")
        return next((name for name in wanted if self.options.allows(name)), None)

    def _given_dictionary(self) -> None:
        dictionary, options = self.options.dictionary, self.options
        assert dictionary is not None and options.delays is not None
        embedding, inputs = embedding_for(dictionary, self.record, options.delays)
        lifts = [Lift(dictionary, embedding, inputs, bilinear) for bilinear in (False, True)[: 1 + self.controlled]]
        small = embedding.size(self.like.shape[1]) <= MOST_FLOW_STATES or options.forecaster == "flow"
        names = [name for name in ("linear", "flow")[: 1 + small] if options.allows(name)]
        for lift in lifts:
            if self.rules.is_causal:
                windows = self.rules.windows(lift, self.record, True)
                self._best(self._candidate(lift, windows, name, EXTRA * lift.bilinear) for name in names)
                if options.estimator == "causal":
                    continue
            for name in names + ["modal"] * self.modal:
                trial = self._best(self._candidate(lift, w, name, EXTRA * lift.bilinear) for w in self._windows(lift))
                self._polish(trial)

    def _channels_as_state(self) -> None:
        size = self.like.shape[1]
        if self.rules.is_causal:
            self._sde(size)
            if self.options.estimator == "causal":
                return
        best = self._polynomials(Embedding(), size, 0.0)
        if self.controlled and not (self.explained or (best and self.validation.at_noise_level(best))):
            best = self._best([], best, self._polynomials(Embedding(), size, REDUCED, bilinear=True))
        if size > 2 and not (self.explained or (best and self.validation.at_noise_level(best))):
            # Channels may be redundant: noisy views of fewer states.
            reduced = Delays.of(self.record, 1)
            for rank in [rank for rank in reduced.ranks if rank < size][:4]:
                self._polynomials(reduced.embedding.leading(rank), rank, REDUCED)

    def _sde(self, size: int) -> None:
        windows = self.rules.windows(Lift(monomials(size, 1, self.like)), self.record, True)
        if windows.width > len(self.record.longest):
            return
        order = drift_order(self.pilot.tested, windows)
        # A conditional mean needs more terms than the drift, but the order that the moments chose must be beaten.
        higher = [order + 2] if order > 1 and math.comb(size + order + 2, size) <= MOST_TERMS // 2 else []
        for degree in [order, *higher]:
            lift = Lift(monomials(size, degree, self.like))
            names = [name for name in ("linear", "flow") if self.options.allows(name)][
                : 2 if degree == order > 1 else 1
            ]
            if degree == order or names == ["linear"]:
                self._best(self._candidate(lift, windows, name, REDUCED * (degree != order)) for name in names)

    def _polynomials(self, embedding: Embedding, size: int, penalty: float, bilinear: bool = False) -> Trial | None:
        """Support, then order, then memory and refinement, for one state."""
        top = highest_order(size, min(MOST_TERMS, self.record.samples // 12) // (1 + bilinear))
        lifts = {
            order: Lift(monomials(size, order, self.like), embedding, bilinear=bilinear) for order in range(1, top + 1)
        }

        def tracked(order: int, windows: Windows) -> list[Candidate]:
            name = self._tracked(order) or "modal"
            return [self._candidate(lifts[order], windows, name, penalty + PER_ORDER * (order - 1))]

        first = min(3, top)
        options = [windows for windows in self._windows(lifts[first]) if self.validation.fits(lifts[first], windows)]
        if not options:
            return None
        if min(self.validation.unexplained(tracked(first, windows)[0]) for windows in options) > 0.6:
            # The state does not determine its own rate of change, so no polynomial will.
            first, top, options = 1, 1, options[:1]
        best = self._best(c for windows in options for c in tracked(first, windows))
        if best is None:
            return None
        windows = best.candidate.windows
        if self.rules.is_noisy and self.options.estimator is None and self._tracked(1) and embedding.is_identity:
            orbit = self.validation.likeliest([c for order in range(1, first + 1) for c in tracked(order, windows)])
            if orbit is not None:
                trial = self.validation.run(
                    replace(orbit.with_settings(memory=math.inf, process_noise=False), refined=True)
                )
                if trial is not None and self.validation.is_no_worse(trial, best):
                    self.explained = trial
                    return trial
        lower = self._best(c for order in range(1, first) for c in tracked(order, windows))
        higher = None
        if not self.validation.at_noise_level(best) and top > first:
            self.validation.share(lifts[top], windows)
            higher = self._best(c for order in range(first + 1, top + 1) for c in tracked(order, windows))
        finalists = self.validation.ranked([trial for trial in (best, lower, higher) if trial])[:2]
        best = self._best([], *map(self._polish, finalists))
        if self.modal and self._tracked(1) and not (best and self.validation.at_noise_level(best)):
            orders = sorted({1, top})
            modal = self._best(
                self._candidate(lifts[k], windows, "modal", penalty + PER_ORDER * (k - 1)) for k in orders
            )
            best = self._best([], best, self._polish(modal))
        return best

    def _polish(self, trial: Trial | None) -> Trial | None:
        """The best settings of the forecaster of ``trial``."""
        if trial is None:
            return None
        return (
            self._polish_modal(trial) if trial.candidate.settings.forecaster == "modal" else self._polish_tracked(trial)
        )

    def _polish_tracked(self, trial: Trial) -> Trial | None:
        """A longer memory for as long as that helps; then, if only noise is left, a refined drift."""
        candidate, options, best = trial.candidate, self.options, trial
        plain = candidate.lift.span == 1
        for memory in (self.period / 2, math.inf) if plain else (self.period / 8, self.period):
            longer = self.validation.run(candidate.with_settings(memory=memory, process_noise=False))
            if longer is None or longer.errors[:, -1].mean() > 1.5 * best.errors[:, -1].mean():
                break
            best = self.validation.ranked([best, longer])[0]
        free = options.dictionary is None and options.estimator is None and plain and self.rules.is_noisy
        flow = candidate.settings.forecaster == "flow" or candidate.lift.is_affine
        if not (free and flow and self.validation.at_noise_level(best, slack=3.0)):
            return best
        refined = best.candidate.with_settings(process_noise=False)
        return self._best([replace(refined, refined=True, penalty=refined.penalty - EXTRA)], best)

    def _polish_modal(self, trial: Trial) -> Trial | None:
        options = self.options
        best: Trial | None = trial

        def vary(changes: Callable[[Candidate], Iterable[Candidate]]) -> None:
            nonlocal best
            assert best is not None
            best = self._best(changes(best.candidate), best)

        if options.max_mode_error is None:
            pace = 2 * math.pi / self.period
            vary(lambda c: (replace(c, max_residual=share * pace) for share in (0.03, 0.1, 0.3)))
        base = trial.candidate.settings.memory
        memories = (base / 12, base / 3, math.inf)
        rough = best
        vary(lambda c: (c.with_settings(memory=memory) for memory in memories))
        if options.dictionary is None and options.estimator is None and rough is not None:
            refined = replace(rough.candidate, refined=True)
            short = min(base, best.candidate.settings.memory) if best else base
            attempts = [refined.with_settings(memory=memory) for memory in (short, math.inf)]
            best = self._best([*attempts, replace(attempts[1], steady=True)], best)
        if trial.candidate.settings.trend:
            vary(lambda c: (_with_trend(c, degree) for degree in (0, 2)))
            vary(lambda c: (c.with_settings(memory=m) for m in (base / 3, base, math.inf) if m != c.settings.memory))
        return best

    def _without_modes(self) -> None:
        """The mean, the last value, or a line: all that some records have to offer."""
        lift = Lift(monomials(self.like.shape[1], 1, self.like))
        plain = replace(self._candidate(lift, self._windows(lift)[0], "modal", NO_MODES), max_residual=-1.0)
        levels = [replace(plain, settings=Settings("modal", memory)) for memory in (math.inf, self.dt / 10)]
        lines = [_with_trend(levels[0].with_settings(memory=memory), 1) for memory in (math.inf, self.horizon)]
        self._best(levels + lines * (self.pilot.timescales.trend > 0.2))

    def _with_autoregression(self) -> None:
        """Average the best sum of modes with a long linear predictor.

        The best of many candidates owes some of its rank to luck, and the predictor was not picked at all. So
        the average is preferred unless the modes alone are clearly better, or leave only noise.
        """
        modal = [trial for trial in self.validation.ranked() if trial.candidate.settings.forecaster == "modal"]
        if modal and not self.validation.at_noise_level(modal[0]):
            leading = modal[0] is self.validation.ranked()[0]
            # If the predictor finds structure, the modes to report are those that found some too.
            finalists = [modal[0], *[trial for trial in modal if trial.candidate.lift.span > 1][:1]]
            for candidate in {id(trial): trial.candidate for trial in finalists}.values():
                penalty = min(trial.candidate.penalty for trial in finalists) - EXTRA * (candidate.lift.span > 1)
                self._best(
                    replace(candidate.with_settings(autoregression=share), penalty=penalty - bonus * leading)
                    for share, bonus in AUTOREGRESSION.items()
                )

    def _delays(self) -> None:
        options, scales, folds = self.options, self.pilot.timescales, self.validation.folds
        exact = options.delays is not None
        spans = spans_to_try(scales, min(folds.depth, self.samples // 2), self.controlled)
        spans = [options.delays + 1] if options.delays else spans
        if not spans or spans[0] > folds.depth:
            return
        trials = []
        for number, span in enumerate(spans):
            self.progress("trying delay coordinates", 0.3 + 0.3 * number / len(spans))
            for detrended in (False, True)[: 1 + (self.modal and scales.trend > 0.2 and span > 5)]:
                trials.append(self._linear_delays(Delays.of(self.record, span, exact=exact, detrended=detrended)))
        self.progress("refining the best", 0.6)
        finalists = self.validation.ranked([trial for trial in trials if trial])[:FINALISTS] if any(trials) else []
        best = self._best([], *map(self._polish, finalists))
        if self._tracked(3) and not (best and self.validation.at_noise_level(best) and self._is_linear(best)):
            self.progress("trying nonlinear dynamics in delay coordinates", 0.75)
            short = (
                spans if exact else sorted({max(3, min(round(share * scales.slow), spans[-1])) for share in (0.4, 1.0)})
            )
            found = [Delays.of(self.record, span, exact=exact) for span in short]
            self._nonlinear_delays(found)
            if options.estimator is None and options.allows("linear"):
                self._noise_driven_delays(found)

    @staticmethod
    def _is_linear(trial: Trial) -> bool:
        return trial.candidate.lift.embedding.size(1) <= 2

    def _delay_lift(self, delays: Delays, rank: int, order: int) -> Lift:
        return Lift(monomials(rank, order, self.like), delays.embedding.leading(rank), delays.inputs)

    def _linear_delays(self, delays: Delays) -> Trial | None:
        ranks = [rank for rank in delays.ranks if rank <= (self.samples - delays.embedding.span) // 2]
        name = "modal" if self.modal else self._tracked(1)
        if not ranks or name is None:
            return None
        lifts = [self._delay_lift(delays, rank, 1) for rank in reversed(ranks)]
        windows = self._windows(lifts[0])[0]
        candidates = (
            self._candidate(lift, windows, name, DELAYS + PER_RANK * lift.embedding.size(1)) for lift in lifts
        )
        return self._best(_with_trend(candidate, int(delays.detrended)) for candidate in candidates)

    def _nonlinear_delays(self, found: list[Delays]) -> None:
        name = self._tracked(3)
        assert name is not None

        def candidate(delays: Delays, rank: int, order: int) -> list[Candidate]:
            if rank > len(delays.spreads) or 12 * math.comb(rank + order, order) > self.record.samples:
                return []
            lift = self._delay_lift(delays, rank, order)
            return [self._candidate(lift, self._windows(lift)[0], name, DELAYS + PER_ORDER * (order + rank - 2))]

        cubic = [(self._best(candidate(delays, rank, 3)), delays, rank) for delays in found for rank in (4, 3, 2)]
        best = self._best([], *(trial for trial, _, _ in cubic))
        if best is not None and self.validation.skills(best).max() > 0.5:
            _, delays, rank = next(entry for entry in cubic if entry[0] is best)
            self._polish(self._best(candidate(delays, rank, 5 if rank < 4 else 2), best))

    def _noise_driven_delays(self, found: list[Delays]) -> None:
        """A hidden linear SDE: least squares would find its frequencies, but not its damping."""
        for delays in found:
            for rank in (4, 2):
                if rank <= len(delays.spreads):
                    lift = self._delay_lift(delays, rank, 1)
                    windows = self.rules.instrumented(self._windows(lift)[0], lift)
                    self._best([self._candidate(lift, windows, "linear", DELAYS - MODAL + PER_RANK * rank)])


def _with_trend(candidate: Candidate, degree: int) -> Candidate:
    penalty = candidate.penalty + PER_TREND * (degree - candidate.settings.trend)
    return replace(candidate.with_settings(trend=degree), penalty=penalty)
