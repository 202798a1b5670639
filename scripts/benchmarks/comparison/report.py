"""The benchmark's Markdown: a row for each task, and the tally."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from .methods import Result
from .problem import Task

# A loss is clear beyond this ratio of errors.
CLEAR = 1.1


@dataclass
class Row:
    """The results on one task, by method. ``earlier`` is our error in a saved run."""

    task: Task
    ours: Result | None
    baselines: dict[str, Result]
    peers: dict[str, Result]
    earlier: float | None = None

    @property
    def ratio(self) -> float | None:
        """Our error over that of the best plain baseline."""
        if self.ours is None or not self.baselines:
            return None
        return ratio(self.ours.error, self.baselines[best(self.baselines)].error)


def ratio(error: float, other: float) -> float:
    return 1.0 if error == other else error / other if other else np.inf


def best(results: dict[str, Result]) -> str:
    return min(results, key=lambda name: results[name].error)


def named_best(results: dict[str, Result]) -> str:
    return f"{best(results)} {results[best(results)].error:.3g}" if results else ""


def cells(row: Row) -> dict[str, str]:
    """Every column that the table can have."""
    found = {"Task": row.task.name, "Best baseline": named_best(row.baselines), "Best peer": named_best(row.peers)}
    if row.ours:
        found["Error"] = f"{row.ours.error:.3g}"
        found["Fit + forecast, s"] = f"{row.ours.fit_seconds:.1f} + {row.ours.forecast_seconds:.1f}"
        found["Model"] = " ".join(row.ours.words.replace("|", "/").split())[:160]
    if row.ratio is not None:
        text = f"{row.ratio:.2f}" if 0.01 <= row.ratio < 100 else f"{row.ratio:.2g}"
        found["Ratio"] = f"**{text}**" if row.ratio > CLEAR else text
    if row.earlier is not None:
        found["Earlier"] = f"{row.earlier:.3g}"
    return found | {name: f"{result.error:.3g}" for name, result in (row.baselines | row.peers).items()}


def line(texts: list[str]) -> str:
    return "| " + " | ".join(texts) + " |"


def tally(rows: list[Row]) -> list[str]:
    """The share of tasks won by group, every loss, the targets missed, and the change since an earlier run."""
    lines, groups = [], defaultdict(list)
    judged = [row for row in rows if row.ratio is not None]
    for row in judged:
        groups[row.task.group].append(row)
    if judged:
        lines += [line(["Group", "Won", "Lost by over 10 %", "Median ratio", "Median fit, s"]), "|---" * 5 + "|"]
        for name, members in {**groups, "All": judged}.items():
            ratios, seconds = np.array([row.ratio for row in members]), [row.ours.fit_seconds for row in members]
            won = f"{(ratios < 1).sum()} of {len(ratios)} ({100 * (ratios < 1).mean():.0f} %)"
            lines.append(
                line([name, won, str((ratios > CLEAR).sum()), f"{np.median(ratios):.2f}", f"{np.median(seconds):.1f}"])
            )
        losses = sorted((row for row in judged if row.ratio >= 1), key=lambda row: -row.ratio)
        words = [f"{row.task.name} {cells(row)['Ratio']} ({best(row.baselines)})" for row in losses]
        lines += ["", f"Losses, in bold if over 10 %: {'; '.join(words) or 'none'}."]
    ran = [row for row in rows if row.ours]
    if failed := [row.task.name for row in ran if not np.isfinite(row.ours.error)]:
        lines += ["", f"Failed: {'; '.join(failed)}."]
    if aimed := [row for row in ran if row.task.target]:
        missed = [row for row in aimed if row.ours.error > row.task.target]
        words = [f"{row.task.name} {row.ours.error:.3g} for {row.task.target:g}" for row in missed]
        lines += ["", f"Targets missed: {'; '.join(words) or 'none'}."]
    changes = defaultdict(list)
    for row in ran:
        if row.earlier is not None:
            changes[row.task.group].append(ratio(row.ours.error, row.earlier))
    if changes:
        words = [f"{group} {np.median(values):.2f}" for group, values in changes.items()]
        lines += ["", f"Median error over the earlier run's: {'; '.join(words)}."]
    return lines
