"""A model's summary and modes as text."""

from typing import Any

SHOWN_MODES = 8


def describe(summary: dict[str, Any]) -> str:
    """What was chosen, how it validated, and what the user should know."""
    choices = summary["choices"]
    lines = [f"{key.replace('_', ' ')}: {_text(value)}" for key, value in choices.items() if value is not None]
    validation = summary["validation"]
    if validation is None:
        lines.append("validation: none")
    else:
        lines.append(
            f"validation: error {validation['error']:.3g} against {validation['naive_error']:.3g} for a naive "
            f"forecast (skill {validation['skill']:.2f}), {validation['horizon']:.4g} ahead from "
            f"{validation['origins']} origins"
        )
    lines += [f"note: {note}" for note in summary["notes"]]
    return "\n".join(lines + [f"warning: {warning}" for warning in summary["warnings"]])


def leading_modes(table: list[dict[str, Any]]) -> str:
    """The modes that carry most of the signal, one of each conjugate pair."""
    rows = [row for row in table if row["imag"] >= 0]
    largest = sorted(rows, key=lambda row: (not row["kept"], -row["amplitude"]))[:SHOWN_MODES]
    columns = (
        "real",
        "real_error",
        "imag",
        "imag_error",
        "frequency",
        "decay_time",
        "amplitude",
        "mode_error",
    )
    lines = ["".join(f"{column:>12}" for column in columns)]
    lines += ["".join(f"{row[column]:>12.4g}" for column in columns) for row in rows if row in largest]
    return "\n".join(lines + [f"and {len(rows) - len(largest)} more: see mode_table()"] * (len(rows) > len(largest)))


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
