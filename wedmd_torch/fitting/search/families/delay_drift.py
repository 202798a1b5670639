"""A polynomial drift in a few SVD coordinates of windows of about a period."""

import math

from ...candidate import Candidate
from ..trials import Trial
from .base import Family, Rounds, candidate_of
from .delay_modes import spans_for
from .polynomials import SAMPLES_PER_TERM
from .tuning import tuned


class DelayDrift(Family):
    name = "a drift in delays"

    def applies(self) -> bool:
        return super().applies() and self.diagnosis.integrator(3) is not None and bool(spans_for(self.diagnosis))

    @property
    def turn(self) -> float:
        return 6.0

    def opens_behind(self, leader: Trial) -> bool:
        """One oscillation needs nothing more. Several may be the harmonics of a nonlinear one."""
        lift = leader.entry.lift if isinstance(leader.entry, Candidate) else None
        return (
            lift is not None and lift.span > 1 and lift.is_affine and lift.embedding.size(self.diagnosis.channels) > 2
        )

    def opening(self) -> Rounds:
        yield [self._candidate(self._spans[0], rank, 3) for rank in (4, 3, 2)]

    def refinements(self) -> Rounds:
        yield [self._candidate(span, rank, 3) for span in self._spans[1:] for rank in (4, 3, 2)]
        if (best := self.best) is not None and self.judge.validation.skills(best).max() > 0.5:
            lift = candidate_of(best).lift
            rank = lift.embedding.size(self.diagnosis.channels)
            span = min(self._spans, key=lambda span: abs(span - lift.span))
            yield [self._candidate(span, rank, 5 if rank < 4 else 2)]
            yield from tuned(self, self.best)

    @property
    def _spans(self) -> list[int]:
        spans, period = spans_for(self.diagnosis), self.diagnosis.timescales.slow
        if self.options.delays:
            return spans
        return list(dict.fromkeys(max(3, min(round(share * period), spans[-1])) for share in (0.4, 1.0)))

    def _candidate(self, span: int, rank: int, order: int) -> Candidate | None:
        diagnosis = self.diagnosis
        delays, kind = diagnosis.delays(span), diagnosis.integrator(order)
        needed = SAMPLES_PER_TERM * math.comb(rank + order, order)
        if kind is None or rank > len(delays.spreads) or needed > diagnosis.record.samples:
            return None
        lift = diagnosis.polynomial(order, delays.embedding.leading(rank), delays.inputs)
        return diagnosis.candidate(lift, diagnosis.windows(lift)[0], kind)
