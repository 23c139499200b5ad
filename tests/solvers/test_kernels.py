"""Each kernel of the solver beside its formula in NumPy, on more stations than one bundle holds."""

import numpy as np
import pytest

from sagecal_cli.core.chunk import PAULI
from sagecal_cli.kernels.sums import find_rows, list_weighted_rows
from sagecal_cli.kernels.sweep import EQUATIONS
from sagecal_cli.solvers.sums.build import Peaks, build_sums, rebase
from sagecal_cli.solvers.sums.gram import baselines_of, model_of
from sagecal_cli.solvers.sums.problem import as_gains
from tests.solvers.cells import complex_normal, make_case

STATIONS, SLOTS = 19, 25


class Twin:
    """The sums of a case in float64, as (baseline, ...), in the solver's units."""

    def __init__(self, shared):
        paulis = ((0, 1, 2, 3), (0,), (0, 3))
        self.case = case = make_case(stations=STATIONS, paulis=paulis, slots=SLOTS, noise=0.3)
        rng = np.random.default_rng(1)
        case.weight *= rng.random((*case.vis.shape[:2], *((1, 1) if shared else (2, 2)))) > 0.2
        self.sums = sums = build_sums(case.cell())
        self.p, self.q = np.triu_indices(STATIONS, 1)
        count, scales = len(self.p), sums.scales
        self.w = case.weight.reshape(count, -1, 2, 2) * scales.weight
        self.v = case.vis.reshape(count, -1, 2, 2) * scales.vis
        scale = scales.direction[case.terms.direction, None, None]
        self.c = case.coefficients.reshape(len(case.terms), count, -1) * scale
        self.gram = np.einsum("nsij,tns,uns->ntuij", self.w, self.c.conj(), self.c)
        self.b = np.einsum("nsij,tns->ntij", self.w * self.v, self.c.conj())
        self.jones = complex_normal(rng, 3, STATIONS, 2, 2)
        self.gains = as_gains(self.jones, sums.baselines.padded_count)
        self.own = self.jones[case.terms.direction].swapaxes(0, 1)
        self.sigma = PAULI[case.terms.pauli]
        self.models = self.own[self.p] @ self.sigma @ self.own[self.q].conj().swapaxes(2, 3)
        self.rest = self.v - np.einsum("tns,ntij->nsij", self.c, self.models)

    def by_baseline(self, values):
        baselines = self.sums.baselines
        return np.moveaxis(values, -1, 1)[baselines.ant1 != baselines.ant2]

    def unpack(self, lanes):
        values = self.by_baseline(lanes[..., 0, :] + 1j * lanes[..., 1, :])
        return np.broadcast_to(values, (*values.shape[:2], 4)).reshape(*values.shape[:2], 2, 2)


@pytest.fixture(scope="module", params=[True, False], ids=["one G", "G per correlation"])
def twin(request):
    twin = Twin(request.param)
    assert twin.sums.gram.values.shape[2] == (1 if request.param else 4)
    return twin


def assert_close(found, expected):
    # float32 sums of about a hundred products.
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-6 * np.abs(expected).max())


def test_sums(twin):
    t, u = np.tril_indices(len(twin.case.terms))
    assert_close(twin.unpack(twin.sums.gram.values), twin.gram[:, t, u])
    assert_close(twin.unpack(twin.sums.projection), twin.b)
    assert_close(twin.by_baseline(twin.sums.energy), (twin.w * abs(twin.v) ** 2).sum((1, 2, 3)))
    counts = twin.by_baseline(twin.sums.counts)[:, 0]
    np.testing.assert_array_equal(counts, (twin.w > 0).sum((1, 2, 3)))


def test_sums_of_the_residual(twin):
    sums = rebase(twin.sums, twin.case.cell(pieces=3), twin.gains)
    expected = np.einsum("nsij,tns->ntij", twin.w * twin.rest, twin.c.conj())
    assert_close(twin.unpack(sums.projection), expected)
    assert_close(twin.by_baseline(sums.energy), (twin.w * abs(twin.rest) ** 2).sum((1, 2, 3)))


def test_survey_sees_only_its_channels(twin):
    case = twin.case
    peaks = Peaks.of(case.samples(case.slot >= 0, slice(1, 2)))
    used, c = case.vis[:, 1][case.weight[:, 1] > 0], case.coefficients[:, :, 1]
    assert peaks.vis == np.abs([used.real, used.imag]).max()
    np.testing.assert_array_equal(peaks.weight, case.weight[:, 1].max(axis=0).ravel())
    np.testing.assert_array_equal(peaks.term, np.abs([c.real, c.imag]).max(axis=(0, 2)))


