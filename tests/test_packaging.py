"""The files that go with a release agree with the package."""

import re
import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement

import sagecal_cli

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def requirements(without=()):
    extras = PROJECT["optional-dependencies"]
    groups = [lines for name, lines in extras.items() if name not in ("all", *without)]
    return [Requirement(line) for lines in (PROJECT["dependencies"], *groups) for line in lines]


def test_the_citation_and_the_changelog_are_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == sagecal_cli.__version__
    releases = re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)
    assert releases[0] == sagecal_cli.__version__


def test_every_dependency_has_its_licence_listed():
    table = (ROOT / "docs" / "install.md").read_text().partition("## Licences")[2]
    listed = re.findall(r"^\| `([\w-]+)` \|", table, re.MULTILINE)
    assert set(listed) == {one.name for one in requirements(without=("dev", "peers"))}


def test_the_lock_file_pins_every_dependency_to_a_version_that_is_allowed():
    lines = (ROOT / "constraints" / "tests.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for requirement in requirements():
        assert pins[requirement.name] in requirement.specifier, "Run scripts/lock."
