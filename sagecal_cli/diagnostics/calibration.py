"""Warnings about a calibration that ran, or will run, but may not be what its user wants."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sagecal_cli.core.events import Notice, info, listing, unused_option, warning
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.diagnostics.causes import (
    REMOTE,
    baseline_lengths,
    leaves_enough,
    remote_silent,
    residual_warning,
)
from sagecal_cli.diagnostics.ionosphere import ionosphere_warnings
from sagecal_cli.gains.model import FULL, SCALAR
from sagecal_cli.gains.models import MODE_OF, MODES
from sagecal_cli.io.solutions.files import is_h5parm_name
from sagecal_cli.model.provider import too_many_directions
from sagecal_cli.options.calibrate import SolverSettings
from sagecal_cli.pipeline.calibration import Calibration, CalibrationBand
from sagecal_cli.pipeline.columns import flag_advice
from sagecal_cli.pipeline.results import Tally
from sagecal_cli.sky.coordinates import separation_rad, station_uvw_m
from sagecal_cli.sky.model import field_radius_rad
from sagecal_cli.solvers.noise import LEAST_SIGNIFICANCE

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
    yield from _cell_warnings(job, tally.cells)
    if "ionosphere" in summary:
        yield from ionosphere_warnings(summary)
    if summary["status_counts"]["empty"] == len(tally.cells):
        text = "No sample is usable: all are flagged, have no weight or are outside the uv range."
        yield warning("no-usable-samples", text)
        return
    yield from _unsound_warnings(tally)
    yield from (of_sky := list(_sky_warnings(job, tally, summary)))
    yield from _solver_warnings(job, tally)
    yield from _column_warnings(job, tally, summary)
    yield from _frozen_warnings(job, tally)
    if dead := summary["dead_stations"]:
        where = _where_fitted(job)
        text = f"No usable data{where}, and so invalid gains, for {','.join(dead)}."
        yield warning("dead-stations", text, stations=dead)
    if (halves := summary["one_feed_stations"]) and MODES[job.settings.solver.mode].form != SCALAR:
        yield warning(
            "one-feed-stations",
            f"One feed is flagged for a whole interval on {listing(halves)}, so that half of the "
            "gains is not measured there. The columns are sound, but do not apply these gains to "
            "data in which the feed is not flagged.",
            stations=halves,
        )
    if silent := summary["silent_stations"]:
        yield _silent_warning(job, tally, silent)
    # Diffuse emission raises the residual of the central stations, which are not at fault.
    is_diffuse = any(notice.values.get("cause") == "short-baselines" for notice in of_sky)
    if (noisy := summary["noisy_stations"]) and not is_diffuse:
        text = "The residual is over three times the typical station's, as from interference or "
        text += f"wrong weights. Flag {','.join(noisy)}."
        yield warning("noisy-stations", text, stations=noisy)
    if count := summary["non_finite_samples"]:
        text = f"Skipped {count} unflagged samples whose value or weight is NaN or infinite."
        yield warning("non-finite-samples", text, count=count)


def earlier_step_warnings(
    job: Calibration, tally: Tally, summary: dict[str, Any]
) -> Iterator[Notice]:
    """Yield what concerns a step's own fit. The sky and the stations are judged after the last."""
    yield from _cell_warnings(job, tally.cells)
    if "ionosphere" in summary:
        yield from ionosphere_warnings(summary)
    yield from _unsound_warnings(tally)
    yield from _solver_warnings(job, tally)
    yield from _frozen_warnings(job, tally)


def cell_names(cells: np.recarray) -> str:
    """Name the first few of some of a tally's cells."""
    names = [f"interval {cell.interval} block {cell.block}" for cell in cells[:5]]
    return listing(names + [""] * (len(cells) - len(names)), 3)


def cell_values(chosen: np.recarray, total: int) -> dict[str, Any]:
    """Return the values of a notice about some cells, of which the first is an example."""
    first = {"interval": int(chosen.interval[0]), "block": int(chosen.block[0])}
    return {"count": len(chosen), "total": total} | first


