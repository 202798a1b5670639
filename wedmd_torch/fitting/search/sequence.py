"""The order of the search.

Plainer models come first and win ties. If the channels alone forecast down to their noise, they make a state, and
no delays are tried.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ...data.embedding import Embedding
from ...forecasters.fitted import Settings
from ...forecasters.modal import Modal
from . import penalties
from .contest import Contest, with_trend
from .families.delay_states import try_delays
from .families.maps import Maps, is_unresolved
from .families.plain_states import try_channels, try_given_dictionary
from .validation import GOOD_ENOUGH, Trial


def search(contest: Contest, progress: Callable[[str, float], None], only_maps: bool = False) -> list[Trial]:
    """All trials, best first. ``only_maps`` is for a record whose spectrum shows nothing."""
    options, validation = contest.options, contest.validation
    progress("trying the channels as the state", 0.1)
    if options.dictionary is not None:
        try_given_dictionary(contest)
        return validation.ranked()
    maps = Maps(contest) if contest.pilot.factor == 1 and options.form != "continuous" else None
    # The steps of a map, and the kinks that a held input leaves, pass for noise: they must not end the search.
    rough = options.form == "discrete" or options.hold not in (None, "smooth") or is_unresolved(contest.record)
    if maps and options.hold not in (None, "smooth"):
        maps.try_exact()
    if not options.delays and contest.winner is None and not only_maps:
        try_channels(contest)
    if maps and (rough or (contest.controlled and not contest.settles(contest.best(validation.trials)))):
        progress("trying maps", 0.2)
        _try_maps(contest, maps)
    if contest.winner is not None:
        return [contest.winner, *validation.ranked()]
    unlagged = [trial for trial in validation.trials if contest.controlled or trial.candidate.lift.span == 1]
    if not only_maps and not contest.settles(contest.best(unlagged)):
        unfiltered = contest.may_be_modal and options.max_mode_error is None
        if unfiltered and not options.delays:
            _try_without_modes(contest)
        if options.delays != 0:
            try_delays(contest, progress)
        # The long predictor needs more than the samples that a cap promises.
        if unfiltered and options.delays is None and options.max_delays is None:
            _try_autoregression(contest)
    return validation.ranked()


def _try_maps(contest: Contest, maps: Maps) -> None:
    """A model that explained the record down to its noise stays the winner, unless a map shows that to be no noise."""
    validation, earlier = contest.validation, contest.winner
    leader = earlier or contest.best(validation.trials)
    if leader and validation.is_exact(leader):
        return
    contest.winner = None
    maps.try_plain()
    leader = contest.best(validation.trials)
    # Where the channels make a state, lags could only soak up the last of a polynomial's error.
    is_state = leader is not None and validation.summary(leader)["error"] < GOOD_ENOUGH
    if contest.options.delays is None and contest.winner is None and not is_state:
        maps.try_lagged()
    if earlier and contest.winner is None and earlier.errors.mean() < 2 * validation.ranked()[0].errors.mean():
        contest.winner = earlier


def _try_without_modes(contest: Contest) -> None:
    """The mean, the last value, or a line: all that some records have to offer."""
    lift = contest.polynomial(1, Embedding())
    plain = replace(contest.candidate(lift, contest.windows(lift)[0], Modal, penalties.NO_MODES), max_residual=-1.0)
    levels = [replace(plain, settings=Settings(Modal, memory)) for memory in (math.inf, contest.record.dt / 10)]
    lines = [with_trend(levels[0].with_settings(memory=memory), 1) for memory in (math.inf, contest.horizon)]
    contest.best(levels + lines * contest.pilot.timescales.has_trend)


def _try_autoregression(contest: Contest) -> None:
    """Average the best sum of modes with a long linear predictor.

    The best of many candidates owes some of its rank to luck, and the predictor was not picked at all. So the average
    is preferred unless the modes alone are clearly better, or leave only noise.
    """
    ranked = contest.validation.ranked()
    modal = [trial for trial in ranked if trial.candidate.settings.forecaster.selects_modes]
    if not modal or contest.settles(modal[0]):
        return
    # If the predictor finds structure, the modes to report are those in delay coordinates, which found some too.
    finalists = [modal[0].candidate]
    if finalists[0].lift.span == 1:
        finalists += [trial.candidate for trial in modal if trial.candidate.lift.span > 1][:1]
    least = min(candidate.penalty for candidate in finalists)
    for candidate in finalists:
        penalty = least - penalties.TIE_BREAK * (candidate.lift.span > 1)
        contest.best(
            replace(candidate.with_settings(autoregression=share), penalty=penalty - bonus * (modal[0] is ranked[0]))
            for share, bonus in penalties.AUTOREGRESSION.items()
        )
