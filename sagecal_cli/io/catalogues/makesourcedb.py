"""makesourcedb catalogues, as DP3 and LSMTool read them, and WSClean's source lists."""

import re

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD, HOUR_RAD
from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector, MovingSource
from sagecal_cli.io.catalogues.header import find_header, rows_under
from sagecal_cli.io.catalogues.positions import angle_column, from_parts
from sagecal_cli.io.catalogues.rotation import fraction_from_stokes, with_rotation
from sagecal_cli.io.catalogues.shapelets import load_shapelets
from sagecal_cli.io.catalogues.table import TRUTH, Rows
from sagecal_cli.io.catalogues.text import Line, TextFile, count_numbers, words
from sagecal_cli.sky.model import Frame, Shape, Sources, Spectrum

_DEFAULT_FIELDS = "Name, Type, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation"
_REQUIRED = ("name", "ra", "dec", "i")
_WSCLEAN_FIELDS = (
    "name type ra dec i spectralindex logarithmicsi referencefrequency majoraxis minoraxis "
    "orientation"
)
#: Early LOFAR catalogues have a field for each spectral term.
_TERM_FIELDS = tuple(f"spectralindex:{order}" for order in range(10))
_KNOWN = frozenset(
    words(
        f"{' '.join(_TERM_FIELDS)} spectralindexdegree "
        f"{_WSCLEAN_FIELDS} patch q u v orientationisabsolute rotationmeasure polarizedfraction "
        "polarizationangle referencewavelength category reftype ishapelet qshapelet ushapelet "
        "vshapelet rah rad ram ras dech decd decm decs positionangle"
    )
)
_SHAPES = {"point": Shape.POINT, "gaussian": Shape.GAUSSIAN, "shapelet": Shape.SHAPELET}
_NOT_ZERO = re.compile("[1-9]")
_BODIES = ("sun", "moon", "mercury", "venus", "mars", "jupiter", "saturn", "uranus", "neptune")
_MOVES = {"j2000": 0, "icrs": 0} | dict.fromkeys(_BODIES, 1)


def recognises(file: TextFile) -> bool:
    return bool(find_header(file, _REQUIRED, file.head_data) or _implied_header(file))


def _implied_header(file: TextFile) -> Line | None:
    """Return the first row of a file that has no format line, with the fields that it must have."""
    for number, line in file.head_data:
        cells = [*line[:2000].lower().replace('"', "").split(","), ""]
        typed = cells[1].strip() in (*_SHAPES, "") and len(cells) > 4
        if (typed or set(words(line[:2000].lower())[1:2]) & set(_SHAPES)) and count_numbers(line):
            comment = find_header(file, (*_REQUIRED, "type"), file.head)
            return number, comment[1] if comment else _DEFAULT_FIELDS
    return None


def read(collector: Collector) -> Catalogue:
    file = collector.file
    declared = find_header(file, _REQUIRED, file.head_data)
    header = declared or _implied_header(file)
    assert header is not None
    format = "makesourcedb"
    for layout, rows in rows_under(file, header, _KNOWN, bool(declared)):
        for needed in (("name",), ("ra", "rah", "rad"), ("dec", "decd", "dech")):
            if not any(field in rows for field in needed):
                raise file.at(header[0]).error(
                    f"the format line has no {needed[0].title()} field.",
                    "Name the fields as in: format = Name, Type, Patch, Ra, Dec, I",
                )
        if " ".join(layout.fields) == _WSCLEAN_FIELDS:
            format = "wsclean"
        _add(collector, rows)
    return collector.finish(format)


def _add(collector: Collector, rows: Rows) -> None:
    patch = collector.patch_indices(rows.text("patch"))
    named = rows.given("name")
    _declare_patches(collector, rows.take(~named))
    rows, patch = rows.take(named), patch[named]
    collector.note("blank-flux", rows, ~rows.given("i"), "has no I, and is given 1 Jy, as in DP3")
    moving = rows.choose("reftype", _MOVES, 0).astype(bool)
    if moving.any():
        bodies = rows.take(moving)
        places = map(bodies.at, range(len(bodies)))
        fluxes_jy = np.nan_to_num(bodies.floats("i", 1.0), posinf=0, neginf=0).tolist()
        collector.moving += map(MovingSource, places, bodies.text("name"), fluxes_jy)
        rows, patch = rows.take(~moving), patch[~moving]
    ra, ra_is_bare = _position(collector, rows, "ra", "h")
    dec, dec_is_bare = _position(collector, rows, "dec", "deg")
    sources = Sources.of(
        rows.text("name"),
        ra,
        dec,
        stokes_jy=np.stack([rows.floats("i", 1.0), *map(rows.floats, "quv")], axis=1),
        ref_freq_hz=rows.floats("referencefrequency"),
        spectral_terms=_spectral_terms(rows),
        spectrum=np.where(
            rows.choose("logarithmicsi", TRUTH, 1), Spectrum.LOGARITHMIC, Spectrum.POLYNOMIAL
        ),
        **_shapes(collector, rows),
    )
    if "rotationmeasure" in rows or "polarizedfraction" in rows:
        sources = _rotated(rows, sources)
    collector.add(rows, sources, patch, np.stack([ra_is_bare, dec_is_bare], axis=1))


