"""Why a residual is above the noise, and the one remedy that can help.

Each cause leaves its own mark. Interference changes wildly from one sample to the next. Diffuse
emission is on the short baselines, and structure that the model lacks is on the long ones. Gains
that change within a cell are right at its centre and wrong at its edges. Sources that are missing
or misplaced leave at most a weak mark at the edges, where the gains absorb less of them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.events import Notice, warning
from sagecal_cli.diagnostics.stations import leaves_enough, remote_silent
from sagecal_cli.diagnostics.verdict import CAUSES
from sagecal_cli.gains.model import FULL
from sagecal_cli.gains.models import MODES
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.results import Tally
from sagecal_cli.solvers.evidence import Evidence
from sagecal_cli.solvers.noise import NOISE_LIKE, OVERFITTED, ROUNDING_SHARE, unexplained_share

# The share of the signal's power that is worth a word. Free gains absorb nearly all of a misplaced
# bright source, so a residual that is clear of the noise is worth one whatever its share.
_WORTH_A_LOOK, _CLEAR_OF_NOISE = 0.02, 1.5
# The outer half of the cells stands out with this many times the excess power of the inner half.
_EDGE_EXCESS = 1.4
# A steady drift leaves 7/4 of its mean power in the outer half, and 1/4 in the inner half.
_DRIFT_STEP = 7 / 4 - 1 / 4
# One end of the baselines stands out with this many times the excess power of the other.
_SHORT_EXCESS, _LONG_EXCESS = 4.0, 3.0
_LEAST_BINS = 4
# A remedy must leave the fit this many values for each unknown.
_LEAST_VALUES_PER_UNKNOWN = 4
_MOST_DIVISOR = 8


class _Cause(NamedTuple):
    """``advice`` is a sentence, in which ``{}`` stands for the options of ``remedy``."""

    name: str
    advice: str
    remedy: str | None = None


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
    cause = (
        _interference(job, evidence, excess)
        or _on_short_baselines(job, tally, evidence, floor)
        or _within_cells(job, tally, evidence, floor, fitted)
        or _on_long_baselines(evidence, floor)
        or _of_the_sky(job)
    )
    if cause.name == "short-baselines" and remote_silent(tally, summary["silent_stations"]):
        cause = _Cause(cause.name, "")  # The warning on those stations has the remedy.
    if cause.name == "interference" and any(each.any() for each in tally.unsound.values()):
        return  # The cells are named.
    yield warning(
        "residual-above-noise",
        f"The residual is {ratio:.2f} times the noise, and holds {percent_of(share)} of the "
        f"signal's power: {CAUSES[cause.name]}. {cause.advice.format(cause.remedy)}".strip(),
        residual_over_noise=ratio,
        share=share,
        cause=cause.name,
        remedy=cause.remedy,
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


def _within_cells(
    job: Calibration, tally: Tally, evidence: Evidence, floor: float, fitted: float
) -> _Cause | None:
    inner, outer = (evidence.by_place() ** 2 - floor).T
    contrast = np.nan_to_num(outer / np.maximum(inner, (NOISE_LIKE**2 - 1) / 2))
    # A wrong sky with slow fringes shows at the edges too, but most of it is all over the cell.
    # So the drifts along both axes together must account for most of the excess.
    drifting = np.nansum((outer - inner).clip(0)) / _DRIFT_STEP
    excess = evidence.residual / evidence.noise - floor
    if contrast.max() < _EDGE_EXCESS or drifting < excess / 2:
        return None
    axis, settings, grid = int(contrast.argmax()), job.settings, tally.grid
    channels = int(np.bincount(grid.block_of(tally.observation.freq_hz)).max())
    slots = min(grid.slots_per_interval, len(tally.observation.slot_time_s))
    flag, size = (("--interval", slots), ("--channels", channels))[axis]
    # Cells that are n times smaller leave 1/n² of a drift, and fit n times as much noise.
    drift = (outer[axis] + inner[axis]) / 2
    best = (2 * drift / max(fitted, 1e-9)) ** (1 / 3)
    divisor = min(best, _MOST_DIVISOR, size, 1 / max(_LEAST_VALUES_PER_UNKNOWN * fitted, 1e-9))
    is_smoothed = (settings.coupling.smooth_time, settings.coupling.smooth)[axis]
    if divisor < 2 or is_smoothed or MODES[settings.solver.mode].has_layer or all(job.frozen):
        return _Cause("gains-change", "Smaller cells would not help with these options.")
    where = ("in time", "across the band")[axis]
    return _Cause(
        "gains-change", f"Follow them {where} with {{}}.", f"{flag} {int(np.ceil(size / divisor))}"
    )


def _on_long_baselines(evidence: Evidence, floor: float) -> _Cause | None:
    ends, counts, excess = _excess_by_length(evidence, floor)
    if len(excess) < _LEAST_BINS:
        return None
    place = (counts.cumsum() - counts / 2) / counts.sum()
    short, long = place < max(place[1], 0.1), place >= min(place[-1], 0.6)
    low, high = (np.average(excess[some], weights=counts[some]) for some in (short, long))
    if high < _LONG_EXCESS * low:
        return None
    start = ends[np.argmax((excess > high / 2) & ~short), 0]
    advice = (
        f"That shows beyond about {float(f'{start:.1g}'):g} wavelengths. Model the bright sources "
        "from an image of that resolution. An ionosphere that changes within a cell looks alike."
    )
    return _Cause("long-baselines", advice)


def _of_the_sky(job: Calibration) -> _Cause:
    model, advice = MODES[job.settings.solver.mode], ""
    if model.form != FULL:
        errors = "Errors of amplitude" if model.unit_modulus else "Leaks between the feeds"
        advice = f" {errors}, which --mode {job.settings.solver.mode} ignores, leave the same."
    return _Cause(
        "sky",
        "Check that the catalogue is for this field and frequency, and add the sources that stand "
        f"out in an image of the residual.{advice}",
    )
