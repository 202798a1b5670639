"""Benchmark ODEs and SDEs, and a sampler for them and for your own."""

from wedmd_torch.systems.base import CustomSystem, System
from wedmd_torch.systems.catalogue import (
    Duffing,
    Linear,
    Lorenz,
    OrnsteinUhlenbeck,
    Pendulum,
    PendulumSensors,
    Prinz,
    SlowManifold,
    VanDerPol,
)
from wedmd_torch.systems.simulation import EscapeWarning, Simulation, simulate

__all__ = [
    "CustomSystem",
    "Duffing",
    "EscapeWarning",
    "Linear",
    "Lorenz",
    "OrnsteinUhlenbeck",
    "Pendulum",
    "PendulumSensors",
    "Prinz",
    "Simulation",
    "SlowManifold",
    "System",
    "VanDerPol",
    "simulate",
]
