import os
import subprocess
import sys

import pytest
import torch

import wedmd_torch as wk
from tests.cli.tiny import TINY
from wedmd_torch import systems
from wedmd_torch.cli import main
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

slow = pytest.mark.slow
CASES = {
    "linear": ({"horizon": None}, {}),
    "causal, with delays and a penalty": ({"estimator": "causal", "stability": 1.0}, {"delays": 1}),
    "bilinear": ({"coupling": "bilinear", "estimator": "causal", "hold": "zero"}, {"u": True}),
    "discrete": ({"form": "discrete"}, {"u": True}),
    "amplitude": ({"dynamics": "amplitude", "horizon": 2.6}, {}),
    "nonlinear": ({"dynamics": "nonlinear", "estimator": "causal", "hold": "linear"}, {"u": True}),
    "nonlinear map, with delays": ({"dynamics": "nonlinear", "form": "discrete"}, {"u": True, "delays": 2}),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("case", [name if name == "linear" else pytest.param(name, marks=slow) for name in CASES])
def test_two_graphs_serve_every_step_and_give_the_uncompiled_gradients(case):
    options, sampling = CASES[case]
    runs = systems.simulate(systems.ForcedLinear(), 5, dt=0.1, duration=8, measurement_noise=0.05)
    data = TrajectoryDataModule(
        runs.values, 0.1, u=runs.inputs if sampling.get("u") else None, delays=sampling.get("delays", 0)
    )
    torch.manual_seed(0)
    graphs, module = [], KoopmanModule(wk.EncoderDictionary(data.state_dim, 2, (4,)), 0.8, **{"horizon": 0.5} | options)
    module.prepare(data, "64-true")
    y, w, _ = module._stretches(data.reference_batch())

    def counting(graph, inputs):
        graphs.append(graph)
        return graph

    for step in range(5):
        found = []
        for backend in (None, counting):
            terms = module.compile_losses(backend)._step_terms(y, w, step, distributed=True)
            found.append([terms, torch.autograd.grad(terms["loss"], list(module.parameters()))])
        torch.testing.assert_close(*found)
    assert len(graphs) == 2


@slow
@pytest.mark.parametrize("devices", [1, 2])
def test_a_run_under_inductor_leaves_the_files_of_an_uncompiled_one(devices, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    # Few observables keep G well conditioned. Otherwise the solve magnifies the rounding of any other order of sums.
    small = ["dictionary.hidden=[8]", "dictionary.latent_dim=2", "dictionary.include_state=false"]
    words, found = ["train", *TINY, "trainer.precision=64", *small], []
    for name, more in {"plain": [], "compiled": ["trainer.compile=true", f"trainer.devices={devices}"]}.items():
        assert main([*words, *more, f"output_dir={tmp_path / name}"]) == 0
        saved = torch.load(tmp_path / name / "checkpoints" / "last.ckpt", weights_only=True)
        model = wk.load(tmp_path / name / "model.safetensors")
        found.append([saved["state_dict"], saved["optimizer_states"][0]["state"], model.dictionary.state_dict()])
        found[-1].append(model.simulate([1.0, 0.0], [0.5, 1.0]))
    torch.testing.assert_close(*found)
    assert main([*words, "trainer.max_epochs=3", "resume=true", f"output_dir={tmp_path / 'compiled'}"]) == 0


@slow
def test_a_missing_compiler_is_named_before_the_folder_is_touched(tmp_path):
    command = [
        sys.executable,
        "-m",
        "wedmd_torch",
        "train",
        *TINY,
        "trainer.compile=true",
        f"output_dir={tmp_path}/run",
    ]
    done = subprocess.run(command, env=os.environ | {"CXX": "no-such-compiler"}, capture_output=True, text=True)
    assert done.returncode == 1 and "needs a C++ compiler" in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "run").exists()
