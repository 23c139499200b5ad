"""Reweighting rescues fits from outliers, and leaves other data alone."""

import dataclasses
import tracemalloc

import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.gains.start import Start
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.solvers import batch
from sagecal_cli.solvers.noise import fit_student
from sagecal_cli.solvers.solve import Solver
from sagecal_cli.solvers.sums.build import power_of
from sagecal_cli.solvers.sums.engine import Subsample
from tests.solvers.cells import complex_normal, make_case

NOISE = 0.05
# Leaving out a tenth of the samples costs 5%, and the rest is scatter.
AS_GOOD = 1.12


def clean_case(**options):
    return make_case(**{"stations": 12, "slots": 10, "noise": NOISE} | options)


def disturb(case, share, size=100.0):
    rng = np.random.default_rng(1)
    hit = rng.random(case.vis.shape[:2]) < share
    case.vis[hit] += size * NOISE * complex_normal(rng, hit.sum(), 2, 2)
    return hit


def error(case, **options):
    return case.error(case.solve(**options).jones[0])


@pytest.mark.parametrize(("share", "size"), [(0.01, 100), (0.1, 100), (0.05, 10), (0.05, 1e7)])
def test_outliers_cost_no_more_than_flags_would(either_engine, share, size):
    case = clean_case()
    best = error(case)
    hit = disturb(case, share, size)
    result = case.solve()
    assert result.status == "solved"
    assert case.error(result.jones[0]) < AS_GOOD * best < error(case, noise="gaussian") / 1.5
    assert result.outlier_count == pytest.approx(hit.sum(), rel=0.05)


@pytest.mark.parametrize("size", [300, 1e30])
def test_one_outlier_outside_the_subsample_is_found(either_engine, size):
    case = clean_case(stations=40)
    best, probe = error(case), Subsample(case.cell())
    list(probe.cell.samples())
    pairs = np.arange(40 * 40).reshape(40, 40)
    unseen = [not probe.powers(None, pairs == pair) for pair in pairs[case.ant1, case.ant2][:400]]
    case.vis[np.flatnonzero(unseen)[7], 1] = size * NOISE
    result = case.solve()
    assert result.outlier_count == 1
    assert case.error(result.jones[0]) < 1.02 * best


@pytest.mark.parametrize("where", ["baseline", "slot", "correlation"])
def test_interference_that_is_not_scattered(either_engine, where):
    case = clean_case()
    best = error(case)
    baseline, slot = (case.ant1 == 2) & (case.ant2 == 5), case.slot == 3
    case.vis[{"baseline": baseline, "slot": slot, "correlation": (slot, 0, 0, 0)}[where]] += 100
    assert error(case) < AS_GOOD * best


@pytest.mark.parametrize("spread", [1, 10])
def test_clean_data_get_least_squares_even_with_misscaled_weights(either_engine, spread):
    case = clean_case(stations=24)
    baseline = np.random.default_rng(2).uniform(-1, 1, 24 * 24)[case.ant1 * 24 + case.ant2]
    case.weight *= (spread**baseline)[:, None, None, None]
    result = case.solve()
    assert np.isnan(result.degrees_of_freedom)
    np.testing.assert_array_equal(result.jones, case.solve(noise="gaussian").jones)


def test_a_bright_flare_in_the_model_is_not_interference(either_engine):
    case = clean_case()
    noise = case.vis - case.model(case.jones)
    case.coefficients[:, case.slot == 4] *= 30
    case.vis = case.model(case.jones) + noise
    result = case.solve()
    assert np.isnan(result.degrees_of_freedom)
    assert result.cost_after == pytest.approx(case.solve(noise="gaussian").cost_after, rel=1e-3)


def test_clean_data_are_read_once():
    case, reads = clean_case(stations=40), []
    cell = case.cell(pieces=2)
    case.solve(cell=dataclasses.replace(cell, samples=lambda: reads.append(1) or cell.samples()))
    assert len(reads) == 1


@pytest.mark.parametrize("nu", [2.5, 8])
@pytest.mark.parametrize("count", [1, 4])
def test_degrees_of_freedom_are_recovered(nu, count):
    sizes = np.random.default_rng(0).f(2 * count, nu, 20000)
    median = np.median(sizes)
    found, scale = np.ravel(fit_student(sizes[None] / median, np.full((1, len(sizes)), count)))
    # Three standard errors, for the harder of the cases.
    assert (found, scale * median) == pytest.approx((nu, 1), rel=0.12)


