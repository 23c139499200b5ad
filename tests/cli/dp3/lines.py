"""Lines for ``sagecal-cli dp3``, and what it makes of them."""

import shlex

from click.testing import CliRunner

from sagecal_cli.cli.main import program

SOLVE = "msin=obs.ms msout=. steps=[d] d.type=ddecal d.sourcedb=sky.skymodel d.h5parm=g.h5"


def run(line):
    return CliRunner().invoke(program, ["dp3", *shlex.split(line)], catch_exceptions=False)


def printed(line):
    """Return the native commands, which have passed their own checks."""
    result = run(f"{line} --dry-run")
    assert result.exit_code == 0, result.output
    return result.stdout


def refusal(line):
    result = run(line)
    assert result.exit_code == 2, result.output
    return result.stderr
