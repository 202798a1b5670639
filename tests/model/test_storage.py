import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import nn

import wedmd_torch as wk
from tests.orbits import duffing, linear_sde, noisy, orbit
from wedmd_torch.model.storage import file as storage

T, CLEAN = orbit(duffing, [1.5, 0], 30, 0.05)
Y = noisy(CLEAN, 0.01)
FIXED = {"support": 1.5, "estimator": "least_squares", "forecaster": "linear"}
FORMAT = (Path(__file__).parents[2] / "docs" / "model-file.md").read_text(encoding="utf-8")

pytestmark = pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")


class Features(nn.Module):
    def __init__(self, activation=torch.tanh):
        super().__init__()
        self.layer, self.activation = nn.Linear(2, 3), activation

    def forward(self, x):
        return torch.cat([x, self.activation(self.layer(x))], -1)


def fixed(dictionary, **choices):
    return wk.fit(Y, dt=0.05, dictionary=dictionary, **FIXED | choices)


KINDS = {
    "default": lambda: wk.fit([Y, Y[100:400]], dt=0.05),
    "dated": lambda: wk.fit(Y, t=np.datetime64("2020-01-01") + np.arange(len(Y)).astype("m8[s]")),
    "delays": lambda: wk.fit(noisy(np.cos(T), 0.05).astype("float32"), dt=0.05, forecaster="modal"),
    "controlled": lambda: wk.fit(Y[:, 0], dt=0.05, u=np.sin(T), delays=9, forecaster="linear"),
    "causal": lambda: wk.fit(linear_sde(-1.0, 5000, 0.05), dt=0.05, dictionary=wk.HermiteDictionary(1, 2)),
    "legendre": lambda: fixed(wk.LegendreDictionary(2, 2), forecaster="modal", max_mode_error=1.0),
    "holed": lambda: wk.fit(np.c_[Y, np.nan * T], dt=0.05, dictionary=wk.MonomialDictionary(3, 1, True), **FIXED),
    "rbf": lambda: fixed(wk.RBFDictionary(Y[:120:12], 1.0)),
    "encoder": lambda: fixed(wk.EncoderDictionary(2, 3, [8])),
    "user": lambda: fixed(Features()),
    "streamed": lambda: wk.StreamingFit(wk.MonomialDictionary(2, 2), 1.5, 0.05).partial_fit(Y).model(),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    torch.manual_seed(0)
    folder, models = tmp_path_factory.mktemp("models"), {kind: make() for kind, make in KINDS.items()}
    for kind, model in models.items():
        model.metadata["kind"] = kind
        model.save(folder / kind)
    return {kind: (model, folder / kind) for kind, model in models.items()}


def contents(path):
    with safe_open(path, "pt") as file:
        return file.metadata(), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_model_is_the_saved_one(saved, kind):
    model, path = saved[kind]
    loaded = wk.load(path, dictionary=Features() if kind == "user" else None)
    times = np.linspace(0, 35, 71)
    inputs = {"u": np.sin(times)} if kind == "controlled" else {}
    torch.testing.assert_close(
        loaded.forecast_interval(times, **inputs),
        model.forecast_interval(times, **inputs),
        rtol=0,
        atol=0,
        equal_nan=True,
    )
    assert str(loaded) == str(model)
    assert loaded.metadata == {"kind": kind}


def documented(section):
    """The first column of the table under a heading, and the second."""
    table = FORMAT.split(f"## {section}\n")[1].split("\n## ")[0]
    return dict(re.findall(r"^\| `([^`]+)` \| ([^|]*?) \|", table, re.MULTILINE))


def leaves(tree, prefix=""):
    for key, value in tree.items():
        if isinstance(value, dict) and key not in ("config", "summary", "metadata"):
            yield from leaves(value, f"{prefix}{key}.")
        elif value is not None and value != f"{prefix}{key}" and value != f"{prefix}{key}.complex":
            yield f"{prefix}{key}"


def test_files_of_every_kind_follow_the_documented_format(saved):
    """If this fails, the format has changed: raise its version, migrate older files, and document both."""
    shapes, seen_tensors, seen_fields = documented("Tensors"), set(), set()
    for _, path in saved.values():
        labels, tensors = contents(path)
        assert set(labels) == set(documented("Labels"))
        assert (labels["format"], labels["version"]) == ("wedmd_torch", "2")
        seen_fields |= {name.replace("input_channels", "channels") for name in leaves(json.loads(labels["model"]))}
        sizes = {}
        for key, tensor in tensors.items():
            if key.startswith("dictionary."):
                continue
            name = key.replace("input_channels", "channels").replace("input_embedding", "embedding")
            seen_tensors.add(name)
            axes = shapes[name].strip("`()").split(", ")
            assert tensor.ndim == len(axes), key
            kinds = {"about.empty": [torch.bool], "fitted.kept": [torch.bool], "fitted.record.segments": [torch.int64]}
            assert tensor.dtype in kinds.get(name, [torch.float64]), key
            for axis, size in zip(axes, tensor.shape, strict=True):
                assert name != key or size == (int(axis) if axis.isdigit() else sizes.setdefault(axis, size)), key
    assert seen_tensors == set(shapes)
    assert {name.replace("input_embedding", "embedding") for name in seen_fields} == set(documented("Header"))


def test_a_users_module_must_be_given_again_and_be_the_same_function(saved):
    path = saved["user"][1]
    with pytest.raises(ValueError, match="Build the module again"):
        wk.load(path)
    with pytest.raises(ValueError, match="does not fit the saved weights"):
        wk.load(path, dictionary=nn.Linear(2, 5))
    with pytest.raises(ValueError, match="does not compute"):
        wk.load(path, dictionary=Features(torch.sin))


def test_damaged_and_foreign_files_are_named(saved, tmp_path):
    whole, (labels, tensors) = saved["rbf"][1].read_bytes(), contents(saved["rbf"][1])
    target = tmp_path / "model"
    for content, message in [
        (whole[:-9], "truncated"),
        (b"", "truncated"),
        (whole[:-999] + b"x" + whole[-998:], "damaged"),
    ]:
        target.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            wk.load(target)
    for changed, message in [({}, "not a wedmd_torch model"), (labels | {"version": "3"}, "format version 3")]:
        save_file(tensors, target, changed)
        with pytest.raises(ValueError, match=message):
            wk.load(target)
    with pytest.raises(FileNotFoundError, match="no model file"):
        wk.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_earlier_file(saved, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    target = tmp_path / "model"
    target.write_bytes(b"earlier")
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        saved["rbf"][0].save(target)
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("model", b"earlier")]
