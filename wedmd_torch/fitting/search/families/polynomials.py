"""What the families share whose state is one sample: the support, then the order, then the forecaster's settings."""

from functools import cache

from ....data.embedding import Embedding
from ....forecasters.base import Forecaster
from ....forecasters.modal import Modal
from ....weak import Windows
from ...candidate import Candidate
from ...diagnosis.process_noise import highest_order
from ..diagnosis import Diagnosis
from ..trials import Trial
from .base import Family, Rounds, candidate_of
from .tuning import tuned

MOST_TERMS = 130
SAMPLES_PER_TERM = 12
USUAL_ORDER = 3
# If the best drift misses this share of a weak derivative, the state does not determine its own rate of change.
NOT_A_STATE = 0.6


class Ladder:
    """The polynomials of one state and one coupling, up to the order ``top``, and the ``windows`` to try on them."""

    def __init__(self, diagnosis: Diagnosis, embedding: Embedding, coupling: str, most: int) -> None:
        self.diagnosis, held_out = diagnosis, diagnosis.held_out
        terms = min(MOST_TERMS, diagnosis.record.samples // SAMPLES_PER_TERM) // (1 + (coupling == "bilinear"))
        variables = embedding.size(diagnosis.channels) + diagnosis.inputs * (coupling == "joint")
        self.top = highest_order(variables, terms, most)
        self.lift = cache(lambda order: diagnosis.polynomial(order, embedding, coupling=coupling))
        lift = self.lift(self.first)
        self.windows = [windows for windows in diagnosis.windows(lift) if held_out.fits(lift, windows)]
        if all(held_out.unexplained(self.candidate(self.first, windows)) > NOT_A_STATE for windows in self.windows):
            self.top, self.windows = 1, self.windows[:1]

    @property
    def first(self) -> int:
        """The order on which the support is chosen."""
        return min(USUAL_ORDER, self.top)

    def candidate(self, order: int, windows: Windows, forecaster: type[Forecaster] | None = None) -> Candidate:
        kind = forecaster or self.diagnosis.integrator(order) or Modal
        return self.diagnosis.candidate(self.lift(order), windows, kind)


class Polynomials(Family):
    """A subclass opens with ``opened``. The two states that do best there are refined."""

    most_order = 5
    _ladders: dict[Trial, Ladder]

    def opened(self, embeddings: list[Embedding], couplings: tuple[str, ...]) -> Rounds:
        """The usual order, or as near as can be afforded, on each of ``embeddings`` under each of ``couplings``."""
        self._ladders = {}
        for embedding in embeddings:
            for coupling in couplings:
                if self.best and self.judge.validation.at_noise_level(self.best):
                    return
                ladder = Ladder(self.diagnosis, embedding, coupling, self.most_order)
                if trial := (yield from self.best_of(ladder.candidate(ladder.first, w) for w in ladder.windows[:1])):
                    self._ladders[trial] = ladder

    def refinements(self) -> Rounds:
        ranked = [self.judge.preferred(self._ladders), *sorted(self._ladders, key=self.judge.score)]
        for trial in list(dict.fromkeys(filter(None, ranked)))[:2]:
            yield from self._climbed(self._ladders[trial], trial)

    def _climbed(self, ladder: Ladder, start: Trial) -> Rounds:
        diagnosis, judge, first = self.diagnosis, self.judge, ladder.first
        before = len(self.trials)
        start = (yield from self.best_of((ladder.candidate(first, w) for w in ladder.windows[1:]), start)) or start
        windows = candidate_of(start).windows
        yield [ladder.candidate(order, windows) for order in range(1, first)]
        if ladder.top > first and not judge.validation.at_noise_level(start):
            diagnosis.held_out.share(ladder.lift(ladder.top), windows)
            orders = [order for order in range(first + 1, ladder.top + 1) if order <= 5 or order % 2]
            yield [ladder.candidate(order, windows) for order in orders]
        found = [start, *self.trials[before:]]
        for trial in dict.fromkeys([judge.preferred(found), judge.best(found)]):
            yield from tuned(self, trial)
        if (
            diagnosis.may_be_modal
            and diagnosis.integrator(1)
            and not judge.validation.at_noise_level(self.best or start)
        ):
            modal = yield from self.best_of(ladder.candidate(k, windows, Modal) for k in sorted({1, ladder.top}))
            yield from tuned(self, modal)
