"""What ``inspect`` tells a person."""

import json
import re

import numpy as np

from tests.cli.test_program import invoke
from tests.io.ms.jobs import change
from tests.ms_builder import Storage, make_rows, write_ms


def test_measurement_set_shows_where_the_flags_are(tmp_path):
    parts = [make_rows(field_id=n) for n in (0, 1)]
    parts[0].flag_row[:] = True
    parts[1].cubes["FLAG"][:] = (parts[1].ant2 == 3)[:, None, None]
    centres = (np.radians([359.9999999, -0.5]), np.radians([123.75, 48.2]))
    storage = Storage(position_m=np.ones((5, 3)), phase_centres_rad=centres, weights="empty")
    path = write_ms(tmp_path / "a.ms", parts, storage)
    change(path / "ANTENNA", "NAME", lambda _: "", row=4)
    text = re.sub(" +", " ", invoke("inspect", path).stdout)
    for line in [
        "Flagged 75.0%",
        "Start (UTC) 2017-04-27 08:53:15",
        "Mostly flagged S3 (100%), S0 (66.7%)",
        "Without baselines #4",
        "field0 00:00:00.00 -00:30:00.0 J2000 no 36 100%",
        "field1 08:15:00.00 +48:12:00.0 J2000 no 36 50.0%",
        "0 4 150 153 1 XX, XY, YX, YY",
        "WEIGHT_SPECTRUM TiledShapeStMan empty",
    ]:
        assert line in text
    stations = json.loads(invoke("inspect", path, "--json").stdout)["stations"]
    assert [station["flagged_share"] for station in stations] == [2 / 3] * 3 + [1, None]
