"""makesourcedb catalogues, as DP3 and LSMTool read them, and WSClean's source lists.

A format line names the fields of the rows below it. SKA's CSV files share that grammar.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection, Iterator

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD, HOUR_RAD
from sagecal_cli.io.catalogues.catalogue import TRUTH, Catalogue, Collector, MovingSource, TextRows
from sagecal_cli.io.catalogues.rotation import with_rotation
from sagecal_cli.io.catalogues.text import (
    Line,
    RowFormat,
    TextFile,
    check_width,
    count_numbers,
    find_separator,
    is_comment,
    looks_like_data,
    quoted,
    suggest,
    words,
)
from sagecal_cli.sky.model import Frame, Shape, Sources, Spectrum

_DEFAULT_FIELDS = "Name, Type, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation"
_REQUIRED = ("name", "ra", "dec", "i")
_WSCLEAN_FIELDS = (
    "name type ra dec i spectralindex logarithmicsi referencefrequency majoraxis minoraxis "
    "orientation"
)
#: Early LOFAR catalogues have a field for each spectral term.
_TERM_FIELDS = tuple(f"spectralindex:{order}" for order in range(10))
_KNOWN = frozenset(_TERM_FIELDS).union(
    words(
        f"{_WSCLEAN_FIELDS} patch q u v orientationisabsolute rotationmeasure polarizedfraction "
        "polarizationangle referencewavelength category reftype ishapelet qshapelet ushapelet "
        "vshapelet rah rad ram ras dech decd decm decs positionangle spectralindexdegree"
    )
)
_SHAPES = {"point": Shape.POINT, "gaussian": Shape.GAUSSIAN, "shapelet": Shape.SHAPELET}
_NOT_ZERO = re.compile("[1-9]")
_BODIES = ("sun", "moon", "mercury", "venus", "mars", "jupiter", "saturn", "uranus", "neptune")
_MOVES = {"j2000": 0, "icrs": 0} | dict.fromkeys(_BODIES, 1)
_LEADING = re.compile(r"[\s#]*format\s*=(.*)", re.I)
_TRAILING = re.compile(r"[\s#]*\((.*)\)\s*=\s*format", re.I)
#: What may stand before the names in a comment, such as "Columns:".
_LABEL = re.compile(r"[\s#]*(?:(?:format|columns|fields)\s*:\s*)?", re.I)
_DEFAULT_OR_MARK = re.compile(r"=\s*(?:fixed)?(?:'[^']*'|\[[^\]]*\]|[^\s,;]*)|[#()|]")
_FIELD = re.compile(
    r"""([a-z][\w:.-]*)(?:\s*=\s*(fixed)?('[^']*'|"[^"]*"|\[[^\]]*\]|[^\s,;]*))?([\s,;]+|$)""", re.I
)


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


def read(file: TextFile) -> Catalogue:
    collector = Collector(file)
    declared = find_header(file, _REQUIRED, file.head_data)
    header = declared or _implied_header(file)
    assert header is not None
    format = "makesourcedb"
    for rows in rows_under(collector, header, _KNOWN, bool(declared)):
        for needed in (("name",), ("ra", "rah", "rad"), ("dec", "decd", "dech")):
            if not any(field in rows for field in needed):
                raise file.at(header[0]).error(
                    f"the format line has no {needed[0].title()} field.",
                    "Name the fields as in: format = Name, Type, Patch, Ra, Dec, I",
                )
        if " ".join(rows.layout.fields) == _WSCLEAN_FIELDS:
            format = "wsclean"
        _add(collector, rows)
    return collector.finish(format)


def _add(collector: Collector, rows: TextRows) -> None:
    patch = collector.patch_indices(rows.text("patch"))
    named = rows.given("name")
    _declare_patches(collector, rows.take(~named))
    rows, patch = rows.take(named), patch[named]
    rows.note("blank-flux", ~rows.given("i"), "has no I, and is given 1 Jy, as in DP3")
    moving = rows.choose("reftype", _MOVES, 0).astype(bool)
    if moving.any():
        bodies = rows.take(moving)
        places = map(bodies.at, range(len(bodies)))
        fluxes_jy = np.nan_to_num(bodies.floats("i", 1.0), posinf=0, neginf=0).tolist()
        collector.moving += map(MovingSource, places, bodies.text("name"), fluxes_jy)
        rows, patch = rows.take(~moving), patch[~moving]
    ra, ra_is_bare = _position(rows, "ra", "h")
    dec, dec_is_bare = _position(rows, "dec", "deg")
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
        **_shapes(rows),
    )
    if "rotationmeasure" in rows or "polarizedfraction" in rows:
        sources = _rotated(rows, sources)
    collector.add(rows, sources, patch, np.stack([ra_is_bare, dec_is_bare], axis=1))


