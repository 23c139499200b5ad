"""``solutions screen``, and the screen as ``predict --screen`` puts it on each source."""

import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Listener,
    Notice,
    NoticeLog,
    ignore,
    info,
    listing,
    recorded,
    unused_option,
    warning,
)
from sagecal_cli.gains.lookup import direction_index, station_indices
from sagecal_cli.gains.models import MODES
from sagecal_cli.io import output_files
from sagecal_cli.io.catalogues import ds9
from sagecal_cli.io.catalogues.read import FileName, format_of, opened, read_sky
from sagecal_cli.io.solutions import files
from sagecal_cli.io.solutions.adjustment import adjusted, reference_index
from sagecal_cli.io.solutions.grid import GainGrid
from sagecal_cli.io.solutions.opened import open_solutions
from sagecal_cli.io.solutions.parts_read import PartsFile, has_parts
from sagecal_cli.io.solutions.screen import Screen, calibrators_at, open_parts
from sagecal_cli.io.solutions.stored import MATRICES, Slabs, StoredGains
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.beams.screened import ScreenedBeam
from sagecal_cli.model.provider import SkyModel
from sagecal_cli.options.schema import flag_of, read_settings
from sagecal_cli.options.solutions import ScreenSettings
from sagecal_cli.pipeline.safeguards import check_outputs
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.workflows.solutions import Solutions


