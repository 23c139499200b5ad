"""H5parms whose tables have axes of their own, and several files at once."""

import dataclasses

import h5py
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.io.solutions.files import write_solutions
from sagecal_cli.workflows.convert import convert_solutions
from tests.io.solutions.test_h5parm import FULL, add_table
from tests.observations import HEADER, ROWS, get_column, snapshot
from tests.programs import run_program
from tests.workflows.gain_jobs import FLOAT32, error

pytestmark = pytest.mark.slow

DAY_S = 86400.0


class Data:
    """An observation of 30 slots and 4 channels, with random tables for it in gains.h5."""

    def __init__(self, obs):
        self.obs, self.path, self.rng = obs, obs.folder / "gains.h5", np.random.default_rng(3)
        self.time_s = np.unique(obs["TIME"])
        self.freq_hz = get_column(obs.ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0]
        self.stations = get_column(obs.ms / "ANTENNA", "NAME")

    def times(self, length, count, first=0):
        """The centres of intervals of ``length`` slots, which start at slot ``first``."""
        return self.time_s[0] + 60 * (first - 0.5 + length * (np.arange(count) + 0.5))

    def freqs(self, length, count, first=0):
        step_hz = self.freq_hz[1] - self.freq_hz[0]
        return self.freq_hz[0] + step_hz * (first - 0.5 + length * (np.arange(count) + 0.5))

    def add(self, name, time, freq=None, ant=None, pol=None, scale=1.0, path=None, dirs=None):
        """Add a table. Return its nearest value as (slot, chan, station, pol), in one direction."""
        ant, freq = ant or self.stations, self.freqs(4, 1) if freq is None else freq
        axes = {"time": time, "freq": freq, "ant": np.array(ant, "S16")}
        axes |= {"dir": np.array(dirs or ["[POINTING]"], "S32")}
        axes |= {"pol": np.array(pol, "S2")} if pol else {}
        values = scale * self.rng.uniform(0.5, 1.5, [len(axis) for axis in axes.values()])
        if pol == FULL and name.startswith("amplitude"):
            values[..., 1:3] *= 0.2
        with h5py.File(add_table(path or self.path, name, values, **axes), "a") as file:
            table = file["sol000"][name]  # DP3 reads only attributes of fixed length.
            table.parent.attrs["h5parm_version"] = np.bytes_("1.0")
            table.attrs["TITLE"] = np.bytes_(name[:-3])
            table["val"].attrs["AXES"] = table["weight"].attrs["AXES"] = np.bytes_(",".join(axes))
        slot = np.abs(self.time_s[:, None] - time).argmin(axis=1)
        chan = np.abs(self.freq_hz[:, None] - freq).argmin(axis=1)
        own = np.full((30, 4, len(self.stations), len(pol or "I")), np.nan)
        places = [self.stations.index(station) for station in ant]
        own[:, :, places] = values[slot][:, chan][:, :, :, 0].reshape(30, 4, len(ant), -1)
        return own

    def full(self, path, time, freq, **more):
        amplitude, phase = (
            self.add(name, time, freq, pol=FULL, path=path, **more)
            for name in ("amplitude000", "phase000")
        )
        return (amplitude * np.exp(1j * phase)).reshape(30, 4, -1, 2, 2)

    def through(self, jones, vis):
        """Return J_p · vis · J_q^H, for gains (slot, chan, station, 2, 2)."""
        left, right = (jones[self.obs.slots(), :, self.obs[a]] for a in ("ANTENNA1", "ANTENNA2"))
        matrices = vis.reshape(*vis.shape[:2], 2, 2)
        return (left @ matrices @ right.conj().swapaxes(-1, -2)).reshape(vis.shape)

    def applied(self, solutions=None, **options):
        sagecal_cli.apply(self.obs.ms, solutions=solutions or self.path, **options)
        return self.obs[options.get("output_column", "CORRECTED_DATA")]

    def predicted(self, **options):
        sagecal_cli.predict(self.obs.ms, sky=self.obs.sky, **options)
        return self.obs["MODEL_DATA"]

    def by_dp3(self, *steps):
        """Return the data after one applycal step for each file and table."""
        words = [f"steps=[{','.join(f's{n}' for n in range(len(steps)))}]", "numthreads=1"]
        for n, (path, table) in enumerate(steps):
            words += [f"s{n}.type=applycal", f"s{n}.parmdb={path}", f"s{n}.correction={table}"]
            words += [f"s{n}.soltab=[amplitude000,phase000]"] * (table == "fulljones")
        words += ["msin=obs.ms", "msout=.", "msout.datacolumn=DP3"]
        run_program("DP3.py", *words, cwd=self.obs.folder)
        return self.obs["DP3"]


