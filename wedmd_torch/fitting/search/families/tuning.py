"""The settings of a weak-form candidate's forecaster, one after the other. Several families end with these."""

import math
from dataclasses import replace

from ....forecasters.tracked import Tracked
from ...candidate import Candidate
from ..trials import Trial
from .base import Family, Stage, candidate_of

# So many delay coordinates have averaged the noise already, and a filter of them is costly.
MOST_FILTERED = 12


def tuned(family: Family, trial: Trial | None) -> Stage:
    """``trial`` with the best settings of its forecaster."""
    if trial is None or not issubclass(kind := candidate_of(trial).settings.forecaster, Tracked):
        return trial
    return (yield from (_modal if kind.selects_modes else _tracked)(family, trial))


def _tracked(family: Family, trial: Trial) -> Stage:
    """A longer memory for as long as that helps; then, if little but noise is left, a refined drift."""
    diagnosis, candidate = family.diagnosis, candidate_of(trial)
    plain, period = candidate.lift.span == 1, diagnosis.period
    if not plain and candidate.lift.embedding.size(diagnosis.channels) > MOST_FILTERED:
        return trial
    for memory in (period / 2, math.inf) if plain else (period / 8, period):
        longer = yield from family.best_of([candidate.with_settings(memory=memory, process_noise=False)])
        if longer is None or longer.errors[:, -1].mean() > 1.5 * trial.errors[:, -1].mean():
            break
        trial = family.judge.best([trial, longer]) or trial
    refinable = (
        diagnosis.may_refine and plain and (candidate.settings.forecaster.uses_drift or candidate.lift.is_affine)
    )
    if refinable and diagnosis.rules.is_noisy and family.judge.validation.at_noise_level(trial, 3.0):
        refined = replace(candidate_of(trial).with_settings(process_noise=False), refined=True)
        return (yield from family.best_of([refined], trial))
    return trial


def _modal(family: Family, trial: Trial) -> Stage:
    """The mode filter, the memory, refined eigenvalues and the trend."""
    diagnosis, usual = family.diagnosis, candidate_of(trial).settings.memory

    def filters(now: Candidate) -> list[Candidate]:
        limits = [share * 2 * math.pi / diagnosis.period for share in (0.03, 0.1, 0.3)]
        return [replace(now, max_residual=limit) for limit in limits if family.options.max_mode_error is None]

    def memories(now: Candidate, *options: float) -> list[Candidate]:
        return [now.with_settings(memory=memory) for memory in options if memory != now.settings.memory]

    def refinements(now: Candidate) -> list[Candidate]:
        now = replace(now, refined=True)
        recent, whole = (now.with_settings(memory=memory) for memory in (min(usual, now.settings.memory), math.inf))
        return [recent, whole, replace(whole, steady=True)] * diagnosis.may_refine

    steps = [filters, lambda now: memories(now, usual / 12, usual / 3, math.inf), refinements]
    if candidate_of(trial).settings.trend:
        steps.append(lambda now: [now.with_settings(trend=degree) for degree in (0, 2)])
        steps.append(lambda now: memories(now, usual / 3, usual, math.inf))
    for step in steps:
        trial = (yield from family.best_of(step(candidate_of(trial)), trial)) or trial
    return trial
