"""Which bands are solved as one, and how their cells are coupled.

LOFAR's data come as a Measurement Set for each sub-band. The *members* of a wide band are the bands
of one field and of the same times. They share one grid, as if they were one spectral window.
"""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, Listener, listing, unused_option, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Grid, make_grid
from sagecal_cli.gains.model import GainModel, form_of
from sagecal_cli.gains.priors.smoothness import stretched
from sagecal_cli.gains.priors.ties import distances_from_core_m, stations_like, tied_stations
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.coupling import CouplingSettings
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import find_directions
from sagecal_cli.solvers.coupled.coupling import Coupling, Smoothness
from sagecal_cli.solvers.coupled.design import Lanes, design_bytes

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

_SAME_FIELD_RAD = np.radians(1 / 60)
# A window of cells that are not smooth in time has at least this many samples, if it can. With
# fewer, its NumPy calls are so short that threads mostly pass the interpreter's lock to and fro.
_WINDOW_SAMPLES = 200_000
#: A window that is smooth in time has this many work units of its own, and one more on each side.
OWN_UNITS = 3
# Those margins are this many widths long. What lies beyond has a twentieth of a neighbour's say.
_MARGIN_WIDTHS = 1.8
# Where the width is to be learned, a window is as long as fits in this.
_LEARNING_BYTES = 2_000_000_000
_LEAST_LEARNING_SPAN = 4
# Each gain is held as a track, in the lanes, and as a matrix in its record.
_GAIN_BYTES = 5 * 64
# As in DP3, --smooth-distance gives no station more than this many times the width.
_MOST_DISTANCE_FACTOR = 1000.0

Part = tuple[Path, Observation]


@dataclass(frozen=True, eq=False)
class WideObservation:
    """Some bands as one ``observation``, which has all their channels and time slots.

    ``members`` has the set, field and window of each, in order of frequency. ``digest`` identifies
    their channels and times, whatever the sets are called.
    """

    observation: Observation
    members: tuple[tuple[Path, int, int], ...]
    digest: str

    @property
    def crosses_sets(self) -> bool:
        return len({path for path, _, _ in self.members}) > 1


def survey(job: "Calibration", paths: Sequence[Path], listener: Listener) -> list[WideObservation]:
    """Look at every Measurement Set, and join the bands of all."""
    parts = []
    for path in paths:
        with MeasurementSet(path) as ms:
            parts += [(path, observation) for observation in job.observations(ms)]
    return joined(job, parts, listener)


def joined(job: "Calibration", parts: Sequence[Part], listener: Listener) -> list[WideObservation]:
    """Return the wide bands that some bands make. One that has no neighbour is one on its own."""
    groups: list[list[Part]] = []
    for part in sorted(parts, key=lambda part: (part[1].freq_hz[0], part[1].slot_time_s[0])):
        beside = [group for group in groups if _is_simultaneous(group[-1][1], part[1])]
        causes = [_obstacle(group[-1][1], part[1]) for group in beside]
        if None in causes:
            beside[causes.index(None)].append(part)
            continue
        groups.append([part])
        if beside:
            text = (
                f"{_label(part)} is solved apart from {_label(beside[0][-1])}, and not as one "
                f"band with it: {causes[0]}."
            )
            listener(warning("sub-bands-apart", text, ms=str(part[0]), cause=causes[0]))
    settings = job.settings
    for flag, is_given in (
        ("--interval auto", settings.cells.is_auto),
        (
            "--cross-fit or --measure-suppression",
            settings.faint_sky.is_asked and not settings.coupled_by,
        ),
    ):
        if is_given and (group := next((each for each in groups if len(each) > 1), None)):
            raise InputError(
                f"{flag} cannot solve {_label(group[0])} and {_label(group[1])} as one band.\n"
                "Leave it out, or solve them apart: put {ms} in the name after --solutions, and "
                "leave out --channels all."
            )
    return [_as_one(group) for group in groups]


def _label(part: Part) -> str:
    return f"{part[0]} (window {part[1].spw_id})"


def _is_simultaneous(one: Observation, other: Observation) -> bool:
    a, b = one.slot_time_s[[0, -1]], other.slot_time_s[[0, -1]]
    apart_s = max(a[0], b[0]) - min(a[1], b[1])
    apart_rad = separation_rad(*one.phase_centre_rad, *other.phase_centre_rad)
    return bool(apart_s < min(one.slot_s, other.slot_s) / 2 and apart_rad < _SAME_FIELD_RAD)


