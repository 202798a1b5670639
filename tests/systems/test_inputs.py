import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete, lsim

from wedmd_torch import systems
from wedmd_torch.systems import CustomSystem, advance, simulate

A, B = np.array([[-0.3, 2.0], [-1.0, -0.5]]), np.array([[1.0, 0.0], [0.5, -2.0]])
PLANT = systems.ForcedLinear(A, B)
LAG = CustomSystem(lambda x, u: u - x, 1, input_dim=1)
INTEGRATOR = CustomSystem(lambda x, u: u, 1, input_dim=1)
EQUATIONS = [
    (systems.ForcedVanDerPol(), lambda y, u: [2 * y[1], -0.8 * y[0] + 2 * y[1] - 10 * y[0] ** 2 * y[1] - u]),
    (systems.ForcedDuffing(0.5, -1.0, 4.0), lambda y, u: [y[1], -0.5 * y[1] + y[0] - 4 * y[0] ** 3 + u]),
    (systems.ForcedPendulum(), lambda y, u: [y[1], -np.sin(y[0]) - 0.2 * y[1] + u]),
    (systems.ForcedLinear(), lambda y, u: [-0.1 * y[0] + y[1], -y[0] - 0.1 * y[1] + u]),
]


@pytest.mark.parametrize(("system", "equation"), EQUATIONS)
def test_orbits_under_a_held_input_match_scipy(system, equation):
    run = simulate(system, [0.5, -0.4], dt=0.1, duration=1.0)
    states = [[0.5, -0.4]]
    for u in run.inputs[:-1, 0].tolist():
        states.append(
            solve_ivp(lambda t, y, u=u: equation(y, u), (0, 0.1), states[-1], rtol=1e-11, atol=1e-11).y[:, -1]
        )
    np.testing.assert_allclose(run.states, states, atol=1e-7)
    np.testing.assert_allclose(system.drift(run.states[0]), equation(states[0], 0.0))


@pytest.mark.parametrize("hold", ["auto", "zero", "linear"])
def test_samples_are_held_or_interpolated_as_scipy_does(hold):
    u = np.random.default_rng(0).normal(size=(11, 2))
    run = simulate(PLANT, [1.0, 0.0], dt=0.3, duration=3, u=u, hold=hold, step=0.005)
    exact = lsim((A, B, np.eye(2), np.zeros((2, 2))), u, run.times.numpy(), [1, 0], interp=hold == "linear")[1]
    np.testing.assert_allclose(run.states, exact, atol=1e-8)
    np.testing.assert_array_equal(run.inputs, u)


@pytest.mark.parametrize("u", [systems.Sine(math.tau / 3), lambda t: math.sin(3 * t)])
def test_a_sine_is_followed_between_samples_to_fourth_order(u):
    t = 0.5 * torch.arange(7, dtype=torch.float64)
    exact = (torch.sin(3 * t) - 3 * torch.cos(3 * t) + 3 * torch.exp(-t)) / 10
    runs = [simulate(LAG, [0.0], dt=0.5, duration=3, u=u, step=step) for step in (0.05, 0.025)]
    coarse, fine = ((run.states[:, 0] - exact).norm() for run in runs)
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.1)
    torch.testing.assert_close(runs[0].inputs[:, 0], torch.sin(3 * t))
    held = simulate(INTEGRATOR, [0.0], dt=0.5, duration=3, u=u, hold="zero")
    torch.testing.assert_close(held.states.diff(dim=0), 0.5 * held.inputs[:-1])


@pytest.mark.parametrize("u", [lambda t: t > 0.3, lambda t: t >= 0.3])
def test_a_function_may_jump_at_a_sample(u):
    run = simulate(INTEGRATOR, [0.0], dt=0.1, duration=1, u=u)
    torch.testing.assert_close(run.states[:, 0], (run.times - 0.3).clamp(min=0), atol=1e-13, rtol=0)


