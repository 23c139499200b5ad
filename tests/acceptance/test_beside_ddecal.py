"""Every form of the gains on real LOFAR data, beside DDECal. `pytest -s` prints the figures."""

import shutil
import sys
from pathlib import Path

import pytest
from casacore import tables

import sagecal_cli
from tests.acceptance.test_real_data import only_ms, weighted_power
from tests.programs import run_program

pytestmark = pytest.mark.slow

MODES = {
    "full": "fulljones",
    "diagonal": "diagonal",
    "scalar": "scalar",
    "diagonal-phase": "diagonalphase",
    "scalar-phase": "scalarphase",
}
SLOTS = 6


def percent_left(ms):
    return 100 * (weighted_power(ms, "RESIDUAL_DATA") / weighted_power(ms, "DATA")) ** 0.5


def ddecal(ms, mode, beam):
    run_program(
        "DP3.py",
        *(f"msin={ms}", "msout=.", "msout.datacolumn=RESIDUAL_DATA", "numthreads=1"),
        *("steps=[s]", "s.type=ddecal", f"s.sourcedb={ms}/sky.txt", "s.h5parm=dp3.h5"),
        *(f"s.mode={MODES[mode]}", f"s.solint={SLOTS}", "s.nchan=0", "s.subtract=true"),
        *("s.correctfreqsmearing=true", f"s.usebeammodel={beam != 'none'}"),
        cwd=ms.parent,
    )
    return percent_left(ms)


def scale_to_the_model(ms, beam):
    """The data are 10⁵ times fainter than the catalogue, which phases alone cannot make up."""
    sagecal_cli.predict(ms, sky=ms / "sky.txt", beam=beam)
    factor = (weighted_power(ms, "MODEL_DATA") / weighted_power(ms, "DATA")) ** 0.5
    with tables.table(str(ms), readonly=False, ack=False) as table:
        table.putcol("DATA", table.getcol("DATA") * factor)


@pytest.mark.parametrize("beam", ["none", "full"])
@pytest.mark.parametrize(
    ("mode", "scaled"),
    [*((mode, False) for mode in MODES), ("diagonal-phase", True), ("scalar-phase", True)],
)
def test_fit_is_at_least_as_good_as_ddecals(real_ms, monkeypatch, mode, scaled, beam):
    if beam != "none":
        pytest.importorskip("everybeam")
        # DP3's wheel cannot find the element coefficients by itself.
        monkeypatch.setenv("EVERYBEAM_DATADIR", str(Path(sys.prefix) / "share" / "everybeam"))
    ms = only_ms(real_ms("tDDECal"))
    if scaled:
        scale_to_the_model(ms, beam)
    theirs = ddecal(shutil.copytree(ms, ms.with_name("dp3.ms")), mode, beam)
    # DDECal minimises the squared error, which is also the score; robust weights would not.
    options = {"interval": SLOTS, "mode": mode, "beam": beam, "noise": "gaussian"}
    sagecal_cli.calibrate(ms, sky=ms / "sky.txt", **options)
    ours = percent_left(ms)
    print(f"\n{mode}{', scaled' * scaled}, beam {beam}: {ours:.4g}% left, DDECal {theirs:.4g}%")
    assert ours <= theirs
