"""A linear system of its own order with a Kalman filter, identified with a window of the past as the instrument."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor
from torch.linalg import LinAlgError

from ...candidate import Candidate
from ...diagnosis.ambient import is_ambient, looks_shaken
from ...diagnosis.contradiction import has_feedback
from ...prediction.linear import LinearPlan
from ...subspace import Subspace
from ..folds import Folds
from ..judge import Judge
from ..trials import Complexity, Trial
from .base import Family, Rounds
from .predicting import PredictorEntry

# In log mean square error.
OUT_OF_REACH = 0.7


@dataclass(frozen=True)
class SubspaceEntry:
    """The model that ``subspace`` finds."""

    subspace: Subspace

    @property
    def complexity(self) -> Complexity:
        assert self.subspace.pilot is not None
        system = self.subspace.pilot.found.system
        states, channels = system.C.shape
        return Complexity(delayed=True, numbers=states * (len(system.B) + 2 * channels))

    def forecasts(self, folds: Folds) -> Tensor | None:
        return self.subspace.forecasts(folds)

    def __str__(self) -> str:
        assert self.subspace.pilot is not None
        return f"Kalman filter of order {len(self.subspace.pilot.found.system.A)}"


def is_far_from_linear(judge: Judge) -> bool:
    """Whether some model is so far ahead of the linear predictors that no other linear one could catch up."""
    entries = ((trial, trial.entry) for trial in judge.trials)
    linear = judge.best(
        t for t, entry in entries if isinstance(entry, PredictorEntry) and isinstance(entry.plan, LinearPlan)
    )
    if linear is None:
        return False
    best = judge.best(
        trial for trial in judge.trials if not (isinstance(trial.entry, Candidate) and trial.entry.lift.is_affine)
    )
    gap = judge.gap(linear, best or linear)
    return gap.size - 2 * gap.error > OUT_OF_REACH


class SubspaceModel(Family):
    """It explains all if the record is that of a linear structure which only noise shakes."""

    name = "the subspace model"

    def applies(self) -> bool:
        return super().applies() and not self.diagnosis.subspace.obstacles

    @property
    def turn(self) -> float:
        return 0.0 if self._is_ambient else 7.0

    def opens_behind(self, leader: Trial) -> bool:
        """Noisy lags of a linear plant stand in for a filter, and add poles that the plant does not have."""
        lift = leader.entry.lift if isinstance(leader.entry, Candidate) else None
        return lift is not None and self.diagnosis.inputs > 0 and lift.span > 1 and lift.is_affine

    def opening(self) -> Rounds:
        pilot = None if is_far_from_linear(self.judge) else self.diagnosis.subspace.pilot
        if pilot is not None and not has_feedback(pilot.source, pilot.found):
            yield [SubspaceEntry(self.diagnosis.subspace)]
            if self.best and self._is_ambient:
                self.borne_out, self.explains_all = self.best, True

    @cached_property
    def _is_ambient(self) -> bool:
        diagnosis = self.diagnosis
        # Chaos looks shaken too, but a drift that explains it spares the identification.
        pilot = diagnosis.subspace.pilot if looks_shaken(diagnosis.record) and not diagnosis.explanation else None
        with suppress(LinAlgError):
            return pilot is not None and is_ambient(pilot.source, pilot.found)
        return False
