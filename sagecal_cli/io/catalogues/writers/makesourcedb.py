"""Writing makesourcedb catalogues that both DP3 and LSMTool read."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD, HOUR_RAD
from sagecal_cli.io.catalogues.writers.common import (
    Export,
    Output,
    modes_output,
    numbers,
    plain,
    sexagesimal,
)
from sagecal_cli.io.catalogues.writers.lists import without_lists
from sagecal_cli.sky.model import (
    Frame,
    Rotation,
    Shape,
    Sources,
    Spectrum,
    members_of,
    unique_names,
)

Columns = dict[str, Iterable[str]]
#: DP3 6.6 predicts no polarisation at all if it comes only with rotation measures and V is zero.
_TOKEN_V_JY = 1e-20
#: The FWHM, per radius R, of the Gaussian with the same variance: R²/4 and R²/2.
_WIDTH_PER_RADIUS = {
    Shape.DISK: math.sqrt(2 * math.log(2)),
    Shape.RING: math.sqrt(4 * math.log(2)),
}


def outputs(export: Export) -> list[Output]:
    export = without_lists(export)
    export.warn_of_lost_points()
    members, sizes = members_of(export.sky.directions)
    sources = export.sky.sources.take(members)
    names = export.renamed(sources.name, plain(sources.name), "to suit the format", "source")
    types = np.array(["POINT", "GAUSSIAN", "GAUSSIAN", "GAUSSIAN", "SHAPELET"], object)
    columns: Columns = {"Name": names, "Type": types[sources.shape]}
    patch_rows: Iterable[str] = ()
    if export.grouped:
        patches = export.direction_names()
        columns["Patch"] = np.repeat(patches, sizes)
        centres = _position(*export.points_rad())
        patch_rows = (f", , {', '.join(row)}" for row in zip(patches, *centres, strict=True))
    columns["Ra"], columns["Dec"] = _position(sources.ra_rad, sources.dec_rad)
    columns |= _fluxes(export, sources) | _sizes(export, sources)
    modes = _modes(export, sources, names)
    if modes:
        columns["IShapelet"] = (modes[k].path.name if k in modes else "" for k in range(len(names)))
    rows = map(", ".join, zip(*columns.values(), strict=True))
    lines = itertools.chain([f"format = {', '.join(columns)}"], patch_rows, rows)
    return [Output(export.path, lines), *modes.values()]


def _position(ra_rad: np.ndarray, dec_rad: np.ndarray) -> tuple[Iterator[str], Iterator[str]]:
    return sexagesimal(ra_rad / HOUR_RAD, ":"), sexagesimal(dec_rad / DEGREE_RAD, ".")


def _only(mask: np.ndarray, values: np.ndarray) -> Iterator[str]:
    return (text if wanted else "" for wanted, text in zip(mask, numbers(values), strict=True))


def _fluxes(export: Export, sources: Sources) -> Columns:
    i_jy, q_jy, u_jy, v_jy = sources.stokes_jy.T
    scales_all = (sources.spectrum == Spectrum.LOGARITHMIC_ALL) & sources.spectral_terms.any(axis=1)
    rotating = sources.rotation == Rotation.FRACTION
    # With a rotation measure, even of zero, Q and U follow the spectrum of I.
    linear = sources.stokes_jy[:, 1:3].any(axis=1)
    following = scales_all & linear & (i_jy != 0) & ~rotating
    lost = scales_all & ((v_jy != 0) | (linear & (i_jy == 0)))
    text = "V (or Q and U with no I) loses its spectrum, and is flat"
    export.warn("lost-spectrum", sources.name, lost, text)
    measured = rotating | following
    v_jy = np.where(measured & (v_jy == 0), _TOKEN_V_JY, v_jy)
    by_fraction = rotating & ((sources.ref_freq_hz == 0) | (i_jy == 0))
    columns: Columns = {"I": numbers(i_jy), "Q": _only(~by_fraction, q_jy)}
    columns |= {"U": _only(~by_fraction, u_jy), "V": numbers(v_jy)}
    if sources.ref_freq_hz.any():
        # DP3 refuses terms, even zeros, that have no reference frequency.
        terms = zip(sources.ref_freq_hz, numbers(sources.spectral_terms, ", "), strict=True)
        columns["ReferenceFrequency"] = numbers(sources.ref_freq_hz)
        columns["SpectralIndex='[]'"] = (f"[{text if freq else ''}]" for freq, text in terms)
        columns["LogarithmicSI"] = _truth(sources.spectrum != Spectrum.POLYNOMIAL)
    if measured.any():
        columns["RotationMeasure"] = _only(measured, sources.rotation_measure_rad_m2)
    if by_fraction.any():
        columns["PolarizedFraction"] = _only(by_fraction, sources.polarised_fraction)
        columns["PolarizationAngle"] = _only(by_fraction, sources.polarisation_angle_rad)
    return columns


def _truth(mask: np.ndarray) -> np.ndarray:
    return np.array(["false", "true"], object)[mask.astype(int)]


def _sizes(export: Export, sources: Sources) -> Columns:
    gaussian = sources.shape == Shape.GAUSSIAN
    export.warn(
        "lost-projection",
        sources.name,
        gaussian & (sources.frame == Frame.SAGECAL),
        "the format lacks SAGECal's projection of Gaussians, so those more than 3.62 degrees "
        "from the phase centre will be predicted differently",
    )
    axes_rad = np.where(gaussian, [sources.major_rad, sources.minor_rad], 0.0)
    for shape, factor in _WIDTH_PER_RADIUS.items():
        chosen = sources.shape == shape
        axes_rad[:, chosen] = factor * sources.major_rad[chosen]
        text = f"the format has no {shape.name.lower()}; a Gaussian of the same rms size stands in"
        export.warn("lost-shape", sources.name, chosen, text)
    columns: Columns = {
        "MajorAxis": numbers(axes_rad[0] / ARCSEC_RAD),
        "MinorAxis": numbers(axes_rad[1] / ARCSEC_RAD),
        "Orientation": numbers(np.where(gaussian, sources.orientation_rad, 0.0) / DEGREE_RAD),
    }
    if (absolute := sources.frame == Frame.SOURCE).any():
        columns["OrientationIsAbsolute"] = _truth(absolute)
    return columns


def _modes(export: Export, sources: Sources, names: np.ndarray) -> dict[int, Output]:
    shapelet = sources.shape == Shape.SHAPELET
    plain_modes = (sources.major_rad == 1) & (sources.minor_rad == 1)
    plain_modes &= np.isclose(sources.orientation_rad, np.pi / 2)
    export.warn("shapelet-not-predicted", sources.name, shapelet, "DP3 does not predict shapelets")
    text = "the shapelet's stretch and turn are lost"
    export.warn("lost-shape", sources.name, shapelet & ~plain_modes, text)
    named = zip(np.flatnonzero(shapelet).tolist(), unique_names(list(names[shapelet])), strict=True)
    return {k: modes_output(export.path, name, sources, k) for k, name in named}
