import json
import subprocess
import sys
from pathlib import Path


def test_a_thousand_starts_launch_and_read_no_more_than_one():
    """In a process of its own, because the stand-in changes torch for good."""
    command = [
        sys.executable,
        "-m",
        "tests.devices.launches",
        "linear",
        "flow",
        "modal",
        "narx",
        "kalman",
        "predictors",
    ]
    counted = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert counted.returncode == 0, counted.stderr
    for case, ((launches, reads), (batch_launches, batch_reads)) in json.loads(counted.stdout).items():
        assert 0 < batch_launches <= launches, case
        assert batch_reads <= reads, case
