"""An option is obeyed, or the user is told that it is not."""

import json
import re
import shutil

import click
import numpy as np
import pytest
from click.testing import CliRunner

import sagecal_cli
from sagecal_cli import apply
from sagecal_cli.cli.main import program
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.image import ImageSettings
from sagecal_cli.options.schema import options_of, read_settings
from sagecal_cli.options.simulate import SimulateSettings
from sagecal_cli.options.solutions import PredictSettings
from sagecal_cli.workflows.convert import convert_solutions

SETTINGS = {
    "calibrate": CalibrateSettings,
    "predict": PredictSettings,
    "image": ImageSettings,
    "simulate": SimulateSettings,
}
NO_COLUMNS = {"residual_column": "none", "corrected_column": "none"}


def invoke(*words):
    return CliRunner().invoke(program, list(map(str, words)))


def values(result, code):
    return [notice["values"] for notice in result["notices"] if notice["code"] == code]


def test_the_last_of_a_repeated_flag_is_used_and_the_others_are_named(obs):
    path = obs.folder / "summary.json"
    words = ["--interval", 15, "--flag-invalid", "--no-flag-invalid", "--sky", obs.sky]
    words += ["--subintervals", "North=2", "--subintervals", "[North]=3", "--summary", path]
    result = invoke(*obs.arguments(*words, "--quiet"))
    assert "--interval is given more than once: 15 is used, and not 10." in result.stderr
    summary = json.loads(path.read_text())
    assert summary["observations"][0]["interval_slots"] == 15
    assert summary["observations"][0]["directions"][1]["subintervals"] == 3
    assert values(summary, "option-repeated") == [
        {"option": "--interval", "used": "15", "dropped": ["10"]},
        {"option": "--flag-invalid", "used": "false", "dropped": ["true"]},
        {"option": "--subintervals", "used": "[North]=3", "dropped": ["North=2"]},
    ]


def commands(group, path=()):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))
        elif any(parameter.name == "config" for parameter in command.params):
            yield (*path, name), command


@pytest.mark.parametrize(("path", "command"), list(commands(program)))
def test_every_command_names_a_configuration_or_log_that_it_drops(
    tmp_path, monkeypatch, path, command
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.toml").write_text("directions = 2" * (path == ("sky", "cluster")))
    arguments = [p.name for p in command.params if isinstance(p, click.Argument)]
    twice = ["--config", "a.toml", "--config", "b.toml", "--log-file", "a", "--log-file", "b"]
    result = invoke(*path, *arguments, *twice)
    assert "b.toml is used, and not a.toml" in result.stderr
    assert "--log-file is given more than once: b is used, and not a" in result.stderr


def test_values_that_give_way_in_a_configuration_are_named(obs):
    path = obs.folder / "job.toml"
    path.write_text('uv-min = 1\nuv_min = 2\nkeep = ["North", "West"]\ninterval = 10\n')
    summary = obs.calibrate(config=path, keep="West", dry_run=True)
    assert summary["settings"]["uv_min"] == 2
    assert values(summary, "option-repeated") == [
        {"option": "--uv-min", "used": "2", "dropped": ["1"]}
    ]
    assert values(summary, "option-overridden") == [
        {"option": "--keep", "used": "West", "dropped": ["North West"]}
    ]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("-t 5 -t 7", "-t is given more than once: 7 is used, and not 5"),
        ("-P 2", "Not used: -P"),
        ("-a 1 -t 5", "Not used: -t"),
        ("-b 1 -N 1 -w 2", "Not used: -b"),
    ],
)
def test_legacy_flags_that_are_dropped_are_named(obs, flags, said):
    result = invoke("legacy", "--dry-run", "-d", obs.ms, "-s", "s", "-c", "c", *flags.split())
    assert result.exit_code == 0
    assert said in result.stderr


@pytest.mark.parametrize(
    ("command", "option", "cause"),
    [
        ("calibrate", {"noise": "auto"}, {"sweeps": 3}),
        ("calibrate", {"noise": "auto"}, {"iterations": 3}),
        ("calibrate", {"noise": "auto"}, {"algorithm": "peel"}),
        ("calibrate", {"flag_outliers": True}, {"sweeps": 3}),
        ("calibrate", {"step": "als"}, {"algorithm": "joint"}),
        ("calibrate", {"sweeps": 3}, {"consensus": 2}),
        ("calibrate", {"beta": "A=0.5", "algorithm": "em"}, {"freeze": "A"}),
        ("calibrate", {"penalty": "A=5", "consensus": 2}, {"freeze": "A"}),
        ("calibrate", {"correct": "A"}, {"corrected_column": "none"}),
        ("calibrate", {"correct_ridge": 0.1}, {"residual_column": "CORRECTED_DATA"}),
        ("calibrate", {"keep": "A"}, NO_COLUMNS),
        ("calibrate", {"cross_fit": 5}, NO_COLUMNS),
        ("calibrate", {"redo": True}, NO_COLUMNS),
        ("calibrate", {"smearing": "channel"}, {"sky": None, "model_column": "M"}),
        ("predict", {"beam": "array"}, {"sky": None, "model_column": "M"}),
        ("predict", {"sky_tolerance": 1e-6}, {"beam": "array"}),
        ("predict", {"angle_unit": "deg"}, {"sky": None, "model_column": "M"}),
        ("predict", {"data_column": "DATA", "operation": "add"}, {"operation": "replace"}),
        ("predict", {"applied_beam": "ignore", "beam": "array"}, {"beam": "none"}),
        ("predict", {"only": ["A", "B"]}, {"exclude": "A"}),
        ("image", {"sky": "s", "png": "p"}, {"png": None}),
        ("image", {"directions": 3, "png": "p"}, {"sky": None}),
        ("simulate", {"drift_time": "1h"}, {"gain_scatter": 0, "phase_scatter": 0}),
        ("simulate", {"faint_column": "F", "faint_count": 2}, {"faint_count": 0}),
    ],
)
def test_an_option_is_named_only_where_it_does_nothing(command, option, cause):
    def unused(options):
        notices = []
        read_settings(command, SETTINGS[command], {"sky": "s"} | options, notices.append)
        return [(notice.level, notice.code, notice.values["option"]) for notice in notices]

    flag = "--" + next(iter(option)).replace("_", "-")
    assert unused(option) == []
    assert unused(option | cause) == [("warning", "option-unused", flag)]


