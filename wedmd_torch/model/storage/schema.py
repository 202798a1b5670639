"""The model file's present format: every field and tensor, with its kind, shape and range.

A stored model is a flat mapping from these names to plain values and real tensors. The names are promises to users,
and owe nothing to the classes in memory. docs/model-file.md says what each means.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...data.checks import all_finite
from ...data.sample_form import SampleForm
from ...forecasters.base import FORECASTERS
from ...forecasters.fitted import RETAINED_VALUES
from ...weak.coupling import COUPLINGS
from ...weak.windows import FORMS, HOLDS, MIN_HALF_WIDTH

VERSION = 2
MOST_PREDICTORS = 3
Stored = dict[str, Any]


class FormatError(ValueError):
    """What is stored does not follow the schema."""


@dataclass(frozen=True)
class Field:
    """A plain value that ``accepts`` passes; ``rule`` says that in words."""

    rule: str
    accepts: Callable[[Any], bool]
    optional: bool = False


@dataclass(frozen=True)
class Array:
    """A tensor. ``axes`` are numbers, or the names of sizes, which must agree wherever they appear."""

    axes: tuple[int | str, ...]
    dtype: torch.dtype = torch.float64
    finite: bool = True
    optional: bool = False


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 1 << 63)


def _are_texts(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _is_summary(value: Any) -> bool:
    if not (isinstance(value, dict) and isinstance(value.get("choices"), dict) and "validation" in value):
        return False
    scores, keys = value["validation"], ("error", "naive_error", "skill", "horizon", "origins")
    scored = scores is None or (isinstance(scores, dict) and all(_is_number(scores.get(key)) for key in keys))
    return scored and _are_texts(value.get("notes")) and _are_texts(value.get("warnings"))


def _whole(least: int, most: int = 1 << 62) -> Field:
    return Field(f"a whole number from {least} to {most}", lambda value: type(value) is int and least <= value <= most)


def _one_of(*options: str) -> Field:
    return Field(f"one of {', '.join(options)}", lambda value: value in options)


def _embedding(name: str, rows: str, columns: str) -> dict[str, Field | Array]:
    projection = Array((rows, columns), optional=True)
    return {f"{name}.taps": _whole(1), f"{name}.spacing": _whole(1), f"{name}.projection": projection}


def _channels(name: str, given: str, working: str) -> dict[str, Field | Array]:
    return {
        f"{name}.center": Array((given,)),
        f"{name}.scale": Array((given,)),
        f"{name}.unexplained": Array((given,), finite=False),
        f"{name}.encoder": Array((given, working), optional=True),
        f"{name}.decoder": Array((working, given), optional=True),
        f"{name}.principal": _FLAG,
    }


_FLAG = Field("true or false", lambda value: isinstance(value, bool))
_TEXTS = Field("a list of texts", _are_texts)
_STEP = Field("a finite number above 0", lambda value: _is_number(value) and 0 < value < math.inf)
_FRACTION = Field("between 0 and 1", lambda value: _is_number(value) and 0 < value < 1)
_SHARE = Field("from 0 to 1", lambda value: _is_number(value) and 0 <= value <= 1)

PREDICTORS = tuple(f"fitted.predictors.{number}" for number in range(MOST_PREDICTORS))
PREDICTOR: dict[str, Field | Array] = {
    "block": _whole(1),
    "lags": _whole(1),
    "input_lags": _whole(0),
    "apart": _FLAG,
    "share": _SHARE,
    "late_share": _SHARE,
    "handover": _STEP,
    "weights": Array((1, "groups", "terms", "predicted")),
    "gain": Array(("seen",)),
    "centers": Array(("centers", "seen")),
    "bounds": Array((2, "c")),
}


def _predictor(part: str) -> dict[str, Field | Array]:
    """The entries of one predictor, whose sizes are its own."""

    def own(entry: Field | Array) -> Field | Array:
        if isinstance(entry, Field):
            return entry
        return Array(tuple(axis if axis in (1, 2, "c") else f"{part} {axis}" for axis in entry.axes))

    return {f"{part}.{name}": own(entry) for name, entry in PREDICTOR.items()}


SCHEMA: dict[str, Field | Array] = {
    "about.names": _TEXTS,
    "about.input_names": _TEXTS,
    "about.batched": _FLAG,
    "about.dtype": _one_of("float32", "float64"),
    "about.epoch": Field("a whole number", lambda value: type(value) is int, optional=True),
    "about.sample_shape": Field("a list of sizes", lambda v: isinstance(v, list) and all(map(_whole(1).accepts, v))),
    "about.sample_axes": _TEXTS,
    "about.complex": _FLAG,
    "about.empty": Array(("d",), torch.bool, finite=False, optional=True),
    "about.summary": Field("a summary with choices, validation, notes and warnings", _is_summary),
    "about.metadata": Field("an object", lambda value: isinstance(value, dict)),
    **_channels("fitted.channels", "d", "c"),
    **_channels("fitted.input_channels", "inputs", "m"),
    **_embedding("fitted.lift.embedding", "stacked", "n"),
    **_embedding("fitted.lift.input_embedding", "stacked inputs", "w"),
    "fitted.lift.coupling": _one_of(*COUPLINGS),
    "fitted.lift.ahead": _FLAG,
    "fitted.lift.decodes_delays": _FLAG,
    "fitted.windows.dt": _STEP,
    "fitted.windows.half_width": Field("a multiple of ½", lambda v: _STEP.accepts(v) and v % 0.5 == 0),
    "fitted.windows.form": _one_of(*FORMS),
    "fitted.windows.hold": _one_of(*HOLDS),
    "fitted.windows.overlap": _FRACTION,
    "fitted.windows.tau": _FRACTION,
    "fitted.windows.instrument": _whole(0),
    "fitted.windows.gap": _whole(-1),
    "fitted.operator.coefficients": Array(("F", "N")),
    "fitted.operator.rates": Array(("F", "r")),
    "fitted.operator.drift": Array(("F", "n")),
    "fitted.operator.readout": Array(("F", "c")),
    "fitted.operator.basis": Array(("N", "r")),
    "fitted.operator.projector": Array(("r", "N")),
    "fitted.operator.trial": Array(("F", "F")),
    "fitted.operator.test": Array(("F", "F")),
    "fitted.operator.residual": Array(("r", "r"), finite=False),
    "fitted.operator.state_residual": Array(("n", "n"), finite=False),
    "fitted.operator.readout_residual": Array(("c",), finite=False),
    "fitted.operator.unblur": Array(("N", "N")),
    "fitted.spectrum.eigenvalues.complex": Array(("r", 2)),
    "fitted.spectrum.vectors.complex": Array(("r", "r", 2)),
    "fitted.kept": Array(("r",), torch.bool, finite=False),
    "fitted.settings.forecaster": Field("a forecaster's name", lambda value: value in tuple(FORECASTERS)),
    "fitted.settings.memory": Field("0 or more", lambda value: value == "inf" or (_is_number(value) and value >= 0)),
    "fitted.settings.process_noise": _FLAG,
    "fitted.settings.trend": _whole(0, 2),
    "fitted.settings.autoregression": _SHARE,
    "fitted.record.dt": _STEP,
    "fitted.record.starts": Array(("trajectories",)),
    "fitted.record.interpolated": _FLAG,
    "fitted.record.segments": Array(("segments", 3), torch.int64, finite=False),
    "fitted.record.values": Array(("samples", "c")),
    "fitted.record.inputs": Array(("samples", "m")),
    "fitted.fitted_windows": _whole(1),
    "fitted.truncated": _FLAG,
    "fitted.drift_scatter": Array(("draws", "F", "n"), finite=False, optional=True),
    "fitted.error_profile.leads": Array(("bins",)),
    "fitted.error_profile.errors": Array(("bins", "c"), finite=False),
    **{key: entry for part in PREDICTORS for key, entry in _predictor(part).items()},
}
# These are there whole, or not at all.
OPTIONAL_PARTS = ("fitted.input_channels", "fitted.error_profile", *PREDICTORS)
OWN_TENSORS = "fitted.stored"
_NEVER_EMPTY = ("d", "c", "n", "N", "r", "segments", "samples", "inputs", "bins", "draws")


def check(stored: Stored) -> dict[str, int]:
    """Raise a ``FormatError`` unless ``stored`` follows the schema, and return its named sizes.

    Nothing is built from the values, so a size that is only claimed allocates nothing.
    """
    absent = tuple(part for part in OPTIONAL_PARTS if not any(key.startswith(part) for key in stored))
    schema = {key: entry for key, entry in SCHEMA.items() if not key.startswith(absent)}
    sizes: dict[str, int] = {}
    _check_entries(stored, schema, sizes)
    stores = FORECASTERS[stored["fitted.settings.forecaster"]].stores
    own = {f"{OWN_TENSORS}.{key}": Array(axes, finite=False) for key, axes in stores.items()}
    _check_entries(stored, own, sizes)
    if unknown := sorted(set(stored) - set(schema) - set(own)):
        raise FormatError(f"it has no place for {unknown[0][:80]}")
    for rule, holds in _relations(stored, sizes).items():
        if not holds:
            raise FormatError(rule)
    return sizes


def _check_entries(stored: Stored, schema: Mapping[str, Field | Array], sizes: dict[str, int]) -> None:
    for key, entry in schema.items():
        value = stored.get(key)
        if value is None:
            if not entry.optional:
                raise FormatError(f"{key} is missing")
        elif isinstance(entry, Field):
            if isinstance(value, Tensor) or not entry.accepts(value):
                raise FormatError(f"{key} must be {entry.rule}, but is {repr(value)[:60]}")
        elif not isinstance(value, Tensor) or value.dtype != entry.dtype or value.ndim != len(entry.axes):
            raise FormatError(f"{key} must be a {entry.dtype} tensor with {len(entry.axes)} axes")
        else:
            pairs = zip(entry.axes, value.shape, strict=True)
            wanted = tuple(sizes.setdefault(axis, size) if isinstance(axis, str) else axis for axis, size in pairs)
            if value.shape != wanted:
                raise FormatError(f"{key} must be shaped {wanted}, but is {tuple(value.shape)}")
            if entry.finite and not all_finite(value):
                raise FormatError(f"{key} holds NaN or inf")


def _relations(stored: Stored, sizes: Mapping[str, int]) -> dict[str, bool]:
    """The rules that tie entries together, each with whether it holds."""
    if empty := [name for name, size in sizes.items() if size == 0 and name in _NEVER_EMPTY]:
        return {f"the size {empty[0]} must not be 0": False}

    def get(key: str) -> Any:
        return stored.get(f"fitted.{key}")

    def maps(part: str, given: int, working: int) -> bool:
        coded = get(f"{part}.encoder") is not None
        return coded == (get(f"{part}.decoder") is not None) and (coded or given == working)

    def embeds(part: str, channels: int, size: int) -> bool:
        projection, stacked = get(f"lift.{part}.projection"), get(f"lift.{part}.taps") * channels
        return (stacked, size) == ((stacked, stacked) if projection is None else projection.shape)

    def span(part: str) -> int:
        return get(f"lift.{part}.taps") * get(f"lift.{part}.spacing")

    def predicts(part: str) -> bool:
        block, lags, input_lags, apart = (stored[f"{part}.{name}"] for name in ("block", "lags", "input_lags", "apart"))
        names = ("groups", "terms", "predicted", "seen", "centers")
        groups, terms, predicted, seen, centers = (sizes[f"{part} {name}"] for name in names)
        channels = 1 if apart else sizes["c"]
        return (
            (seen, terms) == (lags * channels + input_lags * m, 1 + seen + centers)
            and groups in (1, sizes["c"] if apart else 1)
            and predicted % channels == 0 < predicted
            and (input_lags > 0) == (m > 0)
            and not (apart and (m or centers))
            and not (m and predicted > channels)
            and block * max(lags, input_lags) <= RETAINED_VALUES
        )

    predictors = [part for part in PREDICTORS if f"{part}.share" in stored]
    form = SampleForm(tuple(stored["about.sample_shape"]), stored["about.complex"])
    trajectory, offset, length = get("record.segments").unbind(1)
    longest, inputs, m = int(length.amax()), sizes.get("inputs", 0), sizes["m"]
    follows = (trajectory.diff() > 0) | ((trajectory.diff() == 0) & (offset.diff() >= length[:-1]))
    numbered = trajectory.unique().tolist() == list(range(sizes["trajectories"]))
    terms = sizes.get("w", get("lift.input_embedding.taps") * m)
    all_terms, coupling, half_width = terms + m * get("lift.ahead"), get("lift.coupling"), get("windows.half_width")
    forecaster, discrete = FORECASTERS[get("settings.forecaster")], get("windows.form") == "discrete"
    width = 2 * half_width + get("windows.instrument") + get("windows.gap")
    return {
        "the names must number the channels and the inputs": (sizes["d"], inputs)
        == (len(stored["about.names"]), len(stored["about.input_names"])),
        "the sample shape must hold the channels": form.fits(sizes["d"]),
        "the channels must map to the working ones": maps("channels", sizes["d"], sizes["c"])
        and maps("input_channels", inputs, m),
        "the embeddings must map the channels to the states": embeds("embedding", sizes["c"], sizes["n"])
        and (m == 0 or (embeds("input_embedding", m, terms) and span("input_embedding") == span("embedding"))),
        "the regressors must be the observables and the input terms": sizes["F"] - sizes["N"]
        == {"additive": all_terms, "bilinear": all_terms * sizes["N"]}.get(coupling, sizes["F"] - sizes["N"]),
        "inputs inside the dictionary need a forecaster that uses the drift": coupling != "joint"
        or (m > 0 and forecaster.uses_drift),
        "the forecaster and the windows must suit the form": get("windows.form") in forecaster.forms
        and (discrete or (half_width % 1 == 0 and half_width >= MIN_HALF_WIDTH and not get("lift.ahead"))),
        "there cannot be more modes than observables": sizes["r"] <= sizes["N"],
        "the segments must be in order, and share out the samples": numbered
        and bool(follows.all() & (length > 0).all() & (offset >= 0).all() & (offset < 1 << 53).all())
        and longest <= sizes["samples"] == int(length.sum()),
        "the weights of a predictor must suit its lags": all(map(predicts, predictors)),
        "the shares of the predictors must not exceed 1": all(
            sum(stored[f"{part}.{share}"] for part in predictors) < 1.001 for share in ("share", "late_share")
        ),
        "a delay window must fit in the record": span("embedding") <= longest,
        "a window must fit in the record": width <= (RETAINED_VALUES if get("truncated") else longest),
        "the windows must have the step of the record": math.isclose(get("windows.dt"), get("record.dt")),
        "the forecaster must be able to follow the inputs": m == 0 or forecaster.takes_inputs,
    }
