"""Checks of a record against the options, its names, and its working units."""

from collections.abc import Sequence

from ..data.arguments import Parsed
from ..data.channels import MAX_PLAIN_CHANNELS, Channels
from ..data.record import Record
from ..forecasters.base import FORECASTERS
from .diagnosis.pilot import Units
from .keywords import Options
from .lifts import MOST_FIXED_STACKED
from .search.folds import SHORTEST

# A given dictionary sees every channel, and their covariances are held whole.
MOST_GIVEN_CHANNELS = 4096
SCALED_VALUES = 1 << 22


def check_sizes(record: Record, options: Options) -> None:
    """Refuse a record that is too short or too wide for ``options``, before any work is done."""
    samples, channels = record.longest.values.shape
    if samples < SHORTEST:
        hint = f" Rows are time: this has {channels} columns." if channels > samples else ""
        raise ValueError(f"Too few samples: a fit needs {SHORTEST} in a row, and the most here is {samples}.{hint}")
    if options.delays and options.delays + SHORTEST > samples:
        raise ValueError(f"delays={options.delays} needs {options.delays + SHORTEST} samples in a row, got {samples}.")
    if options.dictionary is not None and channels > MOST_GIVEN_CHANNELS:
        raise ValueError(
            f"A dictionary can be given for at most {MOST_GIVEN_CHANNELS} channels, got {channels}. Leave it out to "
            "have the channels reduced."
        )
    if (
        options.delays
        and (options.delays + 1) * min(channels, 40 if options.dictionary is None else channels) > MOST_FIXED_STACKED
    ):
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
    if record.longest.inputs.shape[1] and options.forecaster and not options.forecaster.takes_inputs:
        able = " or ".join(repr(name) for name, kind in FORECASTERS.items() if kind.takes_inputs)
        raise ValueError(
            f"The {options.forecaster.name} forecaster cannot follow control inputs. Use forecaster={able}."
        )


def labels(data: Parsed, names: Sequence[str] | None, input_names: Sequence[str] | None) -> tuple[list[str], list[str]]:
    """Names for the channels and the inputs: as given, from a table, or x1, x2, … and u1, u2, …."""
    segment = data.record.longest
    return (
        _named("names", data.names if names is None else names, "x", segment.values.shape[1]),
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
    driving = Channels.standardised(inputs, reduce=False) if input_names else None
    if driving is not None and driving.size == 0:
        raise ValueError("The control input never varies, so its effect cannot be told from the drift. Leave u out.")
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
    return ", ".join(name for name, used in zip(names, channels.encoder.any(1).tolist(), strict=True) if not used)
