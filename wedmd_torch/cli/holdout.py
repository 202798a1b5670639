"""Keep the end of a record out of the fit, and score the forecast on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from wedmd_torch.cli.future import Stretch
from wedmd_torch.files.table import shortened
from wedmd_torch.model.scoring import white_variance
from wedmd_torch.plots import Series

# Rows that seem rougher than this many times the model's noise hold a signal that only looks white, as chaotic maps do.
_ROUGHEST = 2.0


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


def score(
    parts: Sequence[Split], forecasts: Sequence[Series], names: Sequence[str], noise: np.ndarray
) -> dict[str, Any]:
    """Return ‖forecast − measured‖ / ‖measured − its mean‖ over the held-out rows, empty cells left out.

    Each forecast starts at the first held-out row of its trajectory. The mean is that of each channel in
    each trajectory. ``naive_score`` is the score of repeating the last fitted value, and ``coverage`` the
    share of the measurements inside the interval. A score is NaN where the measurements do not vary.
    ``noise_floor`` is the score that a perfect forecast would get from the white noise in those rows; the
    model's own standard deviations ``noise`` ``(d,)`` only keep it from being overstated.
    """
    missed, naive, spread, counts = np.zeros((4, len(names)))
    truths, guesses = [], []
    rows = cells = inside = 0
    for part, forecast in zip(parts, forecasts, strict=True):
        count = min(len(part.later), len(forecast.times))
        measured = part.later.values[:count]
        known = np.isfinite(measured)
        mean = np.nansum(measured, axis=0) / np.maximum(known.sum(axis=0), 1)
        last = np.array([np.r_[np.nan, column[np.isfinite(column)]][-1] for column in part.fitted.values.T])
        with np.errstate(over="ignore", invalid="ignore"):
            for total, guess in ((missed, forecast.values[:count]), (naive, last), (spread, mean)):
                total += np.where(known, (guess - measured) ** 2, 0).sum(axis=0)
        counts += known.sum(axis=0)
        truths.append(torch.tensor(measured))
        guesses.append(torch.tensor(forecast.values[:count]))
        lower, upper = forecast.lower[:count], forecast.upper[:count]
        inside += int(((lower <= measured) & (measured <= upper)).sum())
        rows, cells = rows + count, cells + int((known & ~np.isnan(lower)).sum())

    variance = white_variance(truths, guesses).numpy()
    floor = np.where(counts > 0, counts * np.where(variance > (_ROUGHEST * noise) ** 2, noise**2, variance), 0)

    def ratio(error: float, scale: float) -> float:
        return float(np.sqrt(error / scale)) if scale > 0 else np.nan

    return {
        "score": ratio(missed.sum(), spread.sum()),
        "noise_floor": ratio(floor.sum(), spread.sum()),
        "naive_score": ratio(naive.sum(), spread.sum()),
        "channel_scores": {name: ratio(*pair) for name, *pair in zip(names, missed, spread, strict=True)},
        "channel_noise_floors": {name: ratio(*pair) for name, *pair in zip(names, floor, spread, strict=True)},
        "coverage": inside / cells if cells else np.nan,
        "fitted_rows": sum(len(part.fitted) for part in parts),
        "scored_rows": rows,
    }


def describe(scores: dict[str, Any], level: float) -> str:
    """Put the result of ``score`` in words."""
    floor = scores["noise_floor"]
    perfect = f"their noise alone scores about {floor:.3g}" if floor > 0 else "0 is perfect"
    lines = [
        f"Forecast score {scores['score']:.3g} over {scores['scored_rows']:,} rows "
        f"({perfect}, their own mean 1, the last fitted value {scores['naive_score']:.3g})"
    ]
    if len(scored := {n: s for n, s in scores["channel_scores"].items() if not np.isnan(s)}) > 1:
        floors = {n: f" (noise {f:.3g})" if f > 0 else "" for n, f in scores["channel_noise_floors"].items()}
        lines.append("By channel: " + shortened([f"{n} {s:.3g}{floors[n]}" for n, s in scored.items()]))
    if np.isfinite(share := scores["coverage"]):
        lines.append(f"The {100 * level:g} % interval holds {100 * share:.0f} % of the measurements")
    return "\n".join(lines)