def test_held_signals_switch_at_the_right_samples():
    wave = simulate(LAG, [0.0], dt=0.01, duration=9, u=systems.SquareWave(0.6, amplitude=2, offset=1)).inputs
    assert wave[:, 0].tolist() == [1 + 2 * (-1) ** (k // 30) for k in range(901)]
    u = simulate(PLANT, 500, dt=0.01, duration=0.1, u=systems.RandomSteps(4, amplitude=[1, 3])).inputs
    assert (u.diff(dim=1) != 0).all(0).all(1).tolist() == [k % 4 == 3 for k in range(10)]
    np.testing.assert_allclose(u[:, ::4].flatten(0, 1).T.cov(), np.diag([1 / 3, 3]), atol=0.07, rtol=0.07)


def test_a_multisine_has_its_harmonics_and_no_others():
    u = simulate(LAG, 3, dt=0.01, duration=0.99, u=systems.Multisine(1.0, 8, amplitude=2)).inputs[..., 0]
    expected = [1.0 * (1 <= k <= 8) for k in range(51)]
    np.testing.assert_allclose(np.abs(np.fft.rfft(u)) / 50, [expected] * 3, atol=1e-12)
    assert not torch.allclose(u[0], u[1])


def test_smooth_noise_has_its_correlation_and_does_not_depend_on_the_sampling():
    coarse, fine = (
        simulate(LAG, 1000, dt=dt, duration=1, u=systems.SmoothRandom(0.5), step=0.05) for dt in (0.25, 0.05)
    )
    u, t = coarse.inputs[..., 0], coarse.times
    torch.testing.assert_close(u.T.cov(), torch.exp(-((t - t[:, None]) ** 2) / 0.5), atol=0.12, rtol=0)
    torch.testing.assert_close(coarse.states, fine.states[:, ::5], atol=1e-9, rtol=0)


@pytest.mark.parametrize("u", [systems.RandomSteps(), systems.Sine(1.0)], ids=["held", "sine"])
@pytest.mark.parametrize("diffusion", [None, torch.ones_like], ids=["additive", "diagonal"])
def test_the_response_to_an_input_adds_to_that_to_process_noise(u, diffusion):
    system = CustomSystem(lambda x, u: u - x, 1, diffusion, input_dim=1)
    settings = {"starts": torch.zeros(3, 1), "dt": 0.1, "duration": 1.0}
    noise = simulate(CustomSystem(torch.neg, 1, diffusion), process_noise=0.5, **settings)
    both, response = (simulate(system, u=u, process_noise=level, **settings) for level in (0.5, 0.0))
    torch.testing.assert_close(both.states, noise.states + response.states, atol=5e-5, rtol=0)
    assert torch.equal(both.inputs, response.inputs)


def test_the_input_has_draws_of_its_own():
    def run(starts=4, **settings):
        return simulate(PLANT, starts, dt=0.1, duration=0.5, **settings)

    state, plain = torch.get_rng_state(), run(measurement_noise=0.1)
    other = run(measurement_noise=0.1, u=systems.SmoothRandom())
    assert torch.equal(plain.states[:, 0], other.states[:, 0])
    torch.testing.assert_close(plain.values - plain.clean, other.values - other.clean)
    assert torch.equal(plain.inputs, run(torch.ones(4, 2)).inputs)
    assert not torch.equal(plain.inputs, run(seed=1).inputs)
    assert torch.equal(state, torch.get_rng_state())


def test_the_cache_tells_inputs_apart_also_between_samples(tmp_path):
    calls = []

    def end(gain=1.0, **settings):
        system = CustomSystem(lambda x, u: calls.append(1) or gain * u, 1, input_dim=1)
        return simulate(system, [0.0], dt=1, duration=2, cache_dir=tmp_path, **settings).values[-1].item()

    assert end(u=[0, 1, 2]) == pytest.approx(1)
    assert end(u=[0, 1, 2], gain=3.0) == pytest.approx(3)
    assert end(u=[0, 1, 2], hold="linear") == pytest.approx(2)
    assert end(u=lambda t: t + t * (t - 1) ** 2 * (2 - t)) == pytest.approx(2 + 4 / 15)
    calls.clear()
    assert end(u=[0, 1, 2], hold="linear") == pytest.approx(2)
    assert len(calls) < 5


def test_a_simulation_unpacks_as_five_and_keeps_its_inputs_when_copied():
    run = simulate(PLANT, 2, dt=0.1, duration=0.2)
    times, _, _, _, escaped = run
    assert times is run.times and escaped is run.escaped
    for twin in (pickle.loads(pickle.dumps(run)), copy.deepcopy(run), run._replace(times=times + 1)):
        assert torch.equal(twin.inputs, run.inputs)
    assert systems.Simulation(*run).inputs is None
    assert simulate(systems.Linear(), dt=0.1, duration=0.2).inputs is None


def test_a_subclass_without_inputs_keeps_the_paths_of_the_first_release():
    class Decay(systems.System):
        state_dim = 1

        def drift(self, x):
            return -x

    run = simulate(Decay(), 2, dt=0.1, duration=0.3, process_noise=0.5, measurement_noise=0.1, seed=7)
    np.testing.assert_allclose(run.values[:, -1, 0], [-0.28556113584409504, -0.6091462140278557], rtol=1e-12)


def test_a_closed_loop_follows_the_sampled_plant():
    Ad, Bd, *_ = cont2discrete((A, B, np.eye(2), 0), 0.2)
    gain, x = np.array([[0.5, 0.1], [0.0, -0.7]]), np.eye(2)
    for _ in range(10):
        x = advance(PLANT, x, -np.asarray(x) @ gain.T, 0.2).numpy()
    np.testing.assert_allclose(x.T, np.linalg.matrix_power(Ad - Bd @ gain, 10), atol=1e-7)
    start, u = (torch.full((size,), 0.5, dtype=torch.float64, requires_grad=True) for size in (2, 1))
    assert torch.autograd.gradcheck(lambda x, u: advance(systems.ForcedVanDerPol(), x, u, 0.02), (start, u))


def test_each_noisy_step_has_fresh_noise_of_the_right_size():
    torch.manual_seed(0)
    first, second = (advance(LAG, torch.zeros(20_000, 1), 2.0, 0.1, process_noise=1.0) for _ in range(2))
    assert first.mean() == pytest.approx(2 * (1 - math.exp(-0.1)), abs=0.01)
    np.testing.assert_allclose(torch.cat([first, second], 1).T.cov(), np.eye(2) * (1 - math.exp(-0.2)) / 2, atol=0.003)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"system": systems.Duffing(), "u": 1.0}, "Duffing takes no inputs"),
        ({"system": systems.Duffing(), "hold": "zero"}, "Duffing takes no inputs"),
        ({"u": np.zeros(10)}, "each of the 11 samples"),
        ({"u": [0.0] * 10 + [math.nan]}, "not at t = 1"),
        ({"u": lambda t: [t, t]}, r"shaped \(1,\)"),
        ({"hold": "cubic"}, "hold must be one of"),
        ({"u": systems.Multisine(1.0)}, "period >= 4"),
        ({"u": systems.SquareWave(0.0)}, "period >= 0.2"),
        ({"u": systems.SmoothRandom(0.01)}, "below dt"),
        ({"u": systems.RandomSteps(0)}, "steps must be at least 1"),
        ({"u": systems.Sine(1.0, amplitude=[1, 2])}, "each of the 1 input"),
    ],
)
def test_bad_inputs_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"system": LAG, "dt": 0.1, "duration": 1.0, **settings})


