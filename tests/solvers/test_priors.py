"""A prior that is added as the manual says."""

from dataclasses import dataclass

import numpy as np
import pytest

from sagecal_cli import InputError
from sagecal_cli.gains.priors import PRIORS
from sagecal_cli.gains.start import Start
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.solvers.batch import CellRecords
from sagecal_cli.solvers.solve import Solver
from tests.solvers.cells import make_case


@dataclass(frozen=True)
class TowardsUnity:
    share: float

    def pull(self, curvature):
        return np.broadcast_to(np.eye(2), (*curvature.shape, 2, 2)), self.share * curvature


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PRIORS, "unity", lambda share, start: TowardsUnity(share))


def test_cells_that_are_coupled_refuse_it():
    solver = Solver(SolverSettings(), make_case().terms, "abc", None, {"unity": 1.0})
    with pytest.raises(InputError, match="coupled cannot take --unity"):
        solver.solve_window(*[None] * 5)


def test_a_stiffer_prior_brings_the_gains_nearer_to_its_target_at_a_higher_cost():
    case, distances, costs = make_case(mode="diagonal", noise=0.05), [], []
    for share in (None, 1e-6, 1.0, 1e4):
        solver = Solver(SolverSettings(mode="diagonal"), case.terms, "abc", None, {"unity": share})
        assert solver.needs_sums() == (share and "--unity")
        record = CellRecords.blank(1, case.cell().gain_shape)
        solver.solve_sums(case.cell(), Start(1.0), record)
        assert record.status == "solved"
        distances.append(np.abs(record.jones - np.eye(2)).mean())
        costs.append(case.cost(record.jones[0, 0]))
        assert record.cost_after == pytest.approx(costs[-1], rel=1e-3)
    assert costs[1] == pytest.approx(costs[0], rel=1e-2)
    assert costs[1] < costs[2] < costs[3]
    assert distances[3] < 1e-3 < distances[2] < 0.7 * distances[1]