def _spectral_terms(rows: TextRows) -> np.ndarray:
    count = max((k + 1 for k, field in enumerate(_TERM_FIELDS) if field in rows), default=0)
    if "spectralindex" in rows or not count:
        return rows.lists("spectralindex")
    terms = np.stack([rows.floats(field) for field in _TERM_FIELDS[:count]], axis=1)
    return np.where(np.arange(count) > rows.floats("spectralindexdegree", count)[:, None], 0, terms)


def _declare_patches(collector: Collector, rows: TextRows) -> None:
    """Take in the rows that have no name. Their positions are not used, as in DP3."""
    nameless = ~rows.given("patch")
    if nameless.any():
        raise rows.at(int(nameless.argmax())).error(
            "the row names neither a source nor a patch.", "Give the source a name."
        )
    collector.declared_patches.update(rows.text("patch"))
    if "type" not in rows.layout.defaults:
        text = "has a type and a flux but no name, so it declares a patch and is not a source"
        rows.note("nameless-source", rows.given("type") & rows.given("i"), text)


def _position(rows: TextRows, axis: str, colon_unit: str) -> tuple[np.ndarray, np.ndarray]:
    if axis in rows:
        return rows.angles(axis, colon_unit)
    whole, unit_rad = (f"{axis}h", HOUR_RAD) if f"{axis}h" in rows else (f"{axis}d", DEGREE_RAD)
    return rows.from_parts(whole, f"{axis}m", f"{axis}s") * unit_rad, np.zeros(len(rows), bool)


