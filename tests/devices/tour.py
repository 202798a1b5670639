"""Every public path on the stand-in device, beside the same on the CPU: ``python -m tests.devices.tour KIND``."""

import contextlib
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.signal import lfilter

import wedmd_torch as wk
from tests.devices import standin
from tests.orbits import duffing, linear_sde, noisy, orbit
from tests.plants import OSCILLATOR, random_input, response
from wedmd_torch import systems, training
from wedmd_torch.cli import main
from wedmd_torch.estimation.noise import covariance_root

KIND = sys.argv[1]
DEVICE = standin.install(KIND)
DTYPE = torch.float32 if KIND == "mps" else torch.float64
T, CLEAN = orbit(duffing, [1.5, 0], 24, 0.2)
Y, U = noisy(CLEAN, 0.01), np.repeat(random_input(OSCILLATOR, 40), 4, 0)
DRIVEN = response(OSCILLATOR, U, 0.2)
QUADRATIC = wk.MonomialDictionary(2, 2, True)
FIXED = {"dictionary": QUADRATIC, "support": 2.4, "estimator": "least_squares"}
HOLED = np.where((np.arange(len(Y)) % 50 < 2)[:, None], np.nan, Y)
FITS = {
    "searched": (Y[:70], {"delays": 0, "support": 2.4, "horizon": 1.0}),
    "searched delays": (noisy(np.cos(2 * T) + 0.05 * T, 0.05)[:40], {"forecaster": "modal", "support": 1.6}),
    "searched plant": (DRIVEN[:, 0], {"u": U}),
    "searched map": (lfilter([1], [1, 0.9], np.eye(40)[0]), {}),
    "gaps": (HOLED, FIXED | {"forecaster": "linear"}),
    "channels": (
        noisy(CLEAN @ np.cos(np.outer([1, 2], np.arange(14))), 0.01),
        {"delays": 0, "support": 2.4, "forecaster": "linear"},
    ),
    "paper": (Y, FIXED | {"support": "mode_error", "max_mode_error": 1.0}),
    "causal": (
        linear_sde(-1.0, 1500, 0.2),
        {"dictionary": wk.HermiteDictionary(1, 2), "support": 1.2, "forecaster": "linear"},
    ),
    "kalman": (noisy(linear_sde([[-0.2, 2], [-2, -0.2]], 800, 0.2)[:, 0], 0.1), {"forecaster": "kalman"}),
    "rbf": (Y, FIXED | {"dictionary": wk.RBFDictionary(Y[:30:5], 1.5), "forecaster": "linear"}),
    "encoder": (Y, FIXED | {"dictionary": wk.EncoderDictionary(2, 2, [4], include_state=True), "forecaster": "linear"}),
    "held flow": (noisy(DRIVEN, 0.01), FIXED | {"u": U, "forecaster": "flow", "hold": "zero"}),
    "bilinear": (noisy(DRIVEN, 0.01), FIXED | {"u": U, "forecaster": "linear", "hold": "smooth"}),
    "narx": (noisy(DRIVEN, 0.01), FIXED | {"u": U, "forecaster": "map", "coupling": "joint", "hold": "linear"}),
}
MEMBERS = (
    "generator frequencies decay_times damping_ratios eigenvalue_errors mode_residuals residual_bounds trusted kept"
)


def on(device, values):
    return torch.tensor(np.asarray(values)).to(DTYPE).to(device)


def refusable(call):
    """The results of a method that a model may say it has none for."""
    try:
        return call()
    except ValueError:
        return []


def answers(model, device):
    count, end = model.delays + 1, model.spans[0][1]
    window = on(device, np.resize(0.3 * Y, (count, len(model.names))))
    x, ahead = window if model.delays else window[0], on(device, 0.25 * np.arange(4))
    u = {"u": on(device, np.ones((4, 1)))} if model.input_names else {}
    past = {"history_u": on(device, U[: count - 1])} if u and model.delays else {}
    history = {"history": on(device, np.resize(Y, (count + 20, len(model.names))))}
    history |= {"history_u": on(device, np.resize(U, (count + 20, 1)))} if u else {}
    found = [getattr(model, name) for name in MEMBERS.split()]
    found += [model.eigenvalues, model.modes.abs(), model.eigenfunctions(x).abs(), model.measurement_noise]
    found += [model.drift(x), model.diffusion(x), model.pseudospectrum(1j * ahead), model.forecast([end - 1.1])]
    found += [
        *model.forecast_interval(ahead + end, **u),
        model.forecast(ahead + model.dt * (count + 19), **u, **history),
    ]
    start = x.clone().requires_grad_()
    found += [path := model.simulate(start, ahead, **u, **past), *torch.autograd.grad(path.sum(), start)]
    found += [model.sample_paths(x, ahead[:2], **{key: value[:2] for key, value in u.items()}, **past)]
    found += refusable(lambda: [*model.state_space(model.dt)[2:4], model.lift(x, u=on(device, U[:count]))])
    found += refusable(lambda: [model.linear_forecaster()(x, ahead, *u.values())])
    assert str(model) and refusable(model.equations) is not None
    return found


def predicted(device):
    """Predictors of both kinds, from the record and from a short start."""
    y = [0.3]
    for _ in range(150):
        y.append(np.sin(4 * y[-1]) * np.exp(-(y[-1] ** 2)) + 0.4 * np.cos(len(y)))
    model = wk.fit(on(device, noisy(np.array(y), 0.01)), 1.0, horizon=2.0, max_delays=12)
    assert model.summary["choices"]["predictors"]
    short = model.forecast_interval(on(device, [13.0, 14.5]), history=on(device, y[:13]))
    return [model.forecast(on(device, [151.0, 152.5])), *short, model.forecast([9.0], history=on(device, y[:8]))]