def _cell_warnings(job: Calibration, cells: Any) -> Iterator[Notice]:
    has_layer = MODES[job.settings.solver.mode].has_layer
    for status, fault in (
        ("failed", "could not be solved, and nothing is subtracted there"),
        ("worse", "came out worse than they went in"),
        ("unconverged", "had not converged at the limit on sweeps"),
    ):
        if len(bad := cells[cells.status == status]):
            advice = "Try larger cells."
            if has_layer:  # Larger cells would lose the ionosphere, and save no unknowns.
                advice = "Check the catalogue and the flags, or try fewer directions."
            if not bad.cost_before.any():
                advice = "Their data are all zero: flag them, or check --data-column."
            text = f"{len(bad)} of {len(cells)} cells {fault}: {cell_names(bad)}. {advice}"
            yield warning("bad-cells", text, status=status, **cell_values(bad, len(cells)))
    few = (cells.sample_count > 0) & (
        cells.sample_count < _LEAST_SAMPLES_PER_UNKNOWN * cells.unknown_count
    )
    if len(thin := cells[few]):
        samples, unknowns = int(thin.sample_count[0]), int(thin.unknown_count[0])
        remedy = "a longer --interval, more --channels, " * (not has_layer) + "fewer directions"
        yield warning(
            "too-few-samples",
            f"{len(thin)} of {len(cells)} cells have too few samples for their unknowns "
            f"({samples} for {unknowns} in {cell_names(thin[:1])}), so noise "
            f"and sky are fitted away. Use {remedy} or a simpler --mode.",
            samples=samples,
            unknowns=unknowns,
            **cell_values(thin, len(cells)),
        )


def _unsound_warnings(tally: Tally) -> Iterator[Notice]:
    fate = "Their saved gains are invalid" if tally.invalidated else "Their gains mean nothing"
    for fault, text in {
        "interference": f"hold strong interference, in which no sky is detected: {{}}. {fate}. "
        "Flag their data, in any column that was written too.",
        "undetermined": f"have data of two stations only, too few for their gains: {{}}. {fate}.",
        "loud": "have a residual over five times the typical cell's: {}. Flag the interference "
        "there.",
    }.items():
        if len(bad := tally.cells[tally.unsound[fault]]):
            code = f"cells-{fault}"
            yield warning(
                code,
                f"{len(bad)} of {len(tally.cells)} cells {text.format(cell_names(bad))}",
                cells=np.column_stack([bad.interval, bad.block]),
                **cell_values(bad, len(tally.cells)),
            )


def _silent_warning(job: Calibration, tally: Tally, silent: list[str]) -> Notice:
    if not (nearest := remote_silent(tally, silent)):
        text = (
            "The gains are near zero, as for a dead receiver, so correcting blows up the noise. "
            f"Unless the model is too compact for them, flag {','.join(silent)}."
        )
        return warning("silent-stations", text, stations=silent)
    cut = float(f"{nearest / REMOTE:.1g}")
    helps = job.settings.cells.uv_min is None and leaves_enough(job, tally, cut)
    remedy = f"--uv-min {cut:g}" if helps else None
    advice = f"Fit only the long baselines, with {remedy}." if helps else "Give its sources sizes."
    text = (
        f"The remote stations {','.join(silent)} see far less of the model's flux than the others "
        f"do, so the model does not suit both the long and the short baselines. {advice}"
    )
    return warning("remote-stations-faint", text, stations=silent, remedy=remedy)


