"""Small simulated cells with known gains, and the measurement equation in plain NumPy."""

import dataclasses
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from sagecal_cli.core.chunk import PAULI, Chunk, Sampling, Terms
from sagecal_cli.core.plan import Grid
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.models import MODES
from sagecal_cli.gains.start import Start
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.options.schema import build
from sagecal_cli.solvers.batch import Cell, CellRecords, Samples, UnitCells
from sagecal_cli.solvers.solve import Solver

#: The modes in which each cell can be solved on its own.
CELL_MODES = [name for name, model in MODES.items() if not model.is_coupled]

#: The engine that `Case.solve` uses. The fixture ``either_engine`` sets it.
ENGINE = "sums"


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@dataclass
class Case:
    """Tests may change the arrays. vis and weight are (row, chan, 2, 2)."""

    ant1: np.ndarray
    ant2: np.ndarray
    slot: np.ndarray
    terms: Terms
    coefficients: np.ndarray  # (term, row, chan)
    jones: np.ndarray  # (ant, dir, 2, 2)
    vis: np.ndarray
    weight: np.ndarray

    @property
    def coherency(self):
        """(dir, row, chan, 2, 2)"""
        member = self.terms.direction == np.arange(self.terms.direction_count)[:, None]
        return np.einsum("kt,trc,tab->krcab", member, self.coefficients, PAULI[self.terms.pauli])

    def models(self, jones):
        """Each direction's visibilities for gains (ant, dir, 2, 2)."""
        left, right = (jones[ant].swapaxes(0, 1)[:, :, None] for ant in (self.ant1, self.ant2))
        return left @ self.coherency @ right.conj().swapaxes(-1, -2)

    def model(self, jones):
        return self.models(jones).sum(axis=0)

    def cost(self, jones):
        use = self.weight > 0
        return np.sum(self.weight[use] * np.abs((self.vis - self.model(jones))[use]) ** 2)

    def error(self, jones):
        """The rms error of the model, over its rms."""
        truth = self.model(self.jones)
        return np.linalg.norm(self.model(jones) - truth) / np.linalg.norm(truth)

    def samples(self, rows, channels):
        count, width = rows.sum(), self.vis.shape[1]
        blank, freq = np.zeros(count), 1.0 + np.arange(width)
        sampling = Sampling(
            self.ant1[rows],
            self.ant2[rows],
            self.slot[rows] + 0.5,
            blank,
            np.zeros((count, 3)),
            freq,
            freq,
        )
        chunk = Chunk(
            sampling,
            np.ascontiguousarray(self.vis[rows].reshape(count, width, 4), np.complex64),
            np.ascontiguousarray(self.weight[rows].reshape(count, width, 4), np.float32),
        )
        values = self.coefficients[:, rows].swapaxes(1, 2)
        coherency = np.ascontiguousarray(np.stack([values.real, values.imag], 1), np.float32)
        return Samples(chunk, coherency, channels, self.slot[rows])

    def cell(self, pieces=1, **changes):
        slots, count = self.slot.max() + 1, self.terms.direction_count
        parts = [
            self.samples(self.slot * pieces // slots == piece, slice(0, self.vis.shape[1]))
            for piece in range(pieces)
        ]
        cell = Cell(
            lambda: parts, self.terms, len(self.jones), slots, (1,) * count, (False,) * count
        )
        return dataclasses.replace(cell, **changes)

    def solver(self, **options):
        names = [f"D{index}" for index in range(self.terms.direction_count)]
        return Solver(build(SolverSettings, options), self.terms, names)

    def records(self, start=None, cell=None, slots=None, width=None, **options):
        """Solve on samples, in cells of so many slots and channels; by default in one."""
        cell, channels = cell or self.cell(), self.vis.shape[1]
        slots, width = slots or cell.slot_count, width or channels
        edges = np.arange(width, channels, width) + 0.5
        ticks = np.arange(-(-cell.slot_count // slots))
        grid = Grid(0.0, 1.0, slots, ticks, np.append(edges, channels), edges)
        pieces = [(samples.chunk, samples.coherency) for samples in cell.samples()]
        shape = cell.station_count, cell.subintervals, cell.frozen
        cells = UnitCells(lambda: pieces, grid, ticks, range(len(edges) + 1), self.terms, *shape)
        records = CellRecords.blank(len(ticks) * len(cells.blocks), cell.gain_shape)
        self.solver(**options).solve_samples(cells, start or Start(), records)
        return records

    def solve(self, start=None, cell=None, previous=None, engine=None, **options):
        """Return the fields of one cell's record, with its ambiguity fixed."""
        cell, start = cell or self.cell(), start or Start()
        if (engine or ENGINE) == "samples":
            record = self.records(start, cell, **options)
        else:
            record = CellRecords.blank(1, cell.gain_shape)
            self.solver(**options).solve_sums(cell, start, record)
        Continuity(1, cell.station_count, cell.subintervals).turn(
            record.jones,
            record.free_turns,
            record.reference,
            np.zeros(1),
            record.is_good,
            start.initial if previous is None else previous,
        )
        fields = {name: array[0] for name, array in vars(record).items()}
        return SimpleNamespace(**fields, is_good=record.is_good[0])


def random_gains(rng, stations, directions, mode="full", phase_rad=0.7):
    shape = (stations, directions, 1 if mode.startswith("scalar") else 2, 1)
    common = np.exp(1j * phase_rad * rng.normal(size=(stations, directions, 1, 1)))
    spread = 0.15 * complex_normal(rng, *shape)
    jones = common * np.exp(1j * spread.imag if mode.endswith("phase") else spread) * np.eye(2)
    if mode == "full":
        jones += 0.07 * common * complex_normal(rng, stations, directions, 2, 2)
    return jones if MODES[mode].free_turns else np.abs(jones) + 0j


def make_case(
    seed=0, stations=9, paulis=((0,), (0,), (0,)), slots=6, noise=0.0, mode="full", overlap=0.5
):
    """Simulate a cell. ``paulis`` lists each direction's terms, and ``overlap`` correlates them."""
    rng = np.random.default_rng(seed)
    p, q = np.triu_indices(stations, 1)
    ant1, ant2 = (np.repeat(ant, slots).astype(np.int32) for ant in (p, q))
    slot = np.tile(np.arange(slots, dtype=np.int32), len(p))
    direction = np.array([k for k, own in enumerate(paulis) for _ in own], np.int32)
    terms = Terms(direction, np.concatenate(paulis).astype(np.int32))
    shape = (len(ant1), 2)
    steady = np.repeat(complex_normal(rng, len(terms), len(p), 1), slots, axis=1)
    values = overlap * steady + (1 - overlap) * complex_normal(rng, len(terms), *shape)
    flux = np.where(terms.pauli == 0, 1, 0.2) / (1 + 0.5 * direction)
    coefficients = (values * flux[:, None, None]).astype(np.complex64).astype(complex)
    jones = random_gains(rng, stations, len(paulis), mode)
    weight = np.repeat(rng.uniform(0.5, 2, shape), 4).reshape(*shape, 2, 2).astype(np.float32)
    case = Case(ant1, ant2, slot, terms, coefficients, jones, np.zeros(0), weight.astype(float))
    vis = case.model(jones) + noise * complex_normal(rng, *shape, 2, 2) / np.sqrt(weight)
    case.vis = vis.astype(np.complex64).astype(complex)
    return case