@pytest.fixture
def data(obs):
    return Data(obs)


def scalar(values):
    return values[..., None] * np.eye(2)


#: The times and frequencies of the amplitudes and of the phases, as `Data.times` takes them.
GRIDS = {
    "coarse amplitudes of a longer span": ((6, 50, -60), (4, 1), (1, 30), (1, 4)),
    "neither divides the other": ((3, 10), (3, 2), (5, 6), (2, 2)),
    "shifted by part of a slot": ((7.3, 5, -0.2), (1.7, 3), (2.9, 11, -0.35), (1, 8, -2)),
    "each has one axis of length one": ((30, 1), (1, 4), (1, 30), (4, 1)),
}


def add_pair(data, grid, order=1):
    """Return the gains of diagonal amplitudes, with stations reversed, and scalar phases."""
    slow, wide, fast, narrow = GRIDS[grid]
    axes = data.times(*slow)[::order], data.freqs(*wide)[::order]
    amplitude = data.add("amplitude000", *axes, data.stations[::-1], FULL[::3])
    return scalar(
        amplitude * np.exp(1j * data.add("phase000", data.times(*fast), data.freqs(*narrow)))
    )


@pytest.mark.parametrize("grid", GRIDS)
def test_each_table_has_its_own_look_up(data, grid):
    jones = add_pair(data, grid, order=-1)
    assert error(data.applied(), data.through(np.linalg.inv(jones), data.obs["DATA"])) < FLOAT32
    model = data.predicted()
    assert error(data.predicted(solutions=data.path), data.through(jones, model)) < FLOAT32


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", ["copy.h5", "copy.txt"])
def test_converted_tables_correct_as_the_original_does(data, grid, name):
    jones = add_pair(data, grid)
    convert_solutions(data.path, data.obs.folder / name)
    expected = data.through(np.linalg.inv(jones), data.obs["DATA"])
    assert error(data.applied(data.obs.folder / name), expected) < FLOAT32


def test_converted_gains_end_where_the_shorter_table_does(data):
    add_pair(data, "coarse amplitudes of a longer span")
    np.testing.assert_allclose(sagecal_cli.read_solutions(data.path).time_s, data.time_s, 0, 1e-3)


def test_frozen_directions_take_each_table_by_its_own_look_up(data):
    jones = add_pair(data, "coarse amplitudes of a longer span")
    frozen = {"initial": data.path, "freeze": ["Centre", "North"], "interval": 1, "channels": 1}
    data.obs.calibrate(**frozen)
    np.testing.assert_allclose(data.obs.gains().jones[:, :, :, 0], jones, atol=1e-6)


@pytest.mark.parametrize("grid", GRIDS)
def test_the_look_up_is_that_of_dp3(data, grid):
    add_pair(data, grid)
    theirs = data.by_dp3((data.path, "amplitude000"), (data.path, "phase000"))
    assert error(data.applied(), theirs) < FLOAT32


@pytest.mark.parametrize(
    ("late_s", "high_hz", "count"), [(DAY_S, 0, 3), (DAY_S, 0, 1), (0, 5e7, 3), (0, 5e7, 1)]
)
def test_a_table_of_other_data_is_refused_by_name(data, late_s, high_hz, count):
    axes = data.times(30 / count, count) + late_s, data.freqs(4 / count, count) + high_hz
    data.add("amplitude000", *axes)
    data.add("phase000", data.times(1, 30), data.freqs(1, 4))
    before = snapshot(data.obs.folder)
    for job in (
        data.applied,
        lambda: data.predicted(solutions=data.path),
        lambda: sagecal_cli.read_solutions(data.path),
        lambda: convert_solutions(data.path, data.obs.folder / "copy.h5"),
    ):
        with pytest.raises(InputError, match=r"(?s)sol000/amplitude000.*--extrapolate"):
            job()
    assert snapshot(data.obs.folder) == before
    assert np.isfinite(data.applied(extrapolate=True)).all()
    assert np.isfinite(sagecal_cli.read_solutions(data.path, extrapolate=True).jones).all()
    notices = []
    data.obs.calibrate(initial=data.path, freeze="North", dry_run=True, listener=notices.append)
    assert "solutions-do-not-cover" in codes(notices)


def codes(events):
    return {event.code for event in events if getattr(event, "level", "") == "warning"}


def test_a_station_that_one_table_lacks_has_no_gain(data):
    amplitude = data.add("amplitude000", data.times(10, 3), ant=data.stations[1:])
    phase = data.add("phase000", data.times(10, 3), ant=data.stations[:-1])
    summary = sagecal_cli.apply(data.obs.ms, solutions=data.path)
    assert summary["observations"][0]["absent_stations"] == [data.stations[0], data.stations[-1]]
    expected = data.through(scalar(np.exp(-1j * phase) * (1 / amplitude)), data.obs["DATA"])
    np.testing.assert_allclose(data.obs["CORRECTED_DATA"], expected, rtol=FLOAT32)


