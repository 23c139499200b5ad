"""The format line that names the fields of makesourcedb's grammar, which SKA's CSV shares."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterator

from sagecal_cli.io.catalogues.table import Layout, Rows, batches, check_width, find_separator
from sagecal_cli.io.catalogues.text import (
    Line,
    TextFile,
    count_numbers,
    is_comment,
    quoted,
    suggest,
    words,
)

_LEADING = re.compile(r"[\s#]*format\s*=(.*)", re.I)
_TRAILING = re.compile(r"[\s#]*\((.*)\)\s*=\s*format", re.I)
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
    # "# format = …" may be an old format line that has been commented out.
    for number, line in sorted(file.head, key=lambda line: _is_commented_out(line[1])):
        fields = declared_fields(line)
        if fields is not None and (len(words(fields)) > 2 or not is_comment(line)):
            return number, fields
    for number, line in lines:
        names = set(words(line[:2000].lower().replace("#", " ")))
        if names.issuperset(required) and not count_numbers(line):
            return number, line.replace('"', "").lstrip(" \t#")
    return None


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
            file.warn(f"the field {quoted(match[1])} is ignored.{suggest(name, known)}", number)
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
    lines = file.lines(header[0] + declared)
    headers = [header]
    while headers:
        layout = parse_header(file, headers.pop(), known)
        section = _section(lines, headers, commented)
        sample = list(itertools.islice(section, 20))
        if not layout.mixed:
            tabbed = layout.separator == "\t" and any("\t" in line for _, line in sample)
            separator = find_separator(sample) or ("\t" if tabbed else None)
            layout = dataclasses.replace(layout, separator=separator)
        for rows in batches(file.path, itertools.chain(sample, section), layout):
            yield layout, rows


def _section(lines: Iterator[Line], headers: list[Line], commented: bool) -> Iterator[Line]:
    """Yield lines of data up to the next format line, which is put in ``headers``."""
    started = False
    for number, line in lines:
        fields = declared_fields(line) if "=" in line else None
        if fields is None:
            if "#" not in line or not is_comment(line):
                started = True
                yield number, line
        elif started and (commented or not _is_commented_out(line)):
            headers.append((number, fields))
            return
