"""Tigger's text format, whose ``#format:`` line names the columns with their units."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD, HOUR_RAD
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector, TextRows
from sagecal_cli.io.catalogues.rotation import with_rotation
from sagecal_cli.io.catalogues.sagecal import natural_to_decimal
from sagecal_cli.io.catalogues.text import (
    Line,
    RowFormat,
    TextFile,
    check_width,
    find_separator,
    is_comment,
    quoted,
    suggest,
    words,
)
from sagecal_cli.sky.model import Shape, Sources, Spectrum

_HEADER = re.compile(r'[\s"#]*format\s*:(.*)', re.I)
_UNITS_RAD = {"rad": 1.0, "h": HOUR_RAD, "d": DEGREE_RAD, "m": 60 * ARCSEC_RAD, "s": ARCSEC_RAD}
TERMS = ("spi", *(f"spi{order}" for order in range(2, 10)))
_ANGLES = ("ra", "dec", "emaj", "emin", "pa", "pol_pa")
_KNOWN = {
    *words("name i q u v rm freq0 pol_frac dec_sign"),
    *TERMS,
    *(f"{angle}_{unit}" for angle in _ANGLES for unit in _UNITS_RAD),
}
#: Columns that Tigger defines, and that have no bearing on visibilities.
_UNUSED = re.compile(r"dummy|-+$|tags|:|.*_err")


def recognises(file: TextFile) -> bool:
    return _header(file) is not None


def _header(file: TextFile) -> Line | None:
    return next(filter(None, map(_as_header, file.head)), None)


def _as_header(line: Line) -> Line | None:
    match = _HEADER.match(line[1])
    if match and {"ra_d", "ra_h", "ra_rad"}.intersection(words(match[1].lower())):
        return line[0], match[1].lower()
    return None


def read(file: TextFile) -> Catalogue:
    collector = Collector(file)
    header = _header(file)
    assert header is not None
    file.skip_titles(header[0])
    count, first_freq = 0, ""
    for rows in _rows(collector, header):
        # As in Tigger, the first reference frequency serves the rows that end before theirs.
        first_freq = first_freq or next(filter(None, rows.text("freq0")), "")
        numbered = {"name": [str(count + row + 1) for row in range(len(rows))]}
        layout = dataclasses.replace(rows.layout, defaults={"freq0": first_freq})
        rows = dataclasses.replace(rows, cells=numbered | dict(rows.cells), layout=layout)
        collector.add(rows, sources_of(rows, np.zeros(len(rows))))
        count += len(rows)
    return collector.finish("tigger-ascii")


def _rows(collector: Collector, header: Line) -> Iterator[TextRows]:
    """Yield the rows. In catalogues joined end to end, each format line holds in turn."""
    lines, headers = collector.file.lines(header[0] + 1), [header]

    def section() -> Iterator[Line]:
        for line in lines:
            if ":" in line[1] and (following := _as_header(line)):
                headers.append(following)
                return
            if "#" not in line[1] or not is_comment(line[1]):
                yield line

    while headers:
        fields, data = _fields(collector.file, headers.pop()), section()
        sample = list(itertools.islice(data, 40))
        open_ended = fields[-1].endswith("...")
        layout = RowFormat(fields, separator=find_separator(sample), open_ended=open_ended)
        yield from collector.rows(itertools.chain(sample, data), layout)


def _fields(file: TextFile, header: Line) -> tuple[str, ...]:
    fields = tuple(words(header[1]))
    place = file.at(header[0])
    if "i" not in fields or not {"dec_d", "dec_rad"}.intersection(fields):
        raise place.error("the format line lacks i or dec_d.", "Write: #format: name ra_d dec_d i")
    check_width(place, fields)
    if "shapelet_coeffs" in fields:
        raise place.error("Tigger's shapelets are not supported.", "Use a SAGECal sky file.")
    if repeated := [field for field in sorted(_KNOWN) if fields.count(field) > 1]:
        raise place.error(f"the format line repeats {repeated[0]}.", "Name each column once.")
    ignored = [
        (field, f".{suggest(field, _KNOWN)}")
        for field in fields
        if field not in _KNOWN and not _UNUSED.match(field)
    ]
    for angle in _ANGLES:
        used = [f"{angle}_{unit}" for unit in _units(fields, angle)]
        reason = f", since {used[0]} gives the angle. Name it dummy, or remove the other."
        spare = {f"{angle}_{unit}" for unit in _UNITS_RAD}.difference(used)
        ignored += [(field, reason) for field in fields if field in spare]
    for field, reason in ignored:
        text = f"the column {quoted(field)} is ignored{reason}"
        file.warn("field-ignored", text, header[0], field=field)
    return fields


def _units(fields: Sequence[str], angle: str) -> list[str]:
    """Return the unit of the column that gives an angle, then those of the parts added to it."""
    given = [unit for unit in _UNITS_RAD if f"{angle}_{unit}" in fields]
    if angle not in ("ra", "dec") or "rad" in given:
        return given[:1] or ["rad"]
    parts = [unit for unit in given if unit in "ms"]
    # Where both hours and degrees are given, minutes and seconds belong to those they follow.
    before = fields[: fields.index(f"{angle}_{parts[0]}")] if parts else ()
    wholes = [field[-1] for field in before if field in ("ra_h", "ra_d") and angle == "ra"]
    return [wholes[-1] if wholes else "d" if "d" in given else "h", *parts]


def _angle_rad(rows: TextRows, name: str) -> np.ndarray:
    unit = _units(rows.layout.fields, name)[0]
    return rows.floats(f"{name}_{unit}") * _UNITS_RAD[unit]


def _position_rad(rows: TextRows, axis: str) -> np.ndarray:
    unit = _units(rows.layout.fields, axis)[0]
    if unit == "rad":
        return rows.floats(f"{axis}_rad", None)
    return rows.from_parts(f"{axis}_{unit}", f"{axis}_m", f"{axis}_s") * _UNITS_RAD[unit]


def _stokes_jy(rows: TextRows) -> np.ndarray:
    stokes_jy = np.stack([rows.floats("i", None), *map(rows.floats, "quv")], axis=1)
    if "pol_frac" in rows:
        cells = [cell.replace("%", "e-2") for cell in rows.text("pol_frac")]
        fraction = dataclasses.replace(rows, cells={"pol_frac": cells}).floats("pol_frac")
        linear_jy = stokes_jy[:, 0] * fraction * np.exp(2j * _angle_rad(rows, "pol_pa"))
        stokes_jy[:, 1], stokes_jy[:, 2] = linear_jy.real, linear_jy.imag
    return stokes_jy


def sources_of(rows: TextRows, polarised_at_hz: np.ndarray) -> Sources:
    """Q and U hold at ``polarised_at_hz``, or where that is 0 at the reference frequency."""
    rows.refuse(~rows.given("name"), "name", "is blank.", "Give the source a name.")
    dec_rad = _position_rad(rows, "dec")
    if "dec_sign" in rows:
        dec_rad = np.abs(dec_rad) * rows.choose("dec_sign", {"+": 1, "-": -1}, 1)
    term_count = max((k + 1 for k, field in enumerate(TERMS) if field in rows), default=1)
    terms = np.stack([rows.floats(field) for field in TERMS[:term_count]], axis=1)
    major_rad, minor_rad = _angle_rad(rows, "emaj"), _angle_rad(rows, "emin")
    gaussian = (major_rad != 0) | (minor_rad != 0)
    sources = Sources.of(
        rows.text("name"),
        _position_rad(rows, "ra"),
        dec_rad,
        stokes_jy=_stokes_jy(rows),
        ref_freq_hz=rows.floats("freq0"),
        spectrum=Spectrum.LOGARITHMIC_ALL,
        spectral_terms=terms * natural_to_decimal(term_count),
        shape=np.where(gaussian, Shape.GAUSSIAN, Shape.POINT),
        major_rad=major_rad,
        minor_rad=minor_rad,
        orientation_rad=np.where(gaussian, _angle_rad(rows, "pa"), 0.0),
    )
    measure_rad_m2 = rows.floats("rm")
    chosen = (measure_rad_m2 != 0) & sources.stokes_jy[:, 1:3].any(axis=1)
    wavelength_m = np.where(polarised_at_hz > 0, SPEED_OF_LIGHT_M_S / polarised_at_hz, 0.0)
    fraction = np.zeros(len(rows), complex)
    return with_rotation(rows, sources, measure_rad_m2, fraction, chosen, wavelength_m)
