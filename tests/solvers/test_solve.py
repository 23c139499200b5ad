"""What a solve makes of awkward cells."""

import tracemalloc

import numpy as np
import pytest

from sagecal_cli.gains.start import Start
from sagecal_cli.kernels import convergence, runtime
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.solvers.batch import CellRecords, has_converged
from sagecal_cli.solvers.solve import Solver
from sagecal_cli.solvers.sums.build import build_sums
from tests.solvers.cells import complex_normal, make_case, random_gains

# Without noise, what is left is the rounding of the data and the gains to float32.
EXACT = 3e-6


def baselines_of(case, station):
    return (case.ant1 == station) | (case.ant2 == station)


@pytest.mark.parametrize(
    ("data", "weight", "sky"), [(1e30, 1, 1), (1e-30, 1e30, 1), (1, 1e-30, 1e25), (1e20, 1, 1e-20)]
)
def test_units_do_not_matter(either_engine, data, weight, sky):
    case = make_case(noise=0.05)
    plain = case.solve()
    case.vis, case.weight = case.vis * data, case.weight * weight
    case.coefficients *= sky
    result = case.solve()
    assert result.cost_after == pytest.approx(plain.cost_after * data**2 * weight, rel=1e-4)
    np.testing.assert_allclose(result.jones * np.sqrt(sky / data), plain.jones, atol=2e-3)


@pytest.mark.parametrize("noise", [1e-1, 1e-3, 1e-5])
def test_the_cost_is_right_and_least_at_any_dynamic_range(either_engine, noise):
    case = make_case(noise=noise, overlap=0.8)
    result = case.solve()
    assert result.cost_after == pytest.approx(case.cost(result.jones[0]), rel=2e-3)
    assert result.cost_before == pytest.approx(case.cost(0 * case.jones), rel=1e-6)
    assert result.cost_after < 1.001 * case.solve(engine="sums", algorithm="joint").cost_after
    assert result.station_cost.sum() == pytest.approx(2 * result.cost_after)
    assert result.station_samples.sum() == 2 * result.sample_count == 2 * case.vis.size


def test_slow_convergence_is_not_taken_for_convergence():
    slow, fast = (list(1 + rate ** np.arange(12)) for rate in (0.999, 0.3))
    assert not has_converged(slow, 0.01)
    assert has_converged(fast, 0.01)


def test_close_directions_converge(either_engine):
    case = make_case(stations=17, paulis=((0,),) * 10, noise=0.01, overlap=0.9)
    result, best = case.solve(), case.solve(Start(case.jones), engine="sums", algorithm="joint")
    fitted_noise = result.unknown_count * 2 * 0.01**2
    assert result.status == "solved"
    assert result.cost_after - best.cost_after < 0.02 * fitted_noise


def test_the_limit_on_sweeps_is_reported(monkeypatch):
    monkeypatch.setattr(convergence, "MOST_SWEEPS", 3)
    result = make_case(noise=0.01).solve()
    assert (result.status, result.sweeps) == ("unconverged", 3)


@pytest.mark.parametrize("seed", range(8))
def test_directions_far_from_their_catalogue_flux_converge(either_engine, seed):
    case = make_case(seed, stations=16)
    case.jones *= np.array([0.1, 1, 30])[:, None, None]
    case.vis = case.model(case.jones)
    assert case.error(case.solve().jones[0]) < EXACT


def test_a_polarised_sky_with_wild_phases_converges_quickly():
    case = make_case(stations=16, paulis=((0, 1, 2, 3),) * 3)
    case.jones = random_gains(np.random.default_rng(1), 16, 3, phase_rad=3)
    case.vis = case.model(case.jones)
    result = case.solve()
    assert case.error(result.jones[0]) < EXACT
    assert result.sweeps < 60


