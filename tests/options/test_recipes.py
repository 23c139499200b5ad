from pathlib import Path

import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import ignore
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.chain import read_steps
from sagecal_cli.options.config import RECIPES
from sagecal_cli.options.schema import build, flags_of

CONFIGS = Path(__file__).parents[2] / "configs"


def flags(**options):
    return " ".join(flags_of(build(CalibrateSettings, {"sky": "s"} | options)))


def test_every_file_of_configs_is_a_recipe():
    assert sorted(RECIPES) == sorted(path.stem for path in CONFIGS.iterdir())
    assert flags(recipe="facets") == flags(config=CONFIGS / "facets.toml") != flags()


def test_the_configuration_wins_over_a_recipe_and_flags_win_over_both(tmp_path):
    config = tmp_path / "job.toml"
    config.write_text("sweeps = 7\niterations = 8\ncorrect-residual = false\n")
    words = flags(recipe="paper", config=config, iterations=9)
    assert "--step lm --sweeps 7 --iterations 9" in words
    assert "--correct-residual" in flags(recipe="paper") and "--correct-residual" not in words


def test_a_configuration_may_name_a_recipe(tmp_path):
    config = tmp_path / "job.toml"
    config.write_text('recipe = "paper"\nsweeps = 7\n')
    assert flags(config=config) == flags(recipe="paper", sweeps=7)


def test_an_unknown_recipe_is_refused_with_the_names():
    with pytest.raises(InputError, match=r'(?s)--recipe facet: choose from .*peel.*"facets"'):
        flags(recipe="facet")


def test_the_chain_is_the_recipes_for_tec_and_for_slow_gains():
    chain = read_steps({"sky": "s", "recipe": "chain"}, ignore)
    for step, name in zip(chain, ("tec", "slow-gains"), strict=True):
        alone = flags(recipe=name).replace("--residual-column none ", "")
        assert " ".join(flags_of(step)) == alone
