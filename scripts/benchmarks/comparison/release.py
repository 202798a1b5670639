"""The default fit's time beside that of another version of the library. The two take turns, task by task."""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import wedmd_torch as wk

from .methods import Ours
from .problem import ModeProblem, Problem


class Release:
    """The version in ``folder``, in a process of its own. ``seconds`` holds our time and its for each task."""

    def __init__(self, folder: Path) -> None:
        if not (folder / "wedmd_torch").is_dir():
            raise ValueError(f"{folder} holds no package wedmd_torch.")
        path = os.pathsep.join(map(str, [folder.resolve(), Path(__file__).resolve().parents[2]]))
        command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | {"PYTHONPATH": path})
        self.seconds: dict[str, tuple[float, float]] = {}
        _warm_up()

    def time(self, name: str, problem: Problem | ModeProblem, ours: float) -> None:
        pickle.dump(problem, self._process.stdin)
        self._process.stdin.flush()
        theirs = pickle.load(self._process.stdout)
        if ours and theirs:
            self.seconds[name] = ours, theirs

    def verdict(self) -> str:
        ours, theirs = np.array(list(self.seconds.values())).T
        ratio = np.exp(np.log(ours / theirs).mean())
        return (
            f"On the {len(ours)} tasks that both fit, ours takes {ratio:.2f} of the other version's time in the "
            f"geometric mean, and is quicker on {(ours < theirs).sum()}. The longest takes {ours.max():.1f} s "
            f"against {theirs.max():.1f} s."
        )


def _warm_up() -> None:
    wk.fit(np.sin(np.arange(100.0)) + np.random.default_rng(0).normal(scale=0.1, size=100), dt=1.0)


def _serve() -> None:
    """Answer each problem with the CPU seconds of its fit; 0 if it is refused."""
    warnings.simplefilter("ignore")
    _warm_up()
    theirs = Ours()
    while sys.stdin.buffer.peek(1):
        try:
            seconds = theirs.fitted(pickle.load(sys.stdin.buffer))[1]
        except ValueError:
            seconds = 0.0
        pickle.dump(seconds, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
