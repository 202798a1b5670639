"""What the lines above the data, or the cells beside them, state: the step, its unit, a code for empty."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from wedmd_torch.files.cells import CellError, parse_numbers
from wedmd_torch.files.clock import SECONDS, time_unit
from wedmd_torch.files.dates import parse_clock

# A short key must start its line or its cell: a "confidence interval" is no step.
_FIRST = r'(?:^|(?<=[,;\t"{|]))[ !]*'
_SAMPLING = r"\bsampl(?:e|ing)[ _]?"
_STEP = (
    rf"{_FIRST}(?:delta[ _]?[xt]|dt|ts(?=\t)|(?:x[ _]?)?increment|interval|epoch[ _]?(?:length|period))"
    rf"|{_SAMPLING}(?:interval|period|time)|\btime[ _]?(?:step|interval|increment)"
    r"|\b(?:log|logging|scan|recording|storage)[ _]?interval"
)
_RATE = (
    rf"{_FIRST}(?:fs|rate)|{_SAMPLING}(?:rate|freq(?:uency)?)|\b(?:data|frame|update|acquisition)[ _]?rate"
    r"|\b(?:sampled|recorded|logged) at"
)
_START = rf"{_FIRST}(?:start|x0|x[ _]?(?:origin|zero))"
_CODE = r"\b(?:bad[ _]?flag|(?:missing|no[ _]?data|_?fill|null)[ _]?(?:value|code|flag)|missing|nodata)"
_NUMBER = r"[-+]?\.?\d[\d.,]*(?:e[-+]?\d+)?"
_SETTING = re.compile(
    rf"(?:(?P<step>{_STEP})|(?P<rate>{_RATE})|(?P<start>{_START})|(?P<code>{_CODE}))"
    r"(?: ?[(\[](?P<before>[^)\]]*)[)\]]|[_ /](?P<suffix>[mk]?hz|m?s)\b)?(?P<gap>[\s:=,;\"|]+)"
    rf"(?P<value>\d+:\d\d:\d\d(?:\.\d+)?|{_NUMBER})(?P<more>(?:\t{_NUMBER})*)"
    r"(?:(?P<space>[\s,;\"(\[]*)(?P<unit>\d{3}\b|[^\W\d]+(?:/\w+)?\b(?!\s*[=:])))?",
    re.IGNORECASE,
)
_TIME_UNIT = re.compile(rf'{_FIRST}(?:horizontal|x|time)[ _]?units?[\s:=,;"]+(\w+)', re.IGNORECASE)
_RATE_UNIT = re.compile(r"([kKmMG]?)(?i:hz|[sf]ps|(?:s|sa|samples?|frames|1)/s(?:ec(?:ond)?)?)")
# Any frequency, or a number alone in its line.
_POSSIBLE_RATE = re.compile(r"(?m)(?:(?<![\d.,])(?=[\d.]+ ?Hz\b)|^(?=\d+[,;\t ]*$))([1-9]\d*(?:\.\d+)?)( ?Hz)?")
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


@dataclass
class Settings:
    """What a file says of its samples, outside its columns.

    Attributes:
        dt: The step between rows, in ``unit``.
        unit: The unit of the step, or of a time column that has none.
        start: The time of the first row.
        source: The words that state the step. They are empty where the format itself holds it.
        hint: Advice for when the lines above the data only suggest a step.
        codes: Numbers that stand for an empty cell.
    """

    dt: float | None = None
    unit: str | None = None
    start: float = 0.0
    source: str = ""
    hint: str = ""
    codes: list[float] = field(default_factory=list)


def is_setting(line: str) -> bool:
    """Tell whether a line gives a key its value, and so is no header."""
    return bool(_SETTING.search(line) or re.search(r"\s=|=\s|^[^\t,;]*\w:[\s,;=]+[-+]?\.?\d", line))


def read_settings(lines: Sequence[str], mark: str | None) -> Settings:
    """Search lines for keys with a value. ``mark`` is the decimal mark of the data."""
    settings = Settings()
    steps: list[tuple[float, str | None, str]] = []
    for line in lines:
        if stated := _TIME_UNIT.search(line):
            settings.unit = settings.unit or time_unit(stated[1])
        for match in _SETTING.finditer(line):
            for value in _values(match, mark):
                if match["code"] and (value < 0 or value >= 99):
                    settings.codes.append(value)
                elif match["start"] and ":" not in match["value"]:
                    settings.start = value
                elif (match["step"] or match["rate"]) and value > 0 and (step := _step(match, value)):
                    steps.append(step)
    lengths = [dt * SECONDS[unit or settings.unit or "s"] for dt, unit, _ in steps]
    if steps and max(lengths) < 1.01 * min(lengths):
        settings.dt, unit, settings.source = steps[0]
        # An instrument that names no unit counts in seconds. A simulation's dt may have none.
        bare = re.fullmatch(r"dt|ts|delta.?t|time.?step", settings.source, re.IGNORECASE)
        settings.unit = unit or settings.unit or (None if bare else "s")
    elif steps:
        settings.hint = f"The header states several steps: {' or '.join(f'--dt {dt:.9g}' for dt, _, _ in steps[:3])}."
    elif rate := _POSSIBLE_RATE.search("\n".join(lines)):
        settings.hint = f"If the header's {rate[0]} is the sampling rate, give --dt {1 / float(rate[1]):.9g}."
    if not re.search("increment|delta.?x", settings.source, re.IGNORECASE):
        settings.start = 0.0
    return settings


def _values(match: re.Match[str], mark: str | None) -> list[float]:
    text = match["value"].rstrip(".,")
    with suppress(CellError):
        if ":" in text:
            # "Sample time" may be the time of day.
            return [] if match[0].lower().find("time") >= 0 else parse_clock([text], [], False).tolist()
        cells = text.split(",")[:1] if "," in match["gap"] else [text, *match["more"].split()]
        return [value for value in parse_numbers(cells, None, mark or ".", ())[0].tolist() if math.isfinite(value)]
    return []


def _step(match: re.Match[str], value: float) -> tuple[float, str | None, str] | None:
    """Return the step, its unit and its key, unless the unit shows that the value is something else."""
    key = (match["step"] or match["rate"]).strip(" !")
    if ":" in match["value"]:
        return value, "s", key
    words = [word for word in (match["unit"], match["before"], match["suffix"]) if word]
    for word in words:
        if rate := _RATE_UNIT.fullmatch(word):
            return 1 / (value * _PREFIXES[rate[1]]), "s", key
        # A "sample rate" of 10 s is a step. One in samples an hour is not understood.
        if (unit := time_unit(word)) and len(key) > 4 * bool(match["rate"]):
            return value, unit, key
    in_next_cell = not match["before"] and (match["space"] or " ").strip(" (") != ""
    if (words and not in_next_cell) or key.lower() == "rate":
        return None
    return (1 / value, "s", key) if match["rate"] else (value, None, key)
