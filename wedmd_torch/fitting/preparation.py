"""Checks of a record against the options, its names, and its working units."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..data.arguments import Parsed
from ..data.channels import MAX_COMPONENTS, MAX_PLAIN_CHANNELS, Channels
from ..data.embedding import Embedding
from ..data.record import Record
from ..dictionaries import PolynomialDictionary
from ..estimation.regression import regress
from ..forecasters.base import FORECASTERS
from ..weak.coupling import of_states
from .diagnosis.pilot import Units
from .keywords import SHORTEST, Options
from .lifts import MOST_FIXED_STACKED

# A given dictionary sees every channel, and their covariances are held whole.
MOST_GIVEN_CHANNELS = 4096
SCALED_VALUES = 1 << 22


def check_sizes(record: Record, options: Options) -> None:
    """Refuse a record that is too short or too wide for ``options``, before any work is done."""
    samples, channels = record.longest.values.shape
    span = (options.delays or 0) + 1
    steps = [max(0, len(segment) - span) for segment in record.segments]
    if (sum(steps) if options.form == "discrete" else max(steps)) < SHORTEST - 1:
        if samples >= SHORTEST:
            raise ValueError(f"delays={span - 1} needs {span - 1 + SHORTEST} samples in a row, got {samples}.")
        hint = f" Rows are time: this has {channels} columns." if channels > samples else ""
        hint = " form='discrete' takes stretches as short as two." if sum(steps) >= SHORTEST - 1 else hint
        raise ValueError(f"Too few samples: a fit needs {SHORTEST} in a row, and the most here is {samples}.{hint}")
    if options.dictionary is not None and channels > MOST_GIVEN_CHANNELS:
        raise ValueError(
            f"A dictionary can be given for at most {MOST_GIVEN_CHANNELS} channels, got {channels}. Leave it out to "
            "have the channels reduced."
        )
    stacked = min(channels, MAX_COMPONENTS) if options.dictionary is None else channels
    if options.delays and span * stacked > MOST_FIXED_STACKED:
        raise ValueError(
            f"delays={options.delays} stacks more than the limit of {MOST_FIXED_STACKED} values. Use fewer, or "
            "delays='auto', which averages long windows."
        )
    if not isinstance(options.support, str):
        windows = options.windows(record.dt, 0)
        if windows.width > samples:
            raise ValueError(
                windows.too_short(samples, "the record" if len(record.segments) == 1 else "its longest stretch")
            )


def with_inputs_checked(options: Options, channels: int, inputs: int) -> Options:
    """Refuse keywords that do not suit that many ``inputs``, and take those out of a dictionary that holds them."""
    kind, span = options.forecaster, (options.delays or 0) + 1
    if not inputs:
        for name, value in {"hold": options.hold, "coupling": options.coupling}.items():
            if value is not None:
                raise ValueError(
                    f"{name}={value!r} is about control inputs, but there are none. Pass u=, or leave it out."
                )
        return options
    if kind and not kind.takes_inputs:
        able = " or ".join(repr(name) for name, other in FORECASTERS.items() if other.takes_inputs)
        raise ValueError(f"The {kind.name} forecaster cannot follow control inputs. Use forecaster={able}.")
    if options.dictionary is None:
        return options
    if own := of_states(options.dictionary, channels * span, inputs * span):
        if own.order == 1 and own.total_degree:
            return replace(options, dictionary=own, coupling=options.coupling or "additive")
        if options.coupling not in (None, "joint") or (kind and not kind.uses_drift):
            raise ValueError(
                "This dictionary takes the inputs too, which needs a forecaster that uses the drift. Leave out "
                f"forecaster and coupling, or give a dictionary of the {channels * span} states alone."
            )
        return replace(options, dictionary=own, coupling="joint")
    if options.coupling == "joint" and not isinstance(options.dictionary, PolynomialDictionary):
        raise ValueError("coupling='joint' needs a polynomial dictionary. Use 'additive' or 'bilinear'.")
    return options


def holds_a_constant(dictionary: nn.Module, states: Tensor) -> bool:
    """Whether the observables can add up to 1 on ``states`` ``(T, n)``. If not, an input's mean has nowhere to go."""
    if isinstance(dictionary, PolynomialDictionary):
        return True
    lifted, one = dictionary(states.double()), torch.ones_like(states[:, :1], dtype=torch.float64)
    if len(lifted) <= lifted.shape[1]:
        return False
    return float((lifted @ regress(lifted.nan_to_num(0.0, 0.0, 0.0), one) - one).square().mean()) < 1e-4