def test_subtracting_a_range_of_models(twin):
    out = twin.sums.own[0].new_projection()
    twin.sums.gram.subtract(model_of(twin.gains), twin.sums.projection, out, (1, 5, 2, 7))
    taken = np.einsum("ntuij,nuij->ntij", twin.gram[:, 1:5, 2:7], twin.models[:, 2:7])
    assert_close(twin.unpack(out), twin.b[:, 1:5] - taken)


def test_subtracting_later_models_gives_the_cost(twin):
    gram, direction = twin.sums.gram, twin.case.terms.direction
    out = gram.new_projection()
    change = gram.subtract_later(model_of(twin.gains), twin.sums.projection, out)
    later = direction > direction[:, None]
    taken = np.einsum("tu,ntuij,nuij->ntij", later, twin.gram, twin.models)
    assert_close(twin.unpack(out), twin.b - taken)
    expected = (twin.w * (abs(twin.rest) ** 2 - abs(twin.v) ** 2)).sum((1, 2, 3))
    assert_close(twin.by_baseline(change), expected)


def test_station_equations(twin):
    found = twin.sums.gram.equations(twin.sums.projection, twin.gains, EQUATIONS)
    expected = np.zeros_like(found)
    sides = (
        (twin.p, twin.q, twin.b, twin.gram),
        (twin.q, twin.p, twin.b.conj().swapaxes(2, 3), twin.gram.conj().swapaxes(3, 4)),
    )
    for k in range(3):
        own = twin.case.terms.direction == k
        for station, other, x, gram in sides:
            b, block = (twin.own[other] @ twin.sigma)[:, own], gram[:, own][:, :, own]
            np.add.at(expected[k, :, 0], station, (x[:, own] @ b).sum(axis=1))
            curvature = np.einsum("nuja,ntuij,ntjb->niab", b.conj(), block, b)
            np.add.at(expected[k, :, 1:], station, curvature)
    assert_close(found, expected)


def test_overlaps(twin):
    chosen = np.array([0, 2, 4, 5])
    block = twin.gram[:, chosen][:, :, chosen]
    own = np.einsum("nttij->ntij", block).real
    expected = (abs(block) ** 2 / own[:, None] / own[:, :, None]).sum(axis=(1, 2)).reshape(-1, 4)
    found = twin.by_baseline(twin.sums.gram.overlaps(chosen))
    assert_close(np.broadcast_to(found, expected.shape), expected)


def test_survey_finds_a_term_that_is_absent_from_the_first_channel():
    case = make_case()
    case.coefficients[1, :, 0] = 0
    peaks, c = Peaks.of(case.samples(case.slot >= 0, slice(0, 2))), case.coefficients[1]
    assert peaks.term[1] == np.abs([c.real, c.imag]).max()


def sorted_ends(rng, count):
    """Some baselines have no rows, and some rows are autocorrelations."""
    pairs = np.sort(rng.integers(STATIONS, size=(count, 2), dtype=np.int32))
    return tuple(pairs[np.lexsort(pairs.T[::-1])].T.copy())


def test_each_wanted_baseline_is_given_its_rows():
    rng, baselines = np.random.default_rng(2), baselines_of(STATIONS)
    (ant1, ant2), found = sorted_ends(rng, 400), np.empty((*baselines.ant1.shape, 2), np.int64)
    wanted = (baselines.ant1 != baselines.ant2) & (rng.random(baselines.ant1.shape) < 0.8)
    find_rows((ant1, ant2), baselines.bundles, wanted, found)
    for at, is_wanted in np.ndenumerate(wanted):
        own = is_wanted & (ant1 == baselines.ant1[at]) & (ant2 == baselines.ant2[at])
        assert list(range(found[at][0], found[at].sum())) == np.flatnonzero(own).tolist()


def test_rows_with_weight_are_listed_with_their_baselines():
    rng, found = np.random.default_rng(3), np.empty((2, 400), np.int64)
    ends, weight = sorted_ends(rng, 400), (rng.random((400, 5, 4)) < 0.1).astype(np.float32)
    count, rows = list_weighted_rows(weight, (1, 3), ends, found), weight[:, 1:3].any(axis=(1, 2))
    numbers = np.unique((ends[0] * STATIONS + ends[1])[rows], return_inverse=True)[1]
    np.testing.assert_array_equal(found[:, :count], [np.flatnonzero(rows), numbers])