def _solver_warnings(job: Calibration, tally: Tally) -> Iterator[Notice]:
    cells = tally.cells
    if job.settings.solver.stop == "held-out" and not cells.stopped_early.any():
        text = (
            "--stop held-out ended no fit early, since that never clearly improved the baselines "
            "that it had not seen. The result is that of --stop converged."
        )
        yield warning("held-out-did-not-stop", text, option="--stop")
    if len(heavy := cells[cells.heavy_tails]):
        yield warning(
            "outliers-not-reweighted",
            f"{len(heavy)} of {len(cells)} cells have outliers in their residual, which are "
            f"neither reweighted nor flagged with a fixed number of sweeps: {cell_names(heavy)}. "
            "Leave out --sweeps and --iterations, or give --noise student.",
            **cell_values(heavy, len(cells)),
        )
    possible = MODE_OF[MODES[job.settings.solver.mode].limited_to(tally.observation.correlations)]
    if len(simpler := cells[(cells.mode != "") & (cells.mode != possible)]):
        mode = str(simpler.mode[0])
        advice = f"Check the flags, or give --mode {mode}."
        if job.settings.faint_sky.consensus:
            advice = f"They bias the consensus: flag them wholly, or give --mode {mode}."
        yield warning(
            "mode-simplified",
            f"{len(simpler)} of {len(cells)} cells have some correlations wholly flagged, and so "
            f"only {mode} gains: {cell_names(simpler)}. {advice}",
            mode=mode,
            **cell_values(simpler, len(cells)),
        )


def _where_fitted(job: Calibration) -> str:
    cells = job.settings.cells
    has_range = cells.uv_min is not None or cells.uv_max is not None
    return " in the uv range" * has_range + " on --baselines" * bool(cells.baselines)


def _column_warnings(job: Calibration, tally: Tally, summary: dict[str, Any]) -> Iterator[Notice]:
    """Yield where the columns hold unflagged samples that would spoil an image."""
    output, corrected = job.settings.output, job.settings.output.corrected
    in_place = bool(set(job.input_columns) & set(output.columns))
    remedy = flag_advice(output.flag_invalid or job.corrects_in_place, in_place)
    fate = "left uncorrected" if job.corrects_in_place else "NaN"
    if count := summary["unsubtracted_samples"]:
        causes = ["too few samples in a cell"]
        causes += [f"too few{_where_fitted(job)}"] * job.settings.cells.has_uv_cut
        causes += ["no initial gain for a frozen direction"] * any(job.frozen)
        causes += ["no valid gain in --known"] * bool(job.settings.start.known)
        causes += ["no valid gain from an earlier step"] * bool(job.earlier)
        causes += ["phases that cannot be followed"] * ("ionosphere" in summary)
        causes += ["only zeros for its data or its model"]
        yield warning(
            "unsubtracted-samples",
            f"Nothing is subtracted from {count} unflagged samples"
            f"{f', and {corrected} is {fate} there' if corrected else ''}. {remedy} They lack "
            f"gains of {listing(summary['unsubtracted_stations'])}: a station has none if it has "
            f"{', or '.join(causes)}.",
            count=count,
            stations=summary["unsubtracted_stations"],
        )
    direction = summary["directions"][job.corrected_direction(tally.observation)]
    if corrected and direction["dropped_cells"]:
        yield warning(
            "corrected-direction-dropped",
            f"{corrected} is corrected for {direction['name']}, which was dropped or is below the "
            f"horizon in {direction['dropped_cells']} of {len(tally.cells)} cells. Their "
            f"samples are {fate}. {remedy} Give --correct another direction, or "
            "--corrected-column none.",
            column=corrected,
            direction=direction["name"],
            count=direction["dropped_cells"],
            total=len(tally.cells),
        )


