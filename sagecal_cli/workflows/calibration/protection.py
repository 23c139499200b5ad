"""Plans a band for the options that keep the faint sky: its sets of baselines and its memory."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import format_bytes
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.solvers.cross_fit import baseline_folds
from sagecal_cli.solvers.layout import tile_count
from sagecal_cli.solvers.trials import Protection
from sagecal_cli.workflows.calibration.ensemble import Ensemble
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.calibration.probes import probe_sky

_MATRIX_BYTES = 64
# The arrays of gains that the iteration holds for each sub-band, with those under way.
_ITERATION_COPIES = 16
# A trial's gains: as solved, as stored, as recalled, and as applied.
_TRIAL_COPIES = 4
# A Measurement Set that stays open for writing keeps some of its storage manager's buckets.
_OPEN_TABLE_BYTES = 8_000_000
# For each row and channel: the probes' visibilities, and the cell's own copy of the weights.
_PROBE_BYTES = 80


def protection_of(job: Job, band: Band, ensemble: Ensemble | None) -> Protection:
    """In a consensus a baseline is in the same set at every frequency, as is its faint sky."""
    settings, observation = job.settings, band.observation
    count = len(ensemble.stations if ensemble else observation.stations)
    number = ensemble.numbers(observation.stations) if ensemble else np.arange(count)
    fold_count = min(settings.faint_sky.cross_fit or 0, count | 1)
    measure = settings.faint_sky.measure_suppression
    sky = probe_sky(job.model.sky, observation, settings.model) if measure else None
    return Protection(fold_count, baseline_folds(number, count, max(fold_count, 1)), sky)


def with_memory(job: Job, bands: Sequence[Band], budget_bytes: int, residents: int) -> list[Band]:
    """Add what the options take to each band's memory.

    In a consensus, ``residents`` Measurement Sets each keep the sums of one whole interval.
    """
    tied, held_bytes = job.settings.faint_sky.consensus, 0
    if tied:
        own_bytes = sum(len(band.grid.freq_hz) * _cell_bytes(job, band) for band in bands)
        held_bytes = residents * (own_bytes + _OPEN_TABLE_BYTES)
    planned = []
    for band in bands:
        more_bytes = _working_bytes(job, band)
        memory = dataclasses.replace(
            band.memory,
            fixed_bytes=band.memory.fixed_bytes + held_bytes + more_bytes,
            working_bytes=band.memory.working_bytes + more_bytes,
            tile_count=1 if tied else band.memory.tile_count,  # A consensus takes one at a time.
        )
        if tied and band.memory.least_bytes <= budget_bytes < memory.least_bytes:
            raise InputError(
                f"{band.label}: --consensus keeps the sums of all sub-bands in memory. With "
                f"{residents} Measurement Sets in one process that takes up to "
                f"{memory.least_text}, and {format_bytes(budget_bytes)} is "
                "allowed.\nGive it more with --memory, spread it over machines with --scheduler, "
                "or tie fewer sub-bands at a time."
            )
        planned.append(dataclasses.replace(band, memory=memory))
    return planned


def _working_bytes(job: Job, band: Band) -> int:
    """Return what the trials of one tile take while it is solved."""
    blocks = max(len(tile.blocks) for tile in band.tiles)
    samples = max(p.row_count * p.chan_count for tile in band.tiles for p in tile.pieces)
    per_sample = _PROBE_BYTES + 8 * len(band.predictor.terms)
    probe_bytes = samples * per_sample * job.settings.faint_sky.measure_suppression
    return _sums_bytes(band) + blocks * _trial_bytes(job, band) + probe_bytes


def _cell_bytes(job: Job, band: Band) -> int:
    """Return what one sub-band keeps between iterations."""
    protection = job.settings.faint_sky
    copies = 1 + bool(protection.cross_fit) + protection.measure_suppression
    gains_bytes = _ITERATION_COPIES * _gains_bytes(band) + _trial_bytes(job, band)
    return copies * _sums_bytes(band) + gains_bytes


def _sums_bytes(band: Band) -> int:
    """Return a bound on G, its blocks, b and their scratch, with a G for each correlation."""
    own, repeats = np.bincount(band.predictor.terms.direction), np.array(band.subintervals)
    terms = int((own * repeats).sum())
    pairs = terms * (terms + 1) // 2 + int((own * (own + 1) // 2 * repeats).sum())
    lanes = 4 * (pairs + 2 * terms) + band.part_count + 8
    return 8 * LANES * lanes * tile_count(len(band.observation.stations))


def _gains_bytes(band: Band) -> int:
    matrices = band.part_count * len(band.subintervals) * len(band.observation.stations)
    return _MATRIX_BYTES * matrices


def _trial_bytes(job: Job, band: Band) -> int:
    return (job.settings.faint_sky.cross_fit or 1) * _TRIAL_COPIES * _gains_bytes(band)