def test_directions_are_found_in_each_table_by_name(data):
    amplitude = data.add("amplitude000", data.times(10, 3), dirs=["[A,B]", "[C]", "[D]"])
    phase = data.add("phase000", data.times(10, 3), dirs=["[B]", "[A,C]"])
    expected = data.through(scalar(np.exp(-1j * phase) / amplitude), data.obs["DATA"])
    assert error(data.applied(correct="B"), expected) < FLOAT32
    with pytest.raises(InputError, match='no solutions for direction "D"'):
        data.applied(correct="D")


#: Each gives angles of about a radian, which float32 holds to FLOAT32.
SCALES = {"tec000": 0.02, "clock000": 1e-9, "rotation000": 1.0, "rotationmeasure000": 0.3}


def add_physical_tables(data):
    """Return the gains of each, from the formulae."""
    values = {
        name: data.add(name, data.times(n + 2, 15), scale=scale)
        for n, (name, scale) in enumerate(SCALES.items())
    }
    freq_hz = data.freq_hz[:, None, None]

    def turn(angle):
        return scalar(np.cos(angle)) + np.sin(angle)[..., None] * np.array([[0, -1], [1, 0]])

    return {
        "tec000": scalar(np.exp(-8.44797245e9j * values["tec000"] / freq_hz)),
        "clock000": scalar(np.exp(2j * np.pi * values["clock000"] * freq_hz)),
        "rotation000": turn(values["rotation000"]),
        "rotationmeasure000": turn(values["rotationmeasure000"] * (299792458 / freq_hz) ** 2),
    }


def test_tec_clock_and_rotations_are_applied_at_each_channel(data):
    for name, jones in add_physical_tables(data).items():
        expected = data.through(np.linalg.inv(jones), data.obs["DATA"])
        assert error(data.applied(soltab=name), expected) < FLOAT32


def test_tables_of_all_types_multiply_as_the_steps_of_dp3_do(data):
    add_physical_tables(data)
    data.add("amplitude000", data.times(10, 3), pol=FULL[::3])
    data.add("phase000", data.times(2, 15), pol=FULL[::3])
    names = ["amplitude000", *SCALES, "phase000"]
    theirs = data.by_dp3(*((data.path, name) for name in names))
    assert error(data.applied(soltab=names), theirs) < FLOAT32


def test_gains_too_large_to_hold_give_the_same_and_are_the_same_job(data, monkeypatch):
    data.add("tec000", data.times(1, 30), scale=0.01)
    data.add("amplitude000", data.times(7, 5), data.freqs(2, 2), path=data.obs.folder / "slow.h5")
    job = {"solutions": [data.path, data.obs.folder / "slow.h5"]}
    held = data.predicted(**job)
    sagecal_cli.apply(data.obs.ms, output_column="DATA", **job)
    monkeypatch.setattr("sagecal_cli.io.solutions.grid._MOST_BYTES", 1)
    np.testing.assert_array_equal(data.predicted(**job), held)
    with pytest.raises(InputError, match="already"):
        sagecal_cli.apply(data.obs.ms, output_column="DATA", **job)


def test_tec_is_evaluated_for_each_window(data):
    tec = data.add("tec000", data.times(10, 3), scale=0.02)
    data.add("error000", data.times(10, 3))
    first = data.obs["DATA"]
    jones = scalar(np.exp(8.44797245e9j * tec / (data.freq_hz[:, None, None] + 2e7)))
    expected = data.through(jones, first)
    data.obs.add_window(2e7)
    assert error(data.applied()[len(first) :], expected) < FLOAT32


@pytest.mark.parametrize(("name", "pol"), [("tecscreen000", None), ("tec000", FULL)])
def test_advice_names_only_tables_that_can_be_applied(data, name, pol):
    data.add(name, data.times(10, 3), pol=pol)
    with pytest.raises(InputError, match="no table that can be applied") as refusal:
        data.applied()
    assert "--soltab" not in str(refusal.value)
    data.add("phase000", data.times(10, 3))
    with pytest.raises(InputError, match=r"--soltab[^\n]*are: sol000/phase000\.$"):
        data.applied()
    assert np.isfinite(data.applied(soltab="sol000/phase000")).all()
    with pytest.raises(InputError, match="solutions convert"):  # It has no --soltab.
        data.obs.calibrate(initial=data.path)


def two_files(data):
    paths = [data.obs.folder / name for name in ("a.h5", "b.h5")]
    inner = data.full(paths[0], data.times(3, 10), data.freqs(3, 2))
    return paths, data.full(paths[1], data.times(5, 6), data.freqs(2, 2)) @ inner


