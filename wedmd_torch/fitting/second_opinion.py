"""A fitted spectrum stands only where the data do not contradict it.

Forecast error cannot show a wrong damping: an undamped model with a short memory forecasts nearly as well. So the
record is identified once more, by an estimator that process noise and hidden states do not bias, and the two spectra
are compared.
"""

import math
from contextlib import suppress
from typing import Any

from torch.linalg import LinAlgError

from ..forecasters.fitted import Fitted
from . import verdict
from .diagnosis.contradiction import contradiction, has_feedback, has_memory
from .search.families.subspace import SubspaceEntry, SubspaceModel, is_far_from_linear
from .search.race import Race
from .search.trials import Trial
from .subspace import Subspace

# In log mean square error. The search's winner is the best of many, so a rival may trail it by this much.
LUCK = math.log(1.15)


def is_overruled(
    subspace: Subspace, fitted: Fitted, summary: dict[str, Any], race: Race | None = None, trial: Trial | None = None
) -> bool:
    """Whether the ``subspace`` model must take the place of ``fitted``. If it cannot, ``summary`` gets the doubt.

    ``trial`` is that of ``fitted`` in ``race``, if anything was held out.
    """
    against = None
    with suppress(LinAlgError):
        model = subspace.witness if _is_in_doubt(fitted, race, trial) else None
        if model is not None and not has_feedback(model.source, model.found):
            against = contradiction(fitted, model.found, subspace.record.dt)
    if against is None:
        return False
    evidence = f"With a whole window of the past as its instrument, the causal estimator finds {against}"
    if race and trial:
        rival = trial_of(subspace, race)
        gap = race.judge.gap(rival, trial) if rival else None
        if gap is None or gap.size - min(gap.error, LUCK) > LUCK:
            reason = "forecasts clearly worse" if rival else "cannot be validated on so few samples"
            summary["notes"].append(
                f"{evidence}. That linear model {reason}, so it was not taken. If noise drives these data, its "
                "decay rates are the better ones; forecaster='kalman' gives it."
            )
            return False
    if subspace.obstacles:
        text = f"The data contradict this spectrum. {evidence}. Leave out {subspace.obstacles}."
        verdict.warn_of(summary, "contradiction", text)
    return not subspace.obstacles


def trial_of(subspace: Subspace, race: Race) -> Trial | None:
    """The held-out errors of the subspace model, which is tried now if it was not in the race."""
    known = (trial for trial in race.judge.trials if isinstance(trial.entry, SubspaceEntry))
    return next(known, None) or race.tried(SubspaceEntry(subspace), SubspaceModel.name)


def _is_in_doubt(fitted: Fitted, race: Race | None, trial: Trial | None) -> bool:
    """Whether there is room for a contradiction, by tests that cost far less than the identification."""
    if fitted.windows.instrument and fitted.lift.span == 1:
        return has_memory(fitted)
    if race is None or trial is None:
        # Without held-out forecasts, a linear model's word counts only against another linear one.
        return fitted.lift.is_affine and not fitted.windows.instrument and verdict.may_be_biased(fitted)
    is_settled = race.is_explained_by(trial) or race.judge.validation.at_noise_level(trial)
    return not (is_settled or is_far_from_linear(race.judge))
