"""How one Measurement Set will be worked through. Planning reads no visibility."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Grid, Tile, make_grid
from sagecal_cli.core.units import format_bytes
from sagecal_cli.io.ms.lofar import open_beam
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.solutions.files import read_solutions
from sagecal_cli.predict.lookup import match_gains
from sagecal_cli.predict.predictor import Predictor
from sagecal_cli.solvers.solve import Solver
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.resources import BASE_MEMORY_BYTES

# Bytes per row and channel. A piece in memory holds its data, weights and model columns, and
# its coherencies. One that is being read or written also has copies in the file's order.
_VIS_BYTES = 32
_WEIGHT_BYTES = 16
_TERM_BYTES = 8
_TRANSIT_BYTES = 4 * _VIS_BYTES + 20
_ROW_BYTES = 120
# The gains of a whole observation are held once, and copied as they are merged and saved.
_GAIN_BYTES = 4 * 64
_CELL_RECORD_BYTES = 2000


@dataclass(frozen=True, eq=False)
class Memory:
    """What a band needs: ``fixed_bytes``, and ``piece_bytes`` for each piece that is held."""

    fixed_bytes: int
    piece_bytes: int
    pieces_per_tile: int

    @property
    def least_bytes(self) -> int:
        return self.fixed_bytes + self.piece_bytes

    def pieces_held(self, budget_bytes: int) -> int:
        """Return how many pieces to hold: at most those of this tile and of the next."""
        room = (budget_bytes - self.fixed_bytes) // self.piece_bytes
        return min(room, 2 * self.pieces_per_tile)

    def peak_bytes(self, budget_bytes: int) -> int:
        return self.fixed_bytes + self.pieces_held(budget_bytes) * self.piece_bytes


@dataclass(frozen=True, eq=False)
class Band:
    """The plan for one observation, with the objects that will carry it out."""

    ms_path: Path
    observation: Observation
    grid: Grid
    tiles: list[Tile]
    predictor: Predictor
    solver: Solver
    subintervals: tuple[int, ...]
    initial: Gains | float | None
    memory: Memory

    @property
    def part_count(self) -> int:
        return math.lcm(*self.subintervals)

    @property
    def cell_count(self) -> int:
        return sum(len(tile.blocks) for tile in self.tiles)

    @property
    def gain_count(self) -> int:
        per_part = len(self.observation.stations) * len(self.subintervals)
        return self.cell_count * self.part_count * per_part

    @property
    def label(self) -> str:
        observation = self.observation
        return f"{self.ms_path}, field {observation.field_id}, window {observation.spw_id}"


def plan_bands(job: Job, ms: MeasurementSet, listener: Listener) -> list[Band]:
    """Plan each field and window, and raise InputError for whatever stands in the way."""
    ms.require_columns(job.input_columns)
    observations = ms.observations(job.settings.data)
    return [_plan_band(job, ms, observation, listener) for observation in observations]


def check_memory(job: Job, band: Band, budget_bytes: int) -> None:
    if band.memory.least_bytes > budget_bytes:
        remedy = "Give it more with --memory, or use fewer directions or subintervals"
        if job.settings.solver.algorithm == "joint":
            remedy += ", or --algorithm sage"
        raise InputError(
            f"{band.label}: {len(job.model.names)} directions and "
            f"{len(band.observation.stations)} stations need at least "
            f"{format_bytes(band.memory.least_bytes)} of memory, and "
            f"{format_bytes(budget_bytes)} is allowed.\n{remedy}."
        )


def _plan_band(job: Job, ms: MeasurementSet, observation: Observation, listener: Listener) -> Band:
    settings = job.settings
    grid = make_grid(observation, settings.cells.interval, settings.cells.channels)
    beam = open_beam(ms.path, observation, settings.model.beam, settings.data.data_column)
    predictor = Predictor(job.model.sky, observation, settings.model, beam=beam, listener=listener)
    solver = Solver(settings.solver, predictor.terms, job.model.names)
    held_bytes = (
        _VIS_BYTES * len(job.input_columns) + _WEIGHT_BYTES + _TERM_BYTES * len(predictor.terms)
    )
    tiles = ms.tiles(observation, grid, held_bytes + _TRANSIT_BYTES)
    # A direction cannot be solved more often than there are time slots.
    subintervals = tuple(min(count, grid.slots_per_interval) for count in job.subintervals)
    cell_count = sum(len(tile.blocks) for tile in tiles)
    part_count, station_count = math.lcm(*subintervals), len(observation.stations)
    samples_per_baseline = grid.slots_per_interval * int(
        np.bincount(grid.block_of(observation.freq_hz)).max()
    )
    shapes = {(piece.row_count, piece.chan_count) for tile in tiles for piece in tile.pieces}
    memory = Memory(
        fixed_bytes=BASE_MEMORY_BYTES
        + solver.memory_bytes(station_count, part_count, samples_per_baseline)
        + max(
            predictor.memory_bytes(*shape) + _TRANSIT_BYTES * math.prod(shape) for shape in shapes
        )
        + cell_count * part_count * station_count * len(subintervals) * _GAIN_BYTES
        + cell_count * _CELL_RECORD_BYTES,
        piece_bytes=max(rows * (_ROW_BYTES + chans * held_bytes) for rows, chans in shapes),
        pieces_per_tile=max(len(tile.pieces) for tile in tiles),
    )
    initial = _initial(job, ms.path, observation, grid)
    return Band(ms.path, observation, grid, tiles, predictor, solver, subintervals, initial, memory)


def _initial(job: Job, ms_path: Path, observation: Observation, grid: Grid) -> Gains | float | None:
    path = job.initial_path(ms_path)
    if path is None:
        diagonal = job.settings.start.initial
        return diagonal if isinstance(diagonal, float) else None
    gains = read_solutions(path, observation=observation, sky=job.model.sky)
    return match_gains(gains, observation.stations, job.model.names, str(path))