def _shapes(rows: TextRows) -> dict[str, np.ndarray]:
    shape = rows.choose("type", _SHAPES, Shape.POINT)
    gaussian, shapelet = shape == Shape.GAUSSIAN, shape == Shape.SHAPELET
    absolute = rows.choose("orientationisabsolute", TRUTH, 0) & gaussian
    result = {"shape": shape, "frame": np.where(absolute, Frame.SOURCE, Frame.OBSERVATION)}
    # Points often carry axes, which mean nothing. DP3 takes each of these, if blank, for 1.
    extended = rows.take(gaussian)
    turn = "orientation" if "orientation" in rows else "positionangle"  # OSKAR's name for it.
    if turn != "orientation":
        text = "has a PositionAngle, which is taken for its Orientation, as in OSKAR"
        extended.note("position-angle-used", extended.given(turn), text)
    for key, field, unit_rad in (
        ("major_rad", "majoraxis", ARCSEC_RAD),
        ("minor_rad", "minoraxis", ARCSEC_RAD),
        ("orientation_rad", turn, DEGREE_RAD),
    ):
        result[key] = np.zeros(len(rows))
        result[key][gaussian] = extended.floats(field, 1.0) * unit_rad
    sized = extended.given("majoraxis") & extended.given("minoraxis")
    extended.note("blank-axis", ~sized, "is a Gaussian with a blank axis, taken for 1 arcsecond")
    untyped = rows.take(~rows.given("type"))
    # The axes of a point need not be numbers, so they are not parsed.
    axes = map(str.__add__, untyped.text("majoraxis"), untyped.text("minoraxis"))
    untyped.note(
        "axes-without-type",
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


def _shapelets(rows: TextRows, wanted: np.ndarray) -> np.ndarray:
    from sagecal_cli.io.catalogues.shapelets import load_shapelets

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


def _rotated(rows: TextRows, sources: Sources) -> Sources:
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
    return with_rotation(rows, sources, measure_rad_m2, fraction, chosen, wavelength_m)


def declared_fields(line: str) -> str | None:
    """Return the list in ``format = …`` or ``# (…) = format``, if the line is either."""
    if "=" not in line:
        return None
    if line[0] == '"' or not re.search(r'=\s*(fixed)?"', line):
        # A spreadsheet takes the format line for a row of cells, and quotes them.
        line = line.replace('"', "")
    line = line.rstrip(" \t,;")
    match = _LEADING.match(line) or _TRAILING.match(line)
    return match[1] if match else None


def find_header(file: TextFile, required: Collection[str], lines: list[Line]) -> Line | None:
    """Return the number and the list of fields of the line that names them.

    A format line wins. Failing that, one of ``lines`` will do if it has the ``required`` names.
    """
    # "# format = …" may be an old format line that has been commented out, unless rows follow it.
    rows = (
        n for n, line in file.head_data if declared_fields(line) is None and looks_like_data(line)
    )
    start = next(rows, math.inf)
    ranked = sorted(file.head, key=lambda line: (line[0] > start, _is_commented_out(line[1])))
    for number, line in ranked:
        fields = declared_fields(line)
        if fields is not None and (len(words(fields)) > 2 or not is_comment(line)):
            return number, fields
    for number, line in lines:
        fields = _unlabelled(line)
        names = set(words(fields[:2000].lower().replace("#", " ")))
        if names.issuperset(required) and not count_numbers(line):
            # pandas and R write their row numbers in a first column that has no name.
            numbered = fields.startswith((",", ";")) and not is_comment(line)
            return number, "dummy" * numbered + fields
    return None


def _unlabelled(line: str) -> str:
    return _LABEL.sub("", line.replace('"', ""), count=1)


def _is_commented_out(line: str) -> bool:
    return is_comment(line) and bool(_LEADING.match(line))


def _layout(file: TextFile, header: Line, known: Collection[str]) -> RowFormat:
    """Return the layout that a list of fields declares, and warn of those not ``known``."""
    number, text = header[0], header[1].strip(" \t,;")
    fields, gaps, defaults, seen = [], [], {}, set()
    position = 0
    while position < len(text):
        match = _FIELD.match(text, position)
        name = match[1].lower() if match else ""
        if not match or (name in seen and name != "dummy"):
            raise file.at(number).error(
                f"the format line {'repeats a field' if match else 'cannot be read'} at "
                f"{quoted(text[position:])}.",
                "Name each field once, as in: format = Name, Type, Ra, Dec, I, SpectralIndex='[]'",
            )
        position = match.end()
        seen.add(name)
        if name not in known and not name.startswith("dummy"):
            file.warn(
                "field-ignored",
                f"the field {quoted(match[1])} is ignored.{suggest(name, known)}",
                number,
                field=match[1],
            )
        if match[3] is not None:
            defaults[name] = match[3].strip("'\"").strip()
        if not match[2]:
            # A column with no name, as between two commas, is skipped.
            unnamed = max(match[4].count(",") + match[4].count(";") - 1, 0)
            fields += [name] + ["dummy"] * unnamed
            gaps += [match[4]] * (1 + unnamed)
            check_width(file.at(number), fields)
    if {gap.strip(" ") for gap in gaps[:-1]} == {"\t"}:
        return RowFormat(tuple(fields), defaults, "\t")
    marks = tuple(gap.strip()[:1] or None for gap in gaps[:-1])
    # Where they are all alike, the rows show which separator they have.
    return RowFormat(tuple(fields), defaults, mixed=marks if len(set(marks)) > 1 else ())


def rows_under(
    collector: Collector, header: Line, known: Collection[str], declared: bool = True
) -> Iterator[TextRows]:
    """Yield the rows of a file. In catalogues joined end to end, each format line holds in turn.

    Unless the header is ``declared`` by a line of its own, its number is that of the first row.
    """
    file = collector.file
    file.skip_titles(header[0])
    commented = any(n == header[0] and _is_commented_out(line) for n, line in file.head)
    for line in file.head:
        if not declared and line[0] < header[0] and _names_other_fields(line[1], header, known):
            _warn_of_unused(file, line, header)
    lines = file.lines(header[0] + declared)
    headers = [header]
    while headers:
        header = headers.pop()
        layout = _layout(file, header, known)
        section = _section(file, lines, header, headers, known, commented)
        sample = list(itertools.islice(section, 20))
        if not layout.mixed:
            tabbed = layout.separator == "\t" and any("\t" in line for _, line in sample)
            separator = find_separator(sample) or ("\t" if tabbed else None)
            layout = dataclasses.replace(layout, separator=separator)
        yield from collector.rows(itertools.chain(sample, section), layout)


def _section(
    file: TextFile,
    lines: Iterator[Line],
    header: Line,
    following: list[Line],
    known: Collection[str],
    commented: bool,
) -> Iterator[Line]:
    """Yield lines of data up to the next format line, which is put in ``following``.

    ``# format = …`` counts as one only if the file's first is ``commented`` in that way too.
    Of several with no row between them the first holds, as in DP3, but a commented one gives way.
    """
    started, unused = False, None
    for number, line in lines:
        fields = declared_fields(line) if "=" in line else None
        if fields is None and ("#" not in line or not is_comment(line)):
            if unused:
                _warn_of_unused(file, unused, header)
            started, unused = True, None
            yield number, line
            continue
        live = fields is not None and not _is_commented_out(line)
        if fields is not None and ((started and (live or commented)) or (live and commented)):
            following.append((number, fields))
            return
        # Above the first row, comments are legends and old format lines.
        matters = started or live or (commented and fields)
        if matters and _names_other_fields(fields or line, header, known):
            unused = number, line


def field_names(text: str) -> list[str]:
    return words(_DEFAULT_OR_MARK.sub(" ", _unlabelled(text[:2000]).lower()))


def _names_other_fields(text: str, header: Line, known: Collection[str]) -> bool:
    """Say whether some text is a list of fields, and not the one in force."""
    names = field_names(text) if "dec" in text.lower() else []
    is_list = sum(name in known for name in names) > max(2, len(names) / 2)
    return is_list and names != field_names(header[1])[: len(names)]


def _warn_of_unused(file: TextFile, line: Line, header: Line) -> None:
    file.warn(
        "format-line-ignored",
        f"{quoted(line[1])} is ignored, and the rows below it are read as {quoted(header[1])}. "
        'If it names their fields, make it their only format line, starting "format =" with no #.',
        line[0],
    )
