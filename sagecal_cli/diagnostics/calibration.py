"""The checks of each band: on its plan, and then on its outcome.

What only a faulty run needs is imported when a check finds a fault, since start-up time counts.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sagecal_cli.core.events import Notice, info, listing, unused_option, warning
from sagecal_cli.gains.model import FULL
from sagecal_cli.gains.models import MODE_OF, MODES
from sagecal_cli.io.solutions.files import is_h5parm_name
from sagecal_cli.model.provider import too_many_directions
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.results import Tally
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.solvers.noise import LEAST_SIGNIFICANCE, MUCH_UNEXPLAINED, NOISE_LIKE, OVERFITTED

# A spectrum extrapolated over more than this factor in frequency is suspect.
_FREQUENCY_FACTOR = 5.0
# Beyond this, the nearest direction lies outside the main beam of any dish or LOFAR station.
_FAR_DEG = 10.0
# With fewer samples than this for each unknown, much of the noise is fitted too.
_LEAST_SAMPLES_PER_UNKNOWN = 3.0
# A sky that lies far from the phase centre must account for this share of the data's power.
_LEAST_SHARE_IF_FAR = 0.5
# Gains that would change the flux of an image by more than the first factor are worth a word.
# Beyond the second, the data are simply in other units than the model.
_FLUX_SHIFT, _OTHER_UNITS = 1.2, 4.0


def planning_warnings(job: Calibration, band: CalibrationBand) -> Iterator[Notice]:
    """Yield what can be said before any visibility is read."""
    yield from _limited_options(job, band)
    if band.solver.model.has_layer and not is_h5parm_name(path := job.solutions_path(band.ms_path)):
        text = (
            f"{path} is text, which holds only the gains: tec, its uncertainty and the layer are "
            'not saved, and "solutions screen" needs them. Give --solutions a name ending in .h5.'
        )
        yield warning("parts-not-saved", text, file=str(path))
    yield from band.provider.horizon_notices(f"{band.ms_path}, field {band.observation.field_id}")
    yield from too_many_directions(job.model, job.frozen.count(False), band.observation)
    name = job.model.names[job.corrected_direction(band.observation)]
    is_guessed = job.settings.output.corrected and job.correct is None and len(job.model.names) > 1
    if is_guessed and name in job.model.column_names and name not in job.model.column_rad:
        yield warning(
            "corrected-direction-guessed",
            f"{job.settings.output.corrected} is corrected for {name}, since a model column counts "
            "as lying at the phase centre. Name the direction that you mean with --correct, "
            "or give --column-position.",
            column=job.settings.output.corrected,
            direction=name,
        )
    sources, freq_hz = job.model.sky.sources, float(np.median(band.observation.freq_hz))
    sloped = (sources.spectral_terms != 0).any(axis=1) & (sources.ref_freq_hz > 0)
    ratio = sources.ref_freq_hz[sloped] / freq_hz
    distant = (ratio > _FREQUENCY_FACTOR) | (ratio < 1 / _FREQUENCY_FACTOR)
    if distant.any():
        first = np.flatnonzero(sloped)[np.argmax(distant)]
        yield warning(
            "sky-frequency-far",
            f"{job.settings.sky.sky} may be for another frequency: {distant.sum()} sources, such "
            f'as "{sources.name[first]}" at {sources.ref_freq_hz[first] / 1e6:.4g} MHz, have '
            f"spectra that must be extrapolated to the data's {freq_hz / 1e6:.4g} MHz. "
            "Check the catalogue and the unit of its reference frequencies, which is Hz.",
            file=str(job.settings.sky.sky),
            count=int(distant.sum()),
            source=str(sources.name[first]),
            ref_freq_hz=float(sources.ref_freq_hz[first]),
            freq_hz=freq_hz,
        )


def hidden_solutions(job: Calibration, bands: Sequence[CalibrationBand]) -> Iterator[Notice]:
    """Yield a warning if readers would take an older file instead of the bands' own."""
    named = job.solutions_path(bands[0].ms_path)
    if named.exists() and (first := job.solution_paths(bands)[0]) != named:
        text = (
            f"{named} is from an earlier run. This one saves a file for each field and window, "
            f"such as {first.name}, which are not read under that name until you remove it."
        )
        yield warning("newer-solutions-hidden", text, file=str(named), newer=[first.name])