def _obstacle(lower: Observation, upper: Observation) -> str | None:
    """Say why two bands of the same field and times cannot share a grid."""
    drift_s = abs(lower.slot_s - upper.slot_s) * len(lower.slot_time_s)
    causes = {
        "their frequencies overlap": upper.freq_hz[0] <= lower.freq_hz[-1],
        "their tables ANTENNA list other stations": lower.stations.names != upper.stations.names,
        "their feeds differ": lower.feed != upper.feed,
        "their time slots differ in length": drift_s > lower.slot_s / 4,
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _as_one(group: Sequence[Part]) -> WideObservation:
    each = [observation for _, observation in group]
    longest = max(each, key=lambda observation: len(observation.slot_time_s))
    time_s = np.unique(np.concatenate([o.slot_time_s for o in each]))
    observation = dataclasses.replace(
        longest,
        freq_hz=np.concatenate([o.freq_hz for o in each]),
        width_hz=np.concatenate([o.width_hz for o in each]),
        correlations=tuple(np.any([o.correlations for o in each], axis=0).tolist()),
        slot_time_s=time_s[np.diff(time_s, prepend=-np.inf) > longest.slot_s / 2]
        if len(each) > 1
        else longest.slot_time_s,
    )
    ends_s = np.concatenate([(o.whole or o).slot_time_s[[0, -1]] for o in each])
    digest = hashlib.sha256(observation.freq_hz.tobytes() + ends_s.tobytes()).hexdigest()[:32]
    return WideObservation(observation, tuple((p, o.field_id, o.spw_id) for p, o in group), digest)


@dataclass(frozen=True, eq=False)
class Windows:
    """How the members of a wide band are cut in time, and what couples their cells.

    Attributes
    ----------
    intervals : those that have rows in some member. A work unit has ``span`` of them.
    has_margins : whether a window also takes in the work unit before and after its own.
    design_bytes : what the solver holds of one window.
    piece_samples : the most that a piece has, if that is fewer than memory would allow.
    own_units : the most that a window with margins has beside those.
    """

    coupling: Coupling
    intervals: np.ndarray
    span: int
    has_margins: bool
    design_bytes: int
    own_units: int = OWN_UNITS
    piece_samples: float = math.inf


def plan_windows(job: "Calibration", band: "CalibrationBand", listener: Listener) -> Windows:
    """Only the shape of the wide band counts here, so every member gets the same answer."""
    assert band.wide is not None
    observation, grid, settings = band.wide.observation, band.grid, job.settings.coupling
    model = band.solver.model.limited_to(observation.correlations)
    _check_model(job, band, model)
    intervals = np.unique(grid.interval_of(observation.slot_time_s))
    if model.has_layer:
        from sagecal_cli.pipeline.ionosphere import plan_layer

        return plan_layer(job, band, model, intervals, _owners(settings, band, listener), listener)
    factors = _factors(job, observation)
    station_count, part_count = len(observation.stations), band.gain_shape[0]

    samples = math.comb(station_count, 2) * grid.slots_per_interval * len(observation.freq_hz)
    span, time, length_s = math.ceil(_WINDOW_SAMPLES / max(samples, 1)), None, grid.length_s.max()
    if isinstance(settings.smooth_time, Extent):
        time = Smoothness(settings.smooth_time.size, factors)
        span = max(
            span, math.ceil(_MARGIN_WIDTHS * factors.max() * settings.smooth_time.size / length_s)
        )
    elif settings.smooth_time:
        lanes = Lanes(grid, intervals[:1], part_count, observation.freq_hz)
        count = len(band.frozen)
        each = 8 * lanes.count * min(lanes.depth, count) * count * math.comb(station_count, 2)
        span = max(_LEARNING_BYTES // max(each, 1) // (OWN_UNITS + 2), _LEAST_LEARNING_SPAN)
        is_whole = len(intervals) <= (OWN_UNITS + 2) * span
        most_s = np.inf if is_whole else span * length_s / _MARGIN_WIDTHS / factors.max()
        time = Smoothness(None, factors, most_s)
    has_margins = time is not None and len(intervals) > (OWN_UNITS + 2) * span
    span = len(intervals) if time and not has_margins else min(span, len(intervals))
    freq = None if model.laws else _across_the_band(settings, observation, grid, factors)
    for flag, is_idle, cause in (
        ("--smooth", freq and len(grid.freq_hz) < 3, "blocks of channels"),
        ("--smooth-time", time and len(intervals) * part_count < 3, "intervals"),
    ):
        if is_idle:  # A straight line costs nothing.
            listener(unused_option(flag, f"with fewer than three {cause}"))
    owner = _owners(settings, band, listener)
    blocks = _cells_in_frequency(job, observation, grid, listener)
    coupling = Coupling(model, owner, time, freq, band.subintervals, band.frozen, blocks=blocks)
    longest = intervals[: span * (OWN_UNITS + 2 if has_margins else 1)]
    lanes = Lanes(grid, longest, part_count, observation.freq_hz)
    held_bytes = design_bytes(lanes, band.provider.terms, model.form, station_count)
    held_bytes += _GAIN_BYTES * lanes.count * station_count * len(band.frozen)
    # Intervals that are joined only for speed are read in parts, which takes less memory.
    piece_samples = _WINDOW_SAMPLES if span > 1 and not time else math.inf
    return Windows(coupling, intervals, span, has_margins, held_bytes, piece_samples=piece_samples)


def _check_model(job: "Calibration", band: "CalibrationBand", model: GainModel) -> None:
    assert band.wide is not None
    observation, mode = band.wide.observation, f"--mode {job.settings.solver.mode}"
    if model.rotation and observation.feed != "linear":
        raise InputError(
            f"{band.label} has circular feeds, on which a rotation is a phase between R and L. "
            f"{mode} is for linear feeds.\nGive --mode diagonal-phase or diagonal."
        )
    if model.rotation and not all(observation.correlations):
        raise InputError(
            f"{band.label} lacks correlations, and {mode} needs all four.\nGive another --mode."
        )
    held = isinstance(band.initial, Gains) and band.initial.jones[:, :, :, list(band.frozen)]
    if held is not False and form_of(held) > model.form:
        raise InputError(
            f"--freeze holds gains that have more elements than {mode}, which "
            f"{job.settings.coupled_by} cannot do.\nGive them with --known instead of --initial."
        )
    if model.laws and (count := len(band.grid.freq_hz)) < (least := len(model.laws) + 1):
        raise InputError(
            f"{band.label} has {count} channel{'s' * (count > 1)}, and {mode} needs at least "
            f"{least}.\nGive all the sub-bands in one command, or another --mode."
        )


def _across_the_band(
    settings: CouplingSettings, observation: Observation, grid: Grid, factors: np.ndarray
) -> Smoothness | None:
    if not settings.smooth:
        return None
    positions = None
    if settings.smooth_at:
        exponent = 1.0 if settings.smooth_exponent is None else settings.smooth_exponent
        positions = stretched(grid.freq_hz, settings.smooth_at.size, exponent)
    if settings.smooth_distance:
        share = distances_from_core_m(observation.stations) / settings.smooth_distance.size
        factors = factors / share.clip(1 / _MOST_DISTANCE_FACTOR)[:, None]
    width = settings.smooth.size if isinstance(settings.smooth, Extent) else None
    return Smoothness(width, factors, positions=positions)


def _factors(job: "Calibration", observation: Observation) -> np.ndarray:
    """Return (ant, dir). Where patterns overlap, the later one wins."""
    names = job.model.names
    by_station, by_direction = np.ones(len(observation.stations)), np.ones(len(names))
    for item in job.settings.coupling.smooth_factor:
        try:
            by_direction[list(find_directions([item.name], names, "--smooth-factor"))] = item.value
        except InputError as error:
            try:
                by_station[stations_like(item.name, observation.stations)] = item.value
            except ValueError:
                stations = listing(observation.stations.names)
                raise InputError(f"{error}\nThe stations are: {stations}.") from None
    return np.outer(by_station, by_direction)


def _cells_in_frequency(
    job: "Calibration", observation: Observation, grid: Grid, listener: Listener
) -> np.ndarray | None:
    """Return (dir, block): the direction's own cell that each block lies in.

    A name wins over a pattern, and a later one over an earlier.
    """
    cells, names = job.settings.cells, job.model.names
    if not cells.direction_channels:
        return None
    widths = [cells.channels or (job.settings.coupling.smooth and Extent(1))] * len(names)
    matches = [
        (is_exact, k, item.value)
        for item in cells.direction_channels
        for k, is_exact in find_directions([item.name], names, "--direction-channels").items()
    ]
    for _, k, width in sorted(matches, key=lambda match: match[0]):
        widths[k] = width
    if all(job.frozen[k] for _, k, _ in matches):
        listener(unused_option("--direction-channels", "for a direction that --freeze holds"))
    return np.array([make_grid(observation, None, each).block_of(grid.freq_hz) for each in widths])


def _owners(settings: CouplingSettings, band: "CalibrationBand", listener: Listener) -> np.ndarray:
    stations = band.observation.stations
    ties = [tie.size if isinstance(tie, Extent) else tie for tie in settings.tie]
    for given, tie in zip(settings.tie, ties, strict=True):
        try:
            if len(set(tied_stations([tie], stations))) == len(stations):
                listener(unused_option("--tie", f"for {given}, which is fewer than two stations"))
        except ValueError as error:
            raise InputError(
                f"--tie {given}: {band.ms_path}, table ANTENNA: {error}\n"
                f"The stations are: {listing(stations.names)}."
            ) from None
    return tied_stations(ties, stations)