def _frozen_warnings(job: Calibration, tally: Tally) -> Iterator[Notice]:
    if coarse := [job.model.names[k] for k in tally.varying]:
        yield warning(
            "frozen-gains-vary",
            f"The initial gains of {listing(coarse)} change within a cell, and a frozen direction "
            "is subtracted with those at its centre. Give the --interval, --subintervals and "
            "--channels that they were solved with.",
            directions=coarse,
        )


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
        )
    else:
        yield from residual_warning(job, tally, summary)
        yield from _undetected(job, tally, faint)
        yield from _unresolved(job, tally)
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
    longest = min(baseline_lengths(tally).max(), job.settings.cells.uv_range.most)
    apart_rad = separation_rad(ra_rad[:, None], dec_rad[:, None], ra_rad, dec_rad)
    close = np.argwhere(np.triu(apart_rad * longest < 1, 1))
    if pairs := [[job.model.names[k] for k in free[pair]] for pair in close]:
        yield warning(
            "directions-not-resolved",
            f"The array cannot tell {listing([' from '.join(pair) for pair in pairs])}, so their "
            "gains mean nothing apart. Merge them in the catalogue.",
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


# What a finished job can say of the faint sky: how much it lost, and how its consensus fared.

# Beyond this a track curves back on itself.
_LONGEST_CHORD_S = 3e4
_NOTABLE_LOSS = 0.1
#: An estimated loss above this is more than a remark.
MOST_FAINT_SKY_SHARE = 0.6
# With this loss the gains of any direction can fit any sky.
_ANY_SKY_FITS = 0.9
# With fewer stations, or fewer values for each unknown, cross-fitting adds more than it saves.
_LEAST_STATIONS_TO_CROSS_FIT, _STATIONS_PER_DIRECTION, _VALUES_TO_CROSS_FIT = 10, 3, 10
# Above this misfit the polynomial adds more error than it averages away.
_STIFF = 2.0


def expected_loss(job: Calibration, tally: Tally) -> float:
    """Estimate the share of a faint source that separate solves absorb, from geometry alone.

    On a baseline that resolves no part of the field within a cell, the faint sky is one value,
    however many samples there are. The fit then absorbs unknowns / baselines of it, counting one
    unknown for each solved station gain, whatever the size of its matrix. A baseline that sweeps
    s wavelengths sees about sqrt(1 + (s d)²) values, and loses that many times less. d is the
    diameter of the field, or the distance to a direction that lies further off.
    """
    observation = tally.observation
    unknowns = tally.cells.unknown_count[tally.cells.unknown_count > 0]
    sweeps = _sweeps(job, tally, tally.station_cells > 0) if len(unknowns) else np.zeros((2, 0))
    if not sweeps.size:
        return 0.0
    form = MODES[job.settings.solver.mode].limited_to(observation.correlations).form
    ratio = np.mean(unknowns) / form / sweeps.shape[1]
    ra_rad, dec_rad = job.model.positions_rad(observation).T
    distance_rad = separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)
    diameter_rad = 2 * field_radius_rad(job.model.sky, observation)
    extents_rad, counts = np.unique(distance_rad.clip(diameter_rad), return_counts=True)
    shares = [
        np.minimum(ratio / np.hypot(1, sweeps * d).prod(axis=0), 1).mean() for d in extents_rad
    ]
    return float(np.average(shares, weights=counts))


