import re
import subprocess
import sys
from pathlib import Path

import pytest

from sagecal_cli import simulate
from tests.workflows.simulation.skies import write_sky

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_every_study_prints_the_tables_and_draws_the_figures_of_the_manual(tmp_path):
    pytest.importorskip("ducc0")
    pytest.importorskip("matplotlib")
    sources = {"CasA": (350.86, 58.81, 2e4, 0, 0, 0), "CygA": (299.87, 40.73, 2e4, 0, 0, 0)}
    simulate(tmp_path / "obs.ms", sky=write_sky(tmp_path, sources), diameter=60, duration=1)
    command = [sys.executable, ROOT / "scripts" / "reproduce_paper", "--quick", "--station", "."]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    manual = (ROOT / "docs" / "paper.md").read_text()
    drawn = {path.name for path in (tmp_path / "paper-figures").iterdir()}
    assert drawn == set(re.findall(r"figures/(paper-\w+\.png)", manual))
    studies = dict(
        zip(*[iter(re.split(r"^## (\w+)$", done.stdout, flags=re.M)[1:])] * 2, strict=True)
    )
    assert list(studies) == ["experiment", "station", "selection", "peeling", "scaling", "faint"]
    assert "nan" not in done.stdout

    def row(study, start):
        line = next(line for line in studies[study].splitlines() if line.startswith(f"| {start}"))
        return [float(number) for number in re.findall(r"\| (\d[\d.]*)", line)]

    # The noise of two short sub-bands leaves up to 1%; a failed solve, tens.
    assert max(row("experiment", "Normal 24")[1:3]) < 2
    _, _, sage_jy, peeling_jy, *_ = row("peeling", "0.5 min | 1 ")
    assert peeling_jy > 2 * sage_jy
