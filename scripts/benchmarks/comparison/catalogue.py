"""All tasks, the split of the further ones, and the choice among them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from . import flows, plants, recordings, series
from .problem import Task

GROUPS = ["orbits", "recordings", "public", "dysts", "development", "sealed"]
SPLIT_SEED = 0


def further() -> Iterator[Task]:
    """A third of each kind is sealed by lot. A change to a kind's list draws its lots again."""
    for _, members in groupby([*series.tasks(), *flows.further_tasks(), *plants.tasks()], lambda task: task.group):
        kind = list(members)
        lots = np.random.default_rng(SPLIT_SEED).permutation(len(kind))
        for task, lot in zip(kind, lots, strict=True):
            yield replace(task, group=f"{'sealed' if lot < len(kind) // 3 else 'development'} {task.group}")


def catalogue(folder: Path | None, dozen: list[str]) -> list[Task]:
    tasks = [*flows.orbit_tasks(), *recordings.tasks(folder), *flows.dozen_tasks(dozen), *further()]
    return sorted(tasks, key=lambda task: GROUPS.index(task.group.split()[0]))


def chosen(tasks: list[Task], words: Iterable[str]) -> list[Task]:
    """The tasks of the groups that ``words`` name, or whose names begin so. Only ``sealed`` opens the sealed ones."""

    def fits(task: Task, word: str) -> bool:
        if task.group.startswith("sealed"):
            return word in ("sealed", task.group)
        return word in (task.group, *task.group.split()) or (word not in kinds and task.name.lower().startswith(word))

    words = [word.lower() for word in words]
    kinds = {*GROUPS, *(word for task in tasks for word in task.group.split())}
    for word in words:
        if word not in kinds and not any(fits(task, word) for task in tasks):
            raise ValueError(f"No group or open task is called {word!r}. --list shows them.")
    return [task for task in tasks if any(fits(task, word) for word in words)]