def _spectral_terms(rows: Rows) -> np.ndarray:
    count = max((k + 1 for k, field in enumerate(_TERM_FIELDS) if field in rows), default=0)
    if "spectralindex" in rows or not count:
        return rows.lists("spectralindex")
    terms = np.stack([rows.floats(field) for field in _TERM_FIELDS[:count]], axis=1)
    return np.where(np.arange(count) > rows.floats("spectralindexdegree", count)[:, None], 0, terms)


def _declare_patches(collector: Collector, rows: Rows) -> None:
    """Take in the rows that have no name. Their positions are not used, as in DP3."""
    nameless = ~rows.given("patch")
    if nameless.any():
        raise rows.at(int(nameless.argmax())).error(
            "the row names neither a source nor a patch.", "Give the source a name."
        )
    collector.declared_patches.update(rows.text("patch"))
    if "type" not in rows.defaults:
        text = "has a type and a flux but no name, so it declares a patch and is not a source"
        collector.note("nameless-source", rows, rows.given("type") & rows.given("i"), text)


def _position(
    collector: Collector, rows: Rows, axis: str, colon_unit: str
) -> tuple[np.ndarray, np.ndarray]:
    if axis in rows:
        return angle_column(rows, axis, colon_unit)
    whole, unit_rad = (f"{axis}h", HOUR_RAD) if f"{axis}h" in rows else (f"{axis}d", DEGREE_RAD)
    size = from_parts(collector, rows, whole, f"{axis}m", f"{axis}s")
    return size * unit_rad, np.zeros(len(rows), bool)


def _shapes(collector: Collector, rows: Rows) -> dict[str, np.ndarray]:
    shape = rows.choose("type", _SHAPES, Shape.POINT)
    gaussian, shapelet = shape == Shape.GAUSSIAN, shape == Shape.SHAPELET
    absolute = rows.choose("orientationisabsolute", TRUTH, 0) & gaussian
    result = {"shape": shape, "frame": np.where(absolute, Frame.SOURCE, Frame.OBSERVATION)}
    # Points often carry axes, which mean nothing. DP3 takes each of these, if blank, for 1.
    extended = rows.take(gaussian)
    turn = "orientation" if "orientation" in rows else "positionangle"  # OSKAR's name for it.
    if turn != "orientation":
        text = "has a PositionAngle, which is taken for its Orientation, as in OSKAR"
        collector.note("position-angle-used", extended, extended.given(turn), text)
    for key, field, unit_rad in (
        ("major_rad", "majoraxis", ARCSEC_RAD),
        ("minor_rad", "minoraxis", ARCSEC_RAD),
        ("orientation_rad", turn, DEGREE_RAD),
    ):
        result[key] = np.zeros(len(rows))
        result[key][gaussian] = extended.floats(field, 1.0) * unit_rad
    sized = extended.given("majoraxis") & extended.given("minoraxis")
    collector.note(
        "blank-axis", extended, ~sized, "is a Gaussian with a blank axis, taken for 1 arcsecond"
    )
    untyped = rows.take(~rows.given("type"))
    # The axes of a point need not be numbers, so they are not parsed.
    axes = map(str.__add__, untyped.text("majoraxis"), untyped.text("minoraxis"))
    collector.note(
        "axes-without-type",
        untyped,
        np.array([bool(_NOT_ZERO.search(text)) for text in axes], bool),
        "has axes but no Type, and so is a point, as in DP3",
        "Give it the Type GAUSSIAN or POINT.",
    )
    if shapelet.any():
        # The modes have SAGECal's layout, and get its meaning with no stretch or turn.
        result["shapelet"] = _shapelets(rows, shapelet)
        result["frame"][shapelet] = Frame.SAGECAL
        result["major_rad"][shapelet] = result["minor_rad"][shapelet] = 1.0
        result["orientation_rad"][shapelet] = np.pi / 2
    return result


def _shapelets(rows: Rows, wanted: np.ndarray) -> np.ndarray:
    files = rows.text("ishapelet")
    for field in ("qshapelet", "ushapelet", "vshapelet"):
        differs = np.array(rows.text(field), object) != np.array(files, object)
        rows.refuse(
            wanted & rows.given(field) & differs,
            field,
            "differs from IShapelet, but a source has one shape.",
            "Make it a source of its own, with only that Stokes parameter.",
        )
    return load_shapelets(rows, wanted, files, "Name the file in the IShapelet field.")


def _rotated(rows: Rows, sources: Sources) -> Sources:
    """Apply a rotation measure, which comes with Q and U or with a fraction and an angle."""
    measure_rad_m2 = rows.floats("rotationmeasure")
    wavelength_m = rows.floats("referencewavelength")
    fraction = rows.floats("polarizedfraction") * np.exp(2j * rows.floats("polarizationangle"))
    has_stokes = sources.stokes_jy[:, 1:3].any(axis=1)
    rows.refuse(
        (np.abs(fraction) > 0) & (has_stokes | (wavelength_m != 0)),
        "name",
        "has a PolarizedFraction, and also Q, U or a ReferenceWavelength.",
        "Give either the fraction and its angle at zero wavelength, or Q and U.",
    )
    chosen = has_stokes & rows.given("rotationmeasure")
    fraction[chosen] = fraction_from_stokes(
        rows.take(chosen), sources.take(chosen), measure_rad_m2[chosen], wavelength_m[chosen]
    )
    return with_rotation(sources, measure_rad_m2, fraction)
