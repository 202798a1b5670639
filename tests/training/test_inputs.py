"""Control inputs and delays in training."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.signal import lsim

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule, forecast_loss, stability_penalty
from wedmd_torch.training.rollouts import rollout

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger configured)")
A, B = np.array([[-0.1, 1.0], [-1.0, -0.1]]), np.array([[0.0], [1.0]])
TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])


def driven(hold="zero", paths=10):
    u = systems.RandomSteps(steps=3, offset=2.0)
    return systems.simulate(systems.ForcedLinear(A.tolist(), B.tolist()), paths, dt=0.1, duration=4, u=u, hold=hold)


def relative(found, expected):
    return ((found - expected).norm() / (expected - expected.mean((0, 1))).norm()).item()


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_the_forecast_loss_vanishes_on_the_response_that_scipy_gives(hold):
    times, u = 0.3 * np.arange(20), np.random.default_rng(0).normal(size=(20, 1))
    y = torch.tensor(lsim((A, B, np.eye(2), 0 * B), u, times, [1, 0], interp=hold == "linear")[1])
    L, times, u = torch.tensor(np.vstack([A.T, B.T])), torch.tensor(times), torch.tensor(u)
    assert forecast_loss(y[0], L, times, y, u=u, hold=hold) < 1e-24 < 1e-2 < forecast_loss(y[0], L, times, y, u=0 * u)
    with pytest.raises(ValueError, match="does not suit 0 input"):
        forecast_loss(y[0], L, times, y)


def test_a_bilinear_rollout_is_of_second_order():
    N, errors = np.array([[0.0, 0.0], [-1.0, 0.3]]), []
    L, start = torch.tensor(np.vstack([A.T, N.T])), torch.tensor([1.0, 0.0]).double()
    for steps in (20, 40):
        u, step = torch.full((steps + 1, 1), 0.7).double(), start.new_full((1,), 2 / steps)
        end = rollout(start, L, step, u, "continuous", "zero", "bilinear")[-1]
        errors.append(np.linalg.norm(end.numpy() - expm(2 * (A + 0.7 * N))[:, 0]))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1) and errors[0] < 2e-3


def test_the_stability_of_a_map_is_that_of_its_multipliers():
    L = (torch.tensor([[-1.5, 0.0], [0.0, 0.5], [9.0, 9.0]]) - torch.eye(3, 2)) / 0.1
    assert stability_penalty(L, 0.2, step=0.1).item() == pytest.approx((2 * np.log(1.5)) ** 2, rel=1e-4)
    assert stability_penalty(L, 0.2) == 0


@pytest.mark.parametrize("estimator", ["least_squares", "causal"])
@pytest.mark.parametrize("coupling", ["additive", "bilinear"])
@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("form", ["continuous", "discrete"])
def test_a_linear_plant_leaves_no_loss_and_gives_its_state_space(form, hold, coupling, estimator):
    run, tolerance = driven(hold), 1e-5 if form == "discrete" else 2e-2
    data = TrajectoryDataModule(run.values, 0.1, u=run.inputs, input_names=["force"])
    choices = {"form": form, "coupling": coupling, "estimator": estimator}
    module = KoopmanModule(wk.MonomialDictionary(2, 1, True), 0.8, stability=1.0, **choices)
    module.prepare(data, "64-true")
    assert module.objective.windows.hold == hold
    assert module.losses({"y": run.values, "u": run.inputs})["loss"] < tolerance**2
    assert relative(module(run.values, run.inputs), run.values) < tolerance
    model = module.to_model(data)
    assert model.input_names == ["force"]
    assert [model.summary["choices"][key] for key in ("form", "hold", "inputs")] == [form, hold, coupling]
    assert relative(model.simulate(run.values[:, 0], run.times, u=run.inputs), run.values) < tolerance
    if coupling == "additive":
        found = model.state_space()
        np.testing.assert_allclose(
            torch.cat([found.A[:2, :2], found.B[:2]], 1), np.hstack([A, B]), atol=min(2 * tolerance, 2e-3)
        )


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_one_channel_of_a_driven_plant_is_exact_with_delays(hold):
    run = driven(hold)
    data = TrajectoryDataModule(run.values[..., :1], 0.1, u=run.inputs, delays=1)
    module = KoopmanModule(wk.MonomialDictionary(2, 1, True), form="discrete", hold=hold)
    module.prepare(data, "64-true")
    assert module.losses(data.reference_batch())["forecast"] < 1e-10
    y, u = run.values[..., :1], run.inputs
    forecast = module.to_model(data).simulate(y[:, :2], run.times[:-1], u=u[:, 1:], history_u=u[:, :1])
    assert relative(forecast, y[:, 1:]) < 1e-6


@pytest.mark.parametrize(("form", "coupling"), [("continuous", "bilinear"), ("discrete", "additive")])
def test_the_gradient_of_a_driven_loss_is_its_slope(form, coupling):
    torch.manual_seed(0)
    run = driven(paths=4)
    module, batch = (
        KoopmanModule(wk.EncoderDictionary(2, 2, (4,)), dt=0.1, form=form, coupling=coupling),
        {"y": run.values, "u": run.inputs},
    )
    module.prepare([batch], "64-true")
    module.losses(batch)["loss"].backward()
    weight, losses = module.dictionary.encoder[0].weight, []
    for nudge in (1e-6, -2e-6):
        weight.data[0, 0] += nudge
        losses.append(module.losses(batch)["loss"].item())
    assert weight.grad[0, 0].item() == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-4)


def test_a_constant_input_is_a_parameter_that_differs_between_runs(trainer):
    def runs(speeds):
        paths = [
            [expm(t * (speed * TURN - 0.1 * np.eye(2)))[:, n % 2] for t in times] for n, speed in enumerate(speeds)
        ]
        return torch.tensor(np.array(paths)), torch.tensor(speeds)[:, None].expand(-1, len(times))

    times = 0.1 * np.arange(40)
    (y, u), (unseen, speed) = runs([1.0, 1.2, 1.8, 2.0, 1.4]), runs([1.6])
    torch.manual_seed(0)
    data = TrajectoryDataModule(y, 0.1, u=u, steps_per_epoch=5)
    module = KoopmanModule(
        wk.EncoderDictionary(2, 1, (4,), decoder_hidden=(), include_state=True), coupling="bilinear", learning_rate=1e-3
    )
    trainer().fit(module, datamodule=data)
    model = module.to_model(data)
    assert relative(model.simulate(unseen[:, 0], times, u=speed[..., None]), unseen) < 0.03
    found = model.state_space()
    assert (torch.linalg.eigvals(found.A + 1.6 * found.N[0]) - (-0.1 + 1.6j)).abs().min() < 0.01
    with pytest.raises(ValueError, match="never varies"):
        TrajectoryDataModule(y, 0.1, u=0 * u + 3)


class Cubed(torch.nn.Module):
    """A sensor reports the cube of a linear state. Only the decoder knows."""

    def forward(self, y):
        return y.sign() * y.abs() ** (1 / 3)

    def decode(self, observables):
        return observables**3


def test_delays_keep_the_decoder_also_in_a_model_file(trainer, tmp_path):
    times = 0.02 * torch.arange(1000, dtype=torch.float64)
    y = torch.sin(times) ** 3
    data, module, stock = (
        TrajectoryDataModule(y, 0.02, delays=1, stretch=2.0),
        KoopmanModule(Cubed()),
        trainer(precision=64, max_steps=1),
    )
    stock.fit(module, datamodule=data)
    module.to_model(data).save(tmp_path / "model")
    model = wk.load(tmp_path / "model", dictionary=Cubed())
    torch.testing.assert_close(model.simulate(y[50:52, None], times[:200])[:, 0], y[51:251], atol=1e-2, rtol=0)

    # A run of the first release has not trained its decoder, and goes on without it.
    stock.save_checkpoint(path := tmp_path / "run.ckpt")
    torch.save({key: value for key, value in torch.load(path).items() if key != "wedmd_module"}, path)
    trainer(precision=64, max_steps=2).fit(module, datamodule=data, ckpt_path=path)
    assert module.objective.decode is None
    assert (module.to_model(data).simulate(y[50:52, None], times[:200])[:, 0] - y[51:251]).abs().max() > 0.1


def test_a_decoder_that_forecasts_worse_than_the_readout_is_left_out_and_named():
    torch.manual_seed(0)
    times = 0.1 * torch.arange(300, dtype=torch.float64)
    data = TrajectoryDataModule(torch.sin(times), 0.1, delays=1)
    model = KoopmanModule(wk.EncoderDictionary(2, 2, ())).to_model(data, include_validation=True)
    assert "read out linearly" in str(model)
    torch.testing.assert_close(model.forecast(times[:9] + 30)[:, 0], torch.sin(times[:9] + 30), atol=0.02, rtol=0)
