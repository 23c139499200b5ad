"""What a finished job can say of the faint sky: how much it lost, and how its consensus fared."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sagecal_cli.core.events import Notice, warning
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.sky.coordinates import separation_rad, station_uvw_m
from sagecal_cli.sky.model import Sky
from sagecal_cli.solvers.modes import MODES, Mode
from sagecal_cli.workflows.calibration.diagnosis import cell_names, cell_values
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band

# Sources further than this from the phase centre are bright outliers, and not the field.
_WIDEST_FIELD_RAD = np.radians(10.0)
_NARROWEST_FIELD_RAD = np.radians(0.25)
_UNKNOWN_FIELD_RAD = np.radians(2.0)
# Beyond this a track curves back on itself.
_LONGEST_CHORD_S = 3e4
_NOTABLE_LOSS = 0.1
# Above this misfit the polynomial adds more error than it averages away.
_STIFF = 2.0

Json = dict[str, Any]


def field_radius_rad(sky: Sky, observation: Observation) -> float:
    """Return the radius of the field that the catalogue covers."""
    sources, centre_rad = sky.sources, observation.phase_centre_rad
    distance_rad = separation_rad(sources.ra_rad, sources.dec_rad, *centre_rad)
    inside_rad = distance_rad[distance_rad < _WIDEST_FIELD_RAD]
    return float(
        inside_rad.max(initial=_NARROWEST_FIELD_RAD) if len(inside_rad) else _UNKNOWN_FIELD_RAD
    )


def expected_loss(job: Job, band: Band, summary: Json) -> float:
    """Estimate the share of a faint source that separate solves absorb, from geometry alone.

    On a baseline that resolves no part of the field within a cell, the faint sky is one value,
    however many samples there are. The fit then absorbs unknowns / baselines of it, counting one
    unknown for each solved station gain, whatever the size of its matrix. A baseline that sweeps
    s wavelengths sees about sqrt(1 + (s d)²) values, and loses that many times less. d is the
    diameter of the field, or the distance to a direction that lies further off.
    """
    observation = band.observation
    unknowns = [cell["unknowns"] for cell in summary["cells"] if cell["unknowns"]]
    live = np.array([station["solved_cells"] > 0 for station in summary["stations"]])
    sweeps = _sweeps(job, band, live) if unknowns else np.zeros((2, 0))
    if not sweeps.size:
        return 0.0
    form = MODES[job.settings.solver.mode].limited_to(np.array(observation.correlations)).form
    ratio = np.mean(unknowns) / Mode(form).unknowns / sweeps.shape[1]
    ra_rad, dec_rad = job.model.positions_rad(observation).T
    distance_rad = separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)
    diameter_rad = 2 * field_radius_rad(job.model.sky, observation)
    extents_rad, counts = np.unique(distance_rad.clip(diameter_rad), return_counts=True)
    shares = [
        np.minimum(ratio / np.hypot(1, sweeps * d).prod(axis=0), 1).mean() for d in extents_rad
    ]
    return float(np.average(shares, weights=counts))


def _sweeps(job: Job, band: Band, live: np.ndarray) -> np.ndarray:
    """Return the wavelengths that each fitted baseline sweeps in a cell's time and bandwidth."""
    observation, grid = band.observation, band.grid
    middle_s = observation.slot_time_s[len(observation.slot_time_s) // 2]
    length_s = min(grid.slots_per_interval * grid.slot_s, _LONGEST_CHORD_S)
    position_m, freq_hz = observation.stations.position_m[live], observation.freq_hz.mean()
    ends_s = middle_s + np.array([-0.5, 0.5]) * length_s
    uvw_m = station_uvw_m(position_m, observation.phase_centre_rad, ends_s)
    station_uv = (uvw_m[..., 0] + 1j * uvw_m[..., 1]) * freq_hz / SPEED_OF_LIGHT_M_S
    p, q = np.triu_indices(len(position_m), 1)
    first, last = station_uv[:, q] - station_uv[:, p]
    least, most = job.settings.cells.uv_range
    share_of_band = observation.width_hz.sum() / len(grid.freq_hz) / freq_hz
    fitted = (least <= abs(first)) & (abs(first) <= most)
    return np.abs([last - first, first * share_of_band])[:, fitted]


def faint_sky_warnings(
    job: Job, bands: Sequence[Json], losses: Sequence[float]
) -> Iterator[Notice]:
    """Yield what holds for the whole job. ``losses`` has each band's `expected_loss`."""
    if job.settings.faint_sky.consensus:
        yield from _consensus_warnings(job, bands)
    if not job.settings.faint_sky.cross_fit:
        yield from _loss_warning(job, bands, losses)


def _loss_warning(job: Job, bands: Sequence[Json], losses: Sequence[float]) -> Iterator[Notice]:
    protection, used = job.settings.faint_sky, [loss for loss in losses if loss]
    sub_bands = sum(band["block_count"] for band, loss in zip(bands, losses, strict=True) if loss)
    measured = [band["suppression"]["share"] for band in bands if "suppression" in band]
    if not used:
        return
    loss = np.mean(measured or used)
    if protection.consensus and not measured:
        loss *= min(protection.consensus / sub_bands, 1)
    if loss > _NOTABLE_LOSS:
        amount = f"{loss:.0%}" if measured else f"roughly {loss:.0%}"
        check = "" if measured else " Measure the loss with --measure-suppression."
        tie = "--consensus over more sub-bands" if protection.consensus else "--consensus"
        yield warning(
            "faint-sky-absorbed",
            "The unknowns are many beside the number of baselines, so the fit absorbs "
            f"{amount} of the flux of sources that are not in the catalogue. To keep them, use "
            f"--cross-fit 10, {tie}, a longer --interval or fewer directions.{check}",
            share=float(loss),
            measured=bool(measured),
        )


def _consensus_warnings(job: Job, bands: Sequence[Json]) -> Iterator[Notice]:
    term_count = job.settings.faint_sky.consensus
    cells = [cell for band in bands for cell in band["cells"] if "consensus" in cell]
    misfits = [cell["consensus"]["misfit"] for cell in cells]
    if loose := [cell for cell, misfit in zip(cells, misfits, strict=True) if misfit is None]:
        yield warning(
            "consensus-ties-nothing",
            f"--consensus {term_count} ties nothing in {len(loose)} of {len(cells)} cells, such as "
            f"{cell_names(loose[:1])}: no more sub-bands have data there than there are terms.",
            terms=term_count,
            **cell_values(loose, len(cells)),
        )
    if stiff := [misfit for misfit in misfits if misfit is not None and misfit > _STIFF]:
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
