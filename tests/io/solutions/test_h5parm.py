import itertools
import shutil
import subprocess

import h5py
import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.gains.lookup import match_gains
from sagecal_cli.io.solutions.files import read_solutions, write_solutions
from tests.io.solutions.examples import GOLDEN, random_gains

ANT = [b"S0", b"S1"]
FULL = [b"XX", b"XY", b"YX", b"YY"]


def add_table(path, name, values, weight=1.0, **axes):
    """Add a table as another program might: with h5py's own strings, and no antenna table."""
    with h5py.File(path, "a") as file:
        table = file.create_group(name if "/" in name else f"sol000/{name}")
        table.attrs["TITLE"] = name.rpartition("/")[2][:-3]
        shape = [len(labels) for labels in axes.values()]
        for key, value in axes.items():
            table[key] = value
        table["val"] = np.broadcast_to(np.array(values, float), shape)
        table["weight"] = np.broadcast_to(np.array(weight, np.float16), shape)
        table["val"].attrs["AXES"] = ",".join(axes)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "gains.h5"


def test_the_reference_file_is_read():
    gains = read_solutions(GOLDEN / "h5parm.h5")
    np.testing.assert_allclose(gains.jones, np.load(GOLDEN / "h5parm.npz")["jones"], atol=1e-14)
    assert gains.direction_names == ("A", "B")


@pytest.mark.parametrize("order", list(itertools.permutations(range(5)))[1::23])
def test_axes_are_found_by_name_and_labels_put_in_order(path, order):
    truth = random_gains(stations=["S0", "S1"])
    axes = {
        "time": truth.time_s[::-1],
        "freq": truth.freq_hz[::-1],
        "ant": ANT,
        "dir": [b"[A]", b"[B]"],
        "pol": [b"XX", b"YY", b"XY", b"YX"],
    }
    stored = truth.jones.reshape(3, 2, 2, 2, 4)[::-1, ::-1, :, :, [0, 3, 1, 2]].transpose(order)
    axes = dict(list(axes.items())[index] for index in order)
    add_table(path, "amplitude000", np.abs(stored), **axes)
    add_table(path, "phase000", np.angle(stored), **axes)
    np.testing.assert_allclose(read_solutions(path).jones, truth.jones, atol=1e-14)


def test_slow_diagonal_amplitudes_combine_with_fast_scalar_phases(path):
    amplitude = [[[2, 3]], [[4, 5]]]
    add_table(path, "amplitude000", amplitude, time=[2, 6], ant=ANT[::-1], pol=[b"RR", b"LL"])
    add_table(path, "phase000", [0.1, 0.2, 0.3, 0.4], ant=ANT, time=[1, 3, 5, 7])
    gains = read_solutions(path)
    assert gains.mode == "diagonal"
    np.testing.assert_allclose(gains.jones[2, 0, 0, 0], np.diag([4, 5]) * np.exp(0.3j))


def test_gains_without_a_direction_axis_fit_every_direction(path):
    gains = read_solutions(add_table(path, "amplitude000", [2, 3], ant=ANT))
    matched = match_gains(gains, gains.stations, ["A", "B"], "gains.h5")
    np.testing.assert_array_equal(matched.jones[0, 0, 1], [3 * np.eye(2)] * 2)


def test_one_element_without_weight_makes_its_matrix_invalid(path):
    add_table(path, "amplitude000", 1, [[1, 1, 1, 1], [1, 0, 1, 1]], ant=ANT, pol=FULL)
    jones = read_solutions(path).jones[0, 0, :, 0]
    assert np.isfinite(jones[0]).all() and np.isnan(jones[1]).all()


