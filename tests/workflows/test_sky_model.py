import pytest

from sagecal_cli import Notice, predict, simulate
from tests.observations import HEADER, ROWS, SIMULATION

LOW = """\
d1, POINT, Down, 08:00:00, -60.00.00, 100, 0, 0, 0
c3, POINT, Centre, 08:00:00, -50.00.00, 1, 0, 0, 0
"""


def notices_of(job, *arguments, **options):
    events = []
    job(*arguments, listener=events.append, **options)
    return {event.code: event for event in events if isinstance(event, Notice)}


@pytest.mark.parametrize("command", ["predict", "calibrate", "simulate"])
def test_what_stays_below_the_horizon_is_named(obs, command):
    obs.sky.write_text(HEADER + "".join(ROWS.values()) + LOW)
    if command == "predict":
        found = notices_of(predict, obs.ms, sky=obs.sky)
    elif command == "calibrate":
        found = notices_of(obs.calibrate, dry_run=True)
    else:
        found = notices_of(simulate, obs.folder / "new.ms", sky=obs.sky, **SIMULATION)
    assert found["below-horizon"].values == {"directions": ["Down"]}
    assert "Down is below the horizon throughout, and adds nothing" in found["below-horizon"].text
    assert found["sources-below-horizon"].values == {"directions": ["Centre"], "count": 1}
    assert "partly-below-horizon" not in found


@pytest.mark.parametrize("patch", ["", "P{}"])
def test_far_too_many_directions_get_a_warning_before_the_work(obs, patch):
    rows = (f"s{k}, POINT, {patch.format(k)}, 08:00:{k}, +50.00.00, 1\n" for k in range(40))
    obs.sky.write_text(HEADER + "".join(rows))
    found = notices_of(obs.calibrate, dry_run=True)["too-many-directions"]
    assert (found.level, found.values) == ("warning", {"directions": 40, "stations": 12})
    assert "too-many-directions" not in notices_of(obs.calibrate, dry_run=True, directions=5)
    assert "too-many-directions" not in notices_of(predict, obs.ms, sky=obs.sky)
