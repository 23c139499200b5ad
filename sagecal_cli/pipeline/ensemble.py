"""What the Measurement Sets of a consensus share: their fields, clocks and stations."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Grid, make_grid
from sagecal_cli.gains.model import FORM_NAMES
from sagecal_cli.gains.models import MODES
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.schema import Named
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.sky.coordinates import separation_rad, to_lmn
from sagecal_cli.sky.model import find_direction
from sagecal_cli.solvers.spatial import spatial_modes

_SAME_FIELD_RAD = np.radians(1 / 60)

Station = tuple[str, int]


@dataclass(frozen=True, eq=False)
class FieldSpan:
    """A phase centre, with the first and the last time slot of any of its sub-bands.

    ``spatial_modes`` (dir, mode) are those of ``--spatial-order``.
    """

    centre_rad: tuple[float, float]
    first_s: float
    last_s: float
    spatial_modes: np.ndarray | None = None

    def holds(self, observation: Observation) -> bool:
        return bool(
            separation_rad(*self.centre_rad, *observation.phase_centre_rad) < _SAME_FIELD_RAD
        )

    def on_clock(self, observation: Observation) -> Observation:
        """Return the observation as if it spanned the field's time, so that their grids agree."""
        times, half_s = observation.slot_time_s, observation.slot_s / 2
        before = [self.first_s] * bool(self.first_s < times[0] - half_s)
        after = [self.last_s] * bool(self.last_s > times[-1] + half_s)
        return dataclasses.replace(observation, slot_time_s=np.concatenate([before, times, after]))


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Nothing here depends on the order or the names of the Measurement Sets.

    Attributes
    ----------
    stations : each name, with a count that tells apart those that repeat within one table.
    penalty : (dir,); the user's, or NaN.
    digest : identifies the sub-bands, since each one's result depends on all the others.
    """

    fields: tuple[FieldSpan, ...]
    stations: tuple[Station, ...]
    penalty: np.ndarray
    digest: str

    def field_of(self, observation: Observation) -> int:
        return next(n for n, field in enumerate(self.fields) if field.holds(observation))

    def numbers(self, stations: Stations) -> np.ndarray:
        place = {station: number for number, station in enumerate(self.stations)}
        return np.array([place[station] for station in _told_apart(stations)])

    def on_clock(self, observation: Observation) -> Observation:
        return self.fields[self.field_of(observation)].on_clock(observation)


def gather_ensemble(job: Calibration, paths: Sequence[Path]) -> Ensemble:
    """Look at every Measurement Set, and refuse what cannot be tied together."""
    _check_settings(job)
    found = []
    for path in paths:
        with MeasurementSet(path) as ms:
            found += [(path, observation) for observation in job.observations(ms)]
    found.sort(key=lambda item: (item[1].phase_centre_rad, item[1].freq_hz[0]))
    stations = sorted({s for _, observation in found for s in _told_apart(observation.stations)})
    fields, digest = [], hashlib.sha256(repr(stations).encode())
    while found:
        field = FieldSpan(found[0][1].phase_centre_rad, 0, 0)
        own = [item for item in found if field.holds(item[1])]
        found = [item for item in found if not field.holds(item[1])]
        ends_s = np.array([observation.slot_time_s[[0, -1]] for _, observation in own])
        span_s = float(ends_s.min()), float(ends_s.max())
        fields.append(FieldSpan(field.centre_rad, *span_s, _spatial_modes(job, own[0][1])))
        cells = job.settings.cells
        grids = [
            make_grid(fields[-1].on_clock(o), cells.fixed_interval, cells.channels) for _, o in own
        ]
        _check_field(job, own, grids)
        ends_s = np.array([(o.whole or o).slot_time_s[[0, -1]] for _, o in own])
        digest.update(np.sort(np.concatenate([*ends_s, *(g.freq_hz for g in grids)])).tobytes())
    return Ensemble(tuple(fields), tuple(stations), _penalties(job), digest.hexdigest()[:32])


def _spatial_modes(job: Calibration, observation: Observation) -> np.ndarray | None:
    if not (order := job.settings.faint_sky.spatial_order):
        return None
    ra_rad, dec_rad = job.model.positions_rad(observation).T
    if order**2 >= len(ra_rad):
        raise InputError(
            f"--spatial-order {order} has {order**2} term(s), which fit any gains of {len(ra_rad)} "
            "direction(s).\nGive a lower order, or leave it out."
        )
    return spatial_modes(to_lmn(ra_rad, dec_rad, observation.phase_centre_rad)[:, :2], order)


def _told_apart(stations: Stations) -> list[Station]:
    seen: Counter[str] = Counter()
    keys = []
    for name in stations.names:
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


def _check_settings(job: Calibration) -> None:
    mode = job.settings.solver.mode
    if MODES[mode].unit_modulus:
        raise InputError(
            f"--consensus cannot tie the gains of --mode {mode}: no polynomial has a modulus of 1 "
            f"throughout.\nGive --mode {FORM_NAMES[MODES[mode].form]}."
        )


def _check_field(
    job: Calibration, own: Sequence[tuple[Path, Observation]], grids: Sequence[Grid]
) -> None:
    term_count, (first_path, first) = job.settings.faint_sky.consensus or 0, own[0]
    count = len(np.unique(np.concatenate([grid.freq_hz for grid in grids])))
    if term_count > count:
        raise InputError(
            f"--consensus {term_count} has more terms than there are sub-bands: the field of "
            f"{first_path} has {count}.\nGive fewer terms, more Measurement Sets, or split the "
            "windows into blocks with --channels."
        )
    lengths_s = [grid.slots_per_interval * grid.slot_s for grid in grids]
    names = set(first.stations.names)
    for (path, observation), grid, length_s in zip(own, grids, lengths_s, strict=True):
        if grid.scans is not None and not np.array_equal(grid.scans, np.asarray(grids[0].scans)):
            raise InputError(
                f"--consensus needs the same intervals in every sub-band, but the scans of {path} "
                f"are not those of {first_path}.\nGive --interval a length."
            )
        drift_s = abs(length_s - lengths_s[0]) * (grid.ticks[-1] + 1)
        most = min(max(job.subintervals), max(other.slots_per_interval for other in grids))
        if drift_s > lengths_s[0] / 4 or (len(grids) > 1 and grid.slots_per_interval < most):
            raise InputError(
                f"--consensus needs the same intervals in every sub-band, but {path} has "
                f"{grid.slots_per_interval} slots of {grid.slot_s:g} s, and {first_path} has "
                f"{grids[0].slots_per_interval} of {grids[0].slot_s:g} s.\nGive --interval as "
                "a time that is a multiple of both slots, with a slot for each subinterval."
            )
        if not names & set(observation.stations.names) or observation.feed != first.feed:
            raise InputError(
                f"--consensus: {path} and {first_path} are from different arrays, with no station "
                "name in common in table ANTENNA, or with different feeds.\nCalibrate them apart."
            )


def _penalties(job: Calibration) -> np.ndarray:
    given, names = job.settings.faint_sky.penalty, job.model.names
    penalty = np.full(len(names), next((x for x in given if isinstance(x, float)), np.nan))
    for item in given:
        if isinstance(item, Named):
            penalty[find_direction(item.name, names, "--penalty")] = item.value
    return penalty
