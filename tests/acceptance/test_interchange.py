"""For every --mode, DP3, LoSoTo and WSClean read our solutions, and we read DP3's."""

import h5py
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.gains.models import MODES
from sagecal_cli.io.solutions.describe import describe_solutions
from sagecal_cli.io.solutions.files import write_solutions
from sagecal_cli.io.solutions.stored import PARTS, Slabs
from sagecal_cli.workflows.convert import convert_solutions
from sagecal_cli.workflows.sky import convert_sky
from tests.acceptance.test_wsclean_facets import FACETS, SOURCES, catalogue, recovered
from tests.observations import HEADER, observe
from tests.programs import run_program
from tests.reports import flag_station

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::DeprecationWarning:tables")]

#: For each mode, DDECal's name for it, and its tables with their numbers of polarisations.
PEERS = {
    "full": ("fulljones", {"amplitude": 4, "phase": 4}),
    "diagonal": ("diagonal", {"amplitude": 2, "phase": 2}),
    "scalar": ("scalar", {"amplitude": 1, "phase": 1}),
    "diagonal-phase": ("diagonalphase", {"phase": 2}),
    "scalar-phase": ("scalarphase", {"phase": 1}),
    "diagonal-amplitude": ("diagonalamplitude", {"amplitude": 2}),
    "scalar-amplitude": ("scalaramplitude", {"amplitude": 1}),
    "tec": ("tec", {"tec": 1}),
    "tec-phase": ("tecandphase", {"tec": 1, "phase": 1}),
    "delay": (None, {"clock": 1}),
    "tec-delay": ("tec+delay", {"tec": 1, "clock": 1}),
    "rotation": ("rotation", {"rotation": 1}),
    "rotation-diagonal": ("rotation+diagonal", {"amplitude": 2, "phase": 2, "rotation": 1}),
    "faraday": ("faradayrotation", {"rotationmeasure": 1}),
}
#: How far the simulated values scatter, in each table's unit.
SCATTER = {"amplitude": 0.15, "phase": 0.7, "tec": 0.012, "clock": 7e-10, "rotation": 0.3}
SCATTER["rotationmeasure"] = 0.07
SLOTS, STATIONS = 10, 16
#: DP3 keeps phases in single precision. The sources add up to 18 Jy, and the noise is 0.1 Jy.
ALIKE_JY = 1e-3

#: The ionosphere has a test of its own, since its file has two solution sets.
every_mode = pytest.mark.parametrize("mode", [m for m in MODES if not MODES[m].has_layer])


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    sizes = {"station_count": STATIONS, "duration": 2 * SLOTS, "integration": "300s"}
    band = {"channel_count": 6, "channel_width": "5MHz", "gain_channels": 6, "smearing": "none"}
    obs = observe(tmp_path_factory.mktemp("interchange") / "obs", catalogue(), **sizes, **band)
    obs.calibrate(smearing="none", residual_column="none", corrected_column="none")
    obs["DATA"] = obs["DATA"] - obs["TRUE"]
    # DP3 wants a line for each patch.
    rows = [line.split(", ") for line in catalogue().splitlines()]
    patches = "".join(f", , {row[2]}, {row[3]}, {row[4]}\n" for row in rows)
    obs.sky.write_text(HEADER + patches + catalogue())
    convert_sky(obs.sky, obs.folder / "facets.reg")
    return obs


@pytest.fixture
def obs(pristine, tmp_path, mode):
    """Noise, and a sky under gains that the mode can fit."""
    obs, rng = pristine.copy(tmp_path / "obs"), np.random.default_rng(1)
    axes, tables = obs.gains(), []
    for kind, count in PEERS[mode][1].items():
        values = SCATTER[kind] * rng.normal(size=(2, 1, STATIONS, len(SOURCES), count))
        values = (
            np.abs(values + ([1, 0, 0, 1] if count == 4 else 1)) if kind == "amplitude" else values
        )
        tables.append(Slabs(kind, count, values.__getitem__, axes.freq_hz[0]))
    path = obs.folder / "truth.h5"
    write_solutions(path, axes, slabs=tables, bandwidth_hz=30e6, interval_s=300.0 * SLOTS)
    job = {"operation": "add", "output_column": "SKY", "smearing": "none"}
    sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=path, **job)
    obs["DATA"] = obs["SKY"]
    return obs


def solve(obs, mode, **options):
    path = obs.folder / "ours.h5"
    obs.calibrate(mode=mode, channels=1, smearing="none", solutions=path, **options)
    return path


def dp3(obs, *keys):
    words = ("msin=obs.ms", "msout=.", "msout.datacolumn=DP3", "numthreads=1", "steps=[s]")
    keys = (f"s.{key}" for key in ("sourcedb=sky.skymodel", *keys))
    run_program("DP3.py", *words, *keys, cwd=obs.folder)
    return obs["DP3"]


def h5parmpredict(obs, path):
    """Subtract with all the tables of a file. DP3 puts its first step nearest to the sky."""
    with h5py.File(path) as file:
        names = [name for name in file["sol000"] if name.endswith("000") and name != "error000"]
        names = [name for name in names if PARTS not in file["sol000"][name].attrs]
        is_full = len(file["sol000"].get("phase000/pol", ())) == 4
    names = ["fulljones"] if is_full else sorted(names, key=lambda name: "rotation" not in name)
    return dp3(
        obs,
        *("type=h5parmpredict", "operation=subtract", f"applycal.parmdb={path.name}"),
        *(f"applycal.correction={names[0]}", f"applycal.steps=[{','.join(names)}]"),
        *(f"applycal.{name}.correction={name}" for name in names),
    )


