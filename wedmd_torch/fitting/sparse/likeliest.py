"""Whether one sparse polynomial drift of the channels explains a record, and of which order.

Near the noise, held-out errors differ by less than their own scatter, and a short record has little to hold out. The
likelihood of all samples still tells the orders apart.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...data.record import Record
from ...estimation.factors import factorise
from ...estimation.lift import Lift
from ...estimation.regression import regress
from ...weak import Windows
from ..diagnosis.disagreement import difference
from ..diagnosis.pilot import Units
from ..diagnosis.process_noise import highest_order
from ..lifts import monomials
from .clean import CLEAN, EXACT, HOPELESS, CleanDrift, Pairs
from .drift import MOST_COEFFICIENTS
from .excerpt import Excerpt, spread_over
from .orbit import Nodes, Orbit
from .terms import Terms

SAMPLES_PER_TERM = 4
MOST_TERMS = 130
# Most drifts are at most cubic. Higher orders are tried only where the cubic comes close.
USUAL_ORDER = 3
# In χ². The best of the many ways to trade terms for those of a higher order gains about this much by chance.
EVIDENCE_PER_ORDER = 6.0
# An orbit with less than this share of the variance explains nothing: it only finds that the samples look like noise.
LEAST_SIGNAL = 0.25
MOST_NODES = 2048
# Rows times the square of the coefficients: what a look at two more orders may cost.
MOST_WORK = 1 << 26


@dataclass(frozen=True)
class Explanation:
    """A sparse ``drift`` ``(F, n)`` in ``lift``, which has that ``order``, with that many ``terms``.

    If the samples are ``noisy``, one orbit leaves white noise of the size ``error`` in working units. If not, ``error``
    is the share of the change over a step that is missed. A ``compromise`` stands for trajectories that disagree about
    the coefficients: the order is that which explains the longest, and nothing is said of the error.
    """

    lift: Lift
    order: int
    drift: Tensor
    terms: int
    noisy: bool
    error: float
    compromise: bool = False

    @property
    def exact(self) -> bool:
        """Whether the samples are clean, and are met so closely that no forecast could show the difference."""
        return not self.noisy and self.error < EXACT


def affordable_order(record: Record) -> int:
    """The highest order of a drift that ``likeliest_drift`` can judge on ``record``."""
    channels = record.longest.values.shape[1]
    return highest_order(channels, min(MOST_TERMS, MOST_COEFFICIENTS // channels, record.samples // SAMPLES_PER_TERM))


@np.errstate(all="ignore")
def likeliest_drift(
    record: Record, units: Units, windows: Windows, order: int, coupling: str = "additive"
) -> Explanation | None:
    """The drift of at most ``order`` that explains ``record``, in working ``units``. None if there is none.

    The weak form under ``windows`` gives the first guesses, and says the form and the hold.
    """
    if windows.width > len(record.longest):
        return None
    found = _explanation(record, units, windows, order, coupling)
    if found is not None and (found.noisy or found.exact):
        return found
    if difference(record, windows) is None:
        return found
    longest = replace(record, segments=record.trajectories()[record.longest.trajectory])
    own = _explanation(longest, units, windows, min(order, affordable_order(longest)), coupling)
    if own is None or not (own.noisy or own.exact):
        return found
    drift = own.drift.new_tensor(_Orders(record, units, windows, coupling)[own.order].weak)
    return Explanation(own.lift, own.order, drift, drift.numel(), False, math.inf, compromise=True)


def _explanation(record: Record, units: Units, windows: Windows, order: int, coupling: str) -> Explanation | None:
    orders = _Orders(record, units, replace(windows, overlap=min(windows.overlap, 0.6)), coupling)
    usual = orders[min(order, USUAL_ORDER)]
    if usual.weak.size > MOST_COEFFICIENTS:
        return None
    excerpt = Excerpt.of(record, usual.lift, windows)
    pairs = Pairs.of(excerpt, usual.terms, usual.weak)
    clean = _cleanest(pairs, orders, order)
    if clean is None or clean[1].miss >= EXACT:
        nodes = Nodes.of(excerpt, usual.terms, usual.weak)
        if len(nodes.means) > MOST_NODES:
            part = spread_over(record, MOST_NODES * nodes.steps.samples, 2 * nodes.steps.samples)
            nodes = Nodes.of(Excerpt.of(part, usual.lift, windows), usual.terms, usual.weak)
        if (orbit := _likeliest_orbit(nodes, orders, order)) is not None:
            noise = float(np.sqrt(orbit.noise.diagonal().mean() * nodes.steps.samples))
            return orders.explanation(orbit.terms, orbit.drift, int(orbit.solution.choice.free.sum()), True, noise)
    if clean is None:
        return None
    sparse = pairs.pruned(*clean)
    return orders.explanation(clean[0], sparse.drift, sparse.terms, False, sparse.miss)


@dataclass(frozen=True)
class _Order:
    lift: Lift
    terms: Terms
    weak: np.ndarray


class _Orders:
    """The terms and the weak drift of each order, made when first needed."""

    def __init__(self, record: Record, units: Units, windows: Windows, coupling: str) -> None:
        self.record, self.units, self.windows, self.coupling = record, units, windows, coupling
        self.made: dict[int, _Order] = {}

    def __getitem__(self, order: int) -> _Order:
        if order not in self.made:
            record, windows, like = self.record, self.windows, self.record.longest.values
            coupling = "additive" if self.coupling == "joint" and order == 1 else self.coupling
            ahead = windows.is_discrete and windows.hold != "zero" and record.longest.inputs.shape[1] > 0
            lift = Lift(monomials(like.shape[1], order, like), coupling=coupling, ahead=ahead)
            factor = factorise(lift, windows, record.segments)
            assert factor is not None
            weak = -regress(factor.G, factor.state_D).cpu().numpy()
            self.made[order] = _Order(lift, Terms.of(lift, windows, record, self.units), weak)
        return self.made[order]

    def explanation(self, terms: Terms, drift: np.ndarray, count: int, noisy: bool, error: float) -> Explanation:
        """In the lowest order that holds all the terms of ``drift``."""
        for order in range(1, int(terms.degrees.max()) + 1):
            places = self[order].terms.within(terms)
            if not np.delete(drift, places, 0).any():
                break
        return Explanation(
            self[order].lift, order, self.record.longest.values.new_tensor(drift[places]), count, noisy, error
        )


def _cleanest(pairs: Pairs, orders: _Orders, most: int) -> tuple[Terms, CleanDrift] | None:
    """The lowest order whose miss no higher one would halve, if that miss is one of clean samples."""
    best: tuple[Terms, CleanDrift] | None = None
    for order in range(1, most + 1):
        if best is not None and (best[1].miss < EXACT or (order > USUAL_ORDER and best[1].miss > HOPELESS)):
            break
        terms, start = orders[order].terms, orders[order].weak
        if pairs.distinct < 3 * len(terms) or start.size > MOST_COEFFICIENTS:
            break
        if best is not None and best[1].miss < HOPELESS:
            start = _raised(best[1].drift, best[0], terms)
        found = pairs.fitted(terms, start)
        if best is None or found.miss < best[1].miss / 2:
            best = terms, found
    return best if best is not None and best[1].miss < CLEAN else None


def _likeliest_orbit(nodes: Nodes, orders: _Orders, most: int) -> Orbit | None:
    """That of the lowest order that explains the nodes, with any term of the next two that earns its place."""
    if not orders.windows.is_discrete and nodes.noise.trace() > (1 - LEAST_SIGNAL) * nodes.means.var(0).sum():
        return None
    found: list[Orbit] = []
    for order in range(1, min(most, USUAL_ORDER) + 1):
        # What a flow misses is smooth. What a map misses can pass for white noise, so all its orders are tried.
        if not nodes.affords(orders[order].terms) or (found and not orders.windows.is_discrete):
            break
        orbit = nodes.orbit(orders[order].terms, orders[order].weak)
        if orbit is None:
            continue
        for higher in range(min(most, order + 2), order, -1):
            terms = orders[higher].terms
            if nodes.affords(terms) and (
                higher <= USUAL_ORDER or nodes.means.size * (len(terms) * terms.states) ** 2 < MOST_WORK
            ):
                rival = nodes.orbit(terms, _raised(orbit.drift, orbit.terms, terms), earlier=orbit)
                orbit = rival if rival is not None and _score(rival) < _score(orbit) else orbit
                break
        if orbit.explains and orbit.path.var(0).sum() > LEAST_SIGNAL * nodes.means.var(0).sum():
            found.append(orbit)
    return min(found, key=_score, default=None)


def _score(orbit: Orbit) -> float:
    return orbit.score + EVIDENCE_PER_ORDER * float((orbit.terms.degrees * orbit.drift.any(1)).max())


def _raised(drift: np.ndarray, terms: Terms, higher: Terms) -> np.ndarray:
    raised = np.zeros((len(higher), terms.states))
    raised[terms.within(higher)] = drift
    return raised
