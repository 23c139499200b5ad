"""The manual's commands run, and its generated pages are current."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import sagecal_cli
from sagecal_cli.workflows.demo import CATALOGUE, OBSERVATION
from sagecal_cli.workflows.sky import convert_sky
from tests.programs import SEARCH_PATH, run_program

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = {path.stem: BLOCK.findall(path.read_text()) for path in (ROOT / "docs").glob("*.md")}
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
PROGRAMS = ("wsclean", "DP3.py", "cwltool", "stimela", "losoto", "openssl", "mkdocs", "dask")
#: A Slurm of one node, for dask-jobqueue. The job's number is its process group. The script is
#: read first, since it is deleted as soon as sbatch returns.
SLURM = {
    "sbatch": 'job=$(cat "$1"); setsid bash -c "$job" >>slurm.log 2>&1 & echo $!',
    "scancel": 'kill -- "-$1"',
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """The demo's observation, cut short, and the other files that the manual speaks of."""
    folder = tmp_path_factory.mktemp("samples")
    sky = folder / "sky.skymodel"
    sky.write_text(CATALOGUE)
    short = OBSERVATION | {"sky": sky, "duration": 40, "station_count": 24}
    sagecal_cli.simulate(folder / "obs.ms", **short)
    for band in range(4):
        frequency = f"{140 + 5 * band}MHz"
        sagecal_cli.simulate(
            folder / f"sb{band}.ms", frequency=frequency, **short | {"duration": 20}
        )
    convert_sky(sky, folder / "sky.lsm")
    clusters = (folder / "sky.lsm.cluster").rename(folder / "sky.cluster")
    unwritten = {"residual_column": "none", "corrected_column": "none", "interval": 20}
    old = folder / "old.txt"
    sagecal_cli.calibrate(
        folder / "obs.ms", sky=folder / "sky.lsm", clusters=clusters, solutions=old, **unwritten
    )
    # As SAGECal writes it: without our description on the first line.
    old.write_text("# solution file created by SAGECal\n" + old.read_text().partition("\n")[2])
    for name in ("configs", "docs", "scripts", "mkdocs.yml"):
        (folder / name).symlink_to(ROOT / name)
    (folder / "slurm").mkdir()
    for name, text in SLURM.items():
        (folder / "slurm" / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / "slurm" / name).chmod(0o755)
    return folder


def run_block(language, code, folder):
    environment = os.environ | {
        "PATH": f"{folder / 'slurm'}{os.pathsep}{SEARCH_PATH}",
        "OPENBLAS_NUM_THREADS": "1",
        "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": str(
            {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        ),
        "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": str(
            ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        ),
    }
    log = folder / "block.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            [*RUNNERS[language], code],
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            assert process.wait(timeout=400) == 0, f"{code}\n{log.read_text()[-3000:]}"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "page", sorted(page for page, blocks in PAGES.items() if RUNNERS.keys() & dict(blocks).keys())
)
def test_commands_of_a_page_run_in_order(samples, tmp_path, page):
    blocks = [block for block in PAGES[page] if block[0] in RUNNERS]
    for program in PROGRAMS:
        used = any(re.search(rf"(^| ){program} ", code, re.MULTILINE) for _, code in blocks)
        if used and not shutil.which(program, path=SEARCH_PATH):
            pytest.skip(f"{program} is not installed")
    folder = shutil.copytree(samples, tmp_path / "work", symlinks=True)
    for language, code in blocks:
        run_block(language, code, folder)


def test_no_command_escapes_the_tests():
    for page, blocks in PAGES.items():
        assert {language for language, _ in blocks} <= {*RUNNERS, "text", "json", "toml"}, page
        prose = BLOCK.sub("", (ROOT / "docs" / f"{page}.md").read_text())
        assert not re.search(r"^ {4}sagecal-cli ", prose, re.MULTILINE), page


def test_the_readme_has_no_broken_link_and_no_untested_command():
    """The site's own links are checked by its strict build, which a page of the manual runs."""
    readme = (ROOT / "README.md").read_text()
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", readme)
    assert ("docs/index.md", "limits") in links
    for path, anchor in links:
        assert (ROOT / path).is_file(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text().lower(), re.MULTILINE)
            assert anchor.replace("-", " ") in headings, (path, anchor)
    tested = {line for blocks in PAGES.values() for _, code in blocks for line in code.splitlines()}
    assert set(re.findall(r"^sagecal-cli .*", readme, re.MULTILINE)) <= tested


def test_generated_pages_are_current():
    run_program(sys.executable, ROOT / "scripts" / "generate_reference", "--check", cwd=ROOT)
