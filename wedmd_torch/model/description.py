"""A model's summary and modes as text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

SHOWN_MODES = 8

Row = Mapping[str, Any]


def describe(summary: dict[str, Any]) -> str:
    """What was chosen, how it validated, and what the user should know."""
    choices = summary["choices"]
    lines = [f"{key.replace('_', ' ')}: {_text(value)}" for key, value in choices.items() if value is not None]
    validation = summary["validation"]
    if validation is None:
        lines.append("validation: none")
    else:
        floor = f" (noise alone: {validation['noise_floor']:.3g})" if "noise_floor" in validation else ""
        lines.append(
            f"validation: error {validation['error']:.3g}{floor} against {validation['naive_error']:.3g} for a naive "
            f"forecast (skill {validation['skill']:.2f}), {validation['horizon']:.4g} ahead from "
            f"{validation['origins']} origins"
            + (
                f"; a plain fit has {plain:.3g}"
                if isinstance(plain := validation.get("plain_fit_error"), float)
                else ""
            )
        )
    lines += _families(summary.get("tried", []))
    lines += [f"note: {note}" for note in summary["notes"]]
    return "\n".join(lines + [f"warning: {warning}" for warning in summary["warnings"]])


def _families(tried: list[Row]) -> list[str]:
    """The least error of each family that was tried."""
    least: dict[str, float] = {}
    for row in tried:
        least[row["family"]] = min(row["error"], least.get(row["family"], math.inf))
    return [f"tried: {', '.join(f'{family} {error:.3g}' for family, error in least.items())}"] * (len(least) > 1)


def leading_modes(table: list[dict[str, Any]]) -> str:
    """The first rows of ``table``, one of each conjugate pair."""
    rows = distinct_modes(table)
    if not rows:
        return "modes: none but the constant"
    columns = ("real", "real_error", "imag", "imag_error", "frequency", "decay_time", "damping_ratio", "amplitude")
    widths = [max(12, len(column) + 2) for column in columns]
    lines = ["".join(map(str.rjust, columns, widths))]
    for row in rows[:SHOWN_MODES]:
        cells = (f"{row[column]:.4g}" for column in columns)
        lines.append("".join(map(str.rjust, cells, widths)) + f"  {standing(row)}")
    if len(rows) > SHOWN_MODES:
        lines.append(f"and {len(rows) - SHOWN_MODES} more: see mode_table()")
    return "\n".join(lines + remarks(rows))


def distinct_modes(table: Sequence[Row]) -> list[Row]:
    """The rows of ``table`` in their order, less the constant and the second of each conjugate pair."""
    return [row for row in table if row["imag"] >= 0 and not row["constant"]]


def standing(row: Row) -> str:
    """How far a mode can be trusted, in a few words."""
    words = ["principal" if row["principal"] else "trusted" if row["trusted"] else "not trusted"]
    return ", ".join(words + ["too fast"] * row["too_fast"] + ["not kept"] * (not row["kept"]))


def remarks(rows: Sequence[Row]) -> list[str]:
    """What a reader of these ``rows`` must not miss."""
    if any(row["trusted"] for row in rows):
        return []
    return ["The record bears none of these modes out. They may serve a forecast, but are not its spectrum."]


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
