"""What the two families of maps share: structures of lags, their candidates, and a climb from one to the next."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....data.embedding import Embedding
from ....data.record import Record
from ....estimation.lift import Lift
from ....estimation.regression import regress, used, whitening_basis
from ....forecasters.modal import Modal
from ...candidate import Candidate
from ...lifts import monomials
from ..diagnosis import Diagnosis
from ..judge import LEAST_MARGIN, Judge
from ..trials import Trial
from ..validation import GOOD_ENOUGH
from .base import Entry, Family
from .polynomials import MOST_TERMS, SAMPLES_PER_TERM
from .tuning import tuned

MOST_LAGGED_VALUES = 96
MOST_DRIVEN_TERMS = 400
MOST_ORDER = 5
MOST_CLIMBING_TRIALS = 24


@dataclass(frozen=True)
class Structure:
    """A map of ``order`` in the last ``lags`` samples of the channels and ``input_lags`` of the inputs.

    The channels' samples are ``spacing`` apart, and ``ahead`` adds the next input.
    It is fitted through windows of ``steps`` steps, and an instrument if ``causal``.
    """

    lags: int = 1
    input_lags: int = 1
    ahead: bool = False
    order: int = 1
    steps: int = 1
    causal: bool = False
    joint: bool = True
    spacing: int = 1

    @property
    def span(self) -> int:
        return max((self.lags - 1) * self.spacing + 1, self.input_lags)


# Rounds of a family's work that end with a structure.
Steps = Generator[Sequence[Entry | None], None, Structure | None]


class Lags(Family):
    """Polynomial maps of a few lags of the channels and the inputs, by the discrete form."""

    def __init__(self, diagnosis: Diagnosis, judge: Judge) -> None:
        super().__init__(diagnosis, judge)
        self.options, self.inputs = replace(diagnosis.options, form="discrete"), diagnosis.inputs
        self.tried: dict[Structure, Trial | None] = {}
        self._lifts: dict[Structure, Lift] = {}
        self._embeddings: dict[Structure, tuple[Embedding, Embedding] | None] = {}
        span = (self.options.delays or 0) + 1
        ahead = self.inputs > 0 and self.options.hold != "zero"
        self.plainest = Structure(span, span if self.inputs else 1, ahead, causal=self.options.estimator == "causal")

    def applies(self) -> bool:
        # A chaotic map has the spectrum of noise, so a blank one rules nothing out.
        options = self.diagnosis.options
        return options.dictionary is None and self.diagnosis.pilot.factor == 1 and options.form != "continuous"

    @property
    def doubts_the_noise(self) -> bool:
        return self.diagnosis.is_rough

    @property
    def may_add_lags(self) -> bool:
        """Where the channels make a state, lags could only soak up the last of a polynomial's error."""
        best = self.judge.best(trial for trial in self.judge.models if not trial.complexity.delayed)
        return self.options.delays is None and not (best and self.judge.validation.error(best) < GOOD_ENOUGH)

    def is_exact(self, structure: Structure | None) -> bool:
        """Whether ``structure`` was tried, and left only rounding error."""
        trial = self.tried[structure] if structure else None
        return trial is not None and self.judge.validation.is_exact(trial)

    def chosen(self, structures: list[Structure]) -> Steps:
        """Try those of ``structures`` that are new. The first that is exact, or else the best."""
        if fresh := [structure for structure in dict.fromkeys(structures) if structure not in self.tried]:
            entries = [self._candidate(structure) for structure in fresh]
            yield entries
            for structure, entry in zip(fresh, entries, strict=True):
                self.tried[structure] = next((trial for trial in self.trials if trial.entry is entry), None)
        best = self.judge.best(self.tried[structure] for structure in structures)
        plain = [structure for structure in structures if self.is_exact(structure)]
        return next(
            iter(plain + [structure for structure in structures if best and self.tried[structure] is best]), None
        )

    def climbed(self, structure: Structure | None, lagged: bool) -> Steps:
        """Take the first neighbour that is better, until none is; then the forecaster's best settings."""
        budget = len(self.tried) + MOST_CLIMBING_TRIALS
        path = [structure]
        while (now := path[-1]) and not self.is_exact(now) and len(self.tried) < budget:
            for near in self._near(now, lagged):
                if near not in path and (yield from self.chosen([near])) and self._is_better(near, path):
                    path.append(near)
                    break
            else:
                break
        if path[-1] and not self.is_exact(path[-1]):
            yield from tuned(self, self.tried[path[-1]])
        return path[-1]

    def _is_better(self, structure: Structure, path: list[Structure | None]) -> bool:
        """Whether it beats the best of ``path`` by a standard error, or is simpler than its end and no worse."""
        trials = [trial for step in [*path, structure] if step and (trial := self.tried[step])]
        loss = self.judge.gap(trials[-1], min(trials[:-1], key=self.judge.score))
        simpler = trials[-1].complexity < trials[-2].complexity
        return self.is_exact(structure) or loss.size < (LEAST_MARGIN if simpler else -max(LEAST_MARGIN, loss.error))

    def _near(self, structure: Structure, lagged: bool) -> Iterator[Structure]:
        options, steps = self.options, structure.steps
        if isinstance(options.support, str):
            yield from (
                replace(structure, steps=width) for width in (2 * steps + 1, 4 * steps + 3, steps // 2) if width
            )
        if lagged and options.delays is None:
            stride = 1 + structure.span // 6
            for own, forced in ((1, 1), (0, 1), (1, 0), (-1, 0), (0, -1)) if self.inputs else ((1, 0), (-1, 0)):
                lags = structure.lags + stride * own, structure.input_lags + stride * forced
                yield from [replace(structure, lags=lags[0], input_lags=lags[1])] * (min(lags) > 0)
        yield from self.other_end(structure)
        if structure.order > 1:
            yield from (
                replace(structure, order=structure.order + more) for more in (1, 2, -1)[: 2 + (structure.order > 2)]
            )
            yield from [replace(structure, joint=not structure.joint)] * (self.inputs > 0)
        elif options.estimator is None:
            yield replace(structure, causal=not structure.causal)

    def other_end(self, structure: Structure) -> list[Structure]:
        """With or without the next input. Under a held one, it is a direct feedthrough, which needs a delay."""
        hold, is_open = self.options.hold, self.options.hold_was_open
        # Where the channels make a state, the hold was told by a test with more power than held-out errors have.
        free = (
            (is_open or hold == "zero")
            if structure.span > 1
            else is_open and (hold == "smooth" or self.diagnosis.is_linear_plant)
        )
        return [replace(structure, ahead=not structure.ahead)] * free

    def _candidate(self, structure: Structure) -> Candidate | None:
        diagnosis, options = self.diagnosis, self.options
        forecaster = options.integrator(structure.order == 1, "discrete") or (Modal if diagnosis.may_be_modal else None)
        coupling = options.coupling or "additive"
        if structure.joint and structure.order > 1 and "joint" in diagnosis.couplings:
            coupling = "joint"
        if forecaster is None or not self._affordable(structure, coupling):
            return None
        key = replace(structure, steps=1, causal=False)
        if key not in self._lifts:
            if (embeddings := self._embedded(structure)) is None:
                return None
            states, inputs = embeddings
            dictionary = monomials(states.size(diagnosis.channels), structure.order, diagnosis.record.longest.values)
            self._lifts[key] = replace(options.lift(dictionary, states, inputs, coupling), ahead=structure.ahead)
        lift, windows = self._lifts[key], options.windows(diagnosis.record.dt, structure.steps / 2)
        if options.hold_was_open and structure.ahead == (windows.hold == "zero"):
            windows = replace(windows, hold="linear" if structure.ahead else "zero")
        windows = diagnosis.rules.instrumented(windows, lift) if structure.causal else windows
        return diagnosis.candidate(lift, windows, forecaster)

    def _affordable(self, structure: Structure, coupling: str) -> bool:
        diagnosis = self.diagnosis
        states, inputs = diagnosis.channels * structure.lags, self.inputs * (structure.input_lags + structure.ahead)
        if structure.order > MOST_ORDER or structure.span > self.options.within_cap(diagnosis.folds.depth):
            return False
        if structure.order == 1:
            return structure.span == self.plainest.span or states + inputs <= min(
                MOST_LAGGED_VALUES, diagnosis.record.samples // 4
            )
        terms = math.comb(states + inputs * (coupling == "joint") + structure.order, structure.order)
        return terms <= min(
            MOST_DRIVEN_TERMS if self.inputs else MOST_TERMS, diagnosis.record.samples // SAMPLES_PER_TERM
        )

    def _embedded(self, structure: Structure) -> tuple[Embedding, Embedding] | None:
        key = replace(structure, order=1, steps=1, causal=False, joint=True)
        if key not in self._embeddings:
            self._embeddings[key] = lag_embeddings(self.diagnosis.record, key, self.diagnosis.held_out.tolerance)
        return self._embeddings[key]


def lag_embeddings(record: Record, structure: Structure, tolerance: float) -> tuple[Embedding, Embedding] | None:
    """The samples of the channels and of the inputs that ``structure`` takes.

    An earlier sample that follows exactly from the later ones and the inputs is left out: it would add a false mode.
    None if the samples of the inputs follow from each other, since a fit would then hold for no other input.
    """
    span, input_lags, like = structure.span, structure.input_lags, record.longest
    whole, channels, inputs = Embedding(span), like.values.shape[1], like.inputs.shape[1]
    if span == 1:
        return whole, whole
    identity = torch.diag(like.values.new_ones(span * max(channels, inputs)))
    forced = replace(whole, projection=identity[: span * inputs, (span - input_lags) * inputs : span * inputs].clone())
    lift = Lift(torch.nn.Identity(), whole, forced, ahead=structure.ahead)
    signals = [lift.of(part) for part in record.latest(1 << 13, 4 * span).segments if len(part) > span]
    z, w = (torch.cat([getattr(part, name)[:-1] for part in signals]) for name in "zw")
    if inputs and not bool(used(whitening_basis(torch.cat([z[:, :1] ** 0, w], 1), 1e3 * tolerance)).all()):
        return None
    known = torch.cat([z[:, :1] ** 0, w, z[:, -channels:]], 1)
    kept = list(range((span - 1) * channels, span * channels))
    left = z - known @ regress(known, z)
    taps = (span - 1 - lag * structure.spacing for lag in range(1, structure.lags))
    for column in (tap * channels + channel for tap in taps for channel in reversed(range(channels))):
        if _adds_to(left[:, column], z[:, column], tolerance):
            kept.insert(0, column)
            direction = left[:, column] / left[:, column].norm()
            left = left - direction[:, None] * (direction @ left)
    return replace(whole, projection=identity[: span * channels, kept]), forced if inputs else whole


def _adds_to(left: Tensor, whole: Tensor, tolerance: float) -> bool:
    return bool(left.norm() > tolerance * whole.norm())
