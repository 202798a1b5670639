"""The accuracy benchmark's baselines, scores and choice of tasks."""

import importlib
import json
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(str(Path(__file__).parents[1] / "scripts"))
    names = ["baselines", "catalogue", "methods", "problem", "recordings", "report"]
    modules = {name: importlib.import_module(f"benchmarks.comparison.{name}") for name in names}
    return SimpleNamespace(**modules, main=importlib.import_module("benchmarks.peers").main)


def plant(bench):
    u = np.random.default_rng(0).normal(size=400)
    rows = np.column_stack([5 + lfilter([0.3, 1, 0.5], [1, -1.2, 0.6], u), u])
    return bench.recordings.free_run(1.0, rows[:300], rows[300:], 5)


@pytest.mark.parametrize("name", ["ARX", "NARX", "ridge", "DMD", "SSI"])
def test_a_baseline_runs_a_linear_plant_exactly_and_never_sees_the_truth(bench, name):
    problem, family = plant(bench), bench.baselines.FAMILIES[name]
    forecast, _ = bench.baselines.tuned(family, problem)
    assert problem.error(forecast) < 1e-5
    problem.future = problem.future * [-7, 1]
    np.testing.assert_array_equal(bench.baselines.tuned(family, problem)[0], forecast)


@pytest.mark.parametrize("name", ["ARX", "ridge", "direct ridge", "DMD", "SSI"])
def test_a_linear_baseline_continues_two_waves(bench, name):
    rows = np.sin(np.arange(220.0)[:, None] * [0.3, 0.71]) + np.array([2, -1])
    problem = bench.problem.Problem.continuing(1.0, rows[:200], rows[200:], None)
    assert bench.methods.baseline(name, problem).error < 1e-5


def test_narx_finds_the_henon_map(bench):
    x = [0.1, 0.1]
    for _ in range(303):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    rows = np.array(x)[:, None]
    problem = bench.problem.Problem.continuing(1.0, rows[:300], rows[300:], None)
    assert bench.methods.baseline("NARX", problem).error < 1e-6
    assert bench.methods.baseline("ARX", problem).error > 0.5


@pytest.mark.parametrize(
    ("task", "name", "stated"), [("Dryer", "ARX", 0.121), ("Tanks", "ARX", 0.60), ("Wake", "DMD", 0.71)]
)
def test_the_baselines_give_the_figures_stated_with_the_recordings(bench, recordings, task, name, stated):
    (found,) = bench.catalogue.chosen(bench.catalogue.catalogue(recordings, []), [task])
    assert bench.methods.baseline(name, found.build(0)).error == pytest.approx(stated, rel=0.01)


def test_sealed_tasks_are_chosen_only_by_their_group(bench):
    tasks, chosen = bench.catalogue.catalogue(None, []), bench.catalogue.chosen
    sealed = chosen(tasks, ["sealed"])
    assert len({task.name for task in tasks}) == len(tasks)
    assert len(sealed) / len(chosen(tasks, ["sealed", "development"])) == pytest.approx(1 / 3, abs=0.02)
    assert not [task for task in chosen(tasks, ["series", "driven", "flows", "plants", ""]) if task in sealed]
    with pytest.raises(ValueError, match="No group or open task"):
        chosen(tasks, [sealed[0].name])


def test_a_refusal_is_a_loss_and_the_cache_spares_the_baselines(bench, monkeypatch, tmp_path, capsys):
    def refuse(*arguments, **keywords):
        raise ValueError("too few samples")

    peers = sys.modules["benchmarks.peers"]
    tasks = [bench.problem.Task("Plant", "public", lambda seed: plant(bench)), *bench.recordings.tasks(None)]
    monkeypatch.setattr(peers, "catalogue", lambda *arguments: tasks)
    monkeypatch.setattr(peers.flows, "dozen", lambda first: [])
    monkeypatch.setattr(bench.methods.wk, "fit", refuse)
    flags = ["--only", "plant", "dryer", "--peers", "--cache", str(tmp_path), "--save", str(tmp_path / "all.json")]
    monkeypatch.setattr(sys, "argv", ["peers", *flags])
    with warnings.catch_warnings():
        bench.main()
        first = capsys.readouterr().out
        monkeypatch.setattr(bench.methods, "baseline", refuse)
        bench.main()
    assert capsys.readouterr().out == first
    assert all(words in first for words in ["too few samples", "Plant **inf**", "0 of 1", "Skipped: Dryer (no --rec"])
    assert json.loads((tmp_path / "all.json").read_text())["Plant"]["others"]["ARX"]["error"] < 1e-5
