import json
import shutil
import sys

import pytest
from click.testing import CliRunner

from sagecal_cli import InputError, Notice
from sagecal_cli.cli.main import program
from sagecal_cli.workflows import report as workflow
from sagecal_cli.workflows.report import report
from tests.observations import snapshot
from tests.reports import calibrated, edit_summary

pytestmark = pytest.mark.slow

pytest.importorskip("ducc0")
pytest.importorskip("matplotlib")


def test_the_command_makes_the_same_page_as_calibrate_and_saves_each_plot(obs):
    first, again, plots = (obs.folder / name for name in ("first.html", "again.html", "plots"))
    path = calibrated(obs, report=first)
    before = snapshot(obs.ms)
    words = ["report", path, "--output", again, "--plots", plots]
    result = CliRunner().invoke(program, list(map(str, words)))
    assert result.exit_code == 0, result.output
    assert "The calibration worked" in result.stdout
    assert again.read_text() == first.read_text()
    assert snapshot(obs.ms) == before
    saved = {file.stem: file.read_bytes() for file in plots.iterdir()}
    assert saved.keys() == {
        *("sky", "images", "closeups", "residual", "cells", "stations", "convergence", "stages"),
        *("corrected", "gains-time-001", "gains-time-002", "gains-time-003"),
    }
    assert all(png.startswith(b"\x89PNG") for png in saved.values())
    assert len(set(saved.values())) == len(saved)


def test_a_summary_alone_gives_a_page_with_notes(obs, tmp_path):
    path = calibrated(obs).rename(tmp_path / "kept.json")
    shutil.rmtree(obs.folder)
    events = []
    verdict = report(path, listener=events.append)
    page = (tmp_path / "kept.html").read_text()
    assert "at the level of the noise" in verdict.sentence
    assert sum(event.level == "warning" for event in events) == 3
    assert all(f'id="{name}"' in page for name in ("notes", "plot-sky", "plot-cells"))
    assert 'id="plot-images"' not in page


def test_a_missing_extra_is_refused_before_any_work(obs, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match=r"sagecal-cli\[plots\]"):
        obs.calibrate(report=obs.folder / "report.html")
    assert snapshot(obs.folder) == before


@pytest.mark.parametrize("name", ["sky.skymodel", "summary.json", "absent/report.html"])
def test_a_report_that_cannot_be_written_safely_is_refused_before_any_work(obs, name):
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match="--report"):
        calibrated(obs, report=obs.folder / name)
    assert snapshot(obs.folder) == before


def test_a_dry_run_writes_no_report(obs):
    obs.calibrate(report=obs.folder / "report.html", dry_run=True)
    assert not (obs.folder / "report.html").exists()


def test_a_report_that_fails_leaves_the_calibration_standing(obs, monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(workflow, "gather", fail)
    events = []
    path = calibrated(obs, report=obs.folder / "report.html", listener=events.append)
    assert json.loads(path.read_text())["exit_status"] == 0
    assert obs.has("RESIDUAL_DATA")
    assert isinstance(events[-1], Notice)
    assert events[-1].level == "warning"
    assert f"sagecal-cli report {path}" in events[-1].text


@pytest.mark.parametrize("name", ["summary.json", "sky.skymodel", "obs.ms.solutions.h5"])
def test_the_command_does_not_overwrite_what_it_reads(obs, name):
    with pytest.raises(InputError, match="would overwrite the input"):
        report(calibrated(obs), output=obs.folder / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "could not be read"), ("{", "not valid JSON"), ("[]", "not the summary")],
)
def test_what_is_not_a_summary_is_refused(tmp_path, text, message):
    if text:
        (tmp_path / "file").write_text(text)
    with pytest.raises(InputError, match=message):
        report(tmp_path / "file")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda summary: summary.update(format_version=99), "Upgrade"),
        (lambda summary: summary["observations"][0].pop("cells"), "no outcome"),
        (lambda summary: summary["observations"][0]["cells"][1].pop("sweeps"), r"cells\[1\] lacks"),
        (lambda summary: summary.update(wall_s="long"), "wall_s is not of type number"),
    ],
)
def test_a_newer_or_damaged_summary_is_refused(obs, change, message):
    path = calibrated(obs)
    edit_summary(path, change)
    with pytest.raises(InputError, match=message):
        report(path)
