"""SAGECal's sky files, with one spectral term (``-F 0``) or three (``-F 1``)."""

import numpy as np

from sagecal_cli.core.angles import DEGREE_RAD, HOUR_RAD
from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector
from sagecal_cli.io.catalogues.positions import from_parts
from sagecal_cli.io.catalogues.shapelets import MODES_SUFFIX, load_shapelets
from sagecal_cli.io.catalogues.table import Layout, Rows, batches, find_separator
from sagecal_cli.io.catalogues.text import Line, TextFile, count_numbers, words
from sagecal_cli.sky.model import Frame, Shape, Sources, Spectrum

FIELDS = tuple(words("name ra_h ra_m ra_s dec_d dec_m dec_s I Q U V s0 s1 s2 RM eX eY eP freq0"))
_ONE_TERM_FIELDS = tuple(field for field in FIELDS if field not in ("s1", "s2"))
#: A name's first letter sets the shape. Any other makes a point.
SHAPE_OF_LETTER = {"G": Shape.GAUSSIAN, "D": Shape.DISK, "R": Shape.RING, "S": Shape.SHAPELET}
#: A size, and a turn, beyond which the unit is unlikely to be the radian.
_LARGEST_SIZE_RAD, _LARGEST_TURN_RAD = 1.0, 3 * np.pi
#: Tigger's default columns are those of ``-F 0``, but for the units and the first letter.
_IF_TIGGER = (
    "If the file is Tigger's, start it with: "
    "#format: name ra_h ra_m ra_s dec_d dec_m dec_s i q u v spi rm emaj_s emin_s pa_d freq0"
)


def recognises(file: TextFile) -> bool:
    return _first_row(file) is not None


def _first_row(file: TextFile) -> Line | None:
    for line in file.head_data:
        # A position in six parts, and a flux.
        if count_numbers(" ".join(words(line[1][:2000])[1:8])) >= 6:
            return line
    return None


def read(file: TextFile, angle_unit: str | None) -> Catalogue:
    first = _first_row(file)
    assert first is not None
    file.skip_titles(first[0])
    sample = [line for line in file.head_data if line[0] >= first[0]]
    one_term = 2 * sum(len(words(line)) <= len(_ONE_TERM_FIELDS) for _, line in sample) > len(
        sample
    )
    fields = _ONE_TERM_FIELDS if one_term else FIELDS
    layout = Layout(fields, separator=find_separator(sample), strict=True)
    collector = Collector(file)
    for rows in batches(file, file.data(first[0]), layout):
        collector.add(rows, _sources(collector, rows))
    return collector.finish("sagecal-F0" if one_term else "sagecal-F1")


def _sources(collector: Collector, rows: Rows) -> Sources:
    names = rows.text("name")
    rows.refuse(~rows.given("name"), "name", "is blank.", "Give the source a name.")
    stokes_jy = np.stack([rows.floats(field, None) for field in "IQUV"], axis=1)
    ignored = rows.floats("RM") != 0
    collector.note(
        "rotation-measure-ignored",
        rows,
        ignored,
        "has a rotation measure, which is ignored, as in SAGECal",
    )
    return Sources.of(
        names,
        from_parts(collector, rows, "ra_h", "ra_m", "ra_s") * HOUR_RAD,
        from_parts(collector, rows, "dec_d", "dec_m", "dec_s") * DEGREE_RAD,
        stokes_jy=stokes_jy,
        ref_freq_hz=rows.floats("freq0"),
        spectrum=Spectrum.LOGARITHMIC_ALL,
        spectral_terms=_spectral_terms(collector, rows),
        frame=Frame.SAGECAL,
        **_shapes(collector, rows, names),
    )


def natural_to_decimal(term_count: int) -> np.ndarray:
    """Return c_k/s_k = (ln 10)^k, for spectral terms s in natural logarithms and c in decimal."""
    return np.log(10) ** np.arange(term_count)


def _spectral_terms(collector: Collector, rows: Rows) -> np.ndarray:
    terms = np.stack([rows.floats(field) for field in ("s0", "s1", "s2") if field in rows], axis=1)
    ignored = (terms[:, 0] == 0) & terms.any(axis=1)
    collector.note(
        "spectral-terms-ignored",
        rows,
        ignored,
        "has s0 = 0, so s1 and s2 are ignored, as in SAGECal",
    )
    terms[ignored] = 0
    return terms * natural_to_decimal(terms.shape[1])


def _shapes(collector: Collector, rows: Rows, names: list[str]) -> dict[str, np.ndarray]:
    shape = np.array([SHAPE_OF_LETTER.get(name[0].upper(), 0) for name in names], np.int8)
    extended, shapelet = shape != Shape.POINT, shape == Shape.SHAPELET
    sizes, turn_rad = np.stack([rows.floats("eX"), rows.floats("eY")]), rows.floats("eP")
    _check_sizes(collector, rows, shape, np.abs(sizes).max(axis=0), np.abs(turn_rad))
    result = {"shape": shape, "orientation_rad": np.where(extended, turn_rad + np.pi / 2, 0.0)}
    for key, size in zip(("major_rad", "minor_rad"), np.where(extended, sizes, 0.0), strict=True):
        result[key] = np.where(shapelet & (size == 0), 1.0, size)
    if shapelet.any():
        remedy = "Put the file there. If the source is a point, start its name with P, not S."
        files = [name + MODES_SUFFIX for name in names]
        result["shapelet"] = load_shapelets(rows, shapelet, files, remedy)
    return result


def _check_sizes(
    collector: Collector, rows: Rows, shape: np.ndarray, size_rad: np.ndarray, turn_rad: np.ndarray
) -> None:
    hint = "" if "s1" in rows else _IF_TIGGER
    point = shape == Shape.POINT
    collector.note(
        "size-ignored",
        rows,
        point & (size_rad > 0),
        "has a size, but its name makes it a point, as in SAGECal",
        f"Start the name with G for a Gaussian, or set eX and eY to 0. {hint}",
    )
    # A shapelet's eX and eY are factors, not angles.
    wide = (size_rad >= _LARGEST_SIZE_RAD) & (shape != Shape.SHAPELET)
    collector.note(
        "size-not-radians",
        rows,
        ~point & (wide | (turn_rad > _LARGEST_TURN_RAD)),
        "has an eX, eY or eP that is very large for radians",
        f"Give all three in radians, not in arcseconds or degrees. {hint}",
    )