def test_a_correlation_with_a_low_weight_is_discounted_and_the_others_count(either_engine):
    case = make_case()
    spoiled = baselines_of(case, 2) & (case.slot < 3)
    case.weight[baselines_of(case, 2) & ~spoiled] *= [[1, 0], [0, 0]]
    case.vis[spoiled, :, 0, 0] += 5
    assert case.error(case.solve().jones[0]) > 0.1
    case.weight[spoiled, :, 0, 0] = 1e-8
    assert case.error(case.solve().jones[0]) < EXACT


def test_values_without_weight_are_never_used(either_engine):
    case = make_case(noise=0.1)
    flagged = np.random.default_rng(1).random(case.vis.shape) < 0.2
    case.weight[flagged] = 0
    plain = case.solve()
    case.vis[flagged] = np.resize([np.nan, np.inf, 1e35], flagged.sum())
    np.testing.assert_array_equal(case.solve().jones, plain.jones)


def test_threads_do_not_change_the_result():
    # Large enough that the sums and the sweeps are both shared out.
    case = make_case(stations=130, paulis=((0,),) * 12, slots=3, noise=0.1)
    before, results = runtime.thread_count(), []
    try:
        for count in (1, 3):
            runtime.set_threads(count)
            results.append(case.solve())
    finally:
        runtime.set_threads(before)
    np.testing.assert_array_equal(results[0].jones, results[1].jones)


@pytest.mark.parametrize("change", ["nothing", "weights", "scale", "rising", "flagged"])
def test_later_pieces_may_differ_from_the_first(either_engine, change):
    case = make_case(noise=0.1)
    early = case.slot < 2
    if change == "weights":
        case.weight[~early, :, 0, 1] *= 0.1
    elif change == "scale":
        case.vis[early] *= 1e-25
        case.coefficients[:, early] *= 1e-25
    elif change == "rising":
        case.vis[early] -= case.models(case.jones)[2, early]
        case.coefficients[2, early] = 0
    elif change == "flagged":
        case.weight[early] = 0
    pieces = case.solve(cell=case.cell(pieces=3))
    np.testing.assert_allclose(pieces.jones, case.solve().jones, atol=1e-4)


@pytest.mark.parametrize("fault", ["flagged", "sparse", "zeros", "frozen NaN"])
def test_a_station_without_enough_data_is_invalid_and_spoils_nothing(either_engine, fault):
    case, start = make_case(), Start()
    rows = np.flatnonzero(baselines_of(case, 0))
    case.vis[rows] = 0 if fault == "zeros" else 100
    if fault == "frozen NaN":
        start = Start(case.jones.copy())
        start.initial[0] = np.nan
    elif fault != "zeros":
        case.weight[rows[fault == "sparse" :]] = 0
    result = case.solve(start, case.cell(frozen=(False, False, fault == "frozen NaN")))
    assert result.status == "solved"
    assert np.isnan(result.jones[0, 0]).all()
    assert result.station_samples[0] == 0
    others = ~baselines_of(case, 0)
    np.testing.assert_allclose(case.model(result.jones[0])[others], case.vis[others], atol=1e-4)


@pytest.mark.parametrize(("rows", "status"), [(0, "empty"), (1, "failed")])
def test_a_cell_without_enough_data_is_invalid(either_engine, rows, status):
    case = make_case()
    case.weight[rows:] = 0
    result = case.solve()
    assert result.status == status
    assert np.isnan(result.jones).all()
    assert result.sample_count == 8 * rows


def test_a_sky_that_is_not_finite_fails(either_engine):
    case = make_case()
    case.coefficients[1, 5] = np.nan
    assert case.solve().status == "failed"


@pytest.mark.parametrize("algorithm", ["sage", "em", "joint", "peel"])
@pytest.mark.parametrize("gone", [[1], [0, 1, 2]])
def test_directions_without_power_are_dropped(gone, algorithm):
    case = make_case(noise=0.1)
    case.coefficients[gone] = 0
    result = case.solve(algorithm=algorithm, select="mdl" if algorithm == "em" else "none")
    assert result.status == "solved"
    assert np.flatnonzero(result.dropped).tolist() == gone
    assert not result.jones[:, :, gone].any()


