"""The ``linear`` forecaster at a fixed step, in torch and in onnxruntime."""

import pytest
import torch

import wedmd_torch as wk
from wedmd_torch import systems

pytestmark = pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning", "ignore:.*(LeafSpec|axis name)")
TIMES = 0.1 * torch.arange(4, dtype=torch.float64)
DRIVEN = [
    {"form": form, "hold": hold, "coupling": coupling}
    for form in ("continuous", "discrete")
    for hold in ("zero", "linear")
    for coupling in ("additive", "bilinear")
]


def fitted(dictionary, choices):
    """A model, and starts with their inputs, if it takes any."""
    run = systems.simulate(systems.ForcedDuffing() if choices else systems.Duffing(), 6, dt=0.1, duration=3)
    model = wk.fit(run.values, 0.1, u=run.inputs, dictionary=dictionary, support=0.8, forecaster="linear", **choices)
    return model, [run.values[:, 0], *([run.inputs[:, :4]] if choices else [])]


def simulated(model, x0, u=None):
    return model.simulate(x0, TIMES, u=u)


@pytest.mark.parametrize("choices", [{}, *DRIVEN], ids=lambda choices: "-".join(choices.values()))
def test_a_fixed_step_gives_the_forecaster_at_those_times(choices):
    model, (x0, *u) = fitted(wk.MonomialDictionary(2, 2, True), choices)
    forecaster = model.linear_forecaster()
    torch.testing.assert_close(forecaster.at_step(0.1, 4, torch.float64)(x0, *u), forecaster(x0, TIMES, *u))
    if choices.get("form") == "discrete":
        with pytest.raises(ValueError, match=r"Use dt=0\.1, not 0\.2"):
            forecaster.at_step(0.2, 4)


@pytest.mark.parametrize(
    ("dictionary", "choices"),
    [(lambda: wk.EncoderDictionary(2, 2, (4,)), {}), (lambda: wk.MonomialDictionary(2, 2, True), DRIVEN[0])],
    ids=["encoder", "driven"],
)
def test_onnxruntime_gives_the_forecasts_of_the_model_for_any_number_of_starts(dictionary, choices, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    torch.manual_seed(0)
    model, given = fitted(dictionary(), choices)
    example, path = tuple(x[:2].float() for x in given), tmp_path / "forecaster.onnx"
    sizes = [{0: "starts"}] * len(given)
    torch.onnx.export(model.linear_forecaster().at_step(0.1, 4), example, path, dynamic_shapes=sizes, verbose=False)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    (found,) = session.run(None, {name: x.float().numpy() for name, x in zip(("x0", "u"), given, strict=False)})
    torch.testing.assert_close(torch.tensor(found).double(), simulated(model, *given), atol=1e-4, rtol=0)
