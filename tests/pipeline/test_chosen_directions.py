"""Directions by name and by pattern, positions for model columns, and ``--subintervals auto``."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.pipeline.subintervals import subintervals_by_flux
from sagecal_cli.sky.model import find_direction, find_directions
from tests.observations import HEADER, ROWS, stop_after

UNEVEN_SKY = (
    f"{HEADER}{ROWS['Centre']}{ROWS['West']}"
    "n1, POINT, North, 08:03:00, +51.30.00, 40, 0, 0, 0\n"
    "s1, POINT, Set, 08:00:00, -80.00.00, 900, 0, 0, 0\n"
)


def facts(summary, key):
    return {each["name"]: each[key] for each in summary["observations"][0]["directions"]}


def with_columns(obs):
    for name in ROWS:
        sagecal_cli.predict(obs.ms, sky=obs.sky, only=name, output_column=name.upper())
    return {"sky": None, "model_column": [name.upper() for name in ROWS]}


def test_name_of_a_direction_is_not_taken_for_a_pattern():
    names = ["C*", "CasA", "CygA", "TauA"]
    assert find_directions(["C*"], names, "--keep") == {0: True}
    assert find_directions(["CygA", "[CT]??A"], names, "--keep") == {1: False, 2: True, 3: False}
    assert find_direction("T*", names, "--correct") == 3
    with pytest.raises(InputError, match="matches CasA, CygA"):
        find_direction("C??A", names, "--correct")


def test_only_gives_what_an_edited_catalogue_would(obs):
    edited = obs.folder / "edited.skymodel"
    edited.write_text(HEADER + ROWS["North"] + ROWS["West"])
    obs.calibrate(sky=edited, residual_column="EDITED")
    obs.calibrate(only=["W*", "North"])
    assert obs.gains().direction_names == ("North", "West")
    np.testing.assert_array_equal(obs["RESIDUAL_DATA"], obs["EDITED"])


@pytest.mark.parametrize(
    ("options", "subtracted"),
    [
        ({"subtract": ["*t?", "West"]}, ["North", "West"]),
        ({"subtract": "*", "keep": "North"}, ["Centre", "West"]),
        ({"subtract": "North", "keep": "*"}, ["North"]),
        ({"subtract": "*", "keep": "[CW]*"}, ["North"]),
    ],
)
def test_subtract_and_keep_combine_and_a_name_wins_over_a_pattern(obs, options, subtracted):
    summary = obs.calibrate(**options)
    assert [name for name, is_so in facts(summary, "subtracted").items() if is_so] == subtracted
    gains = {"solutions": obs.folder / "obs.ms.solutions.h5"}
    sagecal_cli.predict(obs.ms, sky=obs.sky, only=subtracted, exclude="*", **gains)
    # Single precision, on sources of 10 Jy.
    np.testing.assert_allclose(obs["RESIDUAL_DATA"], obs["DATA"] - obs["MODEL_DATA"], atol=1e-4)


def test_patterns_freeze_and_give_subintervals(obs):
    summary = obs.calibrate(freeze="C*", subintervals=["West=5", "[NW]*=2"])
    assert facts(summary, "frozen") == {"Centre": True, "North": False, "West": False}
    assert facts(summary, "subintervals") == {"Centre": 1, "North": 2, "West": 5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": "Cyg*"}, 'no direction matches "Cyg\\*"'),
        ({"only": "West", "subtract": "North"}, "The directions are: West"),
        ({"subtract": "West", "keep": "West"}, "both name"),
        ({"column_position": "TRUE=1,2"}, "not a model column"),
        ({"model_column": "TRUE", "column_position": "TRUE=1"}, "RA,DEC"),
        ({"model_column": "TRUE", "column_position": ["TRUE=1,2", "TRUE=1,3"]}, "more than once"),
        (
            {"model_column": "TRUE", "residual_column": "TRUE", "subintervals": "auto"},
            "same choice",
        ),
    ],
)
def test_bad_choice_is_refused(obs, options, message):
    with pytest.raises(InputError, match=message):
        obs.calibrate(**options)


def test_position_of_a_column_is_saved_and_decides_the_correction(obs):
    places = ["CENTRE=8:00:00,+55:00:00", "NORTH=120.5,50", "WEST=2rad,0.8rad"]
    summary = obs.calibrate(**with_columns(obs), column_position=places, only=["C*", "N*"])
    assert summary["observations"][0]["corrected_direction"] == "NORTH"
    assert facts(summary, "dec_deg") == pytest.approx({"CENTRE": 55, "NORTH": 50})
    assert "corrected-direction-guessed" not in [n["code"] for n in summary["notices"]]
    # An H5parm may hold its positions in single precision.
    np.testing.assert_allclose(
        np.degrees(obs.gains().direction_rad), [[120, 55], [120.5, 50]], 1e-6
    )


@pytest.mark.parametrize(
    ("flux_jy", "slots", "fixed", "counts"),
    [
        ([1, 2, 4, 100], 32, {}, (1, 2, 4, 8)),
        ([1, 2, 3, 5], 30, {}, (1, 2, 3, 3)),
        ([1, 5, 5], 30, {}, (1, 5, 5)),
        ([0, 2, 4], 12, {}, (1, 1, 2)),
        ([1, 9, 9], 12, {1: 1}, (1, 1, 6)),
        ([1, 9], 11, {}, (1, 1)),
        ([0, 0], 12, {}, (1, 1)),
    ],
)
def test_counts_follow_the_flux_and_share_one_divisor(flux_jy, slots, fixed, counts):
    assert subintervals_by_flux(np.array(flux_jy, float), slots, fixed) == counts


def chosen(summary):
    (notice,) = (n for n in summary["notices"] if n["code"] == "subintervals-chosen")
    return notice["values"]


def test_auto_measures_a_catalogue_and_columns_alike(obs):
    obs.sky.write_text(UNEVEN_SKY)
    options = {"interval": 8, "subintervals": "auto", "dry_run": True}
    of_sky, of_columns = (chosen(obs.calibrate(**options | o)) for o in ({}, with_columns(obs)))
    assert of_sky["subintervals"] == {"Centre": 1, "West": 1, "North": 8, "Set": 1}
    assert of_sky["flux_jy"]["Set"] == 0
    assert of_sky["flux_jy"]["West"] == pytest.approx(5, rel=0.1)  # Less what smearing takes.
    for name in ROWS:
        assert of_columns["flux_jy"][name.upper()] == pytest.approx(of_sky["flux_jy"][name], 1e-5)
    named = obs.calibrate(**options | {"subintervals": ["North=1", "auto", "West=2"]})
    assert chosen(named)["subintervals"] == {"Centre": 1, "West": 2, "North": 1, "Set": 1}


def test_auto_makes_the_same_choice_when_resumed_in_place(obs):
    options = {"subintervals": "auto", "residual_column": "DATA", "flag_outliers": True}
    planned = chosen(obs.calibrate(dry_run=True, **options))
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=stop_after(1), **options)
    summary = obs.calibrate(**options)
    assert summary["observations"][0]["resumed"]
    assert chosen(summary) == planned
    assert facts(summary, "subintervals") == {"Centre": 1, "North": 2, "West": 1}
