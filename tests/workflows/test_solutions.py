import dataclasses

import numpy as np
import pytest

from sagecal_cli import InputError, predict, read_sky, read_solutions
from sagecal_cli.workflows.convert import convert_solutions
from tests.io.solutions.examples import GOLDEN, stations_named
from tests.ms_builder import make_rows, write_ms
from tests.workflows.gain_jobs import column, error, fitting_gains, golden_ms, save

SKY = {"sky": GOLDEN / "solutions.lsm", "clusters": GOLDEN / "solutions.cluster"}


def test_sagecal_text_goes_to_h5parm_and_back_with_its_chunks(tmp_path):
    path, rows, golden = golden_ms(tmp_path, "solutions")
    convert_solutions(GOLDEN / "solutions.txt", tmp_path / "gains.h5", ms=path, **SKY)
    convert_solutions(tmp_path / "gains.h5", tmp_path / "back.txt")
    original, back = GOLDEN / "solutions.txt", tmp_path / "back.txt"
    assert back.read_text().splitlines()[1:3] == original.read_text().splitlines()[1:3]
    np.testing.assert_allclose(np.loadtxt(back, skiprows=3), np.loadtxt(original, skiprows=3))
    predict(path, solutions=tmp_path / "gains.h5", **SKY)
    # Ten times SAGECal's own distance from a float64 sum.
    assert error(column(path, "MODEL_DATA", rows), golden["vis_sagecal"]) < 5e-7


def test_the_public_reader_takes_times_and_names_from_a_measurement_set_and_a_sky(tmp_path):
    path, _, _ = golden_ms(tmp_path, "solutions")
    convert_solutions(GOLDEN / "solutions.txt", tmp_path / "gains.h5", ms=path, **SKY)
    converted = read_solutions(tmp_path / "gains.h5")
    sky = read_sky(SKY["sky"], SKY["clusters"])
    gains = read_solutions(GOLDEN / "solutions.txt", ms=path, sky=sky, interval="3min")
    assert gains.stations.names == converted.stations.names
    assert gains.direction_names == converted.direction_names
    np.testing.assert_array_equal(gains.time_s, converted.time_s)


def test_made_up_times_and_names_are_announced(tmp_path):
    events = []
    convert_solutions(GOLDEN / "solutions.txt", tmp_path / "gains.h5", listener=events.append)
    assert ["--ms" in events[0].text, "--clusters" in events[1].text] == [True, True]


def test_stations_are_put_in_the_order_of_the_antenna_table(tmp_path):
    gains = dataclasses.replace(fitting_gains(), stations=stations_named("S3", "S2", "S1", "S0"))
    path = write_ms(tmp_path / "obs.ms", [make_rows()])
    convert_solutions(save(tmp_path / "gains.h5", gains), tmp_path / "gains.txt", ms=path)
    # Text has ten significant digits.
    converted = read_solutions(tmp_path / "gains.txt")
    np.testing.assert_allclose(converted.jones, gains.jones[:, :, ::-1], atol=2e-9)


def test_the_source_is_never_overwritten(tmp_path):
    source = save(tmp_path / "gains.h5", fitting_gains())
    with pytest.raises(InputError, match="overwrite the input"):
        convert_solutions(source, source)


def test_invalid_gains_become_zeros_only_when_asked(tmp_path):
    gains = fitting_gains()
    gains.jones[:, :, 1] = np.nan
    source, target = save(tmp_path / "gains.h5", gains), tmp_path / "new.h5"
    convert_solutions(source, target)
    np.testing.assert_allclose(read_solutions(target).jones, gains.jones)
    convert_solutions(source, target, zero_invalid=True)
    np.testing.assert_allclose(read_solutions(target).jones, np.nan_to_num(gains.jones))
