"""The entry point of the benchmarks, and the paths under which they were released."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
NAMES = ["peers", "prinz", "speed", "stochastic", "training", "training_discrete", "training_step"]
RELEASED = {f"benchmark_{name}.py": name for name in NAMES} | {"reproduce_paper.py": "paper"}


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_a_new_module_is_listed_without_an_import_and_runs_with_its_flags(tmp_path):
    folder = shutil.copytree(SCRIPTS / "benchmarks", tmp_path / "benchmarks")
    (folder / "heavy.py").write_text('"""Needs a peer."""\nimport absent_peer\ndef main(): ...')
    (folder / "json.py").write_text("import json, sys\ndef main(): print(json.dumps(sys.argv[1:])); return 3")
    listing = python(folder)
    assert listing.returncode == 0
    assert "Needs a peer." in listing.stdout
    assert all(f"\n  {name} " in listing.stdout for name in RELEASED.values())
    run = python(folder, "json", "--seeds", "2", "--help")
    assert (run.returncode, run.stdout.strip()) == (3, '["--seeds", "2", "--help"]')
    helper = python(folder, "comparison")
    assert helper.returncode == 2
    assert "invalid choice" in helper.stderr


@pytest.mark.parametrize(("path", "name"), RELEASED.items())
def test_a_released_path_runs_its_benchmark(path, name, monkeypatch):
    calls = []
    monkeypatch.setitem(sys.modules, f"benchmarks.{name}", SimpleNamespace(main=lambda: calls.append(name)))
    runpy.run_path(str(SCRIPTS / path), run_name="__main__")
    assert calls == [name]


@pytest.mark.slow
def test_a_released_path_takes_its_flags(tmp_path):
    run = python(SCRIPTS / "reproduce_paper.py", "--only", "linear-spectrum", "--out", tmp_path)
    assert run.returncode == 0, run.stderr
    assert run.stdout.startswith("### linear-spectrum")
