"""No output harms an input, another output, a table or a file of another kind."""

import json
import os
import shutil
import subprocess
import sys

import h5py
import pytest
from click.testing import CliRunner

from sagecal_cli.cli.main import program
from sagecal_cli.io.output_files import atomic_path
from tests.observations import snapshot

pytestmark = pytest.mark.slow

CAL = "calibrate obs.ms --sky sky.skymodel --interval 10"
SIMULATE = "simulate new.ms --sky sky.skymodel --station-count 4 --duration 2"
#: Each way to name an output, and the file of that kind among those of the ``work`` fixture.
OUTPUTS = {
    f"{CAL} --solutions": "gains.h5",
    f"{CAL} --summary": "summary.json",
    f"{CAL} --report": "page.html",
    f"{CAL} --log-file": "job.log",
    "predict obs.ms --sky sky.skymodel --log-file": "job.log",
    "schema summary --log-file": "job.log",
    f"{SIMULATE} --true-gains": "gains.h5",
    "image obs.ms --size 32 --fits": "image.fits",
    "image obs.ms --size 32 --png": "image.png",
    "report first.json --output": "page.html",
    "solutions convert obs.true.h5": "gains.h5",
    "sky convert sky.skymodel --format makesourcedb": "other.skymodel",
    "sky convert sky.skymodel --format clusters": "other.cluster",
}
OTHERS = ("job.toml", "visibilities.h5", "notes.py", "archive.bin", "shape.txt")


def run(command, *more):
    return CliRunner().invoke(program, [*command.split(), *map(str, more)])


@pytest.fixture(scope="module")
def pristine_work(pristine_observation, tmp_path_factory):
    obs = pristine_observation.copy(tmp_path_factory.mktemp("outputs") / "work")
    folder = obs.folder
    obs.calibrate(solutions=folder / "gains.h5", summary=folder / "summary.json")
    shutil.copy(folder / "summary.json", folder / "first.json")
    shutil.copy(obs.sky, folder / "other.skymodel")
    shutil.copytree(obs.ms, folder / "unused.ms")
    with h5py.File(folder / "visibilities.h5", "w") as file:
        file["Data/visdata"] = [1.0]
    for name, content in {
        "page.html": b"<!DOCTYPE html>\n<html></html>\n",
        "job.log": b"2024-03-01 18:00:00 Calibrating obs.ms\n",
        "image.fits": b"SIMPLE  =                    T",
        "image.png": b"\x89PNG\r\n\x1a\n",
        "other.cluster": b"1 1 c1 c2\n",
        "job.toml": b"threads = 1\n",
        "notes.py": b"print('mine')\n",
        "archive.bin": bytes(range(256)),
        "shape.txt": b"8 0 0 50 0 0\n1 0.001\n0 1.0\n",
    }.items():
        (folder / name).write_bytes(content)
    return obs


@pytest.fixture
def work(pristine_work, tmp_path, monkeypatch):
    for module in ("ducc0", "matplotlib", "astropy"):
        pytest.importorskip(module)
    monkeypatch.chdir(pristine_work.copy(tmp_path / "work").folder)
    return tmp_path / "work"


def assert_refused(work, command, *names):
    """Try the command with each of the names as its last word, or as it is."""
    before = snapshot(work)
    for more in [[name] for name in names] or [[]]:
        result = run(command, *more)
        assert result.exit_code == 2, (command, more, result.output, result.exception)
        assert "another name" in result.stderr, more
    assert snapshot(work) == before


@pytest.mark.parametrize("command", OUTPUTS)
def test_no_output_goes_over_a_file_of_another_kind(work, command):
    assert_refused(work, command, *{*OUTPUTS.values(), *OTHERS} - {OUTPUTS[command]})


@pytest.mark.parametrize("command", OUTPUTS)
def test_no_output_takes_a_name_that_belongs_to_a_table(work, command):
    (work / "link").symlink_to("unused.ms/table.f99")
    (work / "antennas").symlink_to("unused.ms/ANTENNA")
    os.link(work / "unused.ms/table.info", work / "hard")
    inside = ("table.f0", "table.f99", "table.lock", "ANTENNA/table.dat", "ANTENNA/new.txt")
    names = [f"{ms}/{name}" for ms in ("obs.ms", "unused.ms") for name in inside]
    names += ["obs.ms/sagecal-state", "link", "antennas/table.f0", "hard"]
    assert_refused(work, command, *names)