def test_bad_steps_and_matrices_are_named():
    with pytest.raises(ValueError, match="same leading axes"):
        advance(PLANT, np.zeros((3, 2)), np.zeros(3), 0.1)
    with pytest.raises(ValueError, match="u must be finite"):
        advance(LAG, [0.0], math.inf, 0.1)
    with pytest.raises(ValueError, match=r"input_matrix must be shaped \(2, m\)"):
        systems.ForcedLinear(A, [[1.0, 0.0]])


class OnMps(torch.Tensor):
    """Claims to be on MPS, and allows nothing but a look at its type and a move to the CPU."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function == torch.Tensor.device.__get__:
            return torch.device("mps")
        assert function.__name__ in ("is_complex", "is_floating_point") or torch.device("cpu") in args[1:], function
        with torch._C.DisableTorchFunctionSubclass():
            result = function(*args, **(kwargs or {}))
            return result.clone() if isinstance(result, torch.Tensor) else result


def test_starts_and_inputs_on_a_device_without_float64_are_integrated_on_the_cpu():
    x, u = torch.ones(3, 2), torch.full((3, 2), 0.5)
    there = [tensor.as_subclass(OnMps) for tensor in (x, u)]
    run = simulate(PLANT, there[0], dt=0.1, duration=0.2, u=there[1])
    assert torch.equal(run.states, simulate(PLANT, x, dt=0.1, duration=0.2, u=u).states)
    assert torch.equal(advance(PLANT, *there, 0.1), run.states[:, 1])
