"""Accuracy of the default ``wk.fit`` beside plain baselines and four peers. Needs the ``bench`` extra.

    python scripts/benchmarks peers [--recordings FOLDER] [--cache FOLDER] [--only public laser] [--peers]

Baselines and peers are told the horizon, and choose their settings on the training rows. Errors are medians over the
seeds, and times are CPU seconds. ``docs/benchmarks.md`` defines the tasks.
"""

import argparse
import json
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

from .comparison import flows, methods, report
from .comparison.baselines import FAMILIES
from .comparison.cache import Cache, version
from .comparison.catalogue import GROUPS, catalogue, chosen
from .comparison.methods import Result
from .comparison.problem import Absent, Task
from .comparison.release import Release

PEERS = ["PyDMD BOPDMD", "deeptime EDMD", "pysindy weak", "kooplearn autoencoder"]


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--recordings", type=Path, help="the folder of measured recordings; their tasks are skipped without it")
    add("--only", nargs="+", default=GROUPS[:-1], help="groups, or the starts of task names; by default all but sealed")
    add("--list", action="store_true", help="name the chosen tasks and their groups, and run nothing")
    add("--seeds", type=int, default=1, help="draws of each simulated task")
    add("--first-system", type=int, default=0, help="another number gives another dozen from dysts")
    add("--peers", nargs="*", default=PEERS, choices=PEERS, help="the slow peers; none if the flag stands alone")
    alone = parser.add_mutually_exclusive_group().add_argument
    alone("--ours-only", action="store_true", help="run no other method, but show those that the cache holds")
    alone("--others-only", action="store_true", help="do not run wk.fit")
    add("--cache", type=Path, help="a folder that keeps simulated data and the other methods' results")
    add("--tell-horizon", action="store_true", help="pass each task's horizon to wk.fit")
    add("--cap-delays", action="store_true", help="pass max_delays where a task limits the samples to start from")
    add("--wide", action="store_true", help="a column for every baseline and peer")
    add("--save", type=Path, help="write all results to this JSON file")
    add("--against", type=Path, help="compare our errors with those in a file from --save")
    add("--release", type=Path, help="time the fits in turns with those of the version that is unpacked in this folder")
    return parser


def median(results: list[Result]) -> Result:
    """The median error and times, with the words of the middle draw, or of one that failed."""
    ordered = sorted(results, key=lambda result: result.error)
    words = ordered[len(ordered) // 2 if np.isfinite(ordered[-1].error) else -1].words
    error, fit, forecast = np.median([[r.error, r.fit_seconds, r.forecast_seconds] for r in results], 0).tolist()
    return Result(error, words, fit, forecast)


def run(
    task: Task, ours: methods.Ours, cache: Cache, arguments: argparse.Namespace, release: Release | None
) -> report.Row:
    if task.seeded:
        code = version("flows"), version("plants"), version("problem")
        problems = [cache.get((task.name, seed, code), partial(task.build, seed)) for seed in range(arguments.seeds)]
    else:
        problems = [task.build(0)]

    def others(method: partial, names: list[str], module: str) -> dict[str, Result]:
        found = {}
        for name in names:
            keys = [(name, version(module), *vars(problem).values()) for problem in problems]
            if not arguments.ours_only or all(map(cache.holds, keys)):
                results = [cache.get(key, partial(method, name, one)) for key, one in zip(keys, problems, strict=True)]
                found |= {name: median(results)} if all(results) else {}
        return found

    own = None if arguments.others_only else median([ours(problem) for problem in problems])
    if own and release:
        release.time(task.name, problems[0], own.fit_seconds)
    baselines = others(methods.baseline, list(FAMILIES), "baselines")
    return report.Row(task, own, baselines, others(methods.peer, arguments.peers, "peers"))


def columns(arguments: argparse.Namespace) -> list[str]:
    own = ["Error", *["Earlier"] * bool(arguments.against), "Fit + forecast, s", "Model", "Best baseline", "Ratio"]
    others = [*FAMILIES, *arguments.peers] if arguments.wide else ["Best peer"] * bool(arguments.peers)
    return ["Task", *(["Best baseline"] if arguments.others_only else own), *others]


def saved(row: report.Row) -> dict:
    others = {name: asdict(result) for name, result in (row.baselines | row.peers).items()}
    return {"group": row.task.group, "ours": row.ours and asdict(row.ours), "others": others}


def main() -> None:
    flags = parser()
    arguments = flags.parse_args()
    if arguments.seeds < 1:
        flags.error(f"--seeds must be at least 1, not {arguments.seeds}.")
    warnings.simplefilter("ignore")
    cache, skipped = Cache(arguments.cache), []
    try:
        dozen = cache.get((arguments.first_system, version("flows")), partial(flows.dozen, arguments.first_system))
    except Absent as reason:
        dozen, skipped = [], [f"the group dysts ({reason})"] * ("dysts" in arguments.only)
    try:
        tasks = chosen(catalogue(arguments.recordings, dozen), arguments.only)
        release = Release(arguments.release) if arguments.release else None
    except ValueError as error:
        flags.error(str(error))
    if arguments.list:
        print("\n".join(f"{task.group:20}{task.name}" for task in tasks))
        return

    earlier = json.loads(arguments.against.read_text(encoding="utf-8")) if arguments.against else {}
    ours, header, rows = methods.Ours(arguments.tell_horizon, arguments.cap_delays), columns(arguments), []
    print(report.line(header) + "\n" + "|---" * len(header) + "|")
    for task in tasks:
        try:
            row = run(task, ours, cache, arguments, release)
        except Absent as reason:
            skipped.append(f"{task.name} ({reason})")
            continue
        row.earlier = (earlier.get(task.name, {}).get("ours") or {}).get("error")
        if not rows or rows[-1].task.group != task.group:
            print(report.line([f"*{task.group.capitalize()}*", *[""] * (len(header) - 1)]))
        rows.append(row)
        print(report.line([report.cells(row).get(column, "") for column in header]), flush=True)
        if arguments.save:
            arguments.save.write_text(json.dumps({row.task.name: saved(row) for row in rows}, indent=1), "utf-8")
    if release and release.seconds:
        print(f"\n{release.verdict()}")
    print("\n".join(["", *report.tally(rows), *(["", f"Skipped: {'; '.join(skipped)}."] if skipped else [])]))
