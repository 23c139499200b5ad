"""Tigger's own ``.lsm.html`` models. A source's ``cluster`` tag is its patch.

An element with ``mdltype`` is an object. ``mdlval`` is its value, or else the elements inside it
are its arguments: in order, or named by ``mdlattr``. Tigger runs each value as Python. Here a value
is only ever text, which is converted like a cell of any other catalogue.
"""

import re
from dataclasses import dataclass, field
from html.parser import HTMLParser

from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector, Record
from sagecal_cli.io.catalogues.text import TextFile, quoted
from sagecal_cli.io.catalogues.tigger import TERMS, sources_of

_MODEL = re.compile(r"<body\s+mdltype=[\"']?SkyModel", re.I)
_WRAPPED = re.compile(r"""u?'(.*)'|u?"(.*)"|np\.float\d\d\((.*)\)""", re.S)
#: The arguments of each kind of object, under their names in Tigger's text format.
_ARGUMENTS = {
    "Position": ("ra_rad", "dec_rad"),
    "Flux": ("i",),
    "Polarization": ("i", "q", "u", "v"),
    "PolarizationWithRM": ("i", "q", "u", "v", "rm", "rm_freq0"),
    "Gaussian": ("emaj_rad", "emin_rad", "pa_rad"),
    "SpectralIndex": ("spi", "freq0"),
    "Spectrum": (),
}
_SAVE_AGAIN = "Open the model in Tigger, and save it again."


@dataclass
class _Item:
    kind: str
    value: str | None
    line: int
    arguments: list["_Item"] = field(default_factory=list)
    named: dict[str, "_Item"] = field(default_factory=dict)


class _Parser(HTMLParser):
    """Makes a record of each source as its element ends."""

    def __init__(self, file: TextFile) -> None:
        super().__init__()
        self.file, self.is_complete = file, False
        self.records: list[Record] = []
        self._open: list[tuple[str, _Item | None]] = []
        self._items: list[_Item] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given, item = dict(attrs), None
        if kind := given.get("mdltype"):
            value = given.get("mdlval")
            if value and (wrapped := _WRAPPED.fullmatch(value)):
                value = wrapped[wrapped.lastindex or 0].replace("\\'", "'")
            item = _Item(kind, value, self.getpos()[0])
            if kind == "SkyModel":
                self.is_complete = False
            elif self._items and (name := given.get("mdlattr")):
                self._items[-1].named[name] = item
            elif self._items and kind != "Source":
                self._items[-1].arguments.append(item)
            self._items.append(item)
        self._open.append((tag, item))

    def handle_endtag(self, tag: str) -> None:
        closed = None if any(tag == name for name, _ in reversed(self._open)) else tag
        while closed != tag:
            closed, item = self._open.pop()
            if item:
                self._items.pop()
                self.is_complete |= item.kind == "SkyModel"
                if item.kind == "Source":
                    self.records.append((item.line, _cells(self.file, item)))


def recognises(file: TextFile) -> bool:
    return any(_MODEL.search(line) for _, line in file.head_data)


def read(file: TextFile) -> Catalogue:
    collector, parser, text = Collector(file), _Parser(file), file.text()
    parser.feed(text)
    parser.close()
    if not parser.is_complete:
        raise file.at(text.count("\n")).error(
            "the model ends before its </BODY>, so sources may be missing.", "Copy the whole file."
        )
    for rows in collector.records(parser.records):
        sources = sources_of(rows, rows.floats("rm_freq0"))
        collector.add(rows, sources, collector.patch_indices(rows.text("cluster")))
    return collector.finish("tigger-html")


def _cells(file: TextFile, source: _Item) -> dict[str, str]:
    place = file.at(source.line)
    name, *parts = source.arguments or [source]
    cells = {"name": name.value or ""}
    if cluster := source.named.get("cluster"):
        cells["cluster"] = cluster.value or ""
    subject = f"source {quoted(cells['name'])}"
    parts += [source.named[key] for key in ("shape", "spectrum") if key in source.named]
    for part in (part for part in parts if part.kind != "NoneType"):
        if part.kind not in _ARGUMENTS:
            raise place.error(
                f"{subject} has a {quoted(part.kind)}, which is not read.",
                "Keep only points and Gaussians in the model.",
            )
        if len(part.arguments) != len(keys := _ARGUMENTS[part.kind]):
            raise place.error(
                f"the {part.kind} of {subject} lacks {len(keys)} values.", _SAVE_AGAIN
            )
        for key, argument in zip(keys, part.arguments, strict=True):
            if key == "spi" and argument.value is None:
                if len(terms := argument.arguments) > len(TERMS):
                    problem = f"{subject} is past the limit of {len(TERMS)} spectral terms."
                    raise place.error(problem, "Fit the spectrum with fewer.")
                cells |= {k: term.value or "" for k, term in zip(TERMS, terms, strict=False)}
            elif argument.kind != "NoneType":
                cells[key] = argument.value or ""
    if not {"ra_rad", "dec_rad", "i"} <= cells.keys():
        raise place.error(f"{subject} lacks a position or a flux.", _SAVE_AGAIN)
    return {"freq0": cells.get("rm_freq0", "")} | cells
