"""Why a residual is above the noise, and the one remedy that can help.

Each cause leaves its own mark. Interference changes wildly from one sample to the next. Diffuse
emission is on the short baselines, and structure that the model lacks is on the long ones. Errors
of the gains are shared by all the baselines of a station, which `error_shares` measures. Sources
that are missing leave none of these marks.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.events import Notice, warning
from sagecal_cli.diagnostics.cells import either
from sagecal_cli.diagnostics.stations import leaves_enough, remote_silent
from sagecal_cli.diagnostics.verdict import CAUSES, times
from sagecal_cli.gains.model import DIAGONAL, FULL, SCALAR, GainModel
from sagecal_cli.gains.models import MODE_OF, MODES
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.results import Tally
from sagecal_cli.solvers.error_shares import LEAST_STATIONS, Shares
from sagecal_cli.solvers.evidence import Evidence
from sagecal_cli.solvers.noise import (
    NOISE_LIKE,
    OVERFITTED,
    ROUNDING_SHARE,
    SILENT_GAIN_RATIO,
    unexplained_share,
)

# The share of the signal's power that is worth a word. Free gains absorb nearly all of a misplaced
# bright source, so a residual that is clear of the noise is worth one whatever its share.
_WORTH_A_LOOK, _CLEAR_OF_NOISE = 0.02, 1.5
# The gains are at fault if better ones would remove this share of the excess power. Errors of a
# radian or more show only in part.
_OF_THE_GAINS = 0.4
# A remedy need not follow a kind of error that holds less than this share.
_NEGLIGIBLE = 0.1
# A direction's shape is at fault if it accounts for the first share, and for the second more than
# any other does. Where fringes turn slowly, all directions account for any residual.
_OF_A_SHAPE, _SHAPE_LEAD = 0.6, 0.4
# Two stations that hold this many times the excess between them share half of it.
_OF_TWO_STATIONS = 1.5
# A station stands out as silent only if the median one sees the first share of the model, and if
# its own data have under the second share of that one's power above the noise.
_MOST_OF_THE_MODEL, _QUIET = 0.5, 0.25
# One end of the baselines stands out with this many times the excess power of the other.
_SHORT_EXCESS, _LONG_EXCESS = 4.0, 3.0
_LEAST_BINS = 4
# A remedy must leave the fit this many values for each unknown.
_LEAST_VALUES_PER_UNKNOWN = 4
_MOST_DIVISOR = 12
# Above this frequency the ionosphere is seldom what makes gains change.
_IONOSPHERE_BELOW_HZ = 5e8
_FOR_THE_SKY = (
    "Check that the catalogue is for this field and frequency, and add the sources that stand out "
    "in an image of the residual."
)


class _Cause(NamedTuple):
    """``advice`` is a sentence, in which ``{}`` stands for the options of ``remedy``."""

    name: str
    advice: str
    remedy: str | None = None
    directions: tuple[str, ...] = ()
    stations: tuple[str, ...] = ()


def residual_warning(job: Calibration, tally: Tally, summary: dict[str, Any]) -> Iterator[Notice]:
    """Yield a warning with the cause, if a band's residual is more than its noise accounts for."""
    evidence, ratio = tally.evidence, summary["residual_over_noise"]
    cells = tally.cells[np.isin(tally.cells.status, ("solved", "unconverged", "worse"))]
    if not (evidence and ratio and len(cells)):
        return
    before, after = (
        tally.cells[key][(tally.cells.status != "failed") & ~tally.unsound["interference"]].sum()
        for key in ("cost_before", "cost_after")
    )
    # The fit takes its share of the noise from the residual. Cross-fitting adds as much.
    fitted = min(cells.unknown_count.sum() / max(cells.sample_count.sum(), 1), 0.5)
    floor = 1 / (1 - fitted) if job.settings.faint_sky.cross_fit else 1 - fitted
    share, over = unexplained_share(before, after, floor * after / ratio**2), ratio / floor**0.5
    is_notable = over >= _CLEAR_OF_NOISE or share >= _WORTH_A_LOOK
    if (
        min(over, ratio * OVERFITTED) < NOISE_LIKE
        or not is_notable
        or after <= ROUNDING_SHARE * before
    ):
        return
    excess = ratio**2 - floor
    shares = Shares.of(evidence.errors, floor)
    cause = (
        _of_silent_stations(tally, evidence)
        or _on_one_baseline(tally, shares, excess / ratio**2)
        or _interference(job, evidence, excess)
        or _on_short_baselines(job, tally, evidence, floor)
        or (shares and _of_the_gains(job, tally, evidence, shares, floor, fitted))
        or _on_long_baselines(job, evidence, shares, floor)
        or _Cause("sky", _FOR_THE_SKY)
    )
    if cause.name == "short-baselines" and remote_silent(tally, summary["silent_stations"]):
        cause = _Cause(cause.name, "")  # The warning on those stations has the remedy.
    if (
        cause.name == "interference"
        and (tally.unsound["interference"] | tally.unsound["loud"]).any()
    ):
        return  # The cells are named.
    advice = cause.advice.replace("{}", cause.remedy or "")
    yield warning(
        "residual-above-noise",
        f"The residual is {times(ratio)} the noise, and holds {percent_of(share)} of the "
        f"signal's power: {CAUSES[cause.name]}. {advice}".strip(),
        residual_over_noise=ratio,
        share=share,
        cause=cause.name,
        remedy=cause.remedy,
        directions=list(cause.directions),
        stations=list(cause.stations),
    )


