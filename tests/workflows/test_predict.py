import json
import subprocess
import sys

import numpy as np
import pytest
from casacore import tables

from sagecal_cli import InputError, predict
from tests.io.solutions.examples import GOLDEN
from tests.ms_builder import make_rows, write_ms
from tests.observations import warned
from tests.workflows.gain_jobs import (
    FLOAT32,
    column,
    corrupted,
    error,
    fitting_gains,
    golden_ms,
    save,
)

HYBRID = {
    "sky": GOLDEN / "solutions.lsm",
    "clusters": GOLDEN / "solutions.cluster",
    "solutions": GOLDEN / "solutions.txt",
}


@pytest.mark.parametrize(
    ("key", "options"),
    [("", {}), ("_ignore", {"exclude": 7}), ("_correct4", {"correct": 4})],
)
def test_sagecal_solutions_give_what_sagecal_gives(tmp_path, key, options):
    path, rows, golden = golden_ms(tmp_path, "solutions")
    predict(path, **HYBRID, **options)
    # Ten times SAGECal's own distance from a float64 sum.
    assert error(column(path, "MODEL_DATA", rows), golden[f"vis_sagecal{key}"]) < 5e-7


def test_an_h5parm_gives_what_dp3_gives(tmp_path):
    path, rows, golden = golden_ms(tmp_path, "h5parm")
    with tables.table(str(path / "ANTENNA"), readonly=False, ack=False) as table:
        table.putcol("NAME", [f"ST{index:03}" for index in range(7)])
    predict(path, sky=GOLDEN / "h5parm.skymodel", solutions=GOLDEN / "h5parm.h5", smearing="none")
    # Ten times DP3's own distance from a float64 sum.
    assert error(column(path, "MODEL_DATA", rows), golden["vis_dp3"]) < 2e-6


def test_the_chosen_directions_are_added_or_subtracted(tmp_path):
    path, rows, golden = golden_ms(tmp_path, "solutions")
    predict(path, operation="add", only=[-2, 4], **HYBRID)
    summary = predict(path, operation="subtract", **HYBRID)
    data = rows.cubes["DATA"]
    # Float32 sums of about 30 Jy.
    assert error(column(path, "MODEL_DATA", rows), data + golden["vis_sagecal_ignore"]) < 1e-6
    assert error(column(path, "RESIDUAL_DATA", rows), data - golden["vis_sagecal"]) < 1e-6
    assert any("negative ids are subtracted too: -2" in text for text in summary["warnings"])


@pytest.fixture
def with_columns(tmp_path):
    rows = make_rows()
    for seed, name in enumerate("AB", start=1):
        rows.cubes[name] = make_rows(seed=seed).cubes["DATA"]
    return write_ms(tmp_path / "obs.ms", [rows]), rows


def test_model_columns_are_directions_and_an_invalid_gain_leaves_one_out(tmp_path, with_columns):
    (path, rows), gains = with_columns, fitting_gains()
    gains.jones[:, 1, 0, 1] = np.nan
    solutions = save(tmp_path / "gains.txt", gains)
    summary = predict(path, model_column=["B", "A"], solutions=solutions, flag_invalid=True)
    first, second = (corrupted(rows.cubes[n], rows, gains, k) for k, n in enumerate("AB"))
    expected = first + np.nan_to_num(second)
    np.testing.assert_allclose(column(path, "MODEL_DATA", rows), expected, atol=FLOAT32)
    np.testing.assert_array_equal(column(path, "FLAG", rows), rows.cubes["FLAG"] | np.isnan(second))
    assert summary["observations"][0]["invalid_samples"] == np.isnan(second[..., 0]).sum()


def test_a_subtraction_in_place_is_not_done_twice_unless_asked(with_columns):
    path, rows = with_columns
    options = {"model_column": ["A", "B"], "operation": "subtract", "output_column": "DATA"}
    predict(path, only="A", **options)
    with pytest.raises(InputError, match="--redo"):
        predict(path, exclude="B", **options)
    predict(path, only="A", redo=True, **options)
    predict(path, only="B", **options)
    expected = rows.cubes["DATA"] - 2 * rows.cubes["A"] - rows.cubes["B"]
    np.testing.assert_allclose(column(path, "DATA", rows), expected, atol=FLOAT32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": "a"}, 'Did you mean "A"'),
        ({"exclude": "A"}, "no direction to predict"),
        ({"correct": "A"}, "--solutions"),
        ({"correct_phases": True}, "--correct"),
        ({"model_column": "MODEL_DATA"}, "also the output"),
    ],
)
def test_bad_options_are_refused(with_columns, options, message):
    with pytest.raises(InputError, match=message):
        predict(with_columns[0], **{"model_column": "A"} | options)


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_saved_gains_give_the_residual_of_calibrate(obs, name):
    solutions = obs.folder / name
    obs.calibrate(solutions=solutions, channels=3, subintervals=["North=4", "West=2"])
    predict(obs.ms, sky=obs.sky, solutions=solutions, operation="subtract", output_column="AGAIN")
    np.testing.assert_allclose(obs["AGAIN"], obs["RESIDUAL_DATA"], atol=FLOAT32)


def test_sagecal_solutions_of_real_data_give_sagecal_residual(shared, real_ms):
    (path,) = real_ms("se607").rglob("obs.ms")
    solutions = shared / "real" / "solutions" / "se607.sagecal.solutions"
    sky = {"sky": path.with_name("sky.lsm"), "clusters": path.with_name("sky.cluster")}
    predict(path, solutions=solutions, operation="subtract", output_column="CORRECTED_DATA", **sky)
    words = [sys.executable, shared / "yardstick" / "score_station.py", path, "--uvmin", "4"]
    score = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    assert score["rms_percent"] == 50.66


def test_a_model_column_that_is_left_out_is_not_the_default_output(obs):
    predict(obs.ms, sky=obs.sky)
    with pytest.raises(InputError, match="MODEL_DATA is an input"):
        predict(obs.ms, sky=obs.sky, model_column="MODEL_DATA", only="North")


def test_sky_that_never_rises_is_warned_of(obs):
    obs.sky.write_text(obs.sky.read_text() + "s, POINT, South, 08:00:00, -80.00.00, 9, 0, 0, 0\n")
    assert not warned(predict(obs.ms, sky=obs.sky, exclude="South"), "below the horizon")
    assert warned(predict(obs.ms, sky=obs.sky), "South is below the horizon")
    assert warned(predict(obs.ms, sky=obs.sky, only="South"), "below the horizon")
    assert not obs["MODEL_DATA"].any()
