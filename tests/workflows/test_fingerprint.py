"""What a job is known by."""

import dataclasses

from sagecal_cli import read_solutions
from sagecal_cli.core.settings.solver import SolverSettings
from sagecal_cli.workflows.fingerprint import fingerprint


def test_gains_are_known_by_their_values_and_not_by_the_model_that_they_record(obs, tmp_path):
    obs.calibrate(solutions=tmp_path / "gains.h5")
    gains = read_solutions(tmp_path / "gains.h5")
    assert gains.model == {"beam": "none", "smearing": "channel"}

    def known_by(**changes):
        return fingerprint("job", SolverSettings(), (), gains=dataclasses.replace(gains, **changes))

    assert known_by(model={}) == known_by()
    assert known_by(jones=2 * gains.jones) != known_by()
