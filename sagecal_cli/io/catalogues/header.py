"""The format line that names the fields of makesourcedb's grammar, which SKA's CSV shares."""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection, Iterator

from sagecal_cli.io.catalogues.table import Layout, Rows, batches, check_width, find_separator
from sagecal_cli.io.catalogues.text import (
    Line,
    TextFile,
    count_numbers,
    is_comment,
    looks_like_data,
    quoted,
    suggest,
    words,
)

_LEADING = re.compile(r"[\s#]*format\s*=(.*)", re.I)
_TRAILING = re.compile(r"[\s#]*\((.*)\)\s*=\s*format", re.I)
#: What may stand before the names in a comment, such as "Columns:".
_LABEL = re.compile(r"[\s#]*(?:(?:format|columns|fields)\s*:\s*)?", re.I)
_DEFAULT_OR_MARK = re.compile(r"=\s*(?:fixed)?(?:'[^']*'|\[[^\]]*\]|[^\s,;]*)|[#()|]")
_FIELD = re.compile(
    r"""([a-z][\w:.-]*)(?:\s*=\s*(fixed)?('[^']*'|"[^"]*"|\[[^\]]*\]|[^\s,;]*))?([\s,;]+|$)""", re.I
)


def declared_fields(line: str) -> str | None:
    """Return the list in ``format = …`` or ``# (…) = format``, if the line is either."""
    if "=" not in line:
        return None
    line = _unquoted(line).rstrip(" \t,;")
    match = _LEADING.match(line) or _TRAILING.match(line)
    return match[1] if match else None


def _unquoted(line: str) -> str:
    """Undo the quoting of a spreadsheet, which takes the format line for a row of cells."""
    return line if re.search(r'=\s*(fixed)?"', line) and line[0] != '"' else line.replace('"', "")


def find_header(file: TextFile, required: Collection[str], lines: list[Line]) -> Line | None:
    """Return the number and the list of fields of the line that names them.

    A format line wins. Failing that, one of ``lines`` will do if it has the ``required`` names.
    """
    # "# format = …" may be an old format line that has been commented out, unless rows follow it.
    start = next((number for number, line in file.head_data if _is_row(line)), math.inf)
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


def _is_row(line: str) -> bool:
    return declared_fields(line) is None and looks_like_data(line)


def _unlabelled(line: str) -> str:
    return _LABEL.sub("", line.replace('"', ""), count=1)


def _is_commented_out(line: str) -> bool:
    return is_comment(line) and bool(_LEADING.match(line))


def parse_header(file: TextFile, header: Line, known: Collection[str]) -> Layout:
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
    return Layout(tuple(fields), defaults, *_separators(gaps[:-1]))


def _separators(gaps: list[str]) -> tuple[str | None, tuple[str | None, ...]]:
    if {gap.strip(" ") for gap in gaps} == {"\t"}:
        return "\t", ()
    marks = tuple(gap.strip()[:1] or None for gap in gaps)
    return (None, marks) if len(set(marks)) > 1 else (marks[0] if marks else None, ())


def rows_under(
    file: TextFile, header: Line, known: Collection[str], declared: bool = True
) -> Iterator[tuple[Layout, Rows]]:
    """Yield the rows of a file. In catalogues joined end to end, each format line holds in turn.

    Unless the header is ``declared`` by a line of its own, its number is that of the first row.
    """
    file.skip_titles(header[0])
    commented = any(n == header[0] and _is_commented_out(line) for n, line in file.head)
    for line in file.head:
        if not declared and line[0] < header[0] and _names_other_fields(line[1], header, known):
            _warn_of_unused(file, line, header)
    lines = file.lines(header[0] + declared)
    headers = [header]
    while headers:
        header = headers.pop()
        layout = parse_header(file, header, known)
        section = _section(file, lines, header, headers, known, commented)
        sample = list(itertools.islice(section, 20))
        if not layout.mixed:
            tabbed = layout.separator == "\t" and any("\t" in line for _, line in sample)
            separator = find_separator(sample) or ("\t" if tabbed else None)
            layout = dataclasses.replace(layout, separator=separator)
        for rows in batches(file, itertools.chain(sample, section), layout):
            yield layout, rows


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


def _names(text: str) -> list[str]:
    return words(_DEFAULT_OR_MARK.sub(" ", _unlabelled(text[:2000]).lower()))


def _names_other_fields(text: str, header: Line, known: Collection[str]) -> bool:
    """Say whether some text is a list of fields, and not the one in force."""
    names = _names(text) if "dec" in text.lower() else []
    is_list = sum(name in known for name in names) > max(2, len(names) / 2)
    return is_list and names != _names(header[1])[: len(names)]


def _warn_of_unused(file: TextFile, line: Line, header: Line) -> None:
    file.warn(
        "format-line-ignored",
        f"{quoted(line[1])} is ignored, and the rows below it are read as {quoted(header[1])}. "
        'If it names their fields, make it their only format line, starting "format =" with no #.',
        line[0],
    )