def _limited_options(job: Calibration, band: CalibrationBand) -> Iterator[Notice]:
    """Yield where the data cannot do all that an option asks."""
    settings, slots = job.settings, band.grid.slots_per_interval
    if any(getattr(item, "value", 0) > slots for item in settings.cells.subintervals):
        yield unused_option("--subintervals", f"beyond {slots}, the time slots of an interval")
    if (settings.faint_sky.cross_fit or 0) > (most := len(band.observation.stations) | 1):
        yield unused_option("--cross-fit", f"beyond {most} sets, with so few stations")
    for flag, needs_sums in (
        ("--engine", settings.solver.engine == "sums"),
        ("--measure-suppression", settings.faint_sky.measure_suppression),
    ):
        if needs_sums and band.on_samples:
            yield unused_option(flag, "in a job that was begun on the engine for samples")
    asked = settings.solver.mode
    if (mode := MODE_OF[MODES[asked].limited_to(band.observation.correlations)]) != asked:
        text = f"{band.ms_path} lacks correlations that --mode {asked} needs: its gains are {mode}."
        yield info("mode-limited", text, ms=str(band.ms_path), option="--mode", mode=mode)
    if all(job.frozen) and settings.solver != SolverSettings(noise=settings.solver.noise):
        text = "Every direction is frozen, so the options of the solver have no effect."
        yield warning("nothing-to-solve", text)


def outcome_warnings(job: Calibration, tally: Tally, summary: dict[str, Any]) -> Iterator[Notice]:
    """Yield what the finished band's summary shows."""
    yield from fit_warnings(job, tally, summary)
    if summary["status_counts"]["empty"] == len(tally.cells):
        text = "No sample is usable: all are flagged, have no weight or are outside the uv range."
        yield warning("no-usable-samples", text)
        return
    yield from (of_sky := list(_sky_warnings(job, tally, summary)))
    if summary["unsubtracted_samples"] or any(d["dropped_cells"] for d in summary["directions"]):
        from sagecal_cli.diagnostics.cells import column_warnings

        yield from column_warnings(job, tally, summary)
    kinds = "dead", "one_feed", "silent", "noisy"
    if any(summary[f"{kind}_stations"] for kind in kinds) or tally.silent_cells.any():
        from sagecal_cli.diagnostics.stations import station_warnings

        causes = [notice.values["cause"] for notice in of_sky if "cause" in notice.values]
        yield from station_warnings(job, tally, summary, next(iter(causes), None))
    if count := summary["non_finite_samples"]:
        text = f"Skipped {count} unflagged samples whose value or weight is NaN or infinite."
        yield warning("non-finite-samples", text, count=count)


def fit_warnings(job: Calibration, tally: Tally, summary: dict[str, Any]) -> Iterator[Notice]:
    """Yield what concerns a step's own fit. The sky and the stations are judged after the last."""
    cells, masks = tally.cells, _odd_cells(job, tally)
    if any(mask.any() for mask in masks.values()):
        from sagecal_cli.diagnostics.cells import cell_warnings

        yield from cell_warnings(job, tally, masks)
    if "ionosphere" in summary:
        from sagecal_cli.diagnostics.ionosphere import ionosphere_warnings

        yield from ionosphere_warnings(summary)
    if summary["status_counts"]["empty"] == len(cells):
        return
    if job.settings.solver.stop == "held-out" and not cells.stopped_early.any():
        text = (
            "--stop held-out ended no fit early, since that never clearly improved the baselines "
            "that it had not seen. The result is that of --stop converged."
        )
        yield warning("held-out-did-not-stop", text, option="--stop")
    if coarse := [job.model.names[k] for k in tally.varying]:
        yield warning(
            "frozen-gains-vary",
            f"The initial gains of {listing(coarse)} change within a cell, and a frozen direction "
            "is subtracted with those at its centre. Give the --interval, --subintervals and "
            "--channels that they were solved with.",
            directions=coarse,
        )


def _odd_cells(job: Calibration, tally: Tally) -> dict[str, np.ndarray]:
    """Return for each fault which cells have it."""
    cells, status, samples = tally.cells, tally.cells.status, tally.cells.sample_count
    possible = MODE_OF[MODES[job.settings.solver.mode].limited_to(tally.observation.correlations)]
    return {
        **{name: status == name for name in ("failed", "worse", "unconverged")},
        "thin": (samples > 0) & (samples < _LEAST_SAMPLES_PER_UNKNOWN * cells.unknown_count),
        **tally.unsound,
        "heavy_tails": cells.heavy_tails,
        "simplified": (cells.mode != "") & (cells.mode != possible),
    }


def _is_snapshot(tally: Tally) -> bool:
    """With one sample per baseline, gains can put a source anywhere, and no fit tells of it."""
    return tally.grid.slots_per_interval == 1 and len(tally.observation.freq_hz) == 1


