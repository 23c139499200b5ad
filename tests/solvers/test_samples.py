"""The engine for small cells, beside the one for sums and beside plain NumPy."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

from sagecal_cli.gains.start import Start
from sagecal_cli.kernels import runtime
from sagecal_cli.solvers.batch import small_cell_bytes
from tests.solvers.cells import CELL_MODES, complex_normal, make_case, random_gains

UNPOLARISED, POLARISED = ((0,),) * 3, ((0,), (0, 1, 2, 3), (0, 1))
SLOTS, CHANNELS = 2, 2


def many_cells(mode="full", paulis=UNPOLARISED, noise=0.05, intervals=11):
    """Each interval and channel has gains of its own. Return the case and each cell's case."""
    case = make_case(stations=12, paulis=paulis, slots=SLOTS * intervals, overlap=0.2)
    rng = np.random.default_rng(1)
    case.weight *= rng.random((*case.vis.shape[:2], 1, 1)) > 0.1
    for interval, chan in np.ndindex(intervals, CHANNELS):
        where = case.slot // SLOTS == interval, chan
        case.vis[where] = case.model(random_gains(rng, 12, len(paulis), mode))[where]
    case.vis += noise * complex_normal(rng, *case.vis.shape)
    case.vis = case.vis.astype(np.complex64).astype(complex)
    return case


def cells_of(case):
    for interval, chan in np.ndindex(case.slot.max() // SLOTS + 1, CHANNELS):
        rows, chans = case.slot // SLOTS == interval, slice(chan, chan + 1)
        yield dataclasses.replace(
            case,
            ant1=case.ant1[rows],
            ant2=case.ant2[rows],
            slot=case.slot[rows] % SLOTS,
            coefficients=case.coefficients[:, rows, chans],
            vis=case.vis[rows, chans],
            weight=case.weight[rows, chans],
        )


def solved(case, start=None, cell=None, **options):
    return case.records(start, cell, SLOTS, 1, **options)


def assert_as_on_sums(case, records, **options):
    for n, cell in enumerate(cells_of(case)):
        alone = cell.solve(**options)
        assert (records.status[n], records.mode[n]) == (alone.status, alone.mode)
        for name in (
            "sample_count",
            "unknown_count",
            "station_samples",
            "dropped",
            "outlier_count",
        ):
            np.testing.assert_array_equal(getattr(records, name)[n], getattr(alone, name))
        np.testing.assert_array_equal(np.isnan(records.jones[n]), np.isnan(alone.jones))
        # Each stops within 1e-4 of the least cost, and reweighting within 5% of the fitted noise.
        rough = np.isfinite(alone.noise_scale)
        assert records.cost_after[n] == pytest.approx(alone.cost_after, rel=1e-2 if rough else 5e-4)
        assert records.cost_before[n] == pytest.approx(alone.cost_before, rel=1e-5)
        np.testing.assert_allclose(records.significance[n], alone.significance, rtol=0.05)
        np.testing.assert_allclose(records.noise_scale[n], alone.noise_scale, rtol=0.05)


@pytest.mark.parametrize(
    ("mode", "paulis"),
    [(mode, UNPOLARISED) for mode in CELL_MODES]
    + [(m, POLARISED) for m in CELL_MODES if m != "full"],
)
def test_each_cell_gets_the_fit_that_sums_give(mode, paulis):
    case = many_cells(mode, paulis)
    records = solved(case, mode=mode)
    assert_as_on_sums(case, records, mode=mode)
    for n, cell in enumerate(cells_of(case)):
        assert records.cost_after[n] == pytest.approx(cell.cost(records.jones[n, 0]), rel=1e-4)
        assert (
            np.diff(records.history[n, : records.sweeps[n]]) <= 1e-6 * records.cost_after[n]
        ).all()


@pytest.mark.parametrize("mode", ["diagonal", "diagonal-phase"])
def test_the_ambiguity_leaves_the_cross_hands_of_a_polarised_source(either_engine, mode):
    case = make_case(paulis=POLARISED, mode=mode)
    assert case.error(case.solve(mode=mode).jones[0]) < 3e-6  # The rounding of float32.


def test_awkward_cells_among_sound_ones():
    case = many_cells()
    interval = case.slot // SLOTS
    case.weight[interval == 1, 0] = 0
    case.weight[interval == 2, 1] *= np.eye(2)
    case.weight[interval == 3, 0] *= [[1, 0], [0, 0]]
    case.weight[(interval == 4) & (case.ant1 == 0) & (case.ant2 > 1)] = 0
    case.weight[np.flatnonzero(interval == 5)[1:], 1] = 0
    case.vis[np.flatnonzero(interval == 6)[::17], 0] += 30
    case.vis[interval == 7] *= 1e12
    case.coefficients[1, interval == 8] = 0
    records = solved(case)
    assert {"solved", "empty", "failed"} == set(records.status)
    assert {"full", "diagonal", "scalar", ""} == set(records.mode)
    assert np.flatnonzero(records.outlier_count).tolist() == [12]
    assert_as_on_sums(case, records)


def test_selection_is_made_in_each_cell():
    case = many_cells("diagonal")
    case.vis = case.model(case.jones * np.eye(2)) + 0.05 * complex_normal(
        np.random.default_rng(2), *case.vis.shape
    )
    absent = case.slot // SLOTS % 3
    case.vis -= case.models(case.jones * np.eye(2))[absent, np.arange(len(absent))]
    records = solved(case, mode="diagonal", select="mdl")
    np.testing.assert_array_equal(records.dropped, np.eye(3, dtype=bool)[np.arange(22) // 2 % 3])
    assert_as_on_sums(case, records, mode="diagonal", select="mdl")


def test_a_cell_depends_neither_on_the_others_nor_on_threads_nor_on_pieces():
    case, before = many_cells(), runtime.thread_count()
    try:
        runtime.set_threads(3)
        together = solved(case)
    finally:
        runtime.set_threads(before)
    quickest = together.sweeps.argmin()
    alone = list(cells_of(case))[quickest].records()
    np.testing.assert_array_equal(together.jones[quickest], alone.jones[0])
    assert together.sweeps[quickest] == alone.sweeps[0] < together.sweeps.max()
    in_pieces = solved(case, cell=case.cell(pieces=4))
    np.testing.assert_allclose(in_pieces.cost_after, together.cost_after, rtol=1e-5)


def test_each_cell_starts_from_its_own_gains_and_frozen_directions_keep_them():
    case = many_cells("diagonal")
    first = solved(case, mode="diagonal")
    frozen = case.cell(frozen=(False, True, False))
    again = solved(case, Start(first.jones), frozen, mode="diagonal")
    np.testing.assert_array_equal(again.jones[:, :, :, 1], first.jones[:, :, :, 1])
    assert again.sweeps.max() <= 5 < first.sweeps.min()
    assert (again.unknown_count == 2 * 2 * 12).all()
    assert (again.cost_after <= first.cost_after * (1 + 1e-5)).all()


def test_the_memory_estimate_is_an_upper_bound():
    case = many_cells("diagonal", POLARISED, intervals=16)
    case.vis[::23] += 30
    cell = case.cell()
    solved(case, cell=cell, mode="diagonal")  # Loads the kernels.
    tracemalloc.start()
    solved(case, cell=cell, mode="diagonal")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 32 * small_cell_bytes(66 * SLOTS, len(case.terms), 12 * 3) < 3 * peak_bytes
