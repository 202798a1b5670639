"""Candidates that take the channels as the state, or that use the user's dictionary."""

import math
from dataclasses import replace

from ....data.embedding import Embedding
from ....forecasters.base import Forecaster
from ....forecasters.flow import Flow
from ....forecasters.linear import Linear
from ....forecasters.modal import Modal
from ....weak import Windows
from ...candidate import Candidate
from ...diagnosis.process_noise import drift_order, highest_order
from ...lifts import Delays, embedding_for
from .. import penalties
from ..contest import Contest
from ..validation import Trial

MOST_TERMS = 130
SAMPLES_PER_TERM = 12
MOST_FLOW_STATES = 12
# If the best drift misses this share of a weak derivative, the state does not determine its own rate of change.
NOT_A_STATE = 0.6


def try_given_dictionary(contest: Contest) -> None:
    """Supports, estimators and forecasters under the user's dictionary."""
    options, rules = contest.options, contest.rules
    assert options.dictionary is not None and options.delays is not None
    embedding, inputs = embedding_for(options.dictionary, contest.record, options.delays)
    small = embedding.size(contest.channels) <= MOST_FLOW_STATES
    names = list(filter(None, dict.fromkeys(map(contest.integrator, (1, 2) if small else (1,)))))
    if options.coupling == "joint":
        names = list(filter(None, [contest.integrator(2)]))
    for number, coupling in enumerate(contest.couplings):
        lift, penalty = options.lift(options.dictionary, embedding, inputs, coupling), penalties.TIE_BREAK * number
        if rules.is_causal:
            windows = rules.windows(lift, contest.record, True)
            contest.best(contest.candidate(lift, windows, name, penalty) for name in names)
        if rules.is_causal and options.estimator == "causal":
            continue
        for name in names + [Modal] * contest.may_be_modal:
            contest.polished(contest.best(contest.candidate(lift, w, name, penalty) for w in contest.windows(lift)))


def try_channels(contest: Contest) -> None:
    """Polynomials of the channels, and of fewer states if the channels may be noisy views of those."""
    if contest.rules.is_causal:
        _sde(contest)
        if contest.options.estimator == "causal":
            return
    best = _polynomials(contest, Embedding(), 0.0)
    for number, coupling in enumerate(contest.couplings[1:], 1):
        if not contest.settles(best):
            best = contest.best([best, _polynomials(contest, Embedding(), number * penalties.UNUSUAL, coupling)])
    if contest.channels > 2 and not contest.settles(best):
        reduced = Delays.of(contest.record, 1)
        for rank in [rank for rank in reduced.ranks if rank < contest.channels][:4]:
            _polynomials(contest, reduced.embedding.leading(rank), penalties.UNUSUAL)


def _sde(contest: Contest) -> None:
    windows = contest.rules.windows(contest.polynomial(1, Embedding()), contest.record, True)
    if windows.width > len(contest.record.longest):
        return
    order = drift_order(contest.pilot.tested, windows)
    entries = [(order, contest.integrator(1), 0.0)]
    if order > 1 and contest.options.forecaster is None:
        entries.append((order, Flow, 0.0))
    # A conditional mean needs more terms than the drift.
    if (
        order > 1
        and contest.options.allows(Linear)
        and highest_order(contest.channels, MOST_TERMS // 2, 7) >= order + 2
    ):
        entries.append((order + 2, Linear, penalties.UNUSUAL))
    contest.best(
        contest.candidate(contest.polynomial(degree, Embedding()), windows, name, penalty)
        for degree, name, penalty in entries
        if name is not None
    )


def _polynomials(contest: Contest, embedding: Embedding, penalty: float, coupling: str | None = None) -> Trial | None:
    """The support, then the order, then the forecaster's settings, for one state."""
    validation = contest.validation
    terms = min(MOST_TERMS, contest.record.samples // SAMPLES_PER_TERM) // (1 + (coupling == "bilinear"))
    joint = (coupling or contest.options.coupling) == "joint"
    top = highest_order(embedding.size(contest.channels) + contest.record.longest.inputs.shape[1] * joint, terms)
    lifts = {order: contest.polynomial(order, embedding, coupling=coupling) for order in range(1, top + 1)}

    def entry(order: int, windows: Windows, forecaster: type[Forecaster] | None = None) -> Candidate:
        name = forecaster or contest.integrator(order) or Modal
        return contest.candidate(lifts[order], windows, name, penalty + penalties.PER_ORDER * (order - 1))

    first = min(3, top)
    options = [windows for windows in contest.windows(lifts[first]) if validation.fits(lifts[first], windows)]
    if all(validation.unexplained(entry(first, windows)) > NOT_A_STATE for windows in options):
        first, top, options = 1, 1, options[:1]
    start = contest.best(entry(first, windows) for windows in options)
    if start is None:
        return None
    windows = start.candidate.windows
    if embedding.is_identity and _one_orbit(contest, [entry(order, windows) for order in range(1, first + 1)], start):
        return contest.winner
    others = [contest.best(entry(order, windows) for order in range(1, first))]
    if top > first and not contest.settles(start):
        validation.share(lifts[top], windows)
        others.append(contest.best(entry(order, windows) for order in range(first + 1, top + 1)))
    best = contest.best(map(contest.polished, validation.ranked([start, *filter(None, others)])[:2]))
    if contest.may_be_modal and contest.integrator(1) and not contest.settles(best):
        modal = contest.best(entry(order, windows, Modal) for order in sorted({1, top}))
        best = contest.best([best, contest.polished(modal)])
    return best


def _one_orbit(contest: Contest, candidates: list[Candidate], rival: Trial) -> bool:
    """Whether a refined drift explains each trajectory down to its noise, and holds up when held out. Then it wins."""
    if not (contest.may_refine and contest.rules.is_noisy and contest.integrator(1)):
        return False
    orbit = contest.validation.likeliest(candidates)
    if orbit is not None:
        trial = contest.best([replace(orbit.with_settings(memory=math.inf, process_noise=False), refined=True)])
        if trial is not None and contest.validation.is_no_worse(trial, rival):
            contest.winner = trial
    return contest.winner is not None