def subtracted(obs, path):
    job = {"operation": "subtract", "output_column": "OURS", "smearing": "none"}
    assert not sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=path, **job)["warnings"]
    return obs["OURS"]


def assert_losoto_opens(path, mode):
    h5parm = pytest.importorskip("losoto.h5parm").h5parm
    with h5parm(str(path)) as file:
        solset = file.getSolset("sol000")
        assert set(solset.getSou()) == {f"[{name}]" for name in SOURCES}
        assert {table.getType() for table in solset.getSoltabs()} >= set(PEERS[mode][1])
        for table in solset.getSoltabs():
            table.setSelection(dir="[B]")
            values, axes = table.getValues()
            assert np.isfinite(values).all() and len(axes["ant"]) == STATIONS
        assert "2 times" in file.printInfo()


@every_mode
def test_dp3_with_our_file_gives_our_residual_and_losoto_opens_it(obs, mode):
    path = solve(obs, mode, reference=obs.gains().stations.names[2])
    residual = obs["RESIDUAL_DATA"]
    assert residual.std() < 0.15  # The noise is 0.14.
    np.testing.assert_allclose(subtracted(obs, path), residual, atol=ALIKE_JY)
    np.testing.assert_allclose(h5parmpredict(obs, path), residual, atol=ALIKE_JY)
    convert_solutions(path, obs.folder / "matrices.h5")
    np.testing.assert_allclose(subtracted(obs, obs.folder / "matrices.h5"), residual, atol=ALIKE_JY)
    assert_losoto_opens(path, mode)


@pytest.mark.parametrize("mode", ["diagonal", "tec"])
def test_dp3_gives_our_residual_with_gains_that_are_smooth_tied_and_in_subintervals(obs, mode):
    tie = ",".join(obs.gains().stations.names[:3])
    smooth = {"smooth": "10MHz"} if mode == "diagonal" else {"smooth_time": "100min"}
    path = solve(obs, mode, tie=tie, subintervals="A=2", sweeps=10, **smooth)
    np.testing.assert_allclose(h5parmpredict(obs, path), obs["RESIDUAL_DATA"], atol=ALIKE_JY)


@pytest.mark.parametrize("mode", [mode for mode in PEERS if PEERS[mode][0]])
def test_we_give_dp3s_residual_with_its_file(obs, mode):
    keys = ("type=ddecal", f"mode={PEERS[mode][0]}", f"solint={SLOTS}", "nchan=1", "maxiter=4")
    if mode == "rotation-diagonal":  # DP3 6.6 fails to save this for several directions.
        keys += (f"directions=[[{','.join(SOURCES)}]]",)
    solved = dp3(obs, *keys, "h5parm=dp3.h5", "subtract=true")
    path = obs.folder / "dp3.h5"
    ours = subtracted(obs, path)
    np.testing.assert_allclose(ours, solved, atol=ALIKE_JY)
    if mode == "tec-delay":  # DP3 applies its own table of delays only under the type "clock".
        with h5py.File(path, "r+") as file:
            file["sol000/delay000"].attrs["TITLE"] = np.bytes_("clock")
    np.testing.assert_allclose(ours, h5parmpredict(obs, path), atol=ALIKE_JY)
    assert describe_solutions(path)["stations"] == STATIONS


@every_mode
def test_wsclean_images_facets_with_our_file(obs, mode):
    flag_station(obs, 3)
    convert_solutions(solve(obs, mode, fill=True), obs.folder / "obs.ms.facets.h5")
    found = recovered(obs.folder, "image-pb", FACETS)
    print(f"\n{mode}: peaks over true fluxes {found.round(3)}")
    np.testing.assert_allclose(found, 1, atol=0.02)


@pytest.mark.parametrize("mode", ["tec"])
def test_peers_read_the_ionosphere_and_its_screen(obs, mode):
    path, screen = solve(obs, "ionosphere", interval=SLOTS // 2), obs.folder / "obs.ms.facets.h5"
    residual = obs["RESIDUAL_DATA"]
    # Of DP3's steps only applycal can be told which solution set to read.
    keys = ("type=applycal", f"parmdb={path.name}", "solset=sol000", "correction=phase000")
    found = dp3(obs, *keys, "direction=[A]")
    sagecal_cli.apply(obs.ms, solutions=path, soltab="phase000", correct="A", output_column="OURS")
    np.testing.assert_allclose(found, obs["OURS"], atol=ALIKE_JY)
    convert_solutions(path, obs.folder / "plain.h5")
    np.testing.assert_allclose(h5parmpredict(obs, obs.folder / "plain.h5"), residual, atol=ALIKE_JY)
    sagecal_cli.screen(path, toward=obs.folder / "facets.reg", output=screen)
    np.testing.assert_allclose(h5parmpredict(obs, screen), residual, atol=ALIKE_JY)
    # These gains are random and not those of a layer, so the prior costs a little accuracy.
    np.testing.assert_allclose(recovered(obs.folder, "image-pb", FACETS), 1, atol=0.05)
    with pytest.importorskip("losoto.h5parm").h5parm(str(path)) as file:
        assert "sol001" in file.printInfo()
        for table in file.getSolset("sol001").getSoltabs():
            assert np.isfinite(table.getValues()[0]).all()