def percent_of(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{100 * share:.1g}%"


def _interference(job: Calibration, evidence: Evidence, excess: float) -> _Cause | None:
    if evidence.interference / evidence.noise < excess / 2:
        return None
    if job.settings.output.flag_outliers:
        return _Cause("interference", "Flag the data with a flagger, and calibrate again.")
    remedy = "--noise auto " * (job.settings.solver.noise == "gaussian") + "--flag-outliers"
    return _Cause("interference", "Flag it with {}.", remedy)


def _of_silent_stations(tally: Tally, evidence: Evidence) -> _Cause | None:
    """Gains whose amplitude is fixed subtract the whole model from a dead receiver's noise.

    A station with interference, or with phases that the gains cannot follow, is not so quiet.
    """
    used = np.flatnonzero(evidence.by_station[:1] > 0)
    if len(used) < LEAST_STATIONS:
        return None
    in_phase, signal = evidence.by_station[1:, used] / evidence.by_station[0, used]
    usual = np.median(in_phase)
    is_silent = (in_phase < SILENT_GAIN_RATIO * usual) & (signal < _QUIET * usual**2)
    names = _names(tally, used[is_silent])
    if not names or usual < _MOST_OF_THE_MODEL or remote_silent(tally, list(names)):
        return None
    return _Cause("silent-stations", f"Flag {','.join(names)}.", stations=names)


def _names(tally: Tally, stations: np.ndarray) -> tuple[str, ...]:
    return tuple(tally.observation.stations.labels[p] for p in sorted(stations))


def _on_one_baseline(tally: Tally, shares: Shares | None, share: float) -> _Cause | None:
    """A station's cost is that of its baselines, so two stations can both hold most of the excess
    only through the baseline between them. ``share`` is the excess over the whole residual.
    """
    used = np.flatnonzero(tally.station_samples)
    if len(used) < LEAST_STATIONS or (shares and _misshapen(shares) is not None):
        return None
    cost, count = tally.station_cost[used], tally.station_samples[used]
    surplus = cost - count * np.median(cost / count)
    pair, total = np.argsort(surplus)[-2:], surplus.sum() / 2
    if surplus[pair].sum() < _OF_TWO_STATIONS * total or 4 * total < share * cost.sum():
        return None
    names = _names(tally, used[pair])
    return _Cause("baseline", f"Flag {'&'.join(names)}.", stations=names)


def _excess_by_length(evidence: Evidence, floor: float) -> tuple[np.ndarray, ...]:
    """Return each bin's ends, its values, and its power beyond the noise, over the noise."""
    ends, counts, ratios = evidence.by_length()
    return ends, counts, (ratios**2 - floor).clip(0)


def _on_short_baselines(
    job: Calibration, tally: Tally, evidence: Evidence, floor: float
) -> _Cause | None:
    ends, counts, excess = _excess_by_length(evidence, floor)
    if len(excess) < _LEAST_BINS:
        return None
    half = len(excess) // 2
    longer = np.average(excess[half:], weights=counts[half:])
    high = _SHORT_EXCESS * max(longer, (NOISE_LIKE**2 - 1) / 4)
    # The very shortest baselines are few, and the gains may have absorbed what they see.
    clear = int(np.flatnonzero(excess[: half + 1] > high).max(initial=-1)) + 1
    if not clear or (excess * counts)[:clear].sum() < (excess * counts).sum() / 3:
        return None
    while clear <= half and excess[clear] > high / 3:  # The tail of the same emission.
        clear += 1
    cut = float(f"{ends[clear - 1, 1]:.2g}")
    if not leaves_enough(job, tally, cut):
        advice = "Add it to the model: without those baselines, some stations would have too few."
        return _Cause("short-baselines", advice)
    return _Cause("short-baselines", "Keep them out of the fit with {}.", f"--uv-min {cut:g}")


def _of_the_gains(
    job: Calibration, tally: Tally, evidence: Evidence, shares: Shares, floor: float, fitted: float
) -> _Cause | None:
    """Blame the gains, if they change faster than the solve lets them, or are of another kind."""
    model = MODES[job.settings.solver.mode].limited_to(tally.observation.correlations)
    excess, is_rotation = evidence.residual / evidence.noise - floor, model.rotation == "alone"
    held = {
        "amplitude": model.has_fixed_amplitude,
        "phase": len(model.axes) < 2 or bool(model.laws) or is_rotation,
        "feeds": model.form == SCALAR or is_rotation,
        "leakage": model.form != FULL or bool(model.rotation),
    }
    found = shares._asdict()
    if _rises_with_length(evidence, floor):
        # Sources that are resolved look like low amplitudes at the remote stations.
        found["amplitude"] = 0
    lacking = {kind: found[kind] for kind, is_held in held.items() if is_held}
    # What the mode allows is left over if a piece had only some of a cell's times, or else if
    # smoothing or ties forbid it.
    stiff = sum(found[kind] for kind in ("amplitude", "phase", "feeds") if not held[kind])
    if tally.has_split_cells:
        shares = shares._replace(time=shares.time + stiff, both=shares.both + stiff)
    stiff *= bool(job.settings.coupled_by) and not tally.has_split_cells
    if shares.both + stiff + sum(lacking.values()) < _OF_THE_GAINS or all(job.frozen):
        return None
    if sum(lacking.values()) > shares.both + stiff:
        return _other_mode(job, model, lacking, excess, fitted)
    if stiff > shares.both:
        return _Cause("gains-change", _less_stiff(job))
    return _smaller_cells(job, tally, shares, excess, fitted)


def _other_mode(
    job: Calibration, model: GainModel, lacking: dict[str, float], excess: float, fitted: float
) -> _Cause:
    least = min(_NEGLIGIBLE, max(lacking.values()))
    kinds = [kind for kind, share in lacking.items() if share >= least]
    words = {
        "amplitude": "errors of amplitude",
        "phase": "such errors of phase" if model.laws else "errors of phase",
        "feeds": "differences between the two feeds",
        "leakage": "leakage between the feeds",
    }
    fault = f"--mode {MODE_OF[model]} cannot follow {either(*(words[kind] for kind in kinds))}."
    form = FULL if "leakage" in kinds else max(model.form, DIAGONAL if "feeds" in kinds else SCALAR)
    wider = GainModel(form)
    more = fitted * wider.unknowns / model.unknowns
    saved = excess * min(sum(lacking[kind] for kind in kinds), 1)
    if model.laws and "phase" in kinds:
        return _Cause("mode", f"{fault} Calibrate the clocks first, or smooth free phases instead.")
    if job.settings.coupled_by or job.earlier or not _is_worth(saved, fitted, more):
        step = f"Add a solve with --mode {MODE_OF[wider]} and longer cells, on top of these gains."
        return _Cause("mode", f"{fault} {step}")
    return _Cause("mode", fault + " Use {}.", f"--mode {MODE_OF[wider]}")


def _is_worth(saved: Any, fitted: float, more: Any) -> Any:
    """Say whether to fit a share ``more`` of the values. ``saved`` is a power over the noise."""
    return (more * _LEAST_VALUES_PER_UNKNOWN <= 1) & (saved > 2 * (more - fitted))


def _less_stiff(job: Calibration) -> str:
    coupling = job.settings.coupling
    given = {"--smooth": coupling.smooth, "--smooth-time": coupling.smooth_time}
    if flags := [flag for flag, width in given.items() if width]:
        return f"They are smoothed too much: give a smaller width to {' or '.join(flags)}."
    return "They differ between stations that --tie joins." * bool(coupling.tie)


def _smaller_cells(
    job: Calibration, tally: Tally, shares: Shares, excess: float, fitted: float
) -> _Cause:
    settings, grid = job.settings, tally.grid
    channels = int(np.bincount(grid.block_of(tally.observation.freq_hz)).max())
    sizes = min(grid.slots_per_interval, len(tally.observation.slot_time_s)), channels
    is_smoothed = settings.coupling.smooth_time, settings.coupling.smooth
    limits = [
        1 if held else min(n, _MOST_DIVISOR) for n, held in zip(sizes, is_smoothed, strict=True)
    ]
    divisors = np.mgrid[1 : limits[0] + 1, 1 : limits[1] + 1].reshape(2, -1)
    # What changes along both axes at once is shared out. A lone slot or channel cannot change.
    along = np.array([shares.time, shares.freq])
    along = (along + max(shares.both - along.sum(), 0) / 2) * (np.array(sizes) > 1)
    along[along < min(_NEGLIGIBLE, along.max())] = 0
    drift = excess * along / max(along.sum(), 1)
    # Cells that are n times smaller fit n times as much noise. They leave 1/n² of a steady drift,
    # and about 1/n of a random walk.
    more = fitted * divisors.prod(axis=0)
    error = np.where(
        _is_worth(drift @ (1 - 1 / divisors), fitted, more), drift @ divisors**-2.0 + more, np.inf
    )
    if np.isinf(error.min()) or MODES[settings.solver.mode].has_layer:
        return _Cause("gains-change", "Smaller cells would not help with these options.")
    best = divisors[:, error.argmin()]
    flags, places = ("--interval", "--channels"), ("in time", "across the band")
    where = " and ".join(places[axis] for axis in np.flatnonzero(best > 1))
    remedy = " ".join(f"{flags[a]} {-(-sizes[a] // best[a])}" for a in np.flatnonzero(best > 1))
    if job.earlier:  # A flag would hold for every step.
        return _Cause("gains-change", f"Follow them {where} with smaller cells in some step.")
    is_low = tally.observation.freq_hz[0] < _IONOSPHERE_BELOW_HZ
    layer = " If the ionosphere turns their phases, --mode ionosphere needs no interval."
    layer *= bool(is_low and best[0] > 1 and len(job.frozen) > 1)
    return _Cause("gains-change", f"Follow them {where} with {{}}.{layer}", remedy)


def _rises_with_length(evidence: Evidence, floor: float) -> float | None:
    """Return the length from which the excess is high, if it is far lower on short baselines."""
    ends, counts, excess = _excess_by_length(evidence, floor)
    if len(excess) < _LEAST_BINS:
        return None
    place = (counts.cumsum() - counts / 2) / counts.sum()
    short, long = place < max(place[1], 0.1), place >= min(place[-1], 0.6)
    low, high = (np.average(excess[some], weights=counts[some]) for some in (short, long))
    if high < _LONG_EXCESS * low:
        return None
    return float(f"{ends[np.argmax((excess > high / 2) & ~short), 0]:.1g}")


def _misshapen(shares: Shares) -> int | None:
    if len(shares.shape) < 2:
        return None
    second, first = np.sort(shares.shape)[-2:]
    return int(shares.shape.argmax()) if first > max(_OF_A_SHAPE, second + _SHAPE_LEAD) else None


def _on_long_baselines(
    job: Calibration, evidence: Evidence, shares: Shares | None, floor: float
) -> _Cause | None:
    if shares and (direction := _misshapen(shares)) is not None:
        name = job.model.names[direction]
        advice = (
            f"The error is in direction {name}. Model its sources, and any close beside them, "
            "from an image that is made with those baselines."
        )
        return _Cause("long-baselines", advice, directions=(name,))
    if not (start := _rises_with_length(evidence, floor)):
        return None
    advice = (
        f"That shows beyond about {start:g} wavelengths. Model the bright sources from an image "
        "of that resolution. An ionosphere that changes within one time slot looks alike."
    )
    return _Cause("long-baselines", advice)
