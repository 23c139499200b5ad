"""What a finished job can say of the faint sky: how much it lost, and how its consensus fared."""

from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.core.events import Notice, info, warning
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.gains.models import MODES
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.results import Tally
from sagecal_cli.sky.coordinates import separation_rad, station_uvw_m
from sagecal_cli.sky.model import field_radius_rad
from sagecal_cli.solvers.noise import NOISE_LIKE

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
        advice = f"To keep more of it, use {remedy}." if remedy else _less_freedom(job, tallies[0])
        may_select = solver.select == "none" and not MODES[solver.mode].has_layer
        is_ambiguous = loss > _ANY_SKY_FITS and may_select and len(job.model.names) > 1
        if is_ambiguous := bool(is_ambiguous and not remedy):
            remedy = "--select mdl"
            advice = (
                "One direction's gains can also fit another's sources, and make it seem detected. "
                f"Keep only the directions that are needed, with {remedy}."
            )
        # Unmeasured, a smaller loss is a property of the set-up, which many a good run shares.
        yield (warning if measured or loss > MOST_FAINT_SKY_SHARE else info)(
            "faint-sky-absorbed",
            f"Sources that are not in the catalogue lose {amount} of their flux, because the "
            f"gains have enough freedom to fit them too. {advice}".strip(),
            share=float(loss),
            measured=bool(measured),
            ambiguous=is_ambiguous,
            remedy=remedy,
        )


def _less_freedom(job: Calibration, tally: Tally) -> str:
    """Larger cells are no help where the residual is above the noise already."""
    seen, ways = tally.evidence, tally.larger_cells
    if MODES[job.settings.solver.mode].has_layer or (
        seen and seen.residual > NOISE_LIKE**2 * seen.noise
    ):
        ways = []
    ways = ways or ["fewer directions"] * (len(job.model.names) > 1)
    return f"To keep more of it, use {' or '.join(ways)}." * bool(ways)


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
    from sagecal_cli.diagnostics.cells import cell_names, cell_values

    term_count = job.settings.faint_sky.consensus
    cells = np.concatenate([tally.cells for tally in tallies]).view(np.recarray)
    cells = cells[cells.consensus_iterations > 0].view(np.recarray)
    if len(loose := cells[np.isnan(cells.consensus_misfit)].view(np.recarray)):
        yield warning(
            "consensus-ties-nothing",
            f"--consensus {term_count} has no effect in {len(loose)} of {len(cells)} cells, "
            f"such as {cell_names(loose[:1])}. It needs more sub-bands with data than terms.",
            terms=term_count,
            **cell_values(loose, len(cells)),
        )
    if len(stiff := cells.consensus_misfit[cells.consensus_misfit > _STIFF]):
        outcome = "so leaves more of the bright sources than separate solves"
        if job.settings.faint_sky.consensus_loose:
            outcome = "so each sub-band keeps gains of its own, which absorb more faint sky"
        yield warning(
            "consensus-too-stiff",
            f"The polynomial of --consensus {term_count} is too stiff for the data in {len(stiff)} "
            f"of {len(cells)} cells: it raises the cost by up to {max(stiff):.3g} times what it "
            f"would for smooth gains, and {outcome}. Give more terms, use a narrower band, or "
            "first remove delays and bandpass.",
            terms=term_count,
            count=len(stiff),
            total=len(cells),
            misfit=float(max(stiff)),
        )