def test_terms_without_power_are_left_out():
    case = make_case(paulis=((0, 1, 2, 3), (0, 1, 2, 3)))
    case.coefficients[[1, 2, 3, 6]] = 0
    assert build_sums(case.cell()).components.terms[:, 1].tolist() == [0, 0, 1, 3]


@pytest.mark.parametrize("present", [[[1, 0], [0, 1]], [[1, 0], [0, 0]], [[0, 0], [0, 1]]])
def test_missing_correlations_give_invertible_diagonal_gains(either_engine, present):
    # The engine for samples takes full matrices only for an unpolarised sky.
    case = make_case(
        paulis=((0, 1, 2, 3) if either_engine == "sums" else (0,), (0,)), mode="diagonal"
    )
    case.weight *= present
    result = case.solve()
    jones = result.jones[0]
    assert case.cost(jones) < EXACT**2 * result.cost_before
    assert not jones[..., 0, 1].any() and not jones[..., 1, 0].any()
    assert np.linalg.cond(jones).max() < 3


@pytest.mark.parametrize("initial", [1e-4, 1e6, "singular"])
def test_a_poor_start_still_converges(either_engine, initial):
    case = make_case()
    start = Start(np.ones_like(case.jones) if initial == "singular" else initial)
    assert case.error(case.solve(start).jones[0]) < EXACT


def test_gains_that_overflow_are_solved_again():
    case = make_case()
    result = case.solve(Start(1e25), sweeps=30)
    assert result.restarted
    assert case.error(result.jones[0]) < 1e-4


def test_a_residual_above_the_data_is_reported(either_engine):
    case = make_case()
    assert case.solve(Start(5.0), case.cell(frozen=(True, True, False))).status == "worse"


@pytest.mark.parametrize("algorithm", ["sage", "joint"])
def test_the_memory_estimate_is_an_upper_bound(algorithm):
    case = make_case(stations=40, paulis=((0,),) * 6, slots=2, noise=1e-4)
    case.weight[..., 0, 1] *= 0.5
    solver, cell = Solver(SolverSettings(algorithm), case.terms, "abcdef"), case.cell()
    make_case().solve()
    tracemalloc.start()
    solver.solve_sums(cell, Start(), CellRecords.blank(1, cell.gain_shape))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < solver.sums_bytes(40, 1, 4) < 3 * peak_bytes


def make_sky(kind):
    """One direction that leaves free any unitary, a group like it, one axis, or a phase."""
    case = make_case(stations=12, paulis=((0, 1, 2, 3),), mode="diagonal")
    c = case.coefficients
    if kind == "unpolarised":
        c[1:] = 0
    elif kind == "one source":
        c[1:] = c[0] * np.array([0.3, -0.2, 0.1])[:, None, None]
    elif kind == "one axis":
        c[1:] = c[1] * np.array([0.0, 0.6, 0.8])[:, None, None]
    case.vis = case.model(case.jones)
    return case


@pytest.mark.parametrize("kind", ["unpolarised", "one source", "one axis", "general"])
def test_x_and_y_are_not_mixed_whatever_the_start(kind):
    case = make_sky(kind)
    unitary = np.linalg.qr(complex_normal(np.random.default_rng(1), 2, 2))[0]
    jones = case.solve(Start(case.jones @ unitary)).jones[0]
    assert case.error(jones) < 1e-5
    assert np.abs(jones[..., [0, 1], [1, 0]]).max() < 0.02


@pytest.mark.parametrize("kind", ["unpolarised", "one source", "general"])
def test_gains_follow_the_neighbouring_solution(kind):
    case = make_sky(kind)
    previous = case.solve().jones[0] * np.exp(2j)
    previous[3] = np.nan
    jones = case.solve(previous=previous).jones[0]
    np.testing.assert_allclose(np.delete(jones - previous, 3, axis=0), 0, atol=0.01)


def test_the_reference_station_has_data(either_engine):
    case = make_case()
    case.weight[baselines_of(case, 0)] = 0
    np.testing.assert_allclose(np.angle(case.solve().jones[0, 1, :, 0, 0]), 0, atol=1e-9)
