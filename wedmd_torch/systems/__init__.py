"""Benchmark ODEs and SDEs, with and without inputs, and a sampler for them and for your own."""

from wedmd_torch.systems.base import CustomSystem, ForcedSystem, System
from wedmd_torch.systems.catalogue import (
    Duffing,
    Linear,
    Lorenz,
    OrnsteinUhlenbeck,
    Pendulum,
    PendulumSensors,
    PendulumVideo,
    Prinz,
    SlowManifold,
    VanDerPol,
)
from wedmd_torch.systems.forced import ForcedDuffing, ForcedLinear, ForcedPendulum, ForcedVanDerPol
from wedmd_torch.systems.signals import FunctionOfTime, Multisine, RandomSteps, Signal, Sine, SmoothRandom, SquareWave
from wedmd_torch.systems.simulation import EscapeWarning, Simulation, advance, simulate
from wedmd_torch.systems.wake import MeanFieldWake

__all__ = [
    "CustomSystem",
    "Duffing",
    "EscapeWarning",
    "ForcedDuffing",
    "ForcedLinear",
    "ForcedPendulum",
    "ForcedSystem",
    "ForcedVanDerPol",
    "FunctionOfTime",
    "Linear",
    "Lorenz",
    "MeanFieldWake",
    "Multisine",
    "OrnsteinUhlenbeck",
    "Pendulum",
    "PendulumSensors",
    "PendulumVideo",
    "Prinz",
    "RandomSteps",
    "Signal",
    "Simulation",
    "Sine",
    "SlowManifold",
    "SmoothRandom",
    "SquareWave",
    "System",
    "VanDerPol",
    "advance",
    "simulate",
]
