"""scripts/benchmark runs, and scores what it times. No time is judged."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.observations import INTERVAL, snapshot

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[1] / "scripts" / "benchmark"


def benchmark(*words, **variables):
    """Return the rows of all tables, by their first cell."""
    command = [sys.executable, SCRIPT, "--repeats", 1, "--threads", 1, "--no-warm-up", *words]
    done = subprocess.run(
        list(map(str, command)), env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    lines = [line for line in done.stdout.splitlines() if line.startswith("| ")]
    return {cells[0]: cells[1:] for cells in (line[2:-2].split(" | ") for line in lines)}


def test_smallest_case_tells_a_converged_run_from_one_cut_short():
    rows = benchmark("tiny", "--runners", "ours", "ours --sweeps 1", "--studies", "race", "stages")
    # With 744 parameters, a converged score scatters by 0.026.
    assert float(rows["ours"][4]) == pytest.approx(1, abs=0.08)
    assert rows["ours"][5] == "yes"
    assert rows["ours --sweeps 1"][5] == "no"
    assert float(rows["floor: read and write"][0]) > 0
    for stage in ("read", "predict", "sums", "solve", "subtract", "write", "all"):
        assert float(rows[stage][-1]) > 0


def test_own_data_are_only_read_and_a_failing_peer_gets_a_row(obs):
    before = snapshot(obs.folder)
    data = ["--ms", obs.ms, "--sky", obs.sky, "--interval", INTERVAL, "--true-column", "TRUE"]
    rows = benchmark(*data, "--runners", "sagecal", "ours", SAGECAL="false")
    assert rows["sagecal"][-1] == "failed with status 1"
    assert rows["ours"][-1] == "yes"
    assert snapshot(obs.folder) == before