def _sky_warnings(job: Calibration, tally: Tally, summary: dict[str, Any]) -> Iterator[Notice]:
    directions = summary["directions"]
    measured = [d for d in directions if d["significance"] is not None and not d["frozen"]]
    faint = [d["name"] for d in measured if d["significance"] < LEAST_SIGNIFICANCE]
    ra_rad, dec_rad = job.model.positions_rad(tally.observation).T
    nearest_deg = np.degrees(
        separation_rad(ra_rad, dec_rad, *tally.observation.phase_centre_rad).min()
    )
    share = 1 - summary["cost_after"] / summary["cost_before"] if summary["cost_before"] else 0.0
    solved_count = len(tally.cells) - summary["status_counts"]["empty"]
    advice = "Check that the catalogue is for this field and frequency."
    wrong = "The sky does not match the data"
    if all(d["dropped_cells"] == solved_count for d in directions):
        text = f"{wrong}: every direction is below the horizon or was dropped. {advice}"
        yield warning("all-directions-dropped", text)
    elif faint and len(faint) == len(measured):
        text = f"{wrong}: no direction fits better than noise would. {advice}"
        yield warning("no-direction-detected", text)
    elif nearest_deg > _FAR_DEG and share < _LEAST_SHARE_IF_FAR and not _is_snapshot(tally):
        yield warning(
            "sky-far-from-centre",
            f"The sky may not match the data: its nearest direction is {nearest_deg:.0f}° from the "
            f"phase centre, and it accounts for {share:.0%} of the power. {advice}",
            nearest_deg=float(nearest_deg),
            share=share,
            residual_over_noise=summary["residual_over_noise"],
        )
    else:
        found: list[Notice] = []
        if (summary["residual_over_noise"] or 0) >= NOISE_LIKE / OVERFITTED:
            from sagecal_cli.diagnostics.causes import residual_warning

            yield from (found := list(residual_warning(job, tally, summary)))
        yield from _undetected(job, tally, faint)
        yield from _unresolved(job, tally)
        # The amplitudes of a fit that leaves much of the signal say little.
        if all(notice.values["share"] < MUCH_UNEXPLAINED for notice in found):
            yield from _flux_scale(job, directions)


def _undetected(job: Calibration, tally: Tally, faint: list[str]) -> Iterator[Notice]:
    if not faint:
        return
    solver = job.settings.solver
    remedy = None if solver.select == "mdl" or MODES[solver.mode].has_layer else "--select mdl"
    yield warning(
        "directions-not-detected",
        f"Not detected above the noise: {','.join(faint)}. Solving for such a direction only adds "
        f"error: {f'use {remedy}' if remedy else 'leave it out'}.",
        directions=faint,
        remedy=remedy,
    )
    name = job.model.names[job.corrected_direction(tally.observation)]
    if job.settings.output.corrected and name in faint:
        yield warning(
            "corrected-direction-not-detected",
            f"{job.settings.output.corrected} is corrected for {name}, whose gains are mostly "
            "noise, and so is unfit for imaging. Give --correct a brighter direction.",
            column=job.settings.output.corrected,
            direction=name,
        )


def _unresolved(job: Calibration, tally: Tally) -> Iterator[Notice]:
    """Name the free directions that lie within one fringe of the longest baseline."""
    free = np.flatnonzero(~np.array(job.frozen[: len(job.model.sky.directions)], bool))
    if len(free) < 2 or not tally.station_cells.any():
        return
    ra_rad, dec_rad = job.model.positions_rad(tally.observation)[free].T
    longest = min(tally.baseline_lengths.max(), job.settings.cells.uv_range.most)
    apart_rad = separation_rad(ra_rad[:, None], dec_rad[:, None], ra_rad, dec_rad)
    close = np.argwhere(np.triu(apart_rad * longest < 1, 1))
    if pairs := [[job.model.names[k] for k in free[pair]] for pair in close]:
        yield warning(
            "directions-not-resolved",
            f"The array cannot tell {listing([' from '.join(pair) for pair in pairs])}, so their "
            "separate gains are meaningless. Merge them in the catalogue.",
            pairs=pairs,
        )


def _flux_scale(job: Calibration, directions: Sequence[dict[str, Any]]) -> Iterator[Notice]:
    """Gains take up any sky that the model lacks, and an imager that applies them rescales it."""
    settings, form = job.settings, MODES[job.settings.solver.mode].form
    known = [d["amplitude"] for d in directions if d["amplitude"] and not d["frozen"]]
    if not known or settings.output.adjustment.normalise:
        return
    amplitude = float(np.median(known))
    if _FLUX_SHIFT < max(amplitude, 1 / amplitude) ** 2 < _OTHER_UNITS:
        # With one direction, or with whole matrices for subtracting, the scale is no surprise.
        writes = settings.output.columns or settings.output.new_set.output_ms
        is_for_facets = len(directions) > 1 and (form != FULL or not writes)
        yield (warning if is_for_facets else info)(
            "flux-scale-shifted",
            f"The gains have a median amplitude of {amplitude:.2f}, so an image that is made with "
            f"them has {amplitude**-2:.0%} of the data's flux. If the data were already on the "
            "right scale, keep it in the saved gains with --normalise.",
            amplitude=amplitude,
            remedy="--normalise",
        )
