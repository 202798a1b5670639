import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import wedmd_torch as wk
from tests.orbits import duffing, noisy, orbit

FOCUS = -0.05 + 1j * np.sqrt(1 - 0.05**2)


def leading(model, count=1):
    rows = [row for row in model.mode_table() if row["imag"] >= 0][:count]
    assert all(row["principal"] and row["trusted"] for row in rows)
    return rows


def value(row):
    return complex(row["real"], row["imag"])


@pytest.fixture(scope="module")
def swing():
    return orbit(duffing, [2, 0], 24, 0.01)[1]


@pytest.fixture(scope="module")
def model(swing):
    return wk.fit(noisy(swing, 0.1), dt=0.01)


def test_a_large_swing_leads_with_the_eigenvalues_of_its_equilibrium(model):
    (row,) = leading(model)
    error = np.hypot(row["real_error"], row["imag_error"])
    assert abs(value(row) - FOCUS) < 3 * error < 0.01
    assert model.eigenvalues[row["index"]] == value(row)
    assert sum(row["trusted"] and row["imag"] > 0 for row in model.mode_table()) == 1


def test_the_principal_eigenfunction_evolves_by_its_eigenvalue_near_the_equilibrium(model):
    (row,) = leading(model)
    t, y = orbit(duffing, [0.2, 0], 10, 0.1)
    values = model.eigenfunctions(y)[:, row["index"]].numpy()
    np.testing.assert_allclose(values / values[0], np.exp(FOCUS * t), atol=0.05)
    torch.testing.assert_close((model.eigenfunctions(y) @ model.modes).real, torch.tensor(y), atol=1e-8, rtol=0)
    assert np.abs(np.linalg.eigvals(model.generator) - value(row)).min() < 1e-8


def test_a_saved_model_has_the_same_table(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    np.testing.assert_equal(wk.load(tmp_path / "model.safetensors").mode_table(), model.mode_table())


def test_under_a_given_dictionary_the_generator_is_that_of_the_weak_form(swing):
    dictionary = wk.MonomialDictionary(2, 3, total_degree=True)
    model = wk.fit(swing, dt=0.01, dictionary=dictionary, support=1.0, forecaster="flow")
    L = wk.solve_generator(*wk.WeakKoopmanLayer(dictionary, 1.0)(torch.tensor(swing), 0.01))
    torch.testing.assert_close(model.generator, L)
    first = next(row for row in model.mode_table() if row["imag"] > 0)
    assert 0.01 < abs(value(first) - FOCUS) < 0.06


def test_a_limit_cycle_gives_its_frequency_and_its_floquet_exponent():
    def field(t, y):
        return [y[1], (1 - y[0] ** 2) * y[1] - y[0]]

    # In the plane, the Floquet exponent is the mean divergence over one period.
    run = solve_ivp(field, (0, 80), [2, 0], events=lambda t, y: y[0], dense_output=True, rtol=1e-10, atol=1e-12)
    start, _, end = run.t_events[0][-3:]
    floquet = np.mean(1 - run.sol(np.linspace(start, end, 2000, endpoint=False))[0] ** 2)
    rows = leading(wk.fit(noisy(orbit(field, [0.5, 0], 50, 0.02)[1], 0.03), dt=0.02), 2)
    assert value(rows[0]) == pytest.approx(2j * np.pi / (end - start), abs=5e-4)
    assert value(rows[1]) == pytest.approx(floquet, abs=0.02)


def test_a_driven_oscillator_leads_with_the_equilibrium_that_it_moves_around():
    def push(t):
        return np.sin(0.7 * t) + 0.6 * np.sin(1.9 * t + 1) + 0.5 * np.sin(3.1 * t)

    t, y = orbit(lambda t, y: [y[1], push(t) - 4 * y[0] - 0.4 * y[1] - 3 * y[0] ** 3], [0, 0], 60, 0.05)
    (row,) = leading(wk.fit(noisy(y, 0.01), dt=0.05, u=push(t)))
    assert value(row) == pytest.approx(-0.2 + 1j * np.sqrt(3.96), abs=0.01)


def test_a_swing_without_friction_keeps_its_own_frequency():
    y = orbit(lambda t, y: [y[1], -np.sin(y[0])], [2, 0], 50, 0.02)[1]
    table = wk.fit(noisy(y, 0.05), dt=0.02).mode_table()
    assert not any(row["principal"] for row in table)
    assert table[0]["trusted"] and value(table[0]) == pytest.approx(0.7525j, abs=0.005)


def test_a_map_leads_with_the_multiplier_of_its_fixed_point():
    x = np.random.default_rng(0).uniform(0.1, 0.9, (20, 1, 1))
    for _ in range(25):
        x = np.concatenate([x, 2.8 * x[:, -1:] * (1 - x[:, -1:])], 1)
    (row,) = leading(wk.fit(x, dt=1.0, forecaster="map"))
    assert np.exp(value(row)) == pytest.approx(2 - 2.8, abs=1e-6)
