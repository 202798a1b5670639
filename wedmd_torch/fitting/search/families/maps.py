"""Polynomial maps of a few lags of the channels and the inputs: EDMD, ARX and NARX, by the discrete form."""

import math
from collections.abc import Iterator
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
from .. import penalties
from ..contest import Contest
from ..validation import Trial
from .plain_states import MOST_TERMS, SAMPLES_PER_TERM

LAGS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24, 32)
MOST_LAGGED_VALUES = 96
MOST_DRIVEN_TERMS = 400
MOST_ORDER = 5
MOST_CLIMBING_TRIALS = 36
# An error of this share of the spread is the rounding of a well-conditioned fit.
ROUNDING = 1e-11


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


def is_unresolved(record: Record) -> bool:
    """Whether some channel changes by much of its spread in one step, so that it may be no flow at all."""
    changes = torch.cat([segment.values.diff(dim=0) for segment in record.segments])
    return bool((changes.square().mean(0) > 0.5 * record.scattered(1 << 14)[0].var(0)).any())


def is_linear_plant(record: Record) -> bool:
    """Whether the channels follow from a few lags and the inputs up to rounding, which averaging would spoil."""
    channels, inputs = record.longest.values.shape[1], record.longest.inputs.shape[1]
    span = min(
        LAGS[-1] if inputs else 8, len(record.longest) // 8, min(record.samples // 3, 512) // (channels + inputs)
    )
    lift = Lift(torch.nn.Identity(), Embedding(span + 1), Embedding(span + 1))
    signals = [lift.of(part) for part in record.latest(1 << 13, 4 * span).segments if len(part) > span]
    v, z, w = (torch.cat(parts) for parts in zip(*signals, strict=True))
    known = torch.cat([v[:, :1] ** 0, z[:, : -v.shape[1]], w], 1)
    return span > 0 and bool((v - known @ regress(known, v)).norm() < 1e-6 * v.norm())