def test_a_default_is_not_said_to_do_nothing(obs):
    assert obs.calibrate(sweeps=2, dry_run=True, **NO_COLUMNS)["warnings"] == []


@pytest.mark.parametrize(
    ("options", "code", "flag"),
    [
        ({"summary": "unwritten.json"}, "not-in-dry-run", "--summary"),
        ({"subintervals": "North=11"}, "option-unused", "--subintervals"),
        ({"cross_fit": 20}, "option-unused", "--cross-fit"),
        ({"angle_unit": "deg"}, "option-unused", "--angle-unit"),
        ({"freeze": ["Centre", "North", "West"], "select": "mdl"}, "nothing-to-solve", "frozen"),
    ],
)
def test_the_summary_names_an_option_that_the_job_cannot_follow(obs, options, code, flag):
    notices = obs.calibrate(dry_run=True, **options)["notices"]
    assert [flag in notice["text"] for notice in notices if notice["code"] == code] == [True]


def test_flags_that_contradict_each_other_or_the_file_are_named(tmp_path):
    path = tmp_path / "sky.cluster"
    path.write_text("1 1 a b\n")
    result = invoke("inspect", path, "--angle-unit", "deg", "--quiet", "--verbose")
    assert re.findall(r"(\S+) has no effect", result.stderr) == ["--quiet", "--angle-unit"]


def test_the_results_of_predict_and_apply_name_an_unused_option(obs):
    result = sagecal_cli.predict(obs.ms, sky=obs.sky, data_column="TRUE")
    assert values(result, "option-unused") == [{"option": "--data-column"}]
    assert len(result["warnings"]) == 1
    result = sagecal_cli.apply(obs.ms, solutions=obs.folder / "obs.true.h5", sky=obs.sky)
    assert values(result, "option-unused") == [{"option": "--sky"}]


@pytest.mark.parametrize("settings", SETTINGS.values())
def test_a_bad_value_is_shown_as_it_is_typed(settings):
    for option in options_of(settings):
        for value in (("x=", "x="), ["x=", True], [["x="]], {"x": [1]}, True, "x="):
            try:
                option.parse(value)
            except sagecal_cli.InputError as error:
                given = str(error).partition(": ")[0]
                assert re.fullmatch(rf"{option.flag}( x=1?| true)+", given)


@pytest.mark.parametrize("flag", ["--penalty", "--subintervals", "--beta"])
def test_only_the_bad_value_of_a_repeatable_flag_is_shown(obs, flag):
    result = invoke(*obs.arguments(flag, "West=1", flag, "North=x"))
    assert result.exit_code == 2
    assert result.stderr.startswith(f"Error: {flag} North=x: give a ")


def test_troubled_cells_without_a_summary_are_named_as_unused(obs):
    result = CliRunner().invoke(program, obs.arguments("--summary-cells", "troubled", "--dry-run"))
    assert "--summary-cells has no effect without --summary" in result.output


def test_each_of_several_solutions_on_the_command_line_is_applied(obs):
    gains = obs.folder / "obs.true.h5"
    apply(obs.ms, solutions=gains, output_column="ONCE")
    apply(obs.ms, solutions=gains, data_column="ONCE", output_column="TWICE")
    words = [
        "apply",
        obs.ms,
        "--solutions",
        gains,
        "--solutions",
        shutil.copy(gains, obs.folder / "b.h5"),
    ]
    assert CliRunner().invoke(program, list(map(str, words))).exit_code == 0
    np.testing.assert_allclose(obs["CORRECTED_DATA"], obs["TWICE"], rtol=1e-3, atol=1e-3)


def test_a_file_of_gains_that_is_given_twice_is_named(obs):
    true = obs.folder / "obs.true.h5"
    twice, heard = [true, obs.ms / ".." / true.name], []
    obs.calibrate(known=twice, dry_run=True, listener=heard.append)
    apply(obs.ms, solutions=twice, listener=heard.append)
    convert_solutions(twice, obs.folder / "squared.h5", listener=heard.append)
    assert [getattr(event, "code", "") for event in heard].count("solutions-repeated") == 3


def test_a_start_of_another_size_is_said_to_do_nothing_to_phases(obs):
    obs.calibrate(mode="scalar-phase")
    expected = obs.gains().jones
    unused = values(obs.calibrate(mode="scalar-phase", initial=3), "option-unused")
    assert [each["option"] for each in unused] == ["--initial"]
    np.testing.assert_allclose(obs.gains().jones, expected, atol=1e-5)


def test_options_for_a_catalogue_are_named_where_there_is_none(obs):
    from tests.model_images import scattered, write_image

    image = write_image(obs.folder / "field-model.fits", scattered(3))
    for more, expected in (((), ["--smearing"]), (obs.sky, [])):
        result = sagecal_cli.predict(obs.ms, sky=image, add_sky=more, smearing="both")
        assert [each["option"] for each in values(result, "option-unused")] == expected
    with pytest.raises(sagecal_cli.InputError, match="leave out --add-sky"):
        sagecal_cli.predict(obs.ms, model_column="TRUE", add_sky=obs.sky)
