import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal, expm

from wedmd_torch import systems
from wedmd_torch.systems import CustomSystem, EscapeWarning, simulate

EQUATIONS = [
    (systems.Duffing(), lambda t, y: [y[1], -y[0] + y[0] ** 3 / 6 - 0.1 * y[1]]),
    (systems.VanDerPol(mu=2.0), lambda t, y: [y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0]]),
    (systems.Pendulum(), lambda t, y: [y[1], -np.sin(y[0]) - 0.2 * y[1]]),
    (systems.SlowManifold(), lambda t, y: [-0.05 * y[0], y[0] ** 2 - y[1]]),
    (
        systems.Lorenz(),
        lambda t, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]],
    ),
]


@pytest.mark.parametrize(("system", "equation"), EQUATIONS)
def test_clean_orbits_match_scipy(system, equation):
    run = simulate(system, 1, dt=0.05, duration=1.0)
    reference = solve_ivp(equation, (0, 1), run.states[0, 0], t_eval=run.times, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(run.values[0], reference.y.T, atol=1e-5)


def test_rk4_is_of_fourth_order():
    system = systems.Linear()
    exact = expm(2 * system.matrix.numpy())[:, 0]
    errors = [
        np.linalg.norm(simulate(system, [1.0, 0.0], dt=1, duration=2, step=step).states[-1].numpy() - exact)
        for step in (0.1, 0.05)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)


def test_ornstein_uhlenbeck_has_its_exact_moments():
    run = simulate(systems.OrnsteinUhlenbeck(rate=2.0), torch.ones(40_000, 1), dt=0.25, duration=1.0)
    decay = torch.exp(-2 * run.times)
    torch.testing.assert_close(run.values.mean(0)[:, 0], decay, atol=0.01, rtol=0)
    torch.testing.assert_close(run.values.var(0)[:, 0], (1 - decay**2) / 4, atol=0, rtol=0.03)


@pytest.mark.parametrize("diffusion", [lambda x: 0.5 * x, lambda x: 0.5 * x[..., None]])
def test_multiplicative_noise_is_read_as_ito(diffusion):
    system = CustomSystem(lambda x: -x, 1, diffusion)
    logs = simulate(system, torch.ones(20_000, 1), dt=0.5, duration=1.0).values[:, -1].log()
    assert logs.mean() == pytest.approx(-1.125, abs=0.02)
    assert logs.std() == pytest.approx(0.5, abs=0.02)


def test_diagonal_noise_may_depend_on_other_variables():
    system = CustomSystem(lambda x: 0 * x, 2, lambda x: torch.stack([x[:, 1], torch.ones(len(x))], -1))
    ends = simulate(system, torch.zeros(20_000, 2), dt=1.0, duration=1.0).values[:, -1]
    assert ends[:, 0].var() == pytest.approx(0.5, rel=0.06)


def test_prinz_drift_has_the_stated_spectrum():
    x = torch.linspace(-1.4, 1.4, 4001, dtype=torch.float64)
    h = float(x[1] - x[0])
    rise = -systems.Prinz().drift((x[1:] + x[:-1]) / 2).numpy() * h
    leaving = np.r_[np.exp(-rise / 2), 0] + np.r_[0, np.exp(rise / 2)]
    rates = eigh_tridiagonal(leaving / h**2, -np.ones(4000) / h**2, select="i", select_range=(1, 3))[0]
    np.testing.assert_allclose(rates, [1.20, 7.89, 15.36], atol=0.01)


def test_pendulum_sensors_are_gaussians_on_a_grid_and_starts_are_below_the_energy():
    run = simulate(systems.PendulumSensors(), 200, dt=0.04, duration=0.04)
    angle, rate = run.states[:, 0].T
    assert 0.4 < (rate**2 / 2 - angle.cos()).max() < 0.5
    expected = torch.exp(-((angle - 0.9) ** 2 + (rate + 0.9) ** 2) / 0.5)
    torch.testing.assert_close(run.values[:, 0, 8 * 2 + 5], expected)


def test_one_seed_fixes_everything_and_the_noises_are_separate():
    def run(**settings):
        return simulate(systems.VanDerPol(), 50, dt=0.1, duration=1.0, process_noise=0.1, **settings)

    state = torch.get_rng_state()
    noisy = run(measurement_noise=0.2)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(noisy.values, run(measurement_noise=0.2).values)
    assert torch.equal(noisy.clean, run().values)
    assert not torch.equal(noisy.clean, run(seed=1).values)
    assert (noisy.values - noisy.clean).std() == pytest.approx(0.2, rel=0.1)


def test_escaping_paths_are_reported_before_they_overflow():
    with pytest.warns(EscapeWarning, match="1 of 2 paths escaped"):
        run = simulate(systems.Duffing(), [[1.0, 0.0], [2.3, 1.0]], dt=0.1, duration=0.5)
    assert run.escaped.tolist() == [False, True]
    assert run.values[0].isfinite().all() and run.values[1, -1].isnan().all()


def test_the_cache_saves_the_integration_and_survives_damage(tmp_path):
    calls = []
    system = CustomSystem(lambda x: calls.append(1) or -x, 1)
    settings = {"dt": 0.1, "duration": 2.0, "process_noise": 0.5, "cache_dir": tmp_path}
    first = simulate(system, 3, **settings)
    calls.clear()
    assert torch.equal(simulate(system, 3, **settings).values, first.values)
    assert len(calls) < 5
    (file,) = tmp_path.iterdir()
    file.write_bytes(b"damaged")
    assert torch.equal(simulate(system, 3, **settings).values, first.values)


def test_the_cache_notices_an_edit_far_from_the_start(tmp_path):
    def end(limit):
        system = CustomSystem(lambda x: 10 * (x < limit).to(x), 1)
        return simulate(system, [0.0], dt=0.5, duration=4.0, cache_dir=tmp_path).values[-1].item()

    assert end(30) == pytest.approx(30, abs=0.2)
    assert end(20) == pytest.approx(20, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dt": 0.0}, "dt must be positive"),
        ({"duration": 0.01}, "shorter than one sample"),
        ({"measurement_noise": -1}, "measurement_noise must be"),
        ({"starts": [1.0, 2.0, 3.0]}, r"shaped \(2,\)"),
        ({"starts": 0}, "at least 1"),
        ({"system": CustomSystem(lambda x: x[:, 0], 2)}, "drift must keep the shape"),
        ({"system": CustomSystem(lambda x: x, 2, lambda x: x[:, 0])}, "diffusion must map"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"system": systems.Duffing(), "dt": 0.1, "duration": 1.0, **settings})
