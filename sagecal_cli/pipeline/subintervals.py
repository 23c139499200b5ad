"""``--subintervals``: some directions are solved more often within an interval.

With ``auto``, as in Rapthor, a direction's count follows its apparent flux over that of the
faintest, and is rounded down to a divisor of the interval. The flux is the rms of its model on the
baselines that are fitted, so the beam, the smearing and the source's size all count.

It is measured on the model alone, and over the whole observation. So neither the data, the flags
nor ``--times`` affect the choice, and a job that is resumed in place makes the same one.
"""

import dataclasses
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, Listener, ignore, info, listing, unused_option
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import make_grid
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import open_optics
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import Named, last_of
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.sky.model import find_directions

#: The gains are held and saved for the least common multiple of all counts, so that is kept small.
MOST_SUBINTERVALS = 8
_BANDS_MEASURED = 3
_SLOTS_MEASURED = 12
#: Steps of this share of the band never bunch, however many are taken.
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2


def named_subintervals(
    settings: CalibrateSettings, names: Sequence[str], listener: Listener
) -> dict[int, int]:
    """Return the counts that were given, by direction. A name wins over a pattern, and a
    later pattern over an earlier one.
    """
    counts: dict[int, int] = {}
    exact: dict[int, list[Named]] = {}
    for item in (each for each in settings.cells.subintervals if isinstance(each, Named)):
        for index, is_exact in find_directions([item.name], names, "--subintervals").items():
            counts[index] = item.value
            if is_exact:
                exact.setdefault(index, []).append(item)
    return counts | {k: last_of("--subintervals", n, listener).value for k, n in exact.items()}


def with_auto_subintervals(
    job: Calibration, paths: Sequence[Path], listener: Listener
) -> Calibration:
    """Return the job with one choice for all its Measurement Sets."""
    if lost := [column for column in job.model.columns if column in job.output_columns]:
        raise InputError(
            f"--subintervals auto cannot overwrite the model column {lost[0]}: after an "
            "interruption it could not make the same choice again.\nWrite another column."
        )
    flux_jy, slot_count = _survey(job, paths)
    fixed = {k: count for k, count in enumerate(job.subintervals) if count > 1}
    fixed |= named_subintervals(job.settings, job.model.names, ignore)
    counts = subintervals_by_flux(np.where(job.frozen, 0, flux_jy), slot_count, fixed)
    names = job.model.names
    chosen = [f"{name}={count}" for name, count in zip(names, counts, strict=True) if count > 1]
    text = (
        f"From the apparent fluxes, the subintervals are {listing(chosen, 20)}, and otherwise 1."
        if chosen
        else "From the apparent fluxes, every direction is solved once per interval."
    )
    by_name = {"subintervals": counts, "flux_jy": flux_jy}
    values = {key: dict(zip(names, own, strict=True)) for key, own in by_name.items()}
    listener(info("subintervals-chosen", text, **values))
    if len(_divisors(slot_count)) == 1:
        reason = f"as auto: no number from 2 to {MOST_SUBINTERVALS} divides an interval's"
        listener(unused_option("--subintervals", f"{reason} {slot_count} time slots"))
    return dataclasses.replace(job, subintervals=counts)


def subintervals_by_flux(
    flux_jy: np.ndarray, slot_count: int, fixed: dict[int, int]
) -> tuple[int, ...]:
    """Return each direction's count. Those in ``fixed`` keep theirs, and one without flux gets 1.

    The others' counts all divide one divisor of the interval, the one that leaves them nearest to
    what their fluxes call for.
    """
    faintest_jy = flux_jy[flux_jy > 0].min(initial=np.inf)
    wanted = np.rint(flux_jy / faintest_jy).clip(1, MOST_SUBINTERVALS)
    choices = []
    for parts in _divisors(slot_count):
        allowed = np.array(_divisors(parts))
        counts = allowed[allowed.searchsorted(wanted, "right") - 1].tolist()
        choices.append(tuple(fixed.get(k, count) for k, count in enumerate(counts)))
    return max(choices, key=lambda counts: (math.prod(counts), -math.lcm(*counts)))


def _divisors(number: int) -> list[int]:
    return [n for n in range(1, MOST_SUBINTERVALS + 1) if number % n == 0]


def _survey(job: Calibration, paths: Sequence[Path]) -> tuple[np.ndarray, int]:
    """Return each direction's apparent flux in a few of the bands, and the longest interval."""
    data = dataclasses.replace(job.settings.data, times=None)
    whole = dataclasses.replace(job, settings=dataclasses.replace(job.settings, data=data))
    found: list[tuple[Path, Observation]] = []
    for path in paths:
        with MeasurementSet(path) as ms:
            found += [(path, observation) for observation in whole.observations(ms)]
    # The order and the names of the sets must not matter.
    found.sort(key=lambda item: (item[1].freq_hz[0], item[1].slot_time_s[0], item[1].field_id))
    sums = np.zeros((2, len(job.model.names)))
    for path, observation in (found[n] for n in _spread(len(found), _BANDS_MEASURED)):
        with MeasurementSet(path) as ms:
            sums += _model_power(job, ms, observation)
    interval = job.settings.cells.fixed_interval
    slot_count = max(make_grid(o, interval, None).slots_per_interval for _, o in found)
    return np.sqrt(sums[0] / np.maximum(sums[1], 1)), slot_count


def _model_power(job: Calibration, ms: MeasurementSet, observation: Observation) -> np.ndarray:
    """Return (2, dir): Σ |model|² over one channel in each of a few slots, and their samples.

    Zeros are not counted: there a direction has set, or an imager has skipped flagged data.
    """
    model, column = job.model.settings, job.settings.data.data_column
    ms.require_columns(job.input_columns)
    beam, mounts = open_optics(ms.path, observation, model, column, ignore)
    provider = provider_for(job.model.sky, observation, model, beam=beam, mounts=mounts)
    units = ms.units(observation, make_grid(observation, Extent(1), None), 1, sys.maxsize)
    firsts = provider.terms.direction.searchsorted(np.arange(len(job.model.names)))
    sums = np.zeros((2, len(firsts)))
    for number, index in enumerate(_spread(len(units), _SLOTS_MEASURED)):
        for piece in units[index].pieces:
            channel = int((0.5 + number * _GOLDEN_STEP) % 1 * piece.chan_count)
            narrow = dataclasses.replace(piece, channels=piece.channels[channel : channel + 1])
            chunk = ms.read(narrow, None, job.model.columns).chunk
            start, stop = ms.fitted_channels(chunk.sampling, job.settings.cells.uv_range).T
            coherency = provider.predict(chunk.sampling, chunk.models)[:, :, 0, start < stop]
            power = np.add.reduceat((coherency.astype(float) ** 2).sum(axis=1), firsts)
            sums += power.sum(axis=1), np.count_nonzero(power, axis=1)
    return sums


def _spread(count: int, most: int) -> list[int]:
    return sorted({(2 * n + 1) * count // (2 * most) for n in range(most)})
