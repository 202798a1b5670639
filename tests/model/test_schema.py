"""Files whose checksum is right, and whose content is not."""

import hashlib
import json
from functools import reduce
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

import wedmd_torch as wk
from wedmd_torch.model.storage import schema

RELEASED = Path(__file__).parents[1] / "released" / "e0766cb" / "models"
REFUSAL = "does not follow the model file format"


def parts(path):
    with safe_open(path, "pt") as file:
        return file.metadata(), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118


def edited(source, target, key, value):
    """Write ``source`` again with one field or tensor replaced, or removed for None."""
    labels, tensors = parts(source)
    header = json.loads(labels["model"])
    if key in tensors or isinstance(value, torch.Tensor):
        tensors[key] = value(tensors[key]).contiguous() if callable(value) else value
        tensors = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    else:
        *words, last = key.split(".")
        reduce(dict.get, words, header)[last] = value
    text = json.dumps(header)
    digest = hashlib.sha256(text.encode() + b"".join(tensors[name].numpy().tobytes() for name in sorted(tensors)))
    save_file(tensors, target, labels | {"model": text, "sha256": digest.hexdigest()})
    return target


@pytest.fixture(params=["released", "present"])
def version(request, tmp_path):
    """The file of a kind of model, in one of the formats."""

    def path(kind):
        if request.param == "released":
            return RELEASED / f"{kind}.safetensors"
        wk.load(RELEASED / f"{kind}.safetensors").save(tmp_path / kind)
        return tmp_path / kind

    return path


@pytest.mark.parametrize(
    ("kind", "key", "value", "cause"),
    [
        ("monomial_flow", "fitted.windows.half_width", 10**9, "window must fit"),
        ("monomial_flow", "fitted.windows.gap", -5, "gap"),
        ("monomial_flow", "fitted.windows.dt", 0.2, "step of the record"),
        ("monomial_flow", "fitted.settings.forecaster", "oracle", "forecaster"),
        ("monomial_flow", "fitted.settings.trend", 10**9, "trend"),
        ("monomial_flow", "fitted.operator.readout", lambda x: x[:1, :1], "readout must be shaped"),
        ("monomial_flow", "fitted.operator.drift", lambda x: x.float(), "float64"),
        ("monomial_flow", "fitted.operator.drift", lambda x: x / 0, "NaN or inf"),
        ("monomial_flow", "fitted.record.segments", lambda x: x * 2, "share out the samples"),
        ("monomial_flow", "fitted.lift.embedding.taps", 10**9, "embeddings"),
        ("monomial_flow", "fitted.extra", torch.zeros(1), "no place"),
        ("monomial_flow", "about.names", ["x"], "names"),
        ("monomial_flow", "about.summary", {}, "summary"),
        ("monomial_flow", "dictionary.config.order", 10**9, "config"),
        ("monomial_flow", "dictionary.config.state_dim", 3, "2 states"),
        ("monomial_flow", "dictionary.kind", "os.system", "kind"),
        ("delays_flow", "fitted.lift.embedding.spacing", 10**9, "delay window"),
        ("encoder", "dictionary.config.hidden", [10**9], "weights"),
        ("encoder", "dictionary.config.hidden", [1] * 10**5, "layers"),
        ("inputs_additive", "fitted.settings.forecaster", "modal", "inputs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_kind_shape_or_range_is_refused_by_name(version, tmp_path, kind, key, value, cause):
    with pytest.raises(ValueError, match=f"(?s){REFUSAL}.*{cause}"):
        wk.load(edited(version(kind), tmp_path / "edited", key, value))


def test_nothing_that_is_required_may_be_missing_or_of_another_kind(version, tmp_path):
    source = version("inputs_delays")
    labels, tensors = parts(source)
    fields = [key for key, entry in schema.SCHEMA.items() if isinstance(entry, schema.Field) and not entry.optional]
    held = [
        key
        for key in fields
        if reduce(lambda level, w: level.get(w, {}), key.split("."), json.loads(labels["model"])) != {}
    ]
    assert len(held) > 20
    for key, value in [(key, None) for key in [*held, *tensors]] + [(key, [[]]) for key in held]:
        with pytest.raises(ValueError, match=REFUSAL):
            wk.load(edited(source, tmp_path / "edited", key, value))


def test_the_centres_of_a_dictionary_are_a_tensor_and_not_in_the_header(tmp_path):
    model = wk.load(RELEASED / "rbf.safetensors")
    model.save(tmp_path / "model")
    labels, tensors = parts(tmp_path / "model")
    assert json.loads(labels["model"])["dictionary"]["config"] == {"width": 1.5}
    assert torch.equal(tensors["dictionary.centers"], model.dictionary.centers)


def test_a_state_dict_of_the_first_release_loads():
    """That release put the header and the tensors of its file there, with names that lacked their first word."""
    path = RELEASED / "refined_drift.safetensors"
    labels, tensors = parts(path)
    header = json.loads(labels["model"].replace('"fitted.', '".'))
    tensors = {key.removeprefix("fitted"): value for key, value in tensors.items() if key != "probe"}
    model = wk.load(RELEASED / "monomial_flow.safetensors")
    model.load_state_dict({"_extra_state": {"fitted": header["fitted"], "tensors": tensors, "about": header["about"]}})
    assert torch.equal(model.forecast([25.0]), wk.load(path).forecast([25.0]))
