"""Real Measurement Sets, in the storage that their telescopes' software gave them."""

import json

import pytest
from casacore import tables

from sagecal_cli.io.ms.describe import describe_ms
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.data import DataSettings
from tests.io.ms.jobs import Stop, contents, plan, run_job


def unpack(real_ms, name):
    found = (file.parent for file in real_ms(name).rglob("POLARIZATION"))
    return min(found, key=lambda path: len(path.parts))


@pytest.mark.parametrize(
    ("name", "observation_count", "slot_count", "feed"),
    [
        ("tNDPPP-bda", 1, 6, "linear"),
        ("tNDPPP.in_MS", 1, 18, "linear"),
        ("tDish", 1, 5, "linear"),
        ("evla_circular", 1, 15, "circular"),
        ("ovro_lwa", 1, 1, "linear"),
        ("alma_two_spw", 4, 7, "linear"),
        ("alma_two_corr", 1, 40, "linear"),
    ],
)
def test_every_value_is_copied_and_nothing_else_changes(
    real_ms, capfd, name, observation_count, slot_count, feed
):
    path = unpack(real_ms, name)
    before = contents(path)
    json.dumps(describe_ms(path), allow_nan=False)
    with MeasurementSet(path) as ms:
        found = ms.observations(DataSettings())
    assert (len(found), len(found[0].slot_time_s)) == (observation_count, slot_count)
    assert found[0].feed == feed
    run_job(path, scale=0, interval=4, channels=3, most_samples=5000)
    assert contents(path) == before | {"OUT": before["DATA"]}
    assert capfd.readouterr() == ("", "")


def test_unflagged_nans_are_counted(real_ms):
    with MeasurementSet(unpack(real_ms, "lwasv")) as ms:
        assert describe_ms(ms.path)["flagged_share"] == 0
        loaded = ms.read(plan(ms)[0].pieces[0], "DATA")
    assert loaded.non_finite + loaded.usable == 6 * 4 * 4


def test_a_dysco_output_becomes_lossless(real_ms):
    path = unpack(real_ms, "lofar_dysco")
    before = contents(path)
    with MeasurementSet(path, writable=True) as ms:
        assert ms.output_bytes(["DATA"]) == len(before["DATA"])
    with pytest.raises(Stop):
        run_job(path, ("DATA",), most_samples=10**6, stop_after=0)
    assert contents(path) == before
    with tables.table(str(path), ack=False) as table:
        assert table.getdminfo("DATA")["TYPE"] == "TiledColumnStMan"
        assert table.getdminfo("WEIGHT_SPECTRUM")["TYPE"] == "DyscoStMan"
