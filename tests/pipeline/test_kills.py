"""A job that is killed carries on, and gives the result of an unbroken run."""

import contextlib
import random
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.core.errors import AlreadyDoneError
from tests.kills import kill_calibration
from tests.observations import get_column

pytestmark = pytest.mark.slow

OPTIONS = {"interval": 5, "channels": 2}


def two_sets(obs):
    return [obs.ms, shutil.copytree(obs.ms, obs.folder / "second.ms")]


def results(paths, residual):
    columns = [get_column(ms, name) for ms in paths for name in (residual, "CORRECTED_DATA")]
    return columns + [sagecal_cli.read_solutions(f"{ms}.solutions.h5").jones for ms in paths]


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("residual", ["RESIDUAL_DATA", "DATA"])
@pytest.mark.parametrize(
    ("module", "function", "count"),
    [
        ("pipeline.columns", "correct", 9),
        ("pipeline.saving", "write_solutions", 2),
        ("workflows.calibrate", "atomic_path", 1),
        ("workflows.calibrate", "forget_log", 2),
    ],
)
def test_kill_within_a_job_of_two_measurement_sets(
    obs, tmp_path, residual, module, function, count
):
    options = OPTIONS | {"sky": str(obs.sky), "residual_column": residual}
    unbroken = two_sets(obs.copy(tmp_path / "unbroken"))
    expected = sagecal_cli.calibrate(unbroken, **options)["observations"][-1]
    paths = two_sets(obs)
    options["summary"] = str(obs.folder / "summary.json")
    kill_calibration(module, function, count, paths, options)
    found = sagecal_cli.calibrate(paths, **options)["observations"][-1]
    assert found["resumed"]
    assert found["cells"] == expected["cells"]
    assert_same(results(paths, residual), results(unbroken, residual))
    if residual == "DATA":
        with pytest.raises(sagecal_cli.InputError, match="--redo"):
            sagecal_cli.calibrate(paths, **options)


@pytest.mark.parametrize("residual", ["RESIDUAL_DATA", "DATA"])
def test_kills_at_random_moments(obs, tmp_path, residual):
    unbroken = obs.copy(tmp_path / "unbroken")
    unbroken.calibrate(interval=1, residual_column=residual)
    words = obs.arguments("--interval", 1, "--residual-column", residual)
    chance = random.Random(residual)
    for _ in range(3):
        with subprocess.Popen(
            [sys.executable, "-m", "sagecal_cli", *words], stderr=subprocess.PIPE, text=True
        ) as process:
            next((line for line in process.stderr if line.startswith("Cells")), None)
            time.sleep(chance.uniform(0, 0.05))
            process.send_signal(signal.SIGKILL)
        assert len(obs["TIME"]) == len(unbroken["TIME"])
    with contextlib.suppress(AlreadyDoneError):  # A fast machine may have got to the end.
        obs.calibrate(interval=1, residual_column=residual)
    assert_same(results([obs.ms], residual), results([unbroken.ms], residual))
