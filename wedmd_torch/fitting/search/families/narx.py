"""Polynomial maps of the channels and the inputs, and of a few lags of them: EDMD and NARX, by the discrete form."""

from dataclasses import replace

from .base import Rounds
from .lags import MOST_ORDER, Lags, Structure


class Narx(Lags):
    name = "polynomial NARX"
    _plain: Structure | None = None
    _lagged: Structure | None = None

    @property
    def turn(self) -> float:
        return 3.5 if self.inputs or self.diagnosis.is_rough else 5.5

    def opening(self) -> Rounds:
        plainest, inputs = self.plainest, self.inputs > 0
        if inputs or self.diagnosis.is_rough:
            for order in range(2, MOST_ORDER + 1):
                kinds = [replace(plainest, order=order, joint=joint) for joint in sorted({False, inputs})]
                earlier, self._plain = self._plain, (yield from self.chosen([*filter(None, [self._plain]), *kinds]))
                if self.is_exact(self._plain) or (order > 3 and self._plain == earlier):
                    break
        if self.may_add_lags and not self.is_exact(self._plain):
            sizes = [(lags, order) for lags in (2, 3) for order in (2, 3)]
            starts = [replace(plainest, lags=n, input_lags=n if inputs else 1, order=order) for n, order in sizes]
            self._lagged = yield from self.chosen(starts)

    def refinements(self) -> Rounds:
        starts = [(start, start is self._lagged) for start in (self._plain, self._lagged) if start]
        for start, lagged in sorted(starts, key=lambda pair: self.tried[pair[0]] is not self.best):
            yield from self.climbed(start, lagged)