def test_student_beats_least_squares_on_student_noise(either_engine):
    case = clean_case(slots=30)
    model = case.model(case.jones)
    mixing = np.random.default_rng(3).chisquare(4, (*model.shape[:2], 1, 1)) / 4
    case.vis = model + (case.vis - model) / np.sqrt(mixing)
    result = case.solve(noise="student")
    assert result.degrees_of_freedom == pytest.approx(4, rel=0.15)
    # The theory gives 0.76.
    assert case.error(result.jones[0]) < 0.87 * error(case, noise="gaussian")


def test_costs_keep_the_samples_own_weights_and_the_fit_is_not_worse(either_engine):
    case = clean_case()
    hit = np.random.default_rng(0).random(case.vis.shape[:2]) < 0.05
    case.vis[hit] = -100 * case.model(case.jones)[hit]
    result = case.solve()
    assert result.cost_before == pytest.approx(case.cost(0 * case.jones), rel=1e-5)
    assert result.cost_after == pytest.approx(case.cost(result.jones[0]), rel=1e-5)
    assert result.station_cost.sum() == pytest.approx(2 * result.cost_after)
    assert result.cost_after > result.cost_before
    assert result.status == "solved"


@pytest.mark.parametrize(("options", "sweeps"), [({"sweeps": 7}, 7), ({"algorithm": "peel"}, 1)])
@pytest.mark.parametrize("size", [10, 1000])
def test_auto_adds_no_sweeps_to_those_asked_for(options, sweeps, size):
    case = clean_case()
    disturb(case, 0.05, size)
    assert case.solve(**options).sweeps == sweeps


def test_pieces_slabs_and_subintervals_are_reweighted_alike(monkeypatch):
    case = clean_case()
    best = case.solve(cell=case.cell(subintervals=(2, 1, 1)))
    disturb(case, 0.03)
    monkeypatch.setattr(batch, "SLAB_BYTES", 30_000)
    result = case.solve(cell=case.cell(pieces=2, subintervals=(2, 1, 1)))
    assert case.error(result.jones[1]) < AS_GOOD * case.error(best.jones[1])


def test_baseline_medians_skip_flagged_samples():
    case = clean_case()
    case.weight[np.random.default_rng(0).random(case.weight.shape[:2]) < 0.3] = 0
    cell = case.cell()
    power = power_of(cell, cell.samples()[0], None)
    values = np.where(power.count > 0, power.mean, np.nan).reshape(-1, 20)
    expected = np.nanquantile(values, 0.5, axis=1, method="lower")
    np.testing.assert_allclose(power.baseline_medians()[::10, 0], expected, rtol=1e-5)


@pytest.mark.parametrize("stop", ["converged", "held-out"])
def test_memory_stays_within_the_bound(stop):
    case = clean_case(stations=40, paulis=((0,),) * 8, slots=60)
    disturb(case, 0.05)
    cell, solver = case.cell(), Solver(SolverSettings(stop=stop), case.terms, "abcdefgh")
    clean_case().solve(noise="student")  # Loads the kernels.
    tracemalloc.start()
    solver.solve_sums(cell, Start(), batch.CellRecords.blank(1, cell.gain_shape))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < solver.sums_bytes(40, 1, 120)


def test_held_out_stop_ends_a_fit_that_is_only_absorbing_noise():
    case = make_case(stations=16, paulis=((0,),) * 6, slots=1, noise=1.0, overlap=0.9)
    case.jones = np.broadcast_to(np.eye(2), case.jones.shape)
    case.vis = case.model(case.jones) + complex_normal(np.random.default_rng(0), *case.vis.shape)
    early, converged = case.solve(stop="held-out"), case.solve()
    assert early.status == "solved"
    assert early.sweeps < converged.sweeps
    assert case.error(early.jones[0]) < 0.9 * case.error(converged.jones[0])


def test_held_out_stop_lets_a_well_determined_fit_converge():
    case = clean_case(noise=1e-3)
    assert error(case, stop="held-out") < 1.02 * error(case)


@pytest.mark.parametrize("options", [{"sweeps": 3}, {"iterations": 3}, {"algorithm": "peel"}])
def test_held_out_stop_refuses_counts(options):
    with pytest.raises(InputError, match="chooses the number of sweeps"):
        SolverSettings(stop="held-out", **options)
