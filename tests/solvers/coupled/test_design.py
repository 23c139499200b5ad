"""The station pass against a NumPy twin, which is written from the formula."""

import numpy as np
import pytest

from sagecal_cli.core.chunk import PAULI, Chunk, Sampling, Terms
from sagecal_cli.core.plan import Grid
from sagecal_cli.gains.model import DIAGONAL, FULL, SCALAR
from sagecal_cli.solvers.coupled.design import Design, Lanes

STATIONS, DIRECTIONS, INTERVALS = 4, 3, 2
#: For each form, the matrix of each element.
UNITS = {
    SCALAR: np.eye(2)[None],
    DIAGONAL: np.eye(4).reshape(4, 2, 2)[::3],
    FULL: np.eye(4).reshape(4, 2, 2),
}


class Window:
    """Random samples, in cells of ``slots`` by ``width`` channels, of which a tenth is flagged."""

    def __init__(self, form, paulis, slots, width, blocks, is_even=True, repeats=1):
        self.rng, self.form = np.random.default_rng(5), form
        freq_hz = 1e8 + 1e6 * np.arange(blocks * width)
        centres = freq_hz.reshape(blocks, width).mean(axis=1)
        grid = Grid(0.0, 1.0, slots, np.arange(INTERVALS), centres, centres[1:] - width * 5e5)
        self.lanes = Lanes(grid, np.arange(INTERVALS), 1, freq_hz)
        times = np.repeat(np.arange(INTERVALS * slots) + 0.5, repeats)
        pairs = np.triu_indices(STATIONS, 1)
        self.ants = [np.repeat(ant, len(times)).astype(np.int32) for ant in pairs]
        self.time_s, self.freq_hz = np.tile(times, len(pairs[0])), freq_hz
        self.part, self.block = (self.time_s // slots).astype(int), np.arange(len(freq_hz)) // width
        shape = len(self.time_s), len(freq_hz)
        self.vis = self.random(*shape, 4)
        weight = self.rng.uniform(0.5, 2, (*shape, 1 if is_even else 4))
        weight *= self.rng.random(weight.shape) > 0.1
        self.weight = np.broadcast_to(weight, self.vis.shape).astype(np.float32)
        listed = [(k, pauli) for k in range(DIRECTIONS) for pauli in (paulis if k else [0])]
        self.terms = Terms(*np.array(listed, np.int32).T)
        self.coefficients = self.random(len(listed), *shape)
        self.gains = self.random(DIRECTIONS, STATIONS, form, INTERVALS, blocks)

    def random(self, *shape):
        return (self.rng.normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)

    def pieces(self):
        """Two pieces, which cut through the cells."""
        for rows in (self.time_s % 2 < 1, self.time_s % 2 > 1):
            time_s, values = self.time_s[rows], self.coefficients[:, rows].swapaxes(1, 2)
            by_row = (
                *(ant[rows] for ant in self.ants),
                time_s,
                0 * time_s,
                np.zeros((len(time_s), 3)),
            )
            sampling = Sampling(*by_row, self.freq_hz, 0 * self.freq_hz)
            vis = np.where(self.weight > 0, self.vis, np.nan)[rows]
            coherency = np.stack([values.real, values.imag], axis=1)
            yield Chunk(sampling, vis, self.weight[rows]), coherency

    def design(self, may_round=False):
        design = Design(self.pieces, self.lanes, self.terms, self.form, STATIONS, may_round)
        for k, gains in enumerate(self.gains):
            design.move(k, gains.copy())
        return design

    def costs(self, gains):
        """Return Σ w |V − Σ J C J^H|² as (baseline, part, block)."""
        jones = np.einsum("kpetb,eij->kptbij", gains.astype(complex), UNITS[self.form])
        one, other = (jones[:, ant, self.part][:, :, self.block] for ant in self.ants)
        model = sum(
            c[..., None, None] * (one[k] @ PAULI[pauli] @ other[k].conj().swapaxes(-1, -2))
            for k, pauli, c in zip(*vars(self.terms).values(), self.coefficients, strict=True)
        )
        power = (self.weight * abs(self.vis - model.reshape(self.vis.shape)) ** 2).sum(axis=2)
        by_cell = power.reshape(6, INTERVALS, -1, gains.shape[-1], np.sum(self.block == 0))
        return by_cell.sum(axis=(2, 4))

    def slopes(self, k, station, element):
        """The cost changes with one element as h |δ|² − 2 Re(conj(δ) z), so four points fix it."""
        costs = []
        for change in (0, 1, -1, 1j):
            gains = self.gains.astype(complex)
            gains[k, station, element] += change
            costs.append(self.costs(gains).sum(axis=0))
        h = (costs[1] + costs[2]) / 2 - costs[0]
        return (costs[2] - costs[1]) / 4 + 0.5j * (h + costs[0] - costs[3]), h


def assert_like_the_twin(window):
    design = window.design()
    for k in (1, 0):
        window.gains[2 - k] += window.random(*window.gains.shape[1:])
        design.move(2 - k, window.gains[2 - k].copy())
        z, h = (values * design.unit for values in design.slopes(k))
        for place in ((0, 0), (2, window.form - 1), (3, window.form // 2)):
            true_z, true_h = window.slopes(k, *place)
            # Single precision, after sums of a few hundred terms.
            np.testing.assert_allclose(z[place], true_z, atol=1e-4 * abs(true_z).max())
            if window.form == FULL and design.polarisation[k] > 1:  # It is an approximation.
                assert h[place].sum() == pytest.approx(true_h.sum(), rel=0.2)
            else:
                np.testing.assert_allclose(h[place], true_h, atol=1e-4 * true_h.max())
    expected = window.costs(window.gains)
    np.testing.assert_allclose(design.costs(), expected, atol=1e-5 * expected.max())
    assert design.cost() == pytest.approx(expected.sum(), rel=1e-5)
    np.testing.assert_allclose(design.data_energy, window.costs(0 * window.gains), rtol=1e-5)
    assert design.counts.sum() == np.count_nonzero(window.weight)


@pytest.mark.parametrize("cell", [(1, 1, 9), (10, 2, 9)], ids=["samples", "folded"])
@pytest.mark.parametrize("is_even", [True, False], ids=["equal", "unequal"])
@pytest.mark.parametrize("paulis", [[0], [0, 1], [0, 1, 2, 3]], ids=["I", "IQ", "IQUV"])
@pytest.mark.parametrize("form", UNITS)
def test_slopes_and_costs(form, paulis, is_even, cell):
    assert_like_the_twin(Window(form, paulis, *cell, is_even))


@pytest.mark.parametrize("paulis", [[0], [0, 1, 2, 3]], ids=["I", "IQUV"])
@pytest.mark.parametrize("form", [SCALAR, DIAGONAL])
def test_rounded_columns_add_next_to_no_noise(form, paulis):
    window = Window(form, paulis, 1, 1, 90)
    exact, rounded = window.design(), window.design(may_round=True)
    np.testing.assert_allclose(rounded.model_energy, exact.model_energy, rtol=1e-3)
    (z, h), (true_z, true_h) = rounded.slopes(1), exact.slopes(1)
    # Less than the least noise that `--mode ionosphere` assumes, and not none.
    assert 1e-7 < np.sum(abs(z - true_z) ** 2) / np.sum(abs(true_z) ** 2) < 1e-5
    assert h.sum() == pytest.approx(true_h.sum(), rel=1e-3)  # Rounding has no bias.


def test_columns_that_are_folded_are_never_rounded():
    window = Window(DIAGONAL, [0], 10, 2, 9)
    np.testing.assert_equal(window.design(may_round=True).slopes(1), window.design().slopes(1))


@pytest.mark.parametrize("cell", [(1, 1, 9), (10, 2, 9)], ids=["samples", "folded"])
def test_sums_along_the_models_give_the_cost_without_each(cell):
    window = Window(DIAGONAL, [0, 1], *cell)
    design, whole = window.design(), window.costs(window.gains).sum(axis=(1, 2))
    for k, pull, power in zip((2, 0), *design.along_models([2, 0]), strict=True):
        without = window.costs(window.gains * (np.arange(DIRECTIONS) != k).reshape(-1, 1, 1, 1, 1))
        rise = (2 * pull.real + power) * design.unit
        np.testing.assert_allclose(whole + rise, without.sum(axis=(1, 2)), rtol=1e-4)


def test_a_few_wide_blocks_are_cut_into_strips():
    window = Window(DIAGONAL, [0], 3, 7, 2)
    assert len(window.lanes.block) > 2
    assert_like_the_twin(window)


def test_rows_that_occur_twice():
    assert_like_the_twin(Window(SCALAR, [0], 1, 1, 9, repeats=2))


def test_a_folded_cell_without_data_has_no_curvature():
    window = Window(SCALAR, [0], 10, 2, 9)
    window.weight[:, window.block == 4] = 0
    _, h = window.design().slopes(1)
    assert np.array_equal(h.any(axis=(0, 1, 2)), np.arange(9) != 4)