def fitted(name, device):
    y, keywords = FITS[name]
    model = wk.fit(on(device, y), 0.2, **{key: on(device, x) if key == "u" else x for key, x in keywords.items()})
    model.save("model.safetensors")
    if name in ("searched", "kalman"):
        wk.plots.report(model)
    return [
        *answers(model, device),
        wk.load("model.safetensors", device=device).eigenvalues,
        model.cpu().to(device).generator,
    ]


def layer(device):
    found = []
    for options, call in [
        ({}, {"t": on(device, T**1.01)}),
        ({"hold": "zero"}, {"dt": 0.2}),
        ({"form": "discrete"}, {"dt": 0.2}),
    ]:
        y, module = (
            on(device, Y).requires_grad_(),
            wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 2, True), 2.4, **options),
        )
        G, D, Z = module.to(device).instrumented(y, u=on(device, U[: len(Y)]), **call)
        found += [G, wk.solve_generator(G, D, Z), *torch.autograd.grad(wk.weak_residual_loss(G, D), y)]
    return found


def stream(device):
    pieces = [
        {"y": on(device, y), "u": on(device, u)} for y, u in zip(np.split(DRIVEN, 2), np.split(U, 2), strict=True)
    ]
    return [wk.StreamingFit(QUADRATIC, 2.4, 0.2).fit_pieces(pieces).model().generator]


def losses(device):
    torch.manual_seed(0)
    data = training.TrajectoryDataModule(on(device, np.stack([Y, -Y, Y[::-1]])), 0.2)
    module = training.KoopmanModule(wk.EncoderDictionary(2, 2, [4]), 1.6, stability=0.1).to(device)
    module.prepare(data, "32-true" if KIND == "mps" else "64-true")
    loss = module.losses(on(device, Y[None]))["loss"]
    return [loss, *torch.autograd.grad(loss, next(module.parameters())), module.to_model(data).to(device).generator]


def latent_dynamics(device):
    found, y = [], on(device, np.stack([Y, -Y, Y[::-1]]))
    for kind, u in (("amplitude", None), ("nonlinear", y[..., :1].flip(1))):
        torch.manual_seed(0)
        data = training.TrajectoryDataModule(y, 0.2, u=u)
        dictionary = wk.EncoderDictionary(2, 2, [], include_state=False)
        module = training.KoopmanModule(dictionary, 1.6, horizon=0.6, dynamics=kind).to(device)
        module.prepare(data, "32-true" if KIND == "mps" else "64-true")
        loss = module.losses({"y": y, "u": u})["loss"]
        model = module.to_model(data, baseline=False).to(device)
        found += [loss, *torch.autograd.grad(loss, next(module.parameters())), model.drift(y[0, 0])]
    return found


def simulation(device):
    start, settings = on(device, [[1.0, 0.0]]), {"dt": 0.1, "duration": 0.5, "step": 0.1, "measurement_noise": 0.1}
    runs = [
        systems.simulate(system, start, process_noise=0.1, **settings)
        for system in (systems.Duffing(), systems.ForcedLinear())
    ]
    return [
        *(run.values.to(DTYPE).to(device) for run in runs),
        systems.advance(systems.ForcedLinear(), start, start[:, :1], 0.1).to(DTYPE).to(device),
    ]


def commands(device):
    common = ["--horizon", "1", "--device", str(device), "--out"]
    fixed = ["--order", "1", "--support", "2.4", "--forecaster", "flow"]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("record.csv", np.c_[T, Y], delimiter=",", header="time,x,v", comments="")
        assert main(["fit", "record.csv", *fixed, *common, "fit"]) == 0
        assert main(["forecast", "fit", "--history", "record.csv", *common, "ahead"]) == 0
        return [on(device, np.loadtxt("ahead/forecast.csv", delimiter=",", skiprows=1))]


def ten_bits(device):
    """36 monomials in float32, where TF32 would move the spectrum by more than 1."""
    standin.TF32 = KIND == "cuda"
    y = torch.tensor(orbit(duffing, [2, 0], 20, 0.01)[1], dtype=torch.float32).to(device)
    try:
        return list(wk.WeakKoopmanLayer(wk.MonomialDictionary(2, 5), 1.0)(y, 0.01))
    finally:
        standin.TF32 = False


def released_file(device):
    path = Path(__file__).parents[1] / "released" / "e0766cb" / "models" / "inputs_bilinear.safetensors"
    models = wk.load(path, device=device), wk.load(path).to(device)
    return [model.linear_forecaster()(*(on(device, x) for x in (Y[0], T[:3], U[:3]))) for model in models]


def many_matrices(device):
    return [covariance_root(torch.eye(2).expand(50_000, 2, 2).to(device))]


STOPS = {name: lambda device, name=name: fitted(name, device) for name in FITS}
STOPS |= {
    stop.__name__: stop
    for stop in (
        predicted,
        layer,
        stream,
        losses,
        latent_dynamics,
        simulation,
        commands,
        released_file,
        ten_bits,
        many_matrices,
    )
}


def visit(name):
    expected, found = STOPS[name](torch.device("cpu")), STOPS[name](DEVICE)
    tolerance = 1e-5 if name == "ten_bits" else 1e-3 if KIND == "mps" else 1e-6
    for number, (result, reference) in enumerate(zip(found, expected, strict=True)):
        assert result.device == DEVICE, f"result {number} is on {result.device}"
        np.testing.assert_allclose(result.detach().cpu(), reference.detach(), tolerance, tolerance, err_msg=str(number))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    failed = False
    for stop in sys.argv[2:] or STOPS:
        try:
            visit(stop)
        except Exception:
            failed = True
            print(f"FAILED {stop}\n{traceback.format_exc()}", flush=True)
    sys.exit(failed)
