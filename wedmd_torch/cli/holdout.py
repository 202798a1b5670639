"""Keep the end of a record out of the fit, and score the forecast on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wedmd_torch.cli.future import Stretch
from wedmd_torch.files.table import shortened
from wedmd_torch.plots import Series


@dataclass
class Split:
    """One trajectory: the rows to fit, which end on a measurement, and the rows after them."""

    label: str
    fitted: Stretch
    later: Stretch

    @classmethod
    def of(cls, label: str, whole: Stretch, holdout: float | None) -> Split:
        """Keep back the share ``holdout`` of the rows."""
        first = whole if holdout is None else whole[: int(len(whole) * (1 - holdout) + 1e-9)]
        return cls(label, whole[: first.measured()], whole[first.measured() :])


def score(parts: Sequence[Split], forecasts: Sequence[Series], names: Sequence[str]) -> dict[str, Any]:
    """Return ‖forecast − measured‖ / ‖measured − its mean‖ over the held-out rows, empty cells left out.

    Each forecast starts at the first held-out row of its trajectory. The mean is that of each channel in
    each trajectory. ``naive_score`` is the score of repeating the last fitted value, and ``coverage`` the
    share of the measurements inside the interval. A score is NaN where the measurements do not vary.
    """
    missed, naive, spread = np.zeros((3, len(names)))
    rows = cells = inside = 0
    for part, forecast in zip(parts, forecasts, strict=True):
        count = min(len(part.later), len(forecast.times))
        measured = part.later.values[:count]
        known = np.isfinite(measured)
        mean = np.nansum(measured, axis=0) / np.maximum(known.sum(axis=0), 1)
        last = np.array([column[np.isfinite(column)][-1] for column in part.fitted.values.T])
        with np.errstate(over="ignore", invalid="ignore"):
            for total, guess in ((missed, forecast.values[:count]), (naive, last), (spread, mean)):
                total += np.where(known, (guess - measured) ** 2, 0).sum(axis=0)
        lower, upper = forecast.lower[:count], forecast.upper[:count]
        inside += int(((lower <= measured) & (measured <= upper)).sum())
        rows, cells = rows + count, cells + int((known & ~np.isnan(lower)).sum())

    def ratio(error: float, scale: float) -> float:
        return float(np.sqrt(error / scale)) if scale > 0 else np.nan

    return {
        "score": ratio(missed.sum(), spread.sum()),
        "naive_score": ratio(naive.sum(), spread.sum()),
        "channel_scores": {name: ratio(*pair) for name, *pair in zip(names, missed, spread, strict=True)},
        "coverage": inside / cells if cells else np.nan,
        "fitted_rows": sum(len(part.fitted) for part in parts),
        "scored_rows": rows,
    }


def describe(scores: dict[str, Any], level: float) -> str:
    """Put the result of ``score`` in words."""
    lines = [
        f"Forecast score {scores['score']:.3g} over {scores['scored_rows']:,} rows "
        f"(0 is perfect, their own mean scores 1, the last fitted value {scores['naive_score']:.3g})"
    ]
    if len(scores["channel_scores"]) > 1:
        lines.append("By channel: " + shortened([f"{n} {s:.3g}" for n, s in scores["channel_scores"].items()]))
    if np.isfinite(share := scores["coverage"]):
        lines.append(f"The {100 * level:g} % interval holds {100 * share:.0f} % of the measurements")
    return "\n".join(lines)
