"""Linear models in the SVD coordinates of long windows, for channels that do not make a state."""

from ....forecasters.modal import Modal
from ...candidate import Candidate
from ...lifts import Delays, spans_to_try
from ..diagnosis import Diagnosis
from ..trials import Trial
from .base import Family, Rounds
from .tuning import tuned

FINALISTS = 2


def spans_for(diagnosis: Diagnosis) -> list[int]:
    """The delay windows that the record and the options allow, in samples."""
    options, folds = diagnosis.options, diagnosis.folds
    longest = options.within_cap(min(folds.depth, folds.shortest_training // 2), diagnosis.pilot.factor)
    spans = spans_to_try(diagnosis.timescales, longest, diagnosis.inputs > 0)
    spans = [options.delays + 1] if options.delays else spans
    return [] if options.delays == 0 or not spans or spans[0] > folds.depth else spans


class DelayModes(Family):
    name = "modes in delays"
    _finalists: list[Trial]

    def applies(self) -> bool:
        return super().applies() and bool(spans_for(self.diagnosis))

    @property
    def turn(self) -> float:
        return 4.0

    def opening(self) -> Rounds:
        diagnosis, self._finalists = self.diagnosis, []
        for span in spans_for(diagnosis):
            has_trend = diagnosis.may_be_modal and diagnosis.timescales.has_trend and span > 5
            for detrended in (False, True)[: 1 + has_trend]:
                if best := (yield from self.best_of(self._ranks(diagnosis.delays(span, detrended)))):
                    self._finalists.append(best)
                    if self.judge.validation.is_exact(best):
                        return

    def refinements(self) -> Rounds:
        for trial in sorted(self._finalists, key=self.judge.score)[:FINALISTS]:
            yield from tuned(self, trial)

    def _ranks(self, delays: Delays) -> list[Candidate]:
        """The largest comes first, so that the others are cut from its equations."""
        diagnosis = self.diagnosis
        most = (diagnosis.folds.shortest_training - delays.embedding.span) // 2
        ranks = sorted((rank for rank in delays.ranks if rank <= most), reverse=True)
        kind = Modal if diagnosis.may_be_modal else diagnosis.integrator(1)
        if not ranks or kind is None:
            return []
        lifts = [diagnosis.polynomial(1, delays.embedding.leading(rank), delays.inputs) for rank in ranks]
        windows = diagnosis.windows(lifts[0])[0]
        return [diagnosis.candidate(lift, windows, kind).with_settings(trend=int(delays.detrended)) for lift in lifts]
