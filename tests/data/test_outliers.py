import numpy as np
import pytest

from wedmd_torch.data.arguments import parse
from wedmd_torch.data.outliers import without_spikes

SAMPLES = 20_000


def changed_rows(y):
    record = parse(y, 1.0, None, None).record
    bridged, notes = without_spikes(record)
    before, after = (np.concatenate([s.values for s in r.segments]) for r in (record, bridged))
    rows = np.flatnonzero((before != after).any(1)).tolist()
    assert bool(notes) == bool(rows)
    return rows


def states(rng):
    """Three states, with stays of one sample among the long ones."""
    stays = rng.choice([1, 150, 400], 400)
    return np.repeat(np.cumsum(rng.integers(1, 3, 400)) % 3, stays)[:SAMPLES]


def events(rng):
    return (rng.random(SAMPLES) < 0.002).astype(float)


def neuron(rng):
    """Integrate and fire: a spike of one sample, and then a reset."""
    v, trace = 0.0, []
    for kick in 0.01 * rng.normal(size=SAMPLES):
        v = 0.0 if v > 2 else 8.0 if v > 1 else v + 0.003 + kick
        trace.append(v)
    return np.array(trace)


def synapse(rng):
    """Spikes on a slow wave, to which a second channel responds."""
    spikes = events(rng)
    response = np.convolve(spikes, 0.98 ** np.arange(400))[:SAMPLES]
    return np.c_[10 * spikes + np.sin(0.01 * np.arange(SAMPLES)), response] + 0.02 * rng.normal(size=(SAMPLES, 2))


SIGNALS = {
    "indicators": lambda rng: np.eye(3)[states(rng)],
    "noisy indicators": lambda rng: np.eye(3)[states(rng)] + 0.02 * rng.normal(size=(SAMPLES, 3)),
    "levels": lambda rng: np.array([-3.0, 0.5, 7.0])[states(rng)] + 0.05 * rng.normal(size=SAMPLES),
    "one step and one visit": lambda rng: 5.0 * ((np.arange(SAMPLES) > 18_000) | (np.arange(SAMPLES) == 70)),
    "one event": lambda rng: 1.0 * (np.arange(SAMPLES) == 70),
    "counts": lambda rng: 1.0 * rng.poisson(0.003, SAMPLES) * rng.integers(1, 4, SAMPLES),
    "noisy events": lambda rng: 5 * events(rng) + 0.1 * rng.normal(size=SAMPLES),
    "neuron": neuron,
    "synapse": synapse,
}


@pytest.mark.parametrize("name", SIGNALS)
def test_signals_that_jump_or_spike_are_left_alone(name):
    assert changed_rows(SIGNALS[name](np.random.default_rng(0))) == []


@pytest.mark.parametrize("name", sorted(set(SIGNALS) - {"one event"}))
def test_a_glitch_in_such_a_signal_is_still_bridged(name):
    y = SIGNALS[name](np.random.default_rng(0)).reshape(SAMPLES, -1)
    y[5000, 0] = 150.0
    assert changed_rows(y) == [5000]


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("rows", [[777], list(range(500, SAMPLES, 1000)), [31, 4000, 4100, 9999, 17_345]])
def test_glitches_in_a_smooth_signal_are_bridged_however_they_are_spaced(rows, noise):
    y = np.cos(2 * np.pi * np.arange(SAMPLES) / 100) + noise * np.random.default_rng(0).normal(size=SAMPLES)
    y[rows] = -999.0
    assert changed_rows(y) == rows


def test_the_joints_between_trajectories_are_not_steps_of_the_signal():
    y = np.sin(0.05 * np.arange(200)) * 0.1 + np.array([0.0, 1, 0, 1, 0, 1])[:, None]
    y[2, 100] += 1.5
    assert changed_rows(y[..., None]) == [500]
