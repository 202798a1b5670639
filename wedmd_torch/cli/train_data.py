"""The data of ``wedmd train``: simulated or read from files."""

import hashlib
import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import torch

from wedmd_torch import systems
from wedmd_torch.cli import terminal
from wedmd_torch.cli.configuration import (
    Settings,
    build,
    build_system,
    channel_names,
    check_keys,
    keywords_of,
    with_functions,
)
from wedmd_torch.data.checks import count
from wedmd_torch.files import read_recording
from wedmd_torch.files.options import Options
from wedmd_torch.model.model import KoopmanModel
from wedmd_torch.training import TrajectoryDataModule

_BATCHING = ("validation", "stretch", "batch_size", "steps_per_epoch", "delays", "per_channel")
_SIMULATION = ("starts", "dt", "duration", "process_noise", "measurement_noise", "step", "hold", "cache_dir")
_TEST_SEED_OFFSET = 1_000_003


@dataclass
class Source:
    """The data module, what the model should remember of its origin, and clean orbits to test on."""

    data: TrajectoryDataModule
    metadata: dict[str, Any] = field(default_factory=dict)
    test: systems.Simulation | None = None

    def digest(self) -> str:
        """A hash of the samples, in single precision so that it survives another machine's rounding."""
        digest = hashlib.sha256(f"{self.data.dt:.6g}".encode())
        for segment in self.data.record.segments:
            digest.update(segment.values.float().numpy().tobytes())
            digest.update(segment.inputs.float().numpy().tobytes())
        return digest.hexdigest()[:16]

    def test_error(self, model: KoopmanModel) -> float | None:
        """The relative L2 error of forecasts from the clean starts, against the orbits less their mean."""
        if self.test is None:
            return None
        orbits, delays = self.test.values[~self.test.escaped].flatten(2), model.delays
        starts = orbits[:, : delays + 1] if delays else orbits[:, 0]
        orbits = orbits[:, delays:]
        forced: Settings = {}
        if self.test.inputs is not None:
            u = self.test.inputs[~self.test.escaped]
            forced = {"u": u[:, delays:], "history_u": u[:, :delays] if delays else None}
        forecast = model._in_channels().simulate(starts, self.test.times[: orbits.shape[1]], **forced)
        return float((forecast - orbits).norm() / (orbits - orbits.mean((0, 1))).norm())


def load_source(settings: Settings) -> Source:
    """Simulate or read what the ``data`` section describes."""
    data = settings["data"]
    batching = {key: data[key] for key in _BATCHING if key in data} | {"seed": settings["seed"]}
    if "path" in data:
        check_keys("data", data, ["path", *keywords_of(Options), *_BATCHING])
        return _read({key: value for key, value in data.items() if key not in _BATCHING}, batching)
    check_keys("data", data, _BATCHING)
    simulation = dict(settings["simulation"])
    check_keys("simulation", simulation, [*_SIMULATION, "test_starts"])
    test_starts = count("test_starts", simulation.pop("test_starts"))
    u = settings["u"]
    simulation["u"] = build("u", with_functions(u, "function"), systems.Signal) if isinstance(u, dict) else u
    return _simulate(build_system(settings["system"]), simulation, batching, test_starts)


def _read(choices: Settings, batching: Settings) -> Source:
    paths = choices.pop("path")
    choices = {key: value for key, value in choices.items() if value is not None}
    try:
        recording = read_recording([str(path) for path in paths] if isinstance(paths, list) else str(paths), **choices)
    except ValueError as error:
        hint = " Here a flag such as --time-unit is written data.time_unit=VALUE."
        raise ValueError(f"{error}{hint * (' --' in str(error))}") from None
    terminal.section("Read", recording.describe())
    shape = recording.sample_shape or (len(recording.names),)
    parts = [values.reshape(-1, *shape) for values in recording.values], recording.times, recording.inputs
    y, t, u = (part if len(recording.values) > 1 else part[0] for part in parts)
    forced: Settings = {"u": u, "input_names": recording.input_names} if recording.input_names else {}
    data = TrajectoryDataModule(y, t=t, names=recording.names, sample_shape=shape, **forced, **batching)
    labels = recording.labels
    return Source(
        data,
        {"clock": asdict(recording.clock), "units": recording.units, "labels": labels, "reader": choices},
    )


def _simulate(system: systems.System, simulation: Settings, batching: Settings, test_starts: int) -> Source:
    run = systems.simulate(system, **simulation, seed=batching["seed"])
    kept = ~torch.atleast_1d(run.escaped)
    values = (run.values if run.escaped.ndim else run.values[None])[kept]
    if not len(values):
        raise ValueError("Every simulated path escaped, so there is nothing to train on.")
    if run.escaped.any():
        warnings.warn(f"Training uses the {len(values)} paths that did not escape.", stacklevel=2)
    names = channel_names(system, values[0, 0].numel())
    u = None if run.inputs is None else run.inputs.reshape(-1, *run.inputs.shape[-2:])[kept]
    data = TrajectoryDataModule(values, simulation["dt"], u=u, names=names, sample_shape=values.shape[2:], **batching)
    process_noise = simulation.get("process_noise")
    # With process noise, the forecast is a conditional mean, and no orbit is its truth.
    if test_starts == 0 or (system.process_noise if process_noise is None else process_noise):
        return Source(data)
    clean: Settings = simulation | {"starts": test_starts, "measurement_noise": 0.0}
    return Source(data, test=systems.simulate(system, **clean, seed=batching["seed"] + _TEST_SEED_OFFSET))
