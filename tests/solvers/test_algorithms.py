"""The algorithms beside plain NumPy versions, written from the paper on visibilities."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sagecal_cli.core.errors import InputError
from sagecal_cli.gains.models import MODES
from sagecal_cli.gains.start import Start
from sagecal_cli.solvers.sums.build import build_sums
from sagecal_cli.solvers.sums.marquardt import FIRST_DAMPING, NormalEquations
from sagecal_cli.solvers.sums.problem import as_gains, as_matrices, pose
from tests.solvers.cells import CELL_MODES, complex_normal, make_case

BETA = [0.2, 0.3, 0.5]


@pytest.fixture(scope="module")
def case():
    case = make_case(stations=6, paulis=((0, 1, 2, 3), (0,), (0,)), slots=4, noise=0.1)
    case.coefficients[-1] *= 4
    case.vis = case.model(case.jones) + 0.1 * complex_normal(np.random.default_rng(2), 60, 2, 2, 2)
    case.weight *= np.random.default_rng(3).uniform(0.3, 1, case.weight.shape)
    return case


@pytest.fixture(scope="module")
def initial(case):
    return case.jones + 0.1 * complex_normal(np.random.default_rng(4), *case.jones.shape)


def reals(case, vis):
    return (np.sqrt(case.weight) * vis).ravel().view(float)


def jacobian(case, jones, directions):
    """Central differences, which are exact for a model that is quadratic in the gains."""
    basis = np.eye(2 * jones[:, directions].size).view(complex)
    steps = np.zeros((len(basis), *jones.shape), complex)
    steps[:, :, directions] = basis.reshape(len(basis), len(jones), -1, 2, 2)
    columns = [reals(case, case.model(jones + s) - case.model(jones - s)) / 2 for s in steps]
    return np.transpose(columns), steps


def lm_step(case, data, jones, directions):
    """Eq. 6 and 11."""
    matrix, steps = jacobian(case, jones, directions)
    hessian = matrix.T @ matrix
    gradient = matrix.T @ reals(case, data - case.models(jones)[directions].sum(axis=0))
    damped = hessian + FIRST_DAMPING * np.diag(np.diag(hessian))
    return jones + np.tensordot(np.linalg.solve(damped, gradient), steps, 1)


def als_step(case, data, jones, directions):
    """Linear least squares for one station after another."""
    jones = jones.copy()
    for station in range(len(jones)):
        matrix, steps = jacobian(case, jones, directions)
        own = slice(8 * station, 8 * station + 8)
        rest = reals(case, data - case.models(jones)[directions[0]])
        jones += np.tensordot(np.linalg.lstsq(matrix[:, own], rest)[0], steps[own], 1)
    return jones


STEPS = {"lm": lm_step, "als": als_step}


def assert_same_models(case, result, jones):
    # float32 sums, and conjugate gradients that stop at 1e-5.
    np.testing.assert_allclose(case.models(result.jones[0]), case.models(jones), atol=5e-4)
    assert result.cost_after == pytest.approx(case.cost(jones), rel=1e-4)


@pytest.mark.parametrize("step", STEPS)
def test_one_sage_sweep(case, initial, step):
    jones = initial
    for k in range(3):
        hidden = case.vis - case.model(jones) + case.models(jones)[k]
        jones = STEPS[step](case, hidden, jones, [k])
    assert_same_models(case, case.solve(Start(initial), step=step, sweeps=1, iterations=1), jones)


@pytest.mark.parametrize("step", STEPS)
def test_one_em_sweep(case, initial, step):
    jones, residual = initial, case.vis - case.model(initial)
    for k in range(3):
        jones = STEPS[step](case, case.models(initial)[k] + BETA[k] * residual, jones, [k])
    options = {"step": step, "sweeps": 1, "iterations": 1, "beta": ["D0=0.2", "D2=0.5"]}
    assert_same_models(case, case.solve(Start(initial), algorithm="em", **options), jones)


def test_one_joint_iteration(case, initial):
    result = case.solve(Start(initial), algorithm="joint", iterations=1)
    assert_same_models(case, result, lm_step(case, case.vis, initial, [0, 1, 2]))


@pytest.mark.parametrize("prior", [False, True])
def test_one_round_of_peeling(case, initial, prior):
    power = (case.weight * np.abs(case.coherency) ** 2).sum(axis=(1, 2, 3, 4))
    order, jones, data = np.argsort(-power), initial, case.vis
    assert order[0] == 2
    for done, k in enumerate(order):
        others = prior * case.models(initial)[order[done + 1 :]].sum(axis=0)
        jones = als_step(case, data - others, jones, [k])
        data = data - case.models(jones)[k]
    result = case.solve(Start(initial), algorithm="peel", iterations=1, peel_prior=prior)
    assert_same_models(case, result, jones)


def test_derivatives_match_finite_differences(case, initial):
    problem = pose(build_sums(case.cell()), case.cell(), MODES["full"])
    sums, unit = problem.sums, problem.sums.gain_unit[:, None, None, None]
    gains = as_gains(initial.swapaxes(0, 1) / unit, sums.baselines.padded_count)
    system = NormalEquations(sums.gram, problem.residual(gains), gains, problem.model, problem.free)
    matrix, _ = jacobian(case, initial, [0, 1, 2])

    def flat(values, factor):
        return (as_matrices(values, 6) * factor).swapaxes(0, 1).ravel().view(float)

    gradient = matrix.T @ reals(case, case.vis - case.model(initial))
    np.testing.assert_allclose(flat(system.gradient, sums.cost_unit / unit), gradient, atol=1e-3)
    step = as_gains(complex_normal(np.random.default_rng(5), 3, 6, 2, 2), gains.shape[3])
    product = matrix.T @ matrix @ flat(step, unit)
    np.testing.assert_allclose(flat(system.times(step), sums.cost_unit / unit), product, atol=1e-2)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    algorithm=st.sampled_from(["sage", "em", "joint"]),
    step=st.sampled_from(["als", "lm"]),
    mode=st.sampled_from(CELL_MODES),
    initial=st.sampled_from([None, 0.05, 3.0]),
)
def test_the_cost_never_rises(seed, algorithm, step, mode, initial):
    case = make_case(seed, stations=6, paulis=((0, 2), (0,)), noise=0.2)
    count = "iterations" if algorithm == "joint" else "sweeps"
    options = {"algorithm": algorithm, "step": step, "mode": mode}
    results = [case.solve(Start(initial), **options, **{count: n}) for n in range(1, 5)]
    costs = [case.cost(result.jones[0]) for result in results]
    assert [result.sweeps for result in results] == [1, 2, 3, 4]
    # The sums are float32.
    assert np.diff(costs).max() < 1e-6 * results[0].cost_before
    np.testing.assert_allclose(results[-1].history[:4], costs, rtol=2e-3)


@pytest.mark.parametrize("mode", CELL_MODES)
@pytest.mark.parametrize("step", ["als", "lm"])
@pytest.mark.parametrize("algorithm", ["sage", "em", "joint", "peel"])
def test_known_gains_are_recovered(algorithm, step, mode):
    paulis = ((0, 1, 2),) if algorithm == "peel" else ((0,), (0, 1, 2, 3), (0,))
    case = make_case(paulis=paulis, mode=mode)
    result = case.solve(algorithm=algorithm, step=step, mode=mode)
    jones = result.jones[0]
    assert result.status == "solved"
    # Without noise only float32 rounding is left, except that peeling stops sooner.
    assert case.error(jones) < (1e-4 if algorithm == "peel" else 3e-6)
    if mode != "full":
        assert not jones[..., 0, 1].any()
        ratio = np.einsum("pkii->pki", jones) / np.einsum("pkii->pki", case.jones)
        np.testing.assert_allclose(ratio, np.broadcast_to(ratio[0], ratio.shape), atol=1e-3)
    if mode.startswith("scalar"):
        np.testing.assert_allclose(jones[..., 0, 0], jones[..., 1, 1], rtol=1e-12)
    if mode.endswith("phase"):
        np.testing.assert_allclose(np.abs(jones[..., 0, 0]), 1, rtol=1e-12)


@pytest.mark.parametrize("algorithm", ["sage", "em", "joint", "peel"])
def test_frozen_directions_keep_their_gains_and_are_subtracted(algorithm):
    case = make_case(paulis=((0,), (0,)))
    initial = case.jones.copy()
    initial[:, 0] = np.nan
    result = case.solve(Start(initial), case.cell(frozen=(False, True)), algorithm=algorithm)
    np.testing.assert_array_equal(result.jones[0, :, 1], initial[:, 1])
    assert case.error(result.jones[0]) < 1e-4
    assert result.unknown_count == 4 * 9


@pytest.mark.parametrize("rule", ["aic", "mdl"])
def test_selection_drops_the_directions_that_are_absent(either_engine, rule):
    case = make_case(stations=14, paulis=((0,),) * 4, noise=0.05, overlap=0.2)
    case.vis -= case.models(case.jones)[[0, 2]].sum(axis=0)
    plain, result = case.solve(), case.solve(select=rule)
    assert result.dropped.tolist() == [True, False, True, False]
    assert not result.jones[:, :, result.dropped].any()
    assert result.cost_after == pytest.approx(case.cost(result.jones[0]), rel=1e-4)
    assert 0.5 < plain.significance[2] < 1.5 < 100 < plain.significance[3]


@pytest.mark.parametrize("algorithm", ["sage", "em", "joint"])
def test_a_direction_is_solved_for_each_subinterval(algorithm):
    case = make_case(slots=12)
    others = [make_case(seed).jones[:, 1] for seed in (1, 2, 3)]
    truths = [dataclasses.replace(case, jones=case.jones.copy()) for _ in others]
    for part, (truth, jones) in enumerate(zip(truths, others, strict=True)):
        truth.jones[:, 1] = jones
        case.vis[case.slot // 4 == part] = case.model(truth.jones)[case.slot // 4 == part]
    result = case.solve(cell=case.cell(subintervals=(2, 3, 1)), algorithm=algorithm)
    assert result.jones.shape[0] == 6
    assert max(truths[part // 2].error(result.jones[part]) for part in range(6)) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "em", "beta": "d1=0.5"}, 'Did you mean "D1"'),
        ({"algorithm": "em", "beta": ["D0=0.5", "D1=0.5"]}, "no share"),
        ({"algorithm": "em", "beta": ["D0=0.1", "D1=0.1", "D2=0.1"]}, "add up to 0.3"),
        ({"algorithm": "em", "beta": ["D0=0.7", "D1=0.7"]}, "more than 1"),
        ({"algorithm": "em", "beta": ["D0=0.1", "D0=0.2"]}, "more than once"),
        ({"algorithm": "em", "beta": "D0=0"}, "--freeze"),
        ({"beta": "D0=0.5"}, "needs --algorithm em"),
        ({"peel_prior": True}, "needs --algorithm peel"),
        ({"algorithm": "joint", "sweeps": 3}, "--iterations"),
    ],
)
def test_options_that_conflict_are_refused(case, options, message):
    with pytest.raises(InputError, match=message):
        case.solve(**options)
