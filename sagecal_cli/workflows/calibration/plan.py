"""How one Measurement Set will be worked through. Planning reads no visibility."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, Listener, format_bytes, format_enough_bytes
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Grid, Unit, make_grid
from sagecal_cli.io.ms.lofar import open_beam
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.kernels.runtime import thread_count
from sagecal_cli.model.provider import JoinedProvider, provider_for
from sagecal_cli.solvers.solve import Solver, Start
from sagecal_cli.workflows.calibration.initial import cell_gains, read_initial
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.correction import refuse_correction
from sagecal_cli.workflows.in_place import check_columns, check_lacking, count_lacking
from sagecal_cli.workflows.resources import BASE_MEMORY_BYTES

# Bytes per row and channel. A piece in memory holds its data, weights, flags, model columns and
# coherencies. One that is being read or written also has copies in the file's order.
_VIS_BYTES = 32
_WEIGHT_BYTES = 16
_FLAG_BYTES = 4
_TERM_BYTES = 8
_TRANSIT_BYTES = 4 * _VIS_BYTES + 20
_ROW_BYTES = 120
_HORIZON_CHECKS = 50
# The gains of a whole observation are held once, and copied as they are merged and saved.
_GAIN_BYTES = 4 * 64
_CELL_RECORD_BYTES = 2000
# Until the intervals are chosen, the gains are counted as one for each slot, up to this.
_MOST_UNKNOWN_GAIN_BYTES = 1_000_000_000
# Smaller pieces, and more tiles, would spend their time waiting for the interpreter's lock.
_LEAST_BYTES_TO_OVERLAP = 4_000_000
_MOST_TILES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Memory:
    """What a band needs: ``fixed_bytes``, and ``piece_bytes`` for each piece that is held.

    The first includes ``working_bytes`` for one tile, and each further tile needs as much again.
    """

    fixed_bytes: int = 0
    working_bytes: int = 0
    piece_bytes: int = 0
    pieces_per_tile: int = 0
    tile_count: int = 0

    @property
    def least_bytes(self) -> int:
        return self.fixed_bytes + self.piece_bytes

    @property
    def least_text(self) -> str:
        return format_enough_bytes(self.least_bytes)

    def tiles_at_once(self, budget_bytes: int) -> int:
        """Return how many tiles to work on together. There are several only if they fit whole."""
        if self.piece_bytes < _LEAST_BYTES_TO_OVERLAP:
            return 1
        room_bytes = budget_bytes - self.fixed_bytes + self.working_bytes
        fitting = room_bytes // (self.working_bytes + self.pieces_per_tile * self.piece_bytes)
        return max(min(fitting, thread_count(), self.tile_count, _MOST_TILES_AT_ONCE), 1)

    def pieces_kept(self, budget_bytes: int) -> int:
        """Unless a whole tile fits, one place is for the piece that is passing through."""
        held = self._pieces_held(budget_bytes)
        return held if held == self.pieces_per_tile else held - 1

    def peak_bytes(self, budget_bytes: int) -> int:
        further_bytes = (self.tiles_at_once(budget_bytes) - 1) * self.working_bytes
        return self.fixed_bytes + further_bytes + self.pieces_bytes(budget_bytes)

    def pieces_bytes(self, budget_bytes: int) -> int:
        """Return what the pieces take that are in memory together."""
        return self.tiles_at_once(budget_bytes) * self._pieces_held(budget_bytes) * self.piece_bytes

    def _pieces_held(self, budget_bytes: int) -> int:
        return min((budget_bytes - self.fixed_bytes) // self.piece_bytes, self.pieces_per_tile)


@dataclass(frozen=True, eq=False)
class Band:
    """The plan for one observation, with the objects that will carry it out."""

    ms_path: Path
    observation: Observation
    grid: Grid
    tiles: list[Unit]
    predictor: JoinedProvider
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

    def start(self, interval: int, block: int) -> Start:
        if isinstance(self.initial, Gains):
            return Start(cell_gains(self.initial, self.grid, self.subintervals, interval, block))
        return Start(self.initial)


def plan_bands(job: Job, ms: MeasurementSet, listener: Listener) -> list[Band]:
    """Plan each field and window, and raise InputError for whatever stands in the way."""
    ms.require_columns(job.input_columns)
    choose_weights(ms, job.settings.data.data_column, job.settings.data.weights, listener)
    observations = ms.observations(job.settings.data)
    return [plan_band(job, ms, observation, listener) for observation in observations]


def check_memory(job: Job, band: Band, budget_bytes: int) -> None:
    if band.memory.least_bytes > budget_bytes:
        remedy = "Give it more with --memory, or use fewer directions or subintervals"
        if job.settings.solver.algorithm == "joint":
            remedy += ", or --algorithm sage"
        if job.settings.cluster.scheduler:
            remedy += ". The workers' own --memory-limit must be a quarter above it"
        if workers := job.settings.cluster.workers:
            total = format_enough_bytes(BASE_MEMORY_BYTES + workers * band.memory.least_bytes)
            remedy += f". That is for each of the {workers} workers, which take {total} in all"
        raise InputError(
            f"{band.label}: {len(job.model.names)} directions and "
            f"{len(band.observation.stations)} stations need at least "
            f"{band.memory.least_text} of memory, and "
            f"{format_bytes(budget_bytes)} is allowed.\n{remedy}."
        )


def plan_band(job: Job, ms: MeasurementSet, observation: Observation, listener: Listener) -> Band:
    """With ``--interval auto`` the plan is provisional, and has a single interval."""
    settings, cells = job.settings, job.settings.cells
    grid = make_grid(observation, cells.fixed_interval, cells.channels)
    model, column = settings.model, settings.data.data_column
    beam = None
    if model.beam != "none":
        beam = open_beam(ms.path, observation, model.beam, column, listener, model.applied_beam)
    predictor = provider_for(
        job.model.sky, observation, settings.model, beam=beam, listener=listener
    )
    # Without the gains that they are corrected with, data that are overwritten would be lost.
    in_place = settings.output.corrected in job.input_columns
    required = job.corrected_direction(observation) if in_place else None
    solver = Solver(settings.solver, predictor.terms, job.model.names, required)
    initial = read_initial(job, ms.path, observation, beam, listener)
    blank = Band(ms.path, observation, grid, [], predictor, solver, (), initial, Memory())
    _check_horizon(job, blank, in_place)
    if not cells.is_auto:
        return _on_grid(job, ms, blank, grid, job.subintervals)
    # Imported here and below, since most jobs have no use for it and start-up time counts.
    from sagecal_cli.solvers.intervals import LEAST_STATIONS

    if len(observation.stations) < LEAST_STATIONS:
        raise InputError(
            f"{blank.label}: --interval auto holds out baselines, and needs {LEAST_STATIONS} "
            f"stations where there are {len(observation.stations)}.\nGive --interval a length."
        )
    band = _on_grid(job, ms, blank, grid, (1,) * len(job.subintervals))
    gain_bytes = band.gain_count * grid.slots_per_interval * _GAIN_BYTES
    return _with_search(band, min(gain_bytes, _MOST_UNKNOWN_GAIN_BYTES))


def _check_horizon(job: Job, band: Band, in_place: bool) -> None:
    """Refuse to lose data by correcting them for a direction that has set."""
    output, time_s = job.settings.output, band.observation.slot_time_s
    index = job.corrected_direction(band.observation)
    if output.allow_loss or not output.corrected or not (in_place or output.flag_invalid):
        return
    corrected = job.model.sky.directions[index : index + 1]  # A model column has no horizon.
    problem = f"{band.label}: {job.model.names[index]} is below the horizon"
    if band.predictor.is_below_horizon(corrected, time_s):
        refuse_correction(problem, output.corrected if in_place else "FLAG")
    moments_s = np.linspace(time_s.min(), time_s.max(), _HORIZON_CHECKS)[:, None]
    if in_place and any(band.predictor.is_below_horizon(corrected, at) for at in moments_s):
        refuse_correction(f"{problem} for part of the time", output.corrected)


def check_loss(job: Job, ms: MeasurementSet, bands: list[Band]) -> None:
    """Refuse what could not be undone, and a uv range that leaves stations without gains."""
    settings, output = job.settings, job.settings.output
    check_columns(ms, output.columns, settings.data.data_column, job.model.columns)
    corrected = output.corrected if job.corrects_in_place else None
    if not settings.cells.has_uv_cut or not (corrected or output.flag_invalid):
        return
    counts = np.zeros(2, int)
    for tile in (tile for band in bands for tile in band.tiles):
        unfitted = np.ones(len(ms.subtables.stations), bool)
        for piece in tile.pieces:
            chunk = ms.read(piece, None, (), settings.cells.uv_range).chunk
            rows = chunk.weight.any(axis=(1, 2))
            unfitted[chunk.sampling.ant1[rows]] = unfitted[chunk.sampling.ant2[rows]] = False
        counts += count_lacking(ms, tile.pieces, functools.partial(_on_stations, unfitted))
    why = "are of stations that have no baseline between --uv-min and --uv-max, and get no gains"
    check_lacking(ms.path, counts, why, corrected, output.flag_invalid)


def _on_stations(stations: np.ndarray, sampling: Sampling) -> np.ndarray:
    return np.asarray((stations[sampling.ant1] | stations[sampling.ant2])[:, None])


def with_intervals(
    job: Job,
    ms: MeasurementSet,
    band: Band,
    slots: int,
    subintervals: tuple[int, ...],
    *,
    searching: bool = False,
) -> Band:
    """Plan a band anew. ``searching`` leaves room for the search for intervals."""
    grid = make_grid(band.observation, Extent(slots), job.settings.cells.channels)
    band = _on_grid(job, ms, band, grid, subintervals)
    return _with_search(band, 0) if searching else band


def _with_search(band: Band, more_bytes: int) -> Band:
    from sagecal_cli.solvers.intervals import SearchLimits

    limits = SearchLimits.of(band.predictor.terms, len(band.observation.stations))
    more_bytes += limits.memory_bytes(len(band.observation.slot_time_s))
    memory = dataclasses.replace(band.memory, fixed_bytes=band.memory.fixed_bytes + more_bytes)
    return dataclasses.replace(band, memory=memory)


def _on_grid(
    job: Job, ms: MeasurementSet, band: Band, grid: Grid, subintervals: tuple[int, ...]
) -> Band:
    tiles = ms.units(
        band.observation, grid, _held_bytes(job, band.predictor.terms) + _TRANSIT_BYTES
    )
    # A direction cannot be solved more often than there are time slots.
    subintervals = tuple(min(count, grid.slots_per_interval) for count in subintervals)
    band = dataclasses.replace(band, grid=grid, tiles=tiles, subintervals=subintervals)
    return dataclasses.replace(band, memory=_memory(job, band, ms.plan_bytes))


def _held_bytes(job: Job, terms: Terms) -> int:
    return _VIS_BYTES * len(job.input_columns) + _WEIGHT_BYTES + _TERM_BYTES * len(terms)


def _memory(job: Job, band: Band, plan_bytes: int) -> Memory:
    observation, grid, predictor = band.observation, band.grid, band.predictor
    block_channels = int(np.bincount(grid.block_of(observation.freq_hz)).max())
    solver_bytes = band.solver.memory_bytes(
        len(observation.stations),
        band.part_count,
        grid.slots_per_interval * block_channels,
        subintervals=band.subintervals,
    )
    shapes = {(piece.row_count, piece.chan_count) for tile in band.tiles for piece in tile.pieces}
    held_bytes = _held_bytes(job, predictor.terms) + _FLAG_BYTES
    transit_bytes = _TRANSIT_BYTES + 3 * _WEIGHT_BYTES * job.settings.output.marks_outliers
    working_bytes = solver_bytes + max(
        predictor.memory_bytes(*shape) + transit_bytes * math.prod(shape) for shape in shapes
    )
    return Memory(
        fixed_bytes=BASE_MEMORY_BYTES
        + plan_bytes
        + working_bytes
        + band.gain_count * _GAIN_BYTES
        + band.cell_count * _CELL_RECORD_BYTES,
        working_bytes=working_bytes,
        piece_bytes=max(rows * (_ROW_BYTES + chans * held_bytes) for rows, chans in shapes),
        pieces_per_tile=max(len(tile.pieces) for tile in band.tiles),
        tile_count=len(band.tiles),
    )
