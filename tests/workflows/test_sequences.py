"""After any sequence of jobs, the raw data can be rebuilt from what is on the disk.

``SAGECAL_SEQUENCES`` gives the number of seeded sequences, for a long run.
"""

import contextlib
import itertools
import os
import random

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.io.solutions.files import write_solutions
from tests.kills import die, in_fork
from tests.observations import observe, snapshot

pytestmark = pytest.mark.slow

SEQUENCES = int(os.environ.get("SAGECAL_SEQUENCES", "10"))
JOBS = 8
SETS = ("a/obs.ms", "b/obs.ms")
SKY = "a/sky.skymodel"


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    """Two sets of one name, each with two windows, some flags, a model column and gains."""
    folder, sets = tmp_path_factory.mktemp("sequences"), []
    for seed, name in enumerate("ab"):
        obs = observe(folder / name, station_count=7, duration=8, gain_interval=4, seed=seed)
        obs.add_window(20e6)
        obs["FLAG"] = np.random.default_rng(seed).random(obs["FLAG"].shape) < 0.02
        sagecal_cli.predict(obs.ms, sky=obs.sky, only="North")
        obs.calibrate(interval=4)
        gains = obs.gains()
        gains.jones[0, :, 1], gains.jones[1, 0, 2], gains.jones[1, 1, 3] = np.nan, 0, 1e4
        write_solutions(obs.folder / "faulty.h5", gains, bandwidth_hz=None, interval_s=240)
        sets.append(obs)
    return sets


def random_job(chance, path):
    def some(share, **choices):
        return {k: chance.choice(v) for k, v in choices.items() if chance.random() < share}

    command = chance.choice(["calibrate"] * 4 + ["predict", "apply"] * 2 + ["undo"])
    if command == "undo":
        return command, path, {}
    options = some(0.25, spw=[0, 1], flag_invalid=[True], redo=[True])
    options |= some(0.08, data_column=["RESIDUAL_DATA"]) | some(0.02, allow_loss=[True])
    correction = some(0.2, correct=["North"], correct_ridge=[0.1], correct_phases=[True])
    model = {"sky": SKY} | some(0.15, model_column=["MODEL_DATA"])
    if command == "calibrate":
        options |= model | correction | {"interval": chance.choice([4, "240s", 2])}
        options |= some(0.7, **{chance.choice(["residual_column", "corrected_column"]): ["DATA"]})
        options |= some(0.4, solutions=["{ms}.h5", "gains.txt"])
        options |= some(0.12, mode=["diagonal"], keep=["West"], select=["mdl"], cross_fit=[3])
        return command, path, options | some(0.12, uv_max=[300, 3000], flag_outliers=[True])
    beside = [f"{path}.solutions.h5", path.replace("obs.ms", "faulty.h5")]
    options |= {"solutions": chance.choice([*beside, *beside, "{ms}.h5"])}
    options |= some(0.7, output_column=["DATA"])
    if command == "predict":
        options |= model | {"operation": chance.choice(["subtract", "subtract", "add", "replace"])}
        return command, path, options | some(0.3, only=["West"], correct=["Centre"])
    return command, path, options | correction


def run(job, folder, stop_at=0, kill=False):
    """Return the job's result, or None if it was refused, stopped or killed."""
    command, path, options = job
    calls = itertools.count(1)

    def killed():
        os.fsync = os.fdatasync = lambda file: next(calls) == stop_at and die()
        getattr(sagecal_cli, command)(path, **options)

    if kill:
        assert in_fork(killed) in (0, 2, -9)
        return None

    def stored():  # Even a job that is refused clears away the scratch files of a killed one.
        return {p: held for p, held in snapshot(folder).items() if "state/table" not in str(p)}

    before = stored()

    def wait(file):
        if next(calls) == stop_at:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        for name in ("fsync", "fdatasync"):
            patch.setattr(os, name, wait)
        try:
            return getattr(sagecal_cli, command)(path, **options)
        except sagecal_cli.InputError:
            assert stored() == before
    return None


@pytest.mark.parametrize("seed", range(SEQUENCES))
def test_raw_data_can_be_rebuilt(pristine, tmp_path, monkeypatch, seed):
    sets = {path: obs.copy(tmp_path / path[0]) for path, obs in zip(SETS, pristine, strict=True)}
    monkeypatch.chdir(tmp_path)
    chance, given_up, gains_in_place = random.Random(seed), set(), []
    for _ in range(JOBS):
        job = command, path, options = random_job(chance, chance.choice(SETS))
        stop_at = chance.randint(1, 30) if chance.random() < 0.4 else 0
        print(job, "stopped at", stop_at)
        result = run(job, tmp_path, stop_at, kill=stop_at and chance.random() < 0.2)
        if stop_at and chance.random() < 0.5:
            print("and again")
            result = run(job, tmp_path)
        if options.get("allow_loss"):
            given_up.add(path)
        written = result["columns"].values() if result and command == "calibrate" else ()
        if options.get("data_column", "DATA") in written:
            gains_in_place.append((tmp_path / result["observations"][0]["solutions"]).read_bytes())
    on_disk = snapshot(tmp_path).values()
    assert all(gains in on_disk for gains in gains_in_place)
    for path, raw in zip(SETS, pristine, strict=True):
        if path in given_up:
            continue
        try:
            sagecal_cli.undo(path, all=True)
        except sagecal_cli.InputError as error:
            if "no job to undo" not in str(error):
                raise
        # A tenth of the noise, for the rounding of several jobs, which a correction magnifies.
        np.testing.assert_allclose(sets[path]["DATA"], raw["DATA"], rtol=0, atol=0.01)
        np.testing.assert_array_equal(sets[path]["FLAG"], raw["FLAG"])