def _sweeps(job: Calibration, tally: Tally, live: np.ndarray) -> np.ndarray:
    """Return the wavelengths that each fitted baseline sweeps in a cell's time and bandwidth."""
    observation, grid = tally.observation, tally.grid
    middle_s = observation.slot_time_s[len(observation.slot_time_s) // 2]
    length_s = min(grid.slots_per_interval * grid.slot_s, _LONGEST_CHORD_S)
    position_m, freq_hz = observation.stations.position_m[live], observation.freq_hz.mean()
    ends_s = middle_s + np.array([-0.5, 0.5]) * length_s
    uvw_m = station_uvw_m(position_m, observation.phase_centre_rad, ends_s)
    station_uv = (uvw_m[..., 0] + 1j * uvw_m[..., 1]) * freq_hz / SPEED_OF_LIGHT_M_S
    p, q = np.triu_indices(len(position_m), 1)
    first, last = station_uv[:, q] - station_uv[:, p]
    cut, per_metre = job.settings.cells.uv_range, freq_hz / SPEED_OF_LIGHT_M_S
    least, most = max(cut.least, cut.least_m * per_metre), min(cut.most, cut.most_m * per_metre)
    share_of_band = observation.width_hz.sum() / len(grid.freq_hz) / freq_hz
    fitted = (least <= abs(first)) & (abs(first) <= most)
    return np.abs([last - first, first * share_of_band])[:, fitted]


def faint_sky_warnings(job: Calibration, tallies: Sequence[Tally]) -> Iterator[Notice]:
    """Yield what holds for the whole job."""
    if job.settings.faint_sky.consensus:
        yield from _consensus_warnings(job, tallies)
    if not job.settings.faint_sky.cross_fit:
        yield from _loss_warning(job, tallies)


def _loss_warning(job: Calibration, tallies: Sequence[Tally]) -> Iterator[Notice]:
    losses = [expected_loss(job, tally) for tally in tallies]
    asked, used = job.settings.faint_sky, [loss for loss in losses if loss]
    sub_bands = sum(len(t.grid.freq_hz) for t, loss in zip(tallies, losses, strict=True) if loss)
    measured = [tally.suppression for tally in tallies if tally.suppression is not None]
    if not used:
        return
    loss = np.mean(measured or used)
    if asked.consensus and not measured:
        loss *= min(asked.consensus / sub_bands, 1)
    if loss > _NOTABLE_LOSS:
        amount = f"{loss:.0%}" if measured else f"roughly {loss:.0%}"
        remedy = "--cross-fit 10" if all(_suits_cross_fit(job, t) for t in tallies) else None
        solver = job.settings.solver
        fewer = "Fewer directions" if MODES[solver.mode].has_layer else "Larger cells"
        advice = f"To keep them, use {remedy}." if remedy else f"{fewer} would keep more."
        may_select = solver.select == "none" and not MODES[solver.mode].has_layer
        is_ambiguous = loss > _ANY_SKY_FITS and may_select and len(job.model.names) > 1
        if is_ambiguous := bool(is_ambiguous and not remedy):
            remedy = "--select mdl"
            advice = (
                "Each direction can also stand in for the others, and so seem to be detected. "
                f"Keep only those that are needed, with {remedy}."
            )
        # Unmeasured, a smaller loss is a property of the set-up, which many a good run shares.
        yield (warning if measured or loss > MOST_FAINT_SKY_SHARE else info)(
            "faint-sky-absorbed",
            "The unknowns are many beside the number of baselines, so the fit absorbs "
            f"{amount} of the flux of sources that are not in the catalogue. {advice}",
            share=float(loss),
            measured=bool(measured),
            ambiguous=is_ambiguous,
            remedy=remedy,
        )


def _suits_cross_fit(job: Calibration, tally: Tally) -> bool:
    """Say whether gains that are fitted without a baseline would still predict it well."""
    cells = tally.cells[tally.cells.unknown_count > 0]
    if not len(cells):
        return True
    stations = np.median(cells.station_count)
    return bool(
        not job.settings.coupled_by
        and stations >= _LEAST_STATIONS_TO_CROSS_FIT
        and stations > _STATIONS_PER_DIRECTION * np.mean((~cells.dropped).sum(axis=1))
        and cells.sample_count.sum() > _VALUES_TO_CROSS_FIT * cells.unknown_count.sum()
    )


def _consensus_warnings(job: Calibration, tallies: Sequence[Tally]) -> Iterator[Notice]:
    term_count = job.settings.faint_sky.consensus
    cells = np.concatenate([tally.cells for tally in tallies]).view(np.recarray)
    cells = cells[cells.consensus_iterations > 0].view(np.recarray)
    if len(loose := cells[np.isnan(cells.consensus_misfit)].view(np.recarray)):
        yield warning(
            "consensus-ties-nothing",
            f"--consensus {term_count} ties nothing in {len(loose)} of {len(cells)} cells, such as "
            f"{cell_names(loose[:1])}: no more sub-bands have data there than there are terms.",
            terms=term_count,
            **cell_values(loose, len(cells)),
        )
    if len(stiff := cells.consensus_misfit[cells.consensus_misfit > _STIFF]):
        yield warning(
            "consensus-too-stiff",
            f"The polynomial of --consensus {term_count} is too stiff for the data in {len(stiff)} "
            f"of {len(cells)} cells: it raises the cost by up to {max(stiff):.3g} times what it "
            "would for smooth gains, and so leaves more of the bright sources than separate "
            "solves. Give more terms, tie a narrower band, or first remove delays and bandpass.",
            terms=term_count,
            count=len(stiff),
            total=len(cells),
            misfit=float(max(stiff)),
        )
