"""Directions that most baselines cannot tell apart."""

import numpy as np
import pytest

from sagecal_cli.gains.models import MODES
from sagecal_cli.gains.start import Start
from sagecal_cli.solvers import solve
from sagecal_cli.solvers.sums import algorithms, iteration
from sagecal_cli.solvers.sums.build import build_sums
from sagecal_cli.solvers.sums.iteration import head_start
from sagecal_cli.solvers.sums.problem import pose
from tests.solvers.cells import complex_normal, make_case


def with_a_core(seed, mode="full", directions=16, slots=12):
    """Among the first 18 of 24 stations, the directions look nearly the same."""
    case = make_case(
        seed, stations=24, paulis=((0,),) * directions, slots=slots, overlap=0, mode=mode
    )
    in_core = case.ant2 < 18
    case.coefficients[:, in_core] = 0.1 * case.coefficients[:, in_core] + 1
    case.vis = case.model(case.jones)
    case.vis += 0.3 * complex_normal(np.random.default_rng(seed), *case.vis.shape)
    return case


@pytest.mark.parametrize(("seed", "mode"), [(0, "full"), (1, "full"), (2, "scalar-phase")])
def test_the_best_fit_takes_fewer_sweeps(monkeypatch, seed, mode):
    case = with_a_core(seed, mode)
    helped = case.solve(mode=mode)
    monkeypatch.setattr(iteration, "head_start", lambda problem, gains: gains)
    plain = case.solve(mode=mode)
    assert helped.sweeps < 0.7 * plain.sweeps
    best = case.solve(Start(case.jones), mode=mode)
    assert helped.cost_after < best.cost_after * (1 + 2e-4)  # Twice the tolerance.
    assert helped.cost_after == pytest.approx(case.cost(helped.jones[0]), rel=1e-4)


@pytest.mark.parametrize("mode", ["full", "diagonal", "scalar-phase", "diagonal-amplitude"])
def test_a_short_step_lowers_the_cost_by_what_it_says(mode):
    case = with_a_core(0, mode)
    problem = pose(build_sums(case.cell()), case.cell(), MODES[mode])
    with np.errstate(divide="ignore"):
        start, falls = problem.starting_gains(Start(), fresh=True), []
    for may_relax in (False, True):
        method = algorithms.Method(algorithms.station_by_station, 1, 0.0, {}, False, may_relax)
        sage, gains = algorithms.Sage(problem, method), start.copy()
        before, after = sage.prepare(gains), sage.sweep(gains)
        assert after == pytest.approx(problem.cost(gains), abs=1e-5 * before)  # Of float32 sums.
        assert gains == pytest.approx(problem.nearest(gains), abs=1e-5)
        falls.append(before - after)
    assert 0 < falls[1] != falls[0]


@pytest.mark.parametrize("seed", [0, 1])
def test_short_steps_converge_sooner_where_directions_look_alike(monkeypatch, seed):
    case = with_a_core(seed, directions=20, slots=20)
    short = case.solve()
    monkeypatch.setattr(solve, "Method", lambda *given, may_relax: algorithms.Method(*given))
    whole = case.solve()
    assert short.sweeps < 0.9 * whole.sweeps
    assert short.cost_after < whole.cost_after * (1 + 2e-4)  # Twice the tolerance.


@pytest.mark.parametrize("options", [{"sweeps": 2}, {"iterations": 2}])
def test_counts_that_were_asked_for_get_no_help(monkeypatch, options):
    monkeypatch.setattr(iteration, "head_start", lambda *_: pytest.fail("the start was improved"))
    assert with_a_core(0).solve(**options).is_good


def test_directions_that_are_told_apart_are_left_alone():
    cell = make_case(paulis=((0,),) * 8, overlap=0).cell()
    problem = pose(build_sums(cell), cell, MODES["full"])
    gains = problem.starting_gains(Start(), fresh=True)
    assert head_start(problem, gains) is gains
