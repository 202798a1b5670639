"""The mean, the last value, or a line: all that some records have to offer."""

import math

from ....data.embedding import Embedding
from ....forecasters.fitted import Settings
from ....forecasters.modal import Modal
from ...candidate import Candidate
from .base import Family, Rounds


class Levels(Family):
    name = "levels"

    def applies(self) -> bool:
        options = self.options
        is_open = options.dictionary is None and options.max_mode_error is None and not options.delays
        return is_open and self.diagnosis.may_be_modal

    @property
    def turn(self) -> float:
        return 2.0

    def opening(self) -> Rounds:
        diagnosis = self.diagnosis
        lift = diagnosis.polynomial(1, Embedding())
        plain = Candidate(lift, diagnosis.plain_windows, Settings(Modal, math.inf)).without_modes()
        levels = [plain, plain.with_settings(memory=diagnosis.record.dt / 10)]
        lines = [plain.with_settings(memory=memory, trend=1) for memory in (math.inf, diagnosis.horizon)]
        yield levels + lines * diagnosis.timescales.has_trend
