"""Candidates in delay coordinates, for channels that do not make a state."""

import math
from collections.abc import Callable

from ....forecasters.linear import Linear
from ....forecasters.modal import Modal
from ...candidate import Candidate
from ...lifts import Delays, spans_to_try
from .. import penalties
from ..contest import Contest, with_trend
from ..validation import Trial
from .plain_states import SAMPLES_PER_TERM

FINALISTS = 3


def try_delays(contest: Contest, progress: Callable[[str, float], None]) -> None:
    """Linear models in long windows, then nonlinear and noise-driven ones in windows of about a period."""
    options, scales, record = contest.options, contest.pilot.timescales, contest.record
    depth, exact = contest.validation.folds.depth, options.delays is not None
    longest = options.within_cap(min(depth, contest.training_samples // 2), contest.pilot.factor)
    spans = spans_to_try(scales, longest, contest.controlled)
    spans = [options.delays + 1] if options.delays else spans
    if not spans or spans[0] > depth:
        return
    trials = []
    for number, span in enumerate(spans):
        progress("trying delay coordinates", 0.3 + 0.3 * number / len(spans))
        for detrended in (False, True) if contest.may_be_modal and scales.has_trend and span > 5 else (False,):
            trials.append(_linear(contest, Delays.of(record, span, exact=exact, detrended=detrended)))
    progress("refining the best", 0.6)
    best = contest.best(map(contest.polished, contest.validation.ranked(list(filter(None, trials)))[:FINALISTS]))
    # One oscillation at the noise level needs nothing more. Several may be the harmonics of a nonlinear one.
    single = best is not None and best.candidate.lift.embedding.size(contest.channels) <= 2
    if contest.integrator(3) is None or (single and contest.settles(best)):
        return
    progress("trying nonlinear dynamics in delay coordinates", 0.75)
    short = spans if exact else sorted({max(3, min(round(share * scales.slow), spans[-1])) for share in (0.4, 1.0)})
    found = [Delays.of(record, span, exact=exact) for span in short]
    _nonlinear(contest, found)
    if options.estimator is None and options.allows(Linear):
        _noise_driven(contest, found)


def _linear(contest: Contest, delays: Delays) -> Trial | None:
    """The best rank for one span. The largest is assembled first, so that the others are cut from its equations."""
    most = (contest.training_samples - delays.embedding.span) // 2
    ranks = sorted((rank for rank in delays.ranks if rank <= most), reverse=True)
    name = Modal if contest.may_be_modal else contest.integrator(1)
    if not ranks or name is None:
        return None
    lifts = {rank: contest.polynomial(1, delays.embedding.leading(rank), delays.inputs) for rank in ranks}
    windows = contest.windows(lifts[ranks[0]])[0]
    entries = [contest.candidate(lifts[r], windows, name, penalties.DELAYS + penalties.PER_RANK * r) for r in ranks]
    return contest.best(with_trend(entry, int(delays.detrended)) for entry in entries)


def _nonlinear(contest: Contest, found: list[Delays]) -> None:
    def entry(delays: Delays, rank: int, order: int) -> Candidate | None:
        name = contest.integrator(order)
        if (
            name is None
            or rank > len(delays.spreads)
            or SAMPLES_PER_TERM * math.comb(rank + order, order) > contest.record.samples
        ):
            return None
        lift = contest.polynomial(order, delays.embedding.leading(rank), delays.inputs)
        return contest.candidate(
            lift, contest.windows(lift)[0], name, penalties.DELAYS + penalties.PER_ORDER * (order + rank - 2)
        )

    cubic = [(contest.best([entry(delays, rank, 3)]), delays, rank) for delays in found for rank in (4, 3, 2)]
    best = contest.best(trial for trial, _, _ in cubic)
    if best is not None and contest.validation.skills(best).max() > 0.5:
        delays, rank = next((delays, rank) for trial, delays, rank in cubic if trial is best)
        contest.polished(contest.best([best, entry(delays, rank, 5 if rank < 4 else 2)]))


def _noise_driven(contest: Contest, found: list[Delays]) -> None:
    """A hidden linear SDE: least squares would find its frequencies, but not its damping."""
    for delays in found:
        for rank in (rank for rank in (4, 2) if rank <= len(delays.spreads)):
            lift = contest.polynomial(1, delays.embedding.leading(rank), delays.inputs)
            windows = contest.rules.instrumented(contest.windows(lift)[0], lift)
            penalty = penalties.DELAYS - penalties.MODAL + penalties.PER_RANK * rank
            contest.best([contest.candidate(lift, windows, Linear, penalty)])