class Maps:
    """Tries structures in ``contest``. One that leaves only rounding error is its winner."""

    def __init__(self, contest: Contest) -> None:
        self.contest, self.options = contest, replace(contest.options, form="discrete")
        self.inputs = contest.record.longest.inputs.shape[1]
        self._trials: dict[Structure, Trial | None] = {}
        self._lifts: dict[Structure, Lift] = {}
        self._embeddings: dict[Structure, tuple[Embedding, Embedding] | None] = {}
        self._is_linear_plant = is_linear_plant(contest.record)
        span = (self.options.delays or 0) + 1
        ahead = self.inputs > 0 and self.options.hold != "zero"
        self.plainest = Structure(span, span if self.inputs else 1, ahead, causal=self.options.estimator == "causal")

    def try_exact(self) -> None:
        """Linear maps, if the record is that of a linear plant without noise."""
        contest = self.contest
        best = self._ladder(1) if self._is_linear_plant else None
        if (
            best
            and self.options.delays is None
            and self._error(best) > ROUNDING
            and (best.lags > 3 or not contest.winner)
        ):
            # Neighbouring samples of a slow plant tell its states apart only in their last digits.
            for spacing in (4, 8, 16):
                if self._error(best) < ROUNDING:
                    break
                earlier, contest.winner = contest.winner, None
                spaced = self._ladder(spacing)
                if contest.winner and self._error(spaced) < self._error(best) / 10:
                    best = spaced
                else:
                    contest.winner = earlier

    def _ladder(self, spacing: int) -> Structure | None:
        """The best of linear maps of more and more lags, for as long as that may help."""
        tried: list[Structure] = []
        for lags in LAGS if self.options.delays is None else [self.plainest.lags]:
            span = (lags - 1) * spacing + 1
            start = replace(
                self.plainest, lags=lags, input_lags=span if self.inputs else 1, spacing=spacing if lags > 1 else 1
            )
            # A fit that is exact without the next input is exact with it too, under the wrong hold.
            tried += sorted([start, *self._other_end(start)], key=lambda structure: structure.ahead)
            best = self._best(tried)
            # An input may act only after a dead time.
            if self.contest.winner or (best and not self.inputs and lags >= max(6, 3 * best.lags)):
                break
        return best

    def _error(self, structure: Structure | None) -> float:
        trial = structure and self._trials[structure]
        return self.contest.validation.summary(trial)["error"] if trial else math.inf

    def try_plain(self) -> None:
        """Polynomial maps of the channels alone, or of the delays that were fixed."""
        kinds = [
            (order, joint)
            for order in range(1, MOST_ORDER + 1)
            for joint in sorted({False, order > 1 and self.inputs > 0})
        ]
        orders = [replace(self.plainest, order=order, joint=joint) for order, joint in kinds]
        self._climb(self._best(orders), lagged=False)

    def try_lagged(self) -> None:
        """The best linear map, and polynomial ones of a few lags, each improved one choice at a time."""
        linear = None
        # Without inputs, modes in delays describe a noisy linear record better than its lags do.
        if self.inputs or self._is_linear_plant:
            linear = self._climb(self._ladder(1), lagged=True)
        starts = [
            replace(self.plainest, lags=lags, input_lags=lags if self.inputs else 1, ahead=ahead, order=order)
            for ahead in [self.plainest.ahead if linear is None else linear.ahead]
            for lags in (2, 3)
            for order in (2, 3)
        ]
        nonlinear = self._best(starts)
        if nonlinear and self._best([nonlinear, *(replace(start, order=1) for start in starts)]) == nonlinear:
            self._climb(nonlinear, lagged=True)

    def _climb(self, structure: Structure | None, lagged: bool) -> Structure | None:
        """Take the first neighbour that is better, until none is; then the forecaster's best settings."""
        budget = len(self._trials) + MOST_CLIMBING_TRIALS
        while structure and not self.contest.winner and len(self._trials) < budget:
            now = structure
            better = next((near for near in self._near(now, lagged) if self._best([now, near]) != now), None)
            if better is None:
                break
            structure = better
        if structure and not self.contest.winner:
            self.contest.polished(self._trials[structure])
        return structure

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
        yield from self._other_end(structure)
        if structure.order > 1:
            yield from (replace(structure, order=structure.order + more) for more in (1, 2, -1))
            yield from [replace(structure, joint=not structure.joint)] * (self.inputs > 0)
        elif options.estimator is None:
            yield replace(structure, causal=not structure.causal)

    def _other_end(self, structure: Structure) -> list[Structure]:
        """With or without the next input. Under a held one, it is a direct feedthrough, which needs a delay."""
        hold, is_open = self.options.hold, self.options.hold_was_open
        # Where the channels make a state, the hold was told by a test with more power than held-out errors have.
        free = (
            (is_open or hold == "zero")
            if structure.span > 1
            else is_open and (hold == "smooth" or self._is_linear_plant)
        )
        return [replace(structure, ahead=not structure.ahead)] * free

    def _best(self, structures: list[Structure]) -> Structure | None:
        contest = self.contest
        for structure in structures:
            if structure not in self._trials and contest.winner is None:
                self._trials[structure] = trial = contest.best([self._candidate(structure)])
                if trial and contest.validation.is_exact(trial):
                    contest.winner = trial
                    return structure
        best = contest.best(self._trials.get(structure) for structure in structures)
        return next((structure for structure in structures if best and self._trials.get(structure) is best), None)

    def _candidate(self, structure: Structure) -> Candidate | None:
        contest, options = self.contest, self.options
        forecaster = options.integrator(structure.order == 1, "discrete") or (Modal if contest.may_be_modal else None)
        coupling = options.coupling or "additive"
        if structure.joint and structure.order > 1 and "joint" in contest.couplings:
            coupling = "joint"
        if forecaster is None or not self._affordable(structure, coupling):
            return None
        key = replace(structure, steps=1, causal=False)
        if key not in self._lifts:
            if (embeddings := self._embedded(structure)) is None:
                return None
            states, inputs = embeddings
            dictionary = monomials(states.size(contest.channels), structure.order, contest.record.longest.values)
            self._lifts[key] = replace(options.lift(dictionary, states, inputs, coupling), ahead=structure.ahead)
        lift, windows = self._lifts[key], options.windows(contest.record.dt, structure.steps / 2)
        if options.hold_was_open and structure.ahead == (windows.hold == "zero"):
            windows = replace(windows, hold="linear" if structure.ahead else "zero")
        windows = contest.rules.instrumented(windows, lift) if structure.causal else windows
        return contest.candidate(lift, windows, forecaster, self._penalty(structure, lift))

    def _penalty(self, structure: Structure, lift: Lift) -> float:
        lags = structure.lags + structure.input_lags - 2
        size = (
            penalties.PER_ORDER * (structure.order - 1) + penalties.DELAYS * (lags > 0) + penalties.PER_LAG * lags**0.7
        )
        unusual = (lift.coupling == "joint" and lags == 0) + (structure.ahead != self.plainest.ahead) + structure.causal
        if self.inputs and (lags or structure.order == 1) and (lags or self.options.hold != "smooth"):
            # Here the discrete form is exact where the continuous one is not, and loses nothing.
            size -= penalties.TIE_BREAK
        elif self.contest.options.form is None:
            size += penalties.MAP
        return size + penalties.UNUSUAL * unusual

    def _affordable(self, structure: Structure, coupling: str) -> bool:
        contest = self.contest
        states, inputs = contest.channels * structure.lags, self.inputs * (structure.input_lags + structure.ahead)
        if structure.order > MOST_ORDER or structure.span > self.options.within_cap(contest.validation.folds.depth):
            return False
        if structure.order == 1:
            return structure.span == self.plainest.span or states + inputs <= min(
                MOST_LAGGED_VALUES, contest.record.samples // 4
            )
        terms = math.comb(states + inputs * (coupling == "joint") + structure.order, structure.order)
        return terms <= min(
            MOST_DRIVEN_TERMS if self.inputs else MOST_TERMS, contest.record.samples // SAMPLES_PER_TERM
        )

    def _embedded(self, structure: Structure) -> tuple[Embedding, Embedding] | None:
        key = replace(structure, order=1, steps=1, causal=False, joint=True)
        if key not in self._embeddings:
            self._embeddings[key] = lag_embeddings(self.contest.record, key, self.contest.validation.tolerance)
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
