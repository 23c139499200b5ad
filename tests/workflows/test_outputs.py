"""Status 2 promises that nothing was written, also in a job over several Measurement Sets."""

import shutil

import pytest

import sagecal_cli
from tests.observations import INTERVAL


@pytest.mark.parametrize("command", ["calibrate", "predict"])
def test_refusal_of_a_later_set_is_an_unfinished_job(obs, command):
    other = shutil.copytree(obs.ms, obs.folder / "other.ms")
    options = {"sky": obs.sky} | ({"interval": INTERVAL} if command == "calibrate" else {})

    def take_the_other_away(event):
        if isinstance(event, sagecal_cli.Progress) and event.done and other.exists():
            other.rename(obs.folder / "away.ms")

    with pytest.raises(sagecal_cli.SagecalError, match=r"written to .*obs\.ms") as raised:
        getattr(sagecal_cli, command)([obs.ms, other], listener=take_the_other_away, **options)
    assert not isinstance(raised.value, sagecal_cli.InputError)