def test_files_are_put_on_the_model_in_turn_and_undone_from_the_last(data):
    paths, jones = two_files(data)
    model = data.predicted()
    assert error(data.predicted(solutions=paths), data.through(jones, model)) < FLOAT32
    data.applied(paths[1], output_column="FIRST")
    in_turn = data.applied(paths[0], data_column="FIRST")
    assert error(data.applied(paths), in_turn) < FLOAT32


def test_files_in_reverse_multiply_as_the_applycal_steps_of_dp3_do(data):
    paths, _ = two_files(data)
    assert (
        error(data.applied(paths[::-1]), data.by_dp3(*((p, "fulljones") for p in paths))) < FLOAT32
    )


def test_an_interval_that_no_file_takes_is_pointed_out(data):
    data.add("phase000", data.times(10, 3))
    notices = []
    data.applied(interval=5, listener=notices.append)
    assert codes(notices) == {"option-unused"}


def test_every_file_must_cover_the_data(data):
    paths, _ = two_files(data)
    data.add("phase000", data.times(10, 3) + DAY_S)
    with pytest.raises(InputError, match=r"gains\.h5 does not cover"):
        data.applied([data.path, *paths])


def test_a_table_is_chosen_in_the_files_that_have_it(data):
    paths, jones = two_files(data)
    tec = add_physical_tables(data)["tec000"]
    expected = data.through(np.linalg.inv(tec @ jones), data.obs["DATA"])
    assert error(data.applied([*paths, data.path], soltab="tec000"), expected) < FLOAT32
    with pytest.raises(InputError, match='no table "tec001"'):
        data.applied([*paths, data.path], soltab=["tec000", "tec001"])


def test_a_file_with_one_direction_holds_for_those_of_another(data):
    common, own = data.obs.folder / "common.h5", data.obs.folder / "own.h5"
    outer = data.full(common, data.times(30, 1), data.freqs(1, 4), dirs=["[field]"])
    inner = data.full(own, data.times(5, 6), data.freqs(4, 1), dirs=["[North]", "[West]"])
    notices, model = [], data.predicted(only="North")
    ours = data.predicted(only="North", solutions=[own, common], listener=notices.append)
    assert error(ours, data.through(outer @ inner, model)) < FLOAT32
    assert codes(notices) == {"one-direction-for-all"}
    with pytest.raises(InputError, match='no solutions for direction "Centre"'):
        data.predicted(only="Centre", solutions=[common, own])


def test_joined_directions_are_not_taken_for_misplaced_ones(data):
    data.obs.calibrate()
    gains, notices = data.obs.gains(), []
    # North lies nearer to Centre than to West, whose position it now shares.
    joined = dataclasses.replace(
        gains,
        jones=gains.jones[:, :, :, [0, 2]],
        direction_names=("Centre", "West,North"),
        direction_rad=gains.direction_rad[[0, 2]],
    )
    write_solutions(data.path, joined, bandwidth_hz=None, interval_s=None)
    ours = data.predicted(solutions=data.path, listener=notices.append)
    apart = data.obs.folder / "apart.h5"
    convert_solutions(data.path, apart, sky=data.obs.sky)
    np.testing.assert_array_equal(data.predicted(solutions=apart, listener=notices.append), ours)
    assert not codes(notices)


@pytest.mark.parametrize(
    ("mode", "soltab"),
    [
        ("diagonal", []),
        ("tec", []),
        ("tecandphase", []),
    ],
)
def test_ddecal_gains_with_joined_directions_subtract_what_ddecal_does(data, mode, soltab):
    patches = "".join(f", , {name}, 08:00:00, +50.00.00\n" for name in ROWS)
    data.obs.sky.write_text(HEADER + patches + "".join(ROWS.values()))
    run_program(
        "DP3.py",
        *("msin=obs.ms", "msout=.", "msout.datacolumn=DP3", "steps=[ddecal]", "numthreads=1"),
        *("ddecal.sourcedb=sky.skymodel", "ddecal.directions=[[Centre],[West,North]]"),
        *(f"ddecal.mode={mode}", "ddecal.solint=10", "ddecal.h5parm=gains.h5"),
        "ddecal.subtract=true",
        cwd=data.obs.folder,
    )
    job = {"solutions": data.path, "soltab": soltab, "operation": "subtract", "smearing": "none"}
    assert not sagecal_cli.predict(data.obs.ms, sky=data.obs.sky, **job)["warnings"]
    # The phases of a TEC are many radians, which DP3 keeps in single precision.
    assert np.abs(data.obs["RESIDUAL_DATA"] - data.obs["DP3"]).max() < 1e-2
