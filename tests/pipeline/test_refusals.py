"""Bad options and input are refused before anything is written."""

import pytest

import sagecal_cli
from sagecal_cli import InputError
from tests.observations import snapshot

CASES = [
    ({"correct": "Nrth"}, 'Did you mean "North"'),
    ({"keep": "west "}, "--keep"),
    ({"freeze": "South"}, "--freeze"),
    ({"subintervals": "North"}, "NAME=N"),
    ({"intervall": 3}, 'Did you mean "interval"'),
    ({"interval": -1}, "--interval"),
    ({"interval": 2.5}, "--interval"),
    ({"channels": "3min"}, "--channels"),
    ({"uv_min": 10, "uv_max": 5}, "--uv-max"),
    ({"uv_min": "nan"}, "finite"),
    ({"initial": 0}, "--initial"),
    ({"initial": "absent.h5"}, "absent.h5"),
    ({"sky": None}, "--sky"),
    ({"sky": "absent.skymodel"}, "absent.skymodel"),
    ({"data_column": "DATUM"}, "DATUM"),
    ({"model_column": ["TRUE", "TRUE"]}, "once"),
    ({"model_column": "CORRECTED_DATA"}, "--corrected-column"),
    ({"data_column": "RESIDUAL_DATA"}, "--residual-column"),
    ({"residual_column": "A", "corrected_column": "A"}, "both"),
    ({"residual_column": "UVW"}, "UVW"),
    ({"solutions": "sky.skymodel"}, "overwrite"),
    ({"summary": "sky.skymodel"}, "overwrite"),
    ({"summary": "obs.ms/table.dat"}, "belongs to the table"),
    ({"summary": "obs.ms"}, "--summary"),
    ({"summary": "x.h5", "solutions": "x.h5"}, "too"),
    ({"solutions": "absent/x.h5"}, "does not exist"),
    ({"memory": "100MB"}, "need at least"),
    ({"beam": "array"}, "LOFAR"),
]


@pytest.mark.parametrize(("options", "message"), CASES, ids=[str(case[0]) for case in CASES])
def test_refusal_names_the_fault_and_writes_nothing(obs, monkeypatch, options, message):
    monkeypatch.chdir(obs.folder)
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match=message):
        obs.calibrate(**options)
    assert snapshot(obs.folder) == before


def test_fault_in_a_later_measurement_set_leaves_the_first_untouched(obs):
    with pytest.raises(InputError, match=r"absent\.ms"):
        sagecal_cli.calibrate([obs.ms, obs.folder / "absent.ms"], sky=obs.sky)
    assert not obs.has("RESIDUAL_DATA")


def test_measurement_sets_may_not_share_a_solutions_file(obs, tmp_path):
    both = [obs.ms, obs.copy(tmp_path / "other").ms]
    with pytest.raises(InputError, match=r"\{ms\}"):
        sagecal_cli.calibrate(both, sky=obs.sky, solutions=tmp_path / "x.h5")
    with pytest.raises(InputError, match="they have the same name"):
        sagecal_cli.calibrate(both, sky=obs.sky, solutions=tmp_path / "{ms}.h5")
    with pytest.raises(InputError, match="twice"):
        sagecal_cli.calibrate([obs.ms, obs.ms / ".." / "obs.ms"], sky=obs.sky)


def test_initial_gains_are_overwritten_only_when_named_as_the_output(obs):
    saved = obs.calibrate()["observations"][0]["solutions"]
    with pytest.raises(InputError, match="overwrite"):
        obs.calibrate(initial=saved)
    assert obs.calibrate(initial=saved, solutions=saved)["status"] == "ok"


def test_dry_run_writes_nothing(obs):
    before = snapshot(obs.folder)
    plan = obs.calibrate(dry_run=True, summary=obs.folder / "summary.json")
    assert snapshot(obs.folder) == before
    assert plan["observations"][0]["cell_count"] == 3
    assert plan["disk_bytes"] >= 2 * obs["DATA"].nbytes


def test_sets_of_one_name_are_not_refused_if_their_files_differ(obs, tmp_path):
    other = obs.copy(tmp_path / "other")
    other.add_window(0)
    options = {"sky": obs.sky, "solutions": tmp_path / "{ms}.h5", "dry_run": True}
    summary = sagecal_cli.calibrate([obs.ms, other.ms], **options)
    assert len({band["solutions"] for band in summary["observations"]}) == 3
