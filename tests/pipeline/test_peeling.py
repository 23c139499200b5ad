"""Peeling, from regions or from sums of columns."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError, predict
from tests.observations import NOISE_JY, rms

CIRCLE = 'fk5\ncircle(07:51:00, +49:20:00, 600") # text={West}\n'


@pytest.fixture
def region(obs):
    (path := obs.folder / "west.reg").write_text(CIRCLE)
    return path


@pytest.fixture
def columns(obs):
    predict(obs.ms, sky=obs.sky, output_column="ALL")
    for name in ("West", "North"):
        predict(obs.ms, sky=obs.sky, only=name, output_column=name.upper())
    return obs


def test_peel_is_the_job_that_keeps_and_corrects_for_the_other_sources(obs, region):
    patches = ["rest=Centre,North", "West"]
    obs.calibrate(patches=patches, keep="rest", correct="rest", subintervals="rest=2")
    expected = obs["RESIDUAL_DATA"], obs["CORRECTED_DATA"]
    summary = obs.calibrate(peel=region, subintervals="rest=2")
    assert obs.gains().direction_names == ("rest", "West")
    assert "sources-left-out" not in [notice["code"] for notice in summary["notices"]]
    assert rms(obs["RESIDUAL_DATA"] - expected[0]) < 1e-3 * NOISE_JY
    assert rms(obs["CORRECTED_DATA"] - expected[1]) < 1e-3 * NOISE_JY
    # Its gains go with the same regions.
    gains = obs.folder / "obs.ms.solutions.h5"
    predict(obs.ms, sky=obs.sky, peel=region, only="West", solutions=gains)
    assert rms(obs["DATA"] - obs["MODEL_DATA"] - expected[0]) < 1e-3 * NOISE_JY


def test_peel_keeps_a_model_column(columns, region):
    columns.calibrate(patches="West", model_column="ALL-WEST", keep="ALL-WEST")
    expected = columns["RESIDUAL_DATA"]
    columns.calibrate(peel=region, patches="West", model_column="ALL-WEST")
    assert np.array_equal(columns["RESIDUAL_DATA"], expected)


def test_peel_says_when_it_has_no_rest_or_cannot_name_it(obs, region):
    with pytest.raises(InputError, match="Leave out --directions"):
        obs.calibrate(peel=region, directions=2)
    region.write_text(CIRCLE.replace("West", "rest"))
    with pytest.raises(InputError, match="another name"):
        obs.calibrate(peel=region)
    region.write_text(CIRCLE.replace('600"', "20"))
    notices = []
    sagecal_cli.read_sky(obs.sky, peel=region, listener=notices.append)
    assert [notice.code for notice in notices] == ["no-rest"]


@pytest.mark.parametrize(
    ("text", "signs"),
    [
        ("ALL-WEST+NORTH", (1, -1, 1)),
        ("-WEST + ALL", (1, -1, 0)),
        ("ALL+-WEST+-NORTH:WEST", (1, 0, -1)),
        ("ALL~WEST~NORTH:NORTH", (1, -1, 0)),
    ],
)
def test_columns_add_up_in_each_spelling(columns, text, signs):
    predict(columns.ms, model_column=text)
    expected = np.tensordot(signs, [columns[name] for name in ("ALL", "WEST", "NORTH")], 1)
    assert rms(columns["MODEL_DATA"] - expected) < 1e-6 * rms(expected)  # Single precision.


def test_differences_of_columns_solve_as_the_catalogue_does_and_are_undone(columns):
    before, job = columns["DATA"], {"corrected_column": "none"}
    columns.calibrate(subtract="West", **job)
    job |= {"sky": None, "subtract": "WEST", "residual_column": "DATA"}
    columns.calibrate(model_column="ALL~WEST~NORTH:NORTH:WEST", **job)
    assert columns.gains().direction_names == ("ALL~WEST~NORTH", "NORTH", "WEST")
    assert rms(columns["DATA"] - columns["RESIDUAL_DATA"]) < 0.01 * NOISE_JY
    with pytest.raises(InputError, match="--redo"):
        columns.calibrate(model_column=["ALL-WEST-NORTH", "NORTH", "WEST"], **job)
    sagecal_cli.undo(columns.ms)
    assert rms(columns["DATA"] - before) < 1e-6 * rms(before)  # Single precision.


def test_another_sign_is_another_job(columns):
    before, job = columns["DATA"], {"operation": "subtract", "output_column": "DATA"}
    for text in ("ALL-WEST", "ALL+WEST"):
        predict(columns.ms, model_column=text, **job)
    assert rms(before - columns["DATA"] - 2 * columns["ALL"]) < 1e-6 * rms(before)


def test_a_column_whose_name_looks_like_a_difference_is_read_as_it_is(columns):
    predict(columns.ms, model_column="NORTH", output_column="ALL-WEST")
    before = columns["DATA"]
    predict(columns.ms, model_column="ALL-WEST", operation="subtract", output_column="DATA")
    assert rms(before - columns["DATA"] - columns["NORTH"]) < 1e-6 * rms(before)
    sagecal_cli.undo(columns.ms)
    assert rms(columns["DATA"] - before) < 1e-6 * rms(before)  # Single precision.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_column": "ALL-WETS"}, 'Did you mean "WEST"'),
        ({"model_column": "ALL-"}, '"ALL-" does not exist'),
        ({"model_column": "ALL-WEST", "residual_column": "WEST"}, "would be lost"),
    ],
)
def test_each_column_of_a_sum_is_checked(columns, options, message):
    with pytest.raises(InputError, match=message):
        columns.calibrate(sky=None, **options)
