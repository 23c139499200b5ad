"""The E step on samples, against the one on sums."""

import dataclasses

import numpy as np
import pytest

from sagecal_cli.solvers import root
from sagecal_cli.solvers.cross_fit import without_baselines
from sagecal_cli.solvers.expectation import HiddenScratch, OnSamples, OnSums, e_step
from sagecal_cli.solvers.modes import MODES
from sagecal_cli.solvers.problem import as_gains, pose
from sagecal_cli.solvers.sums import build_sums, rebase
from tests.solvers.cells import complex_normal, make_case

PAULIS = ((0, 1, 2, 3), *[(0,)] * 20, (0, 3))


def few_samples(**options):
    return make_case(**{"stations": 19, "paulis": PAULIS, "slots": 2, "overlap": 0.2} | options)


def hidden_data(step, gains):
    """Change each component's gains as a sweep would."""
    gains = gains.copy()
    found = [step.prepare(gains)]
    for k, hidden in step.visit(gains):
        found.append(hidden.copy())
        gains[k] *= 0.5j
    return found


@pytest.mark.parametrize("change", ["none", "pieces", "base", "dropped"])
def test_both_ways_give_the_same_costs_and_hidden_data(change):
    case, rng = few_samples(), np.random.default_rng(1)
    case.weight *= rng.random((*case.vis.shape[:2], 1, 1)) > 0.2
    cell = case.cell(
        pieces=2 if change == "pieces" else 1,
        subintervals=(2, 1, 2, *[1] * 19),
        frozen=(False, True, *[False] * 20),
    )
    problem = pose(build_sums(cell), cell, MODES["full"])
    padded_count = problem.sums.baselines.padded_count
    gains, base = (as_gains(complex_normal(rng, 24, 19, 2, 2), padded_count) for _ in range(2))
    if change == "base":
        problem = dataclasses.replace(problem, sums=rebase(problem.sums, cell, base))
    if change == "dropped":
        problem = without_baselines(problem, rng.random(problem.sums.energy.shape) < 0.3)
    chosen = e_step(problem, HiddenScratch(problem))
    assert isinstance(chosen, OnSamples)
    expected = hidden_data(OnSums(problem, HiddenScratch(problem)), gains)
    for found, wanted in zip(hidden_data(chosen, gains), expected, strict=True):
        # float32 sums of about a hundred products.
        np.testing.assert_allclose(found, wanted, atol=5e-6 * np.abs(wanted).max())


def test_a_solve_ends_at_the_same_cost(monkeypatch):
    case = few_samples(stations=40, slots=3, noise=0.05)
    assert build_sums(case.cell()).root is not None
    on_samples = case.solve()
    monkeypatch.setattr(root, "_LEAST_TERMS", 1000)
    assert on_samples.status == "solved"
    assert on_samples.cost_after == pytest.approx(case.solve().cost_after, rel=1e-3)
    assert on_samples.cost_after == pytest.approx(case.cost(on_samples.jones[0]), rel=1e-3)


def test_sums_are_used_where_samples_are_many_or_correlations_weigh_differently():
    assert build_sums(few_samples(slots=4).cell()).root is None
    case = few_samples()
    piece = case.samples(case.slot >= 0, slice(0, 2))
    assert build_sums(case.cell(samples=lambda: [piece, piece])).root is None
    case.weight[5, 0, 1, 0] = 0
    assert build_sums(case.cell()).root is None
