"""Linear models in the SVD coordinates of long windows, for channels that do not make a state."""

from ....forecasters.modal import Modal
from ...candidate import Candidate
from ...lifts import Delays, spans_to_try
from ..diagnosis import Diagnosis
from ..trials import Trial
from .base import Family, Rounds
from .tuning import tuned


def spans_for(diagnosis: Diagnosis) -> list[int]:
    """The delay windows that the record and the options allow, in samples."""
    options, folds = diagnosis.options, diagnosis.folds
    longest = options.within_cap(min(folds.depth, folds.shortest_training // 2), diagnosis.pilot.factor)
    spans = spans_to_try(diagnosis.timescales, longest, diagnosis.inputs > 0)
    spans = [options.delays + 1] if options.delays else spans
    return [] if options.delays == 0 or not spans or spans[0] > folds.depth else spans


class DelayModes(Family):
    name = "modes in delays"
    _finalists: dict[Trial, int]

    def applies(self) -> bool:
        return super().applies() and bool(spans_for(self.diagnosis))

    @property
    def turn(self) -> float:
        return 4.0

    def opening(self) -> Rounds:
        self._finalists = {}
        yield from self._spans(spans_for(self.diagnosis)[::-2][::-1])

    def refinements(self) -> Rounds:
        spans = spans_for(self.diagnosis)
        nearest = spans.index(self._finalists[min(self._finalists, key=self.judge.score)])
        yield from self._spans([span for span in spans[max(0, nearest - 1) : nearest + 2] if span not in spans[::-2]])
        first, *others = sorted(self._finalists, key=self.judge.score)
        yield from tuned(self, first)
        # Others are worth it only where tuning gains much, as on a record that modes describe well.
        for other in others[:2]:
            if self.judge.gap(other, first).size < self.judge.gap(first, self.best or first).size:
                yield from tuned(self, other)

    def _spans(self, spans: list[int]) -> Rounds:
        diagnosis = self.diagnosis
        for span in spans:
            has_trend = diagnosis.may_be_modal and diagnosis.timescales.has_trend and span > 5
            for detrended in (False, True)[: 1 + has_trend]:
                if best := (yield from self.best_of(self._ranks(diagnosis.delays(span, detrended)))):
                    self._finalists[best] = span
                if self.judge.exact:
                    return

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
