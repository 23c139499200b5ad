"""ADMM on the sums of simulated cells, and the sets of baselines."""

import pickle

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import unitary_group

from sagecal_cli.gains.ambiguity import Alignment
from sagecal_cli.gains.model import FULL
from sagecal_cli.gains.start import Start
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.solvers.batch import CellRecords
from sagecal_cli.solvers.consensus import Consensus
from sagecal_cli.solvers.solve import Solver
from sagecal_cli.solvers.sums.sub_band import SubBand
from sagecal_cli.solvers.sums.validation import CrossValidation, baseline_folds
from tests.solvers.cells import complex_normal, make_case

STATIONS = 9


def sub_band(case, freq_hz):
    """Return a sub-band, and the record of its own fit."""
    cell, number = case.cell(), np.arange(STATIONS)
    solver = Solver(SolverSettings(), case.terms, "abc", options={"consensus": 1})
    batch, record = solver.fit(cell, Start()), CellRecords.blank(1, cell.gain_shape)
    batch.report(record)
    validation = CrossValidation(0, baseline_folds(number, STATIONS, 1), None)
    return SubBand(batch, validation, solver.priors, freq_hz, number, STATIONS), record


def tie(cases, term_count):
    """Return the gains of each case, and the bytes that each iteration sent."""
    members, sent = [sub_band(case, float(n)) for n, case in enumerate(cases)], []

    def exchange(targets):
        updates = [band.update(target) for (band, _), target in zip(members, targets, strict=True)]
        sent.append(len(pickle.dumps((targets, updates))))
        return updates

    alone = [band.local_solution(record) for band, record in members]
    agreement = Consensus(alone, term_count, np.full(3, np.nan), exchange, robust=True).agree(0)
    for band, record in members:
        band.report(record, agreement)
    return [record.jones[0, 0] for _, record in members], sent


def sharing_gains(slots, paulis=((0,), (0,), (0,))):
    """Cases with one set of gains, but units of their own and, in one, unequal weights."""
    cases, rng = [], np.random.default_rng(5)
    for scale in (1, 30, 0.2):
        case = make_case(slots=slots, paulis=paulis)
        case.coefficients *= scale
        case.vis = case.model(case.jones) + 0.1 * scale * complex_normal(rng, *case.vis.shape)
        case.weight /= scale**2
        cases.append(case)
    cases[0].weight[..., 0, 1] *= 0.5
    return cases


@pytest.mark.parametrize("paulis", [((0,), (0,), (0,)), ((0, 1), (0, 1, 2, 3), (0,))])
def test_one_term_gives_the_least_squares_fit_to_all_the_data(paulis):
    cases = sharing_gains(6, paulis)
    jones = tie(cases, 1)[0][0]
    joint = make_case(slots=6, paulis=paulis)
    joint.coefficients = np.concatenate([case.coefficients for case in cases], axis=2)
    joint.vis = np.concatenate([case.vis for case in cases], axis=1)
    joint.weight = np.concatenate([case.weight for case in cases], axis=1)
    # Both stop within about 1e-4 of the least cost. Fitting the noise removes 2e-2 of it.
    assert joint.cost(jones) == pytest.approx(joint.cost(joint.solve().jones[0]), rel=3e-4)


def test_bytes_per_iteration_do_not_grow_with_the_samples():
    few, many = (set(tie(sharing_gains(slots), 2)[1]) for slots in (4, 64))
    assert few == many
    assert len(few) == 1


def test_alignment_undoes_a_unitary_turn():
    jones = complex_normal(np.random.default_rng(0), 3, STATIONS, 2, 2)
    turned = jones @ unitary_group.rvs(2, 3, random_state=0)[:, None]
    back = Alignment(FULL, {}).turned(turned, jones, np.ones((3, STATIONS)))
    np.testing.assert_allclose(back, jones, atol=1e-12)


@pytest.mark.parametrize(("stations", "count"), [(16, 2), (27, 3), (62, 2), (62, 10)])
def test_every_station_has_a_like_share_in_each_set_and_the_rest_is_connected(stations, count):
    folds, apart = (
        baseline_folds(np.arange(stations), stations, count),
        ~np.eye(stations, dtype=bool),
    )
    np.testing.assert_array_equal(folds, folds.T)
    for fold in range(count):
        # Rounding, and the two rounds in which a station has no partner.
        assert np.abs(((folds == fold) & apart).sum(axis=1) - stations / count).max() < 3
        kept = ((folds != fold) & apart).astype(int)
        # Paths of even length reach everywhere only if the array is neither split nor bipartite.
        assert connected_components(kept @ kept)[0] == 1