@pytest.mark.parametrize(
    ("name", "axes", "message"),
    [
        ("tecscreen000", {"ant": ANT}, 'type "tecscreen"'),
        ("tec000", {"ant": ANT}, "--ms"),
        ("phase000", {"ant": ANT, "lag": [1, 2]}, 'axis "lag"'),
        ("phase000", {"time": [1, 2]}, 'no axis "ant"'),
        ("phase000", {"ant": ANT, "time": [1, 1]}, "repeated"),
        ("phase000", {"ant": ANT, "pol": [b"I", b"V"]}, "polarisations I, V"),
        ("phase000", {"ant": ANT, "pol": FULL}, "no amplitudes"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(path, name, axes, message):
    with pytest.raises(InputError, match=message):
        read_solutions(add_table(path, name, 1, **axes))


@pytest.mark.parametrize("other", ["sol000/phase001", "sol001/amplitude000", "sol000/clock000"])
def test_no_table_is_left_out_unless_the_tables_are_chosen(path, other):
    add_table(add_table(path, "phase000", 0.5, ant=ANT), other, 2, ant=ANT)
    with pytest.raises(InputError, match="--soltab"):
        read_solutions(path)
    chosen = read_solutions(path, tables=["phase000"])
    assert chosen.jones[0, 0, 0, 0, 1, 1] == pytest.approx(np.exp(0.5j))


@pytest.mark.parametrize(
    ("mode", "pol"), [("full", FULL), ("diagonal-phase", FULL[::3]), ("scalar", None)]
)
def test_the_layout_is_what_other_programs_need(path, mode, pol):
    gains = random_gains(stations=["S0", "A_STATION_WITH_A_LONG_NAME"])
    gains.jones[0, :, 0], gains.jones[1, :, :, 1] = np.nan, 0
    write_solutions(path, gains, mode=mode, bandwidth_hz=2e6, interval_s=60.0)
    with h5py.File(path) as file:
        table = file["sol000/amplitude000"]
        assert (list(table["pol"]) if "pol" in table else None) == pol
        assert table["val"].attrs["AXES"] == b"time,freq,ant,dir" + (b",pol" if pol else b"")
        assert table["ant"].dtype.itemsize == len("A_STATION_WITH_A_LONG_NAME") + 1
        assert list(table["dir"]) == [b"[A]", b"[B]"]
        assert np.isnan(table["val"][0, :, 0]).all() and not table["weight"][0, :, 0].any()
        assert not table["val"][1, :, :, 1].any() and table["weight"][1:].all()


@pytest.mark.parametrize("name", ["fulljones1.h5", "integration_field_solutions.h5"])
def test_real_files_are_read(shared, name):
    path = shared / "real" / "solutions" / name
    gains = read_solutions(path)
    with h5py.File(path) as file:
        phase = np.exp(1j * file["sol000/phase000/val"][()])
        if name == "fulljones1.h5":
            truth = (file["sol000/amplitude000/val"][()] * phase).reshape(33, 3, 76, 1, 2, 2)
        else:
            truth = phase[..., None, None] * np.eye(2)
        weighted = file["sol000/phase000/weight"][()].reshape(*truth.shape[:4], -1).all(axis=-1)
    truth[~weighted] = np.nan
    np.testing.assert_allclose(gains.jones, truth, atol=1e-14)
    assert np.isfinite(gains.direction_rad).all()


@pytest.mark.skipif(not shutil.which("losoto"), reason="LoSoTo is not installed")
def test_losoto_lists_and_plots_the_file(path):
    gains = random_gains()
    gains.jones[0, :, 1] = np.nan
    write_solutions(path, gains, bandwidth_hz=2e6, interval_s=60.0)
    (path.parent / "plot.parset").write_text(
        "ncpu = 1\n[plot]\noperation = PLOT\nsoltab = sol000/phase000\naxesInPlot = time\n"
        "axisInTable = ant\naxisInCol = pol\ndir = [[A]]\nfreq = [150500000.0]\nprefix = ./p_\n"
    )
    run = {"cwd": path.parent, "capture_output": True, "text": True, "check": True, "timeout": 300}
    listing = subprocess.run(["losoto", "-i", path.name], **run)
    assert "3 times, 2 freqs, 3 ants, 2 dirs, 4 pols" in listing.stdout + listing.stderr
    subprocess.run(["losoto", path.name, "plot.parset"], **run)
    assert list(path.parent.glob("p_*.png"))


def test_weights_of_one_take_no_room_in_a_large_file(path):
    tables = pytest.importorskip("tables", reason="LoSoTo reads through PyTables")

    gains = random_gains(times=40, freqs=200)
    gains.jones[35, 7, 1, 0] = np.nan
    write_solutions(path, gains, mode="full", bandwidth_hz=2e8, interval_s=60.0)
    expected = np.isfinite(gains.jones).reshape(*gains.jones.shape[:4], 4)
    with h5py.File(path) as file:
        weight = file["sol000/phase000/weight"]
        assert weight.id.get_storage_size() < weight.nbytes / 2
    with tables.open_file(path) as file:
        np.testing.assert_array_equal(file.root.sol000.phase000.weight[:], expected)
    np.testing.assert_allclose(read_solutions(path).jones, gains.jones)
