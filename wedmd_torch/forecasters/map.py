"""The ``map`` forecaster: the state z is stepped by its discrete drift, and lifted again at every step."""

from .flow import StateTracker
from .tracked import Tracked


class Map(Tracked):
    """For nonlinear maps and NARX models: what ``flow`` is to the continuous form."""

    name = "map"
    forms = ("discrete",)
    uses_drift = True
    tracks = StateTracker