def usual_coupling(options: Options, constant: bool) -> str:
    """How inputs enter where nothing is validated, and the dictionary holds a ``constant`` or does not."""
    lifted = options.dictionary is not None and not (options.forecaster and options.forecaster.uses_drift)
    multiplies = lifted and constant and not options.delays and options.form != "discrete"
    return options.coupling or ("bilinear" if multiplies else "additive")


def input_units(inputs: Tensor, options: Options, constant: bool) -> Channels:
    """The working units of ``inputs`` ``(T, m)``, beside a dictionary that holds a ``constant`` or does not."""
    driving = Channels.standardised(inputs, reduce=False)
    if driving.size == 0:
        raise ValueError("The control input never varies, so its effect cannot be told from the drift. Leave u out.")
    if options.dictionary is not None and options.coupling == "joint":
        return Channels.as_given(inputs)
    return driving if constant else replace(driving, center=0 * driving.center)


def has_constant(record: Record, options: Options) -> bool:
    """``holds_a_constant`` for the dictionary of ``options``, on ``record``. Those of the search all do."""
    if options.dictionary is None:
        return True
    stack = Embedding((options.delays or 0) + 1)
    segments = [part for part in record.latest(1 << 13, 4 * stack.span).segments if len(part) >= stack.span]
    return holds_a_constant(options.dictionary, torch.cat([stack(part.values) for part in segments]))


def labels(data: Parsed, names: Sequence[str] | None, input_names: Sequence[str] | None) -> tuple[list[str], list[str]]:
    """Names for the channels and the inputs: as given, from a table, or x1, x2, … and u1, u2, …."""
    segment = data.record.longest
    entries = segment.values.shape[1] // (1 + data.form.is_complex)
    return (
        data.form.channel_names(_named("names", data.names if names is None else names, "x", entries)),
        _named("input_names", data.input_names if input_names is None else input_names, "u", segment.inputs.shape[1]),
    )


def _named(argument: str, given: Sequence[str] | None, letter: str, size: int) -> list[str]:
    if given is None:
        return [f"{letter}{i + 1}" for i in range(size)]
    if isinstance(given, str) or len(given) != size:
        raise ValueError(f"{argument} must be a list of {size} names, got {given!r}.")
    return [str(name) for name in given]


def units_for(record: Record, options: Options, names: list[str], input_names: list[str]) -> tuple[Units, list[str]]:
    """The working units of ``record``, and notes on any channel that they leave out."""
    given = options.dictionary is not None
    rows = min(1 << 13 if given else 1 << 16, max(1024, SCALED_VALUES // len(names)))
    values, inputs = record.scattered(rows)
    channels = Channels.as_given(values) if given else Channels.standardised(values)
    if channels.size == 0:
        raise ValueError("Every channel is constant, so there are no dynamics to fit.")
    driving = input_units(inputs, options, has_constant(record, options)) if input_names else None
    notes = []
    if channels.principal:
        notes.append(f"The {len(names)} channels were reduced to {channels.size} principal components.")
    elif len(names) > max(channels.size, MAX_PLAIN_CHANNELS):
        notes.append(
            f"The state is {channels.size} of the {len(names)} channels. The others are forecast from those, as far "
            "as they follow from them."
        )
    elif left := _left_out(channels, names):
        notes.append(f"Constant, or a linear combination of other channels, and forecast as such: {left}.")
    if driving is not None and (left := _left_out(driving, input_names)):
        notes.append(f"These inputs are constant or follow from the others, so the model ignores them: {left}.")
    return Units(channels, driving), notes


def _left_out(channels: Channels, names: list[str]) -> str:
    if channels.encoder is None:
        return ""
    left = [name for name, used in zip(names, channels.encoder.any(1).tolist(), strict=True) if not used]
    return ", ".join(left)
