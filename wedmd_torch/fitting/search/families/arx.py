"""Linear maps of a few lags of the channels and the inputs: DMD and ARX, by the discrete form."""

import math
from dataclasses import replace

from .base import Rounds
from .lags import Lags, Steps, Structure

LAGS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 32)
# With noise the climb that follows finds the lags in between.
NOISY_LAGS = (1, 2, 4, 8, 16, 32)
# An error of this share of the spread is the rounding of a well-conditioned fit.
ROUNDING = 1e-11
# This one is the rounding of an ill-conditioned fit, which no model of fewer states may be taken to equal.
NEARLY = 1e-4


class Arx(Lags):
    name = "ARX"
    _start: Structure | None = None

    def applies(self) -> bool:
        return super().applies() and (self.inputs > 0 or self.diagnosis.is_rough)

    @property
    def turn(self) -> float:
        return 0.5 if self._expects_exact else 3.0

    def opening(self) -> Rounds:
        if self._expects_exact:
            yield from self._exact()
        if not self.explains_all:
            self._start = yield from self.chosen([self.plainest])
            # Without inputs, modes in delays describe a noisy linear record better than its lags do.
            if self.may_add_lags and not self.is_exact(self._start) and (self.inputs or self.diagnosis.is_linear_plant):
                self._start = yield from self._ladder(1)

    def refinements(self) -> Rounds:
        if self._start != self.plainest:
            yield from self.climbed(self._start, lagged=True)
        yield from self.climbed((yield from self.chosen([self.plainest])), lagged=False)

    @property
    def _expects_exact(self) -> bool:
        return self.diagnosis.is_held and self.diagnosis.is_linear_plant

    def _exact(self) -> Rounds:
        """The map of a linear plant without noise."""
        best = yield from self._ladder(1)
        if best and self.options.delays is None and (best.lags > 3 or not self.is_exact(best)):
            # Neighbouring samples of a slow plant tell its states apart only in their last digits.
            for spacing in (4, 8, 16):
                if self._error(best) < ROUNDING:
                    break
                spaced = yield from self._ladder(spacing)
                if self.is_exact(spaced) and self._error(spaced) < self._error(best) / 10:
                    best = spaced
        if best and self._error(best) < NEARLY:
            self.borne_out, self.explains_all = self.tried[best], True

    def _ladder(self, spacing: int) -> Steps:
        """The best of maps of more and more lags, for as long as that may help."""
        tried: list[Structure] = []
        rungs = LAGS if self.diagnosis.is_linear_plant else NOISY_LAGS
        for lags in rungs if self.options.delays is None else [self.plainest.lags]:
            span = (lags - 1) * spacing + 1
            start = replace(
                self.plainest, lags=lags, input_lags=span if self.inputs else 1, spacing=spacing if lags > 1 else 1
            )
            # A fit that is exact without the next input is exact with it too, under the wrong hold.
            ends = self.other_end(start) if self.diagnosis.is_linear_plant else []
            tried += sorted([start, *ends], key=lambda structure: structure.ahead)
            best = yield from self.chosen(tried)
            # An input may act only after a dead time.
            acts = not self.inputs or (self._error(best) < 0.5 and not self.diagnosis.is_linear_plant)
            if self.is_exact(best) or (best and acts and lags >= max(6, 3 * best.lags)):
                break
        return best

    def _error(self, structure: Structure | None) -> float:
        trial = structure and self.tried[structure]
        return self.judge.validation.error(trial) if trial else math.inf