@pytest.mark.parametrize("command", [c for c in OUTPUTS if not c.startswith(("report", "pred"))])
def test_an_output_may_go_over_its_own_kind(work, command):
    result = run(command, OUTPUTS[command], *["--dry-run"] * command.endswith("--report"))
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    "command",
    [
        "simulate obs.ms/table.f99 --sky sky.skymodel",
        "demo obs.ms/ANTENNA/demo",
        "report first.json --plots obs.ms/ANTENNA",
        "report first.json --plots same --output same",
        f"{CAL} --summary same --report same",
        f"{CAL} --summary obs.ms.solutions.h5",
        f"{CAL} --log-file obs.ms.solutions.h5",
        f"{CAL} --solutions {{ms}}.txt --log-file obs.ms.txt",
        f"{CAL} --config named.toml --log-file result",
        f"{CAL} --scheduler scheduler.json --summary scheduler.json",
        f"{CAL} --summary loop",
        f"{CAL} --log-file foreign.txt",
        f"{CAL} --log-file empty",
        f"{CAL} --summary {'n' * 300}",
        "legacy -d obs.ms -s sky.skymodel -c other.cluster -p other.skymodel",
    ],
)
def test_outputs_keep_clear_of_each_other_and_of_all_that_is_read(work, command):
    if "--scheduler" in command:
        pytest.importorskip("distributed")
    (work / "named.toml").write_text('summary = "result"\n')
    (work / "scheduler.json").write_text('{"address": "tcp://127.0.0.1:1"}')
    (work / "foreign.txt").write_text("skymodel fileformat 1.1\n")
    (work / "loop").symlink_to("loop")
    (work / "obs.ms/table.f98").touch()
    os.link(work / "obs.ms/table.f98", work / "empty")
    assert_refused(work, command)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_under_another_name(work, link):
    link("sky.skymodel", "alias.skymodel")
    assert_refused(work, "sky convert sky.skymodel alias.skymodel")


def test_a_plot_does_not_replace_another_kind_of_file(work, blank_plots):
    shutil.copy("gains.h5", "sky.png")
    assert_refused(work, "report first.json --plots .")


def test_solutions_replace_no_other_text_and_need_a_folder(work):
    (work / "notes.txt").write_text("my only copy\n")
    assert_refused(work, f"{CAL} --solutions", "notes.txt", ".", "absent/gains.h5")


def test_harmless_places_are_free(work):
    """DP3's users keep gains in the Measurement Set's folder, and scripts make empty files."""
    (work / "scratch").touch()
    (work / "slurm-1.out").write_text("1 2 3 4 5 6 7 8\n")
    result = run(f"{CAL} --solutions obs.ms/instrument.h5 --summary scratch --log-file slurm-1.out")
    assert result.exit_code == 0
    assert json.loads((work / "scratch").read_text())["status"] == "ok"
    assert (work / "slurm-1.out").read_text().startswith("1 2 3")
    assert run("schema summary --log-file /dev/null").exit_code == 0


def test_writers_of_one_name_do_not_share_a_temporary_file(tmp_path):
    path = tmp_path / "gains.h5"
    with atomic_path(path) as first:
        first.write_text("first")
        with atomic_path(path) as second:
            second.write_text("second")
        assert path.read_text() == "second"
    assert path.read_text() == "first"


def test_what_a_killed_writer_left_is_cleared_by_the_next(tmp_path):
    script = (
        "import os, pathlib, sys; from sagecal_cli.io.output_files import atomic_path\n"
        "with atomic_path(pathlib.Path(sys.argv[1])) as path: path.touch(); os._exit(0)"
    )
    path = tmp_path / "gains.h5"
    subprocess.run([sys.executable, "-c", script, path], check=True)
    assert len(list(tmp_path.iterdir())) == 1
    with atomic_path(path) as temporary:
        temporary.touch()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("sky", ["field", "field-0000-model.fits"])
def test_no_file_of_a_model_image_is_overwritten(obs, monkeypatch, sky):
    from tests.model_images import scattered, write_image

    monkeypatch.chdir(obs.folder)
    for n in range(2):
        write_image(f"field-000{n}-model.fits", scattered(3), 140e6 + 20e6 * n, 20e6)
    result = run(f"image obs.ms --size 32 --sky {sky} --fits field-0001-model.fits")
    assert result.exit_code == 2 and "would overwrite the input" in result.stderr


def test_a_folder_is_not_taken_for_a_new_set_that_could_be_removed(obs, monkeypatch):
    monkeypatch.chdir(obs.folder)
    result = run(f"{CAL} --output-ms .")
    assert result.exit_code == 2 and "such as '{ms}.new'" in result.stderr
