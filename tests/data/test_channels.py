import numpy as np
import pytest
import torch

import wedmd_torch as wk
from wedmd_torch.data.channels import Channels

TIMES = 0.05 * np.arange(6000)
DECAY = np.exp(-0.1 * TIMES)
STATES = np.c_[DECAY * np.cos(2 * TIMES), 2 * DECAY * np.sin(2 * TIMES), np.cos(3.1 * TIMES), np.sin(3.1 * TIMES)]


def sensors(rng, noise, channels=64):
    return STATES[:600] @ rng.normal(size=(4, channels)) + noise * rng.normal(size=(600, channels))


def frames(rng, count, noise):
    x, y = np.meshgrid(np.linspace(0, 6, 40), np.linspace(0, 6, 30))
    t = np.arange(count)[:, None, None]
    video = (100 + 40 * np.cos(x - 0.5 * t) * np.sin(y) + 20 * np.cos(2 * y - 1.1 * t)).reshape(count, -1)
    return video + noise * rng.normal(size=video.shape)


FOUR_STATES = {
    "equal noise": lambda rng: sensors(rng, 0.02),
    "few sensors": lambda rng: sensors(rng, 0.02, 13),
    "unequal noise": lambda rng: sensors(rng, 10 ** rng.uniform(-4, 0.5, 64)),
    "clean": lambda rng: sensors(rng, 0.0),
    "mostly clean": lambda rng: sensors(rng, 0.1 * (np.arange(64) > 50)),
    "dead sensors": lambda rng: np.c_[sensors(rng, 0.02, 20), rng.normal(size=(600, 44))],
    "rounded to float32": lambda rng: (sensors(rng, 0.0) + 100).astype(np.float32),
    "few frames": lambda rng: frames(rng, 12, 2.0),
    "few clean frames": lambda rng: frames(rng, 8, 0.0),
    "few frames, unequal noise": lambda rng: frames(rng, 12, 10 ** rng.uniform(-1, 1, 1200)),
}


@pytest.mark.parametrize("name", FOUR_STATES)
def test_many_channels_of_four_states_are_reduced_to_four(name):
    sizes = [Channels.standardised(torch.tensor(FOUR_STATES[name](np.random.default_rng(s)))).size for s in range(5)]
    assert sizes == [4] * 5


def test_components_do_not_depend_on_the_units_of_any_channel():
    rng = np.random.default_rng(0)
    y = torch.tensor(sensors(rng, 10 ** rng.uniform(-3, 0, 64)))
    other = y * torch.tensor(10 ** rng.uniform(-6, 6, 64)) + 3
    torch.testing.assert_close(*(Channels.standardised(x).encode(x) for x in (y, other)), atol=1e-6, rtol=0)


def test_quiet_sensors_denoise_the_loud_ones():
    noise = np.where(np.arange(64) < 8, 0.001, 1.0)
    y, clean = (torch.tensor(sensors(np.random.default_rng(0), level)) for level in (noise, 0.0))
    channels = Channels.standardised(y)
    # Regressing 600 samples on 4 states and a mean leaves √(5/600) = 0.09 of the noise.
    assert (channels.decode(channels.encode(y)) - clean).std() < 0.1
    assert channels.unexplained[8:].sqrt().numpy() == pytest.approx(1.0, abs=0.12)


def test_signal_is_kept_when_it_fills_most_directions():
    rng = np.random.default_rng(0)
    y = np.sin(np.arange(600)[:, None] * np.linspace(0.1, 2, 10)) @ rng.normal(size=(10, 16))
    assert Channels.standardised(torch.tensor(y + 0.05 * rng.normal(size=y.shape))).size == 10


@pytest.mark.parametrize(("count", "noise", "kept"), [(20, 0.0, 20), (20, 0.02, 12), (60, 0.0, 40)])
def test_orthogonal_coordinates_keep_their_order(count, noise, kept):
    phases = TIMES[:2000, None] * (1 + np.arange(count) // 2) * 0.5 + np.pi / 2 * (np.arange(count) % 2)
    sizes = 0.8 ** np.arange(count) * ((np.arange(count) < kept) | (noise == 0))
    y = torch.tensor(sizes * np.sin(phases) + noise * np.random.default_rng(0).normal(size=phases.shape))
    working = Channels.standardised(y).encode(y)
    torch.testing.assert_close(working, ((y - y.mean(0)) / y.std(0, correction=0))[:, :kept])


def test_noise_of_many_sensors_does_not_become_growing_modes():
    rng = np.random.default_rng(1)
    y = STATES @ rng.normal(size=(4, 64))
    model = wk.fit(y[:600] + 0.02 * rng.normal(size=(600, 64)), dt=0.05)
    assert model.summary["choices"]["states"] == 4
    assert model.eigenvalues.real.max() < 1e-3
    assert np.linalg.norm(model.forecast(TIMES[-600:]).numpy() - y[-600:]) < 0.05 * np.linalg.norm(y[-600:])
