"""New, averaged sets of real data, beside DP3's and in the hands of DP3 and WSClean."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import sagecal_cli
from tests.acceptance.test_real_data import only_ms, point_at_phase_centre
from tests.observations import get_column, rms
from tests.programs import SEARCH_PATH, run_program

pytestmark = pytest.mark.slow


def dp3(ms, step, *keys):
    out = ms.with_name(f"{step}.ms")
    words = f"msin={ms}", f"msout={out}", "numthreads=1", f"steps=[{step}]"
    run_program("DP3.py", *words, *(f"{step}.{key}" for key in keys), cwd=ms.parent)
    return out


def only_averaged(ms, **options):
    new = ms.with_name("new.ms")
    sagecal_cli.calibrate(ms, sky=point_at_phase_centre(ms), keep="*", output_ms=new, **options)
    return new


def test_recipe_leaves_no_more_than_the_demixer(real_ms, tmp_path, monkeypatch):
    pytest.importorskip("dp3")
    monkeypatch.setenv("PATH", SEARCH_PATH)
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "demixing"))
    obs = script["Observation"](only_ms(real_ms("tDemix")).parent, tmp_path)
    twins, runners = [obs.twin(0)], script["runners"]([])

    def left(name):
        return np.array(script["scores"](obs, twins, runners[name])[:3])

    ours = left("ours, `--keep 'CIZA*'`")
    assert (ours < left("DP3, Cas A, target solved for") / 1.5).all()
    # Here both fit Cas A alone, and differ only in the smearing and in where they stop.
    assert (ours < 1.01 * left("DP3, Cas A, target ignored")).all()


def test_dp3_and_wsclean_read_a_demixed_and_compressed_set(real_ms):
    ms = only_ms(real_ms("tDemix"))
    new = ms.with_name("new.ms")
    options = {"average_time": 4, "average_channels": 16, "compress": True, "keep": "CIZA*"}
    sagecal_cli.calibrate(ms, sky=ms.parent / "sky.txt", recipe="a-team", output_ms=new, **options)
    copy = dp3(new, "counter")
    # DP3 works out the times anew, and a time in MJD seconds is rounded to a microsecond.
    np.testing.assert_allclose(get_column(copy, "TIME"), get_column(new, "TIME"), 0, 1e-5)
    for name in ("UVW", "FLAG", "DATA", "WEIGHT_SPECTRUM"):
        np.testing.assert_array_equal(get_column(copy, name), get_column(new, name), name)
    printed = run_program("wsclean", "-size", 32, 32, "-scale", "5amin", new, cwd=ms.parent)
    assert "Gridded visibility count: 420" in printed  # 5 slots, 21 baselines and 4 channels.


def test_averages_are_those_of_dp3(real_ms):
    """A third of this set is flagged, and its 6 slots leave the last bin half full."""
    ms = only_ms(real_ms("tNDPPP-generic"))
    theirs = dp3(ms, "averager", "timestep=4", "freqstep=2")
    ours = only_averaged(ms, average_time=4, average_channels=2)
    for name in ("ANTENNA1", "ANTENNA2", "TIME", "INTERVAL", "UVW", "FLAG"):
        np.testing.assert_allclose(get_column(ours, name), get_column(theirs, name), 0, 1e-5)
    used = ~get_column(ours, "FLAG")
    for name in ("DATA", "WEIGHT_SPECTRUM"):  # DP3 adds in single precision.
        one, two = get_column(ours, name)[used], get_column(theirs, name)[used]
        assert rms(one - two) < 1e-6 * rms(two)
    for name in ("CHAN_FREQ", "CHAN_WIDTH"):
        windows = (get_column(each / "SPECTRAL_WINDOW", name) for each in (ours, theirs))
        np.testing.assert_allclose(*windows, 0, 1e-3)


@pytest.mark.parametrize("slots", [2, 4])
def test_dp3_expands_a_baseline_averaged_set_onto_the_right_slots(real_ms, slots):
    """With 4, the last bin is half full."""
    new = only_averaged(only_ms(real_ms("tNDPPP-bda")), average_time=slots, average_channels=2)
    expanded = dp3(new, "bdaexpander")
    np.testing.assert_allclose(get_column(expanded, "TIME"), get_column(new, "TIME"), 0, 1e-3)
