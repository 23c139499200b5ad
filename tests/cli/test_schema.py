"""Workflow engines run a calibration through the descriptions that `schema` prints."""

import json

import pytest

import sagecal_cli
from tests.observations import CONVERGED, SIMULATION, Observed
from tests.programs import run_program

pytestmark = pytest.mark.slow


def describe(kind, path):
    path.write_text(run_program("sagecal-cli", "schema", kind, cwd=path.parent))


def check_settings(summary_path):
    settings = json.loads(summary_path.read_text())["settings"]
    assert settings["interval"] == "10"
    assert settings["subintervals"] == ["North=1", "West=1"]
    assert settings["correct_residual"] is True
    assert (settings["uv_min"], settings["initial"], settings["mode"]) == (0.5, 0.9, "full")


OPTIONS = {
    "interval": 10,
    "subintervals": ["North=1", "West=1"],
    "correct_residual": True,
    "uv_min": 0.5,
    "initial": 0.9,
    "mode": "full",
}


def test_cwltool_calibrates(obs):
    describe("cwl", obs.folder / "calibrate.cwl")
    files = {
        "ms": {"class": "Directory", "path": "obs.ms"},
        "sky": {"class": "File", "path": "sky.skymodel"},
    }
    (obs.folder / "job.json").write_text(json.dumps(files | OPTIONS))
    words = ["--no-container", "--disable-js-validation", "--outdir", "out"]
    run_program("cwltool", *words, "calibrate.cwl", "job.json", cwd=obs.folder)
    assert Observed(obs.folder / "out").error() < CONVERGED
    assert (obs.folder / "out" / "solutions.h5").exists()
    check_settings(obs.folder / "out" / "summary.json")


def test_stimela_calibrates(obs):
    describe("stimela", obs.folder / "sagecal-cli.yml")
    second_band(obs)
    parameters = {"ms": "obs.ms", "sky": "sky.skymodel", "summary": "summary.json"}
    parameters["more-ms"] = ["high.ms"]
    parameters |= {name.replace("_", "-"): value for name, value in OPTIONS.items()}
    step = {"cab": "sagecal-cli", "params": parameters}
    recipe = {"_include": ["sagecal-cli.yml"], "job": {"steps": {"calibrate": step}}}
    (obs.folder / "recipe.yml").write_text(json.dumps(recipe))
    run_program("stimela", "--boring", "run", "--native", "recipe.yml", cwd=obs.folder)
    assert obs.error() < CONVERGED
    assert (obs.folder / "high.ms.solutions.h5").exists()
    check_settings(obs.folder / "summary.json")


def second_band(obs):
    sagecal_cli.simulate(obs.folder / "high.ms", sky=obs.sky, frequency="160MHz", **SIMULATION)


def test_cwltool_runs_a_chain_on_sub_bands_into_new_sets(obs):
    describe("cwl", obs.folder / "calibrate.cwl")
    second_band(obs)
    (obs.folder / "chain.toml").write_text(
        '[[step]]\nmode = "diagonal"\nsolutions = "{ms}.first.h5"\n'
        '[[step]]\nmode = "full"\nsolutions = "{ms}.second.h5"\n'
    )
    job = {
        "ms": {"class": "Directory", "path": "obs.ms"},
        "more_ms": [{"class": "Directory", "path": "high.ms"}],
        "files": [{"class": "File", "path": "sky.skymodel"}],
        "sky": "sky.skymodel",
        "config": {"class": "File", "path": "chain.toml"},
        "interval": 10,
        "output_ms": "{ms}.averaged",
        "average_time": 2,
    }
    (obs.folder / "job.json").write_text(json.dumps(job))
    words = ["--no-container", "--disable-js-validation", "--outdir", "out"]
    run_program("cwltool", *words, "calibrate.cwl", "job.json", cwd=obs.folder)
    endings = ("", ".averaged", ".first.h5", ".second.h5")
    expected = {name + ending for name in ("obs.ms", "high.ms") for ending in endings}
    assert {path.name for path in (obs.folder / "out").iterdir()} == expected | {"summary.json"}
