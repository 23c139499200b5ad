"""scripts/benchmark runs, and scores what it times. No time is judged."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.observations import INTERVAL, snapshot

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[1] / "scripts" / "benchmark"
MARKED = re.compile(r"<!-- benchmark: (\S+) -->(.*?)<!-- end -->", re.DOTALL)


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


MAKE_CASE = """
import pathlib, sys
folder = pathlib.Path(sys.argv[2])
folder.mkdir()
(folder / "case.json").write_text("{{}}")
(folder / "obs.ms").symlink_to("{0.ms}")
(folder / "sky.skymodel").symlink_to("{0.sky}")
"""
RACE = """
import pathlib, sys
log = pathlib.Path(__file__).with_name("log")
print(sys.argv[2], file=log.open("a"))
wall_s, score = (2 * len(log.read_text().split()), 1.004) if sys.argv[2] == "ours" else (90, "nan")
print(f"{sys.argv[2]}  wall {wall_s} s  cpu 3.50 s  400 MiB  error/floor {score}")
"""


def test_the_page_gets_its_tables_and_a_peer_runs_only_once(obs, tmp_path):
    tools, page = tmp_path / "tools", tmp_path / "page.md"
    tools.mkdir()
    (tools / "make_case.py").write_text(MAKE_CASE.format(obs))
    (tools / "race.py").write_text(RACE)
    before = (SCRIPT.parents[1] / "docs" / "performance.md").read_text()
    page.write_text(before)
    job = [sys.executable, SCRIPT, "--parts", "ska", "--repeats", "1", "--yardstick", tools]
    job += ["--keep", tmp_path / "kept", "--update", page]
    for _ in range(2):
        subprocess.run(job, env=os.environ | {"DP3": "true", "SAGECAL_CLI": "true"}, check=True)
    assert (tools / "log").read_text().split() == ["ours", "ddecal-iterative", "ours"]

    old, new = (dict(MARKED.findall(text)) for text in (before, page.read_text()))
    assert {name for name in old if old[name] != new[name]} == {"conditions", "races", "estimates"}
    assert MARKED.sub("", before) == MARKED.sub("", page.read_text())
    assert new["races"].strip().splitlines()[2:] == [
        "| `ska` | `ours` | 6 | 15 | 3.5 | 400 | 1.004 |",
        "| `ska` | `ddecal-iterative` | 90 | – | 3.5 | 400 | NaN |",
    ]
    sample_us, core_hours = map(float, new["estimates"].split(" | ")[-4:-2])
    # The page states 47 billion samples, and each figure has two digits.
    assert core_hours == pytest.approx(sample_us * 47e3 / 3600, rel=0.1)