def screen(solutions: FileName, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Write gains toward any directions, from the H5parm that ``mode="ionosphere"`` has saved.

    ``options`` are the flags of ``sagecal-cli solutions screen``, with underscores for dashes, and
    ``toward`` and ``output`` are needed. Returns the "output", its "directions", the "warnings" and
    "notices", and under "calibrators" each direction that has a calibrator's own gains.

    Raises `InputError` before anything is written.
    """
    listener, path = NoticeLog(listener), Path(solutions)
    settings = read_settings("screen", ScreenSettings, options, listener)
    toward, output = settings.toward, settings.output
    if not (toward and output and files.is_h5parm_name(output)):
        raise InputError(
            "A screen needs its directions, and an H5parm to go to.\nGive --toward a catalogue or "
            "a file of facets, and --output a name that ends in .h5."
        )
    inputs = [path, toward, settings.grouping.clusters, options.get("config")]
    check_outputs([("--output", output, output_files.SOLUTIONS)], inputs)
    solved, parts = open_solutions(path), open_parts(path)
    names, at_rad, calibrator = _directions(toward, settings, solved.stored, parts, listener)
    if settings.layer_only:
        calibrator[:] = -1
    gains = Screen.toward(solved, parts, names, at_rad, calibrator)
    axes, adjustment = gains.stored, settings.adjustment
    if adjustment.reference:
        reference_index(adjustment.reference, axes.stations, path)
    for notice in (*gains.notices(str(path)), *_left_out(gains, path, output)):
        listener(notice)
    lacking = np.zeros(len(axes.stations), bool)

    def read(times: slice) -> np.ndarray:
        elements = gains.elements(axes.time_s[times], axes.freq_hz)
        lacking[~np.isfinite(elements).all(axis=(0, 1, 3, 4))] = True
        return elements

    def read_tec(times: slice) -> np.ndarray:
        return gains.tec(axes.time_s[times], axes.freq_hz)[..., None]

    slabs, record = [Slabs(MATRICES, MODES[axes.mode].form, read)], None
    if adjustment.is_asked:
        polarised = files.recorded_job(path).get("polarised") and names
        slabs, record = adjusted(slabs, axes, adjustment, output, listener, polarised or ())
    files.write_solutions(
        output,
        axes,
        slabs=slabs,
        remarks=[Slabs("tec", 1, read_tec, axes.freq_hz.mean() if parts.is_one_band else None)],
        mode=axes.mode,
        model=axes.model,
        bandwidth_hz=axes.bandwidth_hz,
        interval_s=axes.interval_s,
        adjusted=record,
    )
    if lacking.any() and not adjustment.fill:
        stations = [axes.stations.names[p] for p in np.flatnonzero(lacking)]
        text = (
            f"{output} has invalid gains for {listing(stations)}, and one is enough to make "
            "WSClean's image NaN. For imaging, give --fill."
        )
        listener(warning("screen-has-gaps", text, file=str(output), stations=stations))
    own = solved.stored.direction_names
    return {
        "output": str(output),
        "directions": list(names),
        "calibrators": {n: own[k] for n, k in zip(names, calibrator, strict=True) if k >= 0},
        **recorded(listener.notices),
    }


def _directions(
    toward: Path,
    settings: ScreenSettings,
    solved: StoredGains,
    parts: PartsFile,
    listener: Listener,
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names, the positions, and the calibrator that each stands for, or −1."""
    with opened(toward, listener) as file:
        regions = ds9.directions_of(file, ds9.read_shapes(file)) if format_of(file) == "ds9" else []
    if not regions:
        found = read_sky(toward, listener=listener, **settings.grouping.reading).directions
        at_rad = np.array([(each.ra_rad, each.dec_rad) for each in found])
        return [each.name for each in found], at_rad, calibrators_at(solved, at_rad)
    for name in (name for name, value in settings.grouping.reading.items() if value):
        listener(unused_option(flag_of(name), f"since {toward} has facets, and no sources"))
    at_rad = np.array([region.position_rad for region in regions])
    calibrator, vectors = calibrators_at(solved, at_rad), unit_vectors(*solved.direction_rad.T)
    # Of several calibrators in a facet, that with the surest gains is the brightest.
    coherence = [
        [w["coherence"].get(n) or 0 for w in parts.windows] for n in solved.direction_names
    ]
    for k, region in enumerate(regions):
        if region.area and (inside := region.area.contains(vectors)).any():
            calibrator[k] = np.where(inside, np.mean(coherence, axis=1), -1).argmax()
    return [region.name for region in regions], at_rad, calibrator


def _left_out(gains: Screen, path: Path, output: Path) -> Iterator[Notice]:
    """Yield what was on the model when the gains were solved, and so is not in a screen."""
    if known := gains.parts.known:
        text = (
            f"{path} was solved on top of {listing(known)}, whose gains are not in the screen. To "
            f"image the data, multiply them: sagecal-cli solutions convert {' '.join(known)} "
            f"{output} whole.h5"
        )
        yield warning("screen-lacks-known-gains", text, file=str(path), known=known)
    if (beam := gains.stored.model.get("beam", "none")) != "none":
        text = (
            f"{path} was solved with --beam {beam}, which is not in the screen. Have the imager "
            "apply the beam too, as WSClean does with -apply-facet-beam."
        )
        yield info("screen-lacks-beam", text, file=str(path), beam=beam)


def through_screen(
    solutions: Solutions,
    model: SkyModel,
    whole: SkyModel,
    corrected: str | None,
    beam: Beam | None,
    listener: Listener,
) -> tuple[GainGrid, ScreenedBeam, str]:
    """Return the gains of ``model`` without the layer, a beam with it, and the layer's digest.

    A model column has no sources, and keeps the layer in its gains. So does the direction that is
    ``corrected`` for, which comes last. That is one of ``whole``, or else a calibrator.
    """
    observation = solutions.observation
    paths = [files.path_to_read(Path(name), observation) for name in solutions.names]
    if len(found := [n for n, path in enumerate(paths) if has_parts(path)]) != 1:
        raise InputError(
            f"--screen needs one file with a layer, and {listing(solutions.names)} "
            f"{'have ' + str(len(found)) if found else 'gives none'}.\nGive --solutions the H5parm "
            "as calibrate --mode ionosphere saved it."
        )
    (n,) = found
    solved, parts, source = solutions.opened[n], PartsFile(paths[n]), solutions.names[n]
    names, at_rad = list(model.names), model.positions_rad(observation)
    if corrected:
        names.append(corrected)
        if corrected in whole.names:
            place_rad = whole.positions_rad(observation)[whole.names.index(corrected)]
        else:
            place_rad = solved.stored.direction_rad[
                direction_index(solved.stored, corrected, source)
            ]
        at_rad = np.vstack([at_rad, place_rad])
    gains = Screen.toward(solved, parts, names, at_rad, calibrators_at(solved.stored, at_rad))
    gains.without_tec[: len(model.sky.directions)] = True
    for notice in (*gains.notices(source), *_lacking(parts, paths, source)):
        listener(notice)
    replaced = (*solutions.opened[:n], gains, *solutions.opened[n + 1 :])
    grid = dataclasses.replace(solutions, opened=replaced).matched(names, listener)
    # The last name may be there twice, with other gains.
    grid.factors[n].direction[:] = np.arange(len(names))
    station = station_indices(solved.stored.stations, observation.stations, source)
    digest = hashlib.sha256(repr(parts.windows).encode()).hexdigest()[:32]
    return grid, ScreenedBeam(beam, parts.tec, station), digest


def _lacking(parts: PartsFile, paths: Sequence[Path], source: str) -> Iterator[Notice]:
    if len(parts.known) >= len(paths):
        text = f"{source} was solved on top of {listing(parts.known)}. Give --solutions those too."
        yield warning("screen-lacks-known-gains", text, file=source, known=parts.known)
