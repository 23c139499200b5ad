"""How ``[[step]]`` tables, the rest of their file, a recipe and flags make each step's settings."""

import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.options.chain import read_steps
from sagecal_cli.options.config import RECIPES
from sagecal_cli.options.schema import build, values_of
from sagecal_cli.options.solutions import PredictSettings

TWO = '[[step]]\nmode = "tec"\ninterval = 2\n[[step]]\nmode = "diagonal"\n'


@pytest.fixture
def read(tmp_path):
    def read(text, *keys, **options):
        (tmp_path / "job.toml").write_text(text)
        read.notices = []
        options |= {"config": tmp_path / "job.toml", "sky": "sky"}
        steps = read_steps(options, read.notices.append)
        return [tuple(values_of(step)[key] for key in keys) for step in steps]

    return read


def test_a_step_wins_over_the_top_of_its_file_and_a_flag_over_both(read):
    text = f"interval = 30\n{TWO}"
    assert read(text, "mode", "interval") == [("tec", "2"), ("diagonal", "30")]
    assert not read.notices
    assert read(text, "interval", interval=30) == [("30",), ("30",)]
    ((code, step),) = ((n.code, n.values["step"]) for n in read.notices)
    assert (code, step) == ("option-overridden", 1)


def test_the_option_step_is_still_text_also_inside_a_step(read):
    assert read('step = "lm"', "step") == [("lm",)]
    assert read('[[step]]\n[[step]]\nstep = "lm"', "step") == [("als",), ("lm",)]
    assert read('step = [{mode = "tec"}, {}]', "mode") == [("tec",), ("full",)]


def test_steps_that_name_no_file_take_theirs_from_the_last(read):
    assert read(TWO, "solutions", solutions="a/b.h5") == [("a/b.step1.h5",), ("a/b.h5",)]
    named = f'{TWO}solutions = "slow.h5"'
    assert read(named, "solutions") == [("slow.step1.h5",), ("slow.h5",)]
    assert read(named, "solutions", solutions="other.h5")[1] == ("slow.h5",)
    assert [n.values["option"] for n in read.notices] == ["--solutions"]


def test_the_files_of_a_recipe_give_way_to_the_name_that_is_given(read):
    assert read("", "solutions", recipe="chain") == [("fast.h5",), ("slow.h5",)]
    assert read("", "solutions", recipe="chain", solutions="a.h5") == [("a.step1.h5",), ("a.h5",)]
    assert not read.notices


def test_a_configuration_wins_over_the_steps_of_a_recipe(read, tmp_path, monkeypatch):
    (tmp_path / "recipe.toml").write_text(f"uv-min = 5\n{TWO}")
    monkeypatch.setitem(RECIPES, "facets", tmp_path / "recipe.toml")
    assert read("interval = 9", "mode", "interval", recipe="facets") == [
        ("tec", "9"),
        ("diagonal", "9"),
    ]
    assert read('recipe = "facets"\n[[step]]\n', "mode", "uv_min") == [("full", 5)]
    assert [notice.code for notice in read.notices] == ["steps-replaced"]


def test_an_option_is_idle_only_if_no_step_that_has_it_uses_it(read):
    read(f'smooth = "3MHz"\nnormalise = true\n{TWO}')
    assert not read.notices
    read(TWO.replace("interval = 2", 'smooth = "3MHz"'))
    (notice,) = read.notices
    assert notice.text.startswith("Step 1: --smooth has no effect")


def test_outliers_are_those_of_the_last_step(read):
    text = 'flag-outliers = true\n[[step]]\nnoise = "gaussian"\n[[step]]\n'
    assert read(text, "flag_outliers") == [(False,), (True,)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f'{TWO}sky = "x"', "line 6: sky holds for the whole chain, and cannot be set in step 2"),
        (f'{TWO}known = ["x"]', "known holds for the whole chain"),
        (f"{TWO}intervl = 3", 'line 6: there is no option "intervl". Did you mean "interval"'),
        (f"{TWO}interval = -3", "line 6: --interval -3"),
        (f"{TWO}solutions = true", "line 6: solutions: give a name"),
        (f"{TWO}peel-prior = true", "step 2: --peel-prior needs"),
        (f'{TWO}interval = "auto"', "step 2: --interval auto cannot be part of a chain"),
        ("consensus = 2\n[[step]]\n[[step]]", "--consensus cannot be part of a chain"),
        ("[step]\ninterval = 3", r"line 1: write \[\[step\]\]"),
    ],
)
def test_mistakes_are_refused_with_their_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_only_calibrate_takes_steps(tmp_path):
    (tmp_path / "job.toml").write_text(TWO)
    with pytest.raises(InputError, match="only calibrate"):
        build(PredictSettings, {"config": tmp_path / "job.toml"})
