import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("kind", ["cuda", pytest.param("mps", marks=pytest.mark.slow)])
def test_every_public_path_gives_the_cpus_results_on_a_second_device(kind, tmp_path):
    """In a process of its own, because the stand-in changes torch for good."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-m", "tests.devices.tour", kind]
    tour = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert tour.returncode == 0, tour.stdout + tour.stderr
