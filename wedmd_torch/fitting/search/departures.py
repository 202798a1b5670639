"""Held-out forecasts that are ready to start. Polynomial flows without inputs are integrated as one batch."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...dictionaries import MonomialDictionary
from ...estimation.runge_kutta import DORMAND_PRINCE
from ...forecasters.forcing import Forcing
from ...forecasters.integrator import StepControl
from ...forecasters.tracking import Tracker

# Enough to tell whether a flow stays bounded, or to compare forecasts of a noisy record.
ROUGH_STEPS = StepControl(
    tolerance=3e-4, escape=30.0, effort=25.0, most_steps=2500, averaging=0.1, most_escapes=0.25, rule=DORMAND_PRINCE
)
FINEST_TOLERANCE = 3e-5
# With a local error of this share of the noise, that of a whole path is lost in the error of its start.
NOISE_SHARE = 4e-3


def steps_under(noise: float) -> StepControl:
    """For held-out forecasts of a record whose measurement ``noise`` is that share of its spread."""
    return replace(ROUGH_STEPS, tolerance=min(max(NOISE_SHARE * noise, FINEST_TOLERANCE), ROUGH_STEPS.tolerance))


@dataclass(frozen=True, eq=False)
class Departure:
    """The states ``x`` ``(folds, origins, n)`` of ``tracker`` at the time ``start``."""

    tracker: Tracker
    x: Tensor
    start: float
    forcing: Forcing | None

    def carries(self, other: "Departure") -> bool:
        """Whether the ``other`` flow can be written in this one's terms."""
        own, theirs = self._monomials, other._monomials
        if own is None or theirs is None or self.start != other.start:
            return other is self
        return theirs.state_dim <= own.state_dim and theirs.order <= own.order

    @property
    def _monomials(self) -> MonomialDictionary | None:
        tracker = self.tracker
        is_flow = tracker.dynamics.factors is not None and not tracker.windows.is_discrete and self.forcing is None
        dictionary = tracker.lift.dictionary
        return dictionary if is_flow and type(dictionary) is MonomialDictionary and dictionary.total_degree else None


def forecasts_of(departures: list[Departure], times: Tensor, control: StepControl) -> dict[Departure, Tensor]:
    """The channels ``(folds, origins, len(times), c)`` of each."""
    found: dict[Departure, Tensor] = {}
    waiting = sorted(departures, key=lambda each: -each.tracker.operator.drift.shape[1])
    while waiting:
        first, *others = party = [each for each in waiting if waiting[0].carries(each)]
        waiting = [each for each in waiting if each not in party]
        if others:
            found.update(zip(party, _together(party, times, control), strict=True))
        else:
            found[first] = first.tracker.forecast(first.x, first.start, times, first.forcing, control)
    return found


def _together(party: list[Departure], times: Tensor, control: StepControl) -> list[Tensor]:
    """In the terms of the first. States and terms that another lacks stay at zero."""
    first, monomials = party[0], party[0]._monomials
    assert monomials is not None
    drifts, starts, scales = [], [], []
    for each in party:
        tracker, own = each.tracker, each._monomials
        assert own is not None
        padding = 0, monomials.state_dim - own.state_dim
        drifts.append(torch.zeros_like(first.tracker.operator.drift))
        drifts[-1][:, monomials.places_of(own)] = pad(tracker.operator.drift, padding)
        starts.append(pad(each.x, padding))
        scales.append(pad(tracker.scale, padding, value=1.0).expand(len(each.x), -1))
    paths = replace(first.tracker.dynamics, coefficients=torch.cat(drifts)).advance(
        torch.cat(starts),
        times - first.start,
        None,
        max(each.tracker.rate for each in party),
        torch.cat(scales),
        replace(control, teams=len(party)),
    )
    pairs = zip(party, paths.chunk(len(party)), strict=True)
    return [each.tracker.decode(path[..., : each.x.shape[-1]], None) for each, path in pairs]
