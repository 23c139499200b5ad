"""OSKAR's sky models: a table of numbers in a fixed order, or columns under a format line.

The format line is makesourcedb's, with more names. One that makesourcedb can read is left to it.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD
from sagecal_cli.core.events import info, warning
from sagecal_cli.io.catalogues.catalogue import TRUTH, Catalogue, Collector, Record, TextRows
from sagecal_cli.io.catalogues.makesourcedb import field_names, find_header, rows_under
from sagecal_cli.io.catalogues.rotation import with_rotation
from sagecal_cli.io.catalogues.text import Line, TextFile, count_numbers, words
from sagecal_cli.sky.model import Frame, Shape, Sources, Spectrum

#: Each column, with a pattern of its other names in lower case.
_NAMES = {
    "ra": "",
    "dec": "",
    "rad": "ra_deg",
    "decd": "dec_deg",
    "i": "i_.*|stokes_?i|int_flux.*|fint",
    **{stokes: f"{stokes}_.*|stokes_?{stokes}" for stokes in "quv"},
    "referencefrequency": "ref(erence)?_?freq.*",
    "frequencyincrement": "freq(uency)?_?inc.*",
    "spectralindex": "spectral_index|spec_idx|alpha",
    "logarithmicsi": "log_spec_idx",
    "spectralcurvature": "spec(tral)?_curv.*",
    "linewidth": "line_width.*",
    "majoraxis": "maj.*",
    "minoraxis": "min.*",
    "semimajoraxis": "semi_maj.*|a|a_.*",
    "semiminoraxis": "semi_min.*|b|b_.*",
    "orientation": "positionangle|pos_ang.*|pa|pa_.*",
    "rotationmeasure": "rot_meas.*|rm",
    "polarizationangle": "polarisationangle|pol_ang.*",
    "polarizedfraction": "polarisedfraction|pol_frac.*",
    "referencewavelength": "ref(erence)?_wave.*",
    "name": "",
    "type": "",
}
_FIXED = words(
    "rad decd i q u v referencefrequency spectralindex rotationmeasure majoraxis minoraxis "
    "orientation"
)
#: The columns of a row of each length. Before OSKAR 2.3 there was no rotation measure.
_LAYOUTS = {n: _FIXED[:n] for n in (*range(3, 10), 12)} | {11: _FIXED[:8] + _FIXED[9:]}
_ORDER = (
    "RA and Dec in degrees, I, Q, U, V, reference frequency, spectral index, rotation measure, "
    "major and minor axis in arcseconds, and position angle"
)


def recognises(file: TextFile) -> bool:
    if header := _header(file):
        names = set(field_names(header[1]))
        columns = set(map(_column, names))
        is_makesourcedb = "patch" in names or ("name" in names and "ra_deg" not in names)
        has_position = {"ra", "rad"} & columns and {"dec", "decd"} & columns
        return bool(has_position and "i" in columns and not is_makesourcedb)
    rows = [words(line[:2000]) for _, line in file.head_data]
    if not rows or len(rows[0]) not in _LAYOUTS or count_numbers(" ".join(rows[0])) < len(rows[0]):
        return False
    # Rows that all start with two whole numbers and a third word are a cluster file's.
    return not all(re.fullmatch(r"[+-]?\d+ \d+( \d+| .*[^\d.eE+ -].*)+", " ".join(r)) for r in rows)


def _header(file: TextFile) -> Line | None:
    return find_header(file, (), [])


def _column(name: str) -> str | None:
    fitting = (key for key, others in _NAMES.items() if re.fullmatch(f"{key}|{others}", name))
    return next(fitting, None)


def read(file: TextFile) -> Catalogue:
    collector, header, count = Collector(file), _header(file), 0
    for rows in _named(collector, header) if header else collector.records(_fixed(file)):
        names = [name or str(count + row) for row, name in enumerate(rows.text("name"), 1)]
        rows = dataclasses.replace(rows, cells={**rows.cells, "name": names})
        collector.add(rows, _sources(rows))
        count += len(rows)
    return collector.finish("oskar")


def _fixed(file: TextFile) -> Iterator[Record]:
    text = f"{file.path}: no line names the columns, so they are taken for OSKAR's: {_ORDER}."
    notice = info if file.path.suffix == ".osm" else warning
    file.listener(notice("oskar-columns-assumed", text, file=str(file.path)))
    for number, line in file.data():
        row = re.split(r"\s*[,;]\s*|\s+", line.partition("#")[0].replace('"', "").strip(" \t,;"))
        if len(row) not in _LAYOUTS:
            raise file.at(number).error(
                f"the row has {len(row)} cells, where OSKAR has 3 to 9, 11 or 12.",
                f"Give these, with decimal points: {_ORDER}.",
            )
        if ";" in line and "," in line:
            raise file.at(number).error("the row may have decimal commas.", "Write decimal points.")
        yield number, dict(zip(_LAYOUTS[len(row)], row, strict=True))


def _named(collector: Collector, header: Line) -> Iterator[TextRows]:
    """Yield the rows, with each column under its one name."""
    known = {*_NAMES, *filter(_column, field_names(header[1]))}
    for rows in rows_under(collector, header, known):
        names = dict.fromkeys(itertools.chain(rows.cells, rows.layout.defaults))
        columns = {name: column for name in names if (column := _column(name))}
        if len(set(columns.values())) < len(columns):
            raise collector.file.at(header[0]).error(
                "the format line has two names for one column.", "Call one of them dummy."
            )
        cells = {column: rows.text(name) for name, column in columns.items()}
        layout = dataclasses.replace(rows.layout, defaults={})
        yield dataclasses.replace(rows, cells=cells, layout=layout)


def _position_rad(rows: TextRows, axis: str, colon_unit: str) -> np.ndarray:
    """A number with no unit is in radians under Ra and Dec, and in degrees under RaD and DecD."""
    angle, is_bare = rows.angles(axis if axis in rows else f"{axis}d", colon_unit)
    if axis in rows:
        problem = "is too large for radians, which OSKAR takes it for."
        rows.refuse(np.abs(angle) > 6.284, axis, problem, "For degrees, name them RaD and DecD.")
        return angle
    return np.where(is_bare, angle * DEGREE_RAD, angle)


def _spectra(rows: TextRows) -> dict[str, np.ndarray]:
    remedy = "Give the source one flux and a spectral index."
    rows.refuse(
        rows.floats("linewidth") != 0, "linewidth", "makes a line, which is not read.", remedy
    )
    is_list = np.array([cell.startswith("[") for cell in rows.text("i")], bool)
    rows.refuse(is_list, "i", "is a list of fluxes, which is not read.", remedy)
    terms, curvature = rows.lists("spectralindex"), rows.floats("spectralcurvature")
    is_logarithmic = rows.choose("logarithmicsi", TRUTH, 1).astype(bool) | (curvature != 0)
    if (curved := curvature != 0).any():
        terms = np.pad(terms, ((0, 0), (0, max(2 - terms.shape[1], 0))))
        terms[curved, 1:] = 0
        terms[curved, 1] = curvature[curved] * np.log(10)
    freq_hz = rows.floats("referencefrequency")
    flat = (freq_hz == 0) & (terms.any(axis=1) | (rows.floats("rotationmeasure") != 0))
    text = "has no reference frequency, so as in OSKAR it is the same at every frequency"
    rows.note("no-reference-frequency", flat, text)
    terms[flat] = 0
    text = "has a linear spectrum, which OSKAR applies to V too. Here V is constant"
    rows.note("constant-v", ~is_logarithmic & terms.any(axis=1) & (rows.floats("v") != 0), text)
    spectrum = np.where(is_logarithmic, Spectrum.LOGARITHMIC_ALL, Spectrum.POLYNOMIAL)
    return {"ref_freq_hz": freq_hz, "spectral_terms": terms, "spectrum": spectrum}


def _sources(rows: TextRows) -> Sources:
    major, minor = (
        np.where(rows.given(axis), rows.floats(axis), 2 * rows.floats(f"semi{axis}"))
        for axis in ("majoraxis", "minoraxis")
    )
    gaussian, spectra = (major != 0) | (minor != 0), _spectra(rows)
    sources = Sources.of(
        rows.text("name"),
        _position_rad(rows, "ra", "h"),
        _position_rad(rows, "dec", "deg"),
        stokes_jy=np.stack([rows.floats("i", None), *map(rows.floats, "quv")], axis=1),
        shape=np.where(gaussian, Shape.GAUSSIAN, Shape.POINT),
        frame=np.where(gaussian, Frame.SOURCE, Frame.OBSERVATION),
        major_rad=major * ARCSEC_RAD,
        minor_rad=minor * ARCSEC_RAD,
        orientation_rad=np.where(gaussian, rows.floats("orientation") * DEGREE_RAD, 0.0),
        **spectra,
    )
    measure_rad_m2 = rows.floats("rotationmeasure") * (sources.ref_freq_hz > 0)
    angle_rad = rows.floats("polarizationangle") * DEGREE_RAD
    fraction = rows.floats("polarizedfraction") * np.exp(2j * angle_rad)
    has_stokes = sources.stokes_jy[:, 1:3].any(axis=1)
    # As in OSKAR, Q and U win over a fraction unless there is a rotation measure.
    fraction[has_stokes & ~rows.given("rotationmeasure")] = 0
    follows = (measure_rad_m2 != 0) | (sources.spectrum == Spectrum.POLYNOMIAL)
    wavelength_m = rows.floats("referencewavelength") * (measure_rad_m2 != 0)
    from_stokes = has_stokes & follows & (fraction == 0)
    return with_rotation(rows, sources, measure_rad_m2, fraction, from_stokes, wavelength_m)
