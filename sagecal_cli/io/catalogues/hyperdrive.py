"""hyperdrive's source lists, in YAML or JSON. A source is a patch, of one or more components.

JSON is read as the YAML that it is. The parser gives only events, so no tag builds an object, and
every value stays text until it is converted like a cell of any other catalogue.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import yaml

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD
from sagecal_cli.core.limits import MAX_LISTED_FREQUENCIES, MAX_SHAPELET_ORDER
from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector, Record, TextRows
from sagecal_cli.io.catalogues.sagecal import natural_to_decimal
from sagecal_cli.io.catalogues.text import Place, TextFile, quoted, suggest
from sagecal_cli.sky.model import Frame, Shape, Shapelet, Sources, Spectrum

_KEY = re.compile(r"\b(comp|flux)_type[\"']?\s*:")
_EXAMPLE = (
    "Write each source as NAME: [{ra: 60, dec: -27, comp_type: point, "
    "flux_type: {power_law: {si: -0.8, fd: {freq: 150e6, i: 1}}}}]"
)
_DEEPEST = 10
#: The keys of each shape, and of each kind of spectrum that is not a list.
_SHAPES = {"point": "", "gaussian": "maj min pa", "shapelet": "maj min pa coeffs"}
_SPECTRA = {"power_law": "si fd", "curved_power_law": "si fd q", "list": ""}
#: The spectral index of a list that has one entry.
_DEFAULT_INDEX = "-0.8"
#: The scale of a shapelet's Hermite functions, per radian of its axis.
_SCALE_PER_AXIS = math.pi / math.sqrt(2 * math.log(2))


def recognises(file: TextFile) -> bool:
    return any(_KEY.search(line[:2000]) for _, line in file.head_data)


def read(file: TextFile) -> Catalogue:
    collector, whole = Collector(file), []

    def records() -> Iterator[Record]:
        for name, components in _Events(file).sources():
            for number, (place, component) in enumerate(components, 1):
                cells, listed, shapelet = _component(file, place, component)
                whole.append((listed, shapelet))
                own = f"{name}_{number}" if len(components) > 1 else name
                yield place.number, cells | {"name": own, "patch": name}

    for rows in collector.records(records()):
        sources = _sources(rows, *zip(*whole, strict=True))
        collector.add(rows, sources, collector.patch_indices(rows.text("patch")))
        whole.clear()
    return collector.finish("hyperdrive")


class _Events:
    """Turns the parser's events into text, lists and dictionaries, one source at a time."""

    def __init__(self, file: TextFile) -> None:
        self._file, self._anchors = file, dict[str, Any]()
        loader = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
        self._events = yaml.parse(file.text(), loader)

    def sources(self) -> Iterator[tuple[str, list[tuple[Place, Any]]]]:
        try:
            for event in self._events:
                if isinstance(event, yaml.MappingStartEvent):
                    yield from map(self._source, self._until_end())
                elif isinstance(event, yaml.NodeEvent):
                    raise self._at(event).error("the sources have no names.", _EXAMPLE)
        except yaml.YAMLError as error:
            mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
            raise self._file.at(mark.line + 1 if mark else 1).error(
                f"this is not valid YAML or JSON: {problem}.",
                "Check the indentation, the brackets and the quotes, and that the file is whole.",
            ) from None

    def _at(self, event: Any) -> Place:
        return self._file.at(event.start_mark.line + 1)

    def _until_end(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _source(self, key: Any) -> tuple[str, list[tuple[Place, Any]]]:
        name = self._value(key, 0)
        is_named = isinstance(name, str) and name.strip()
        if not (is_named and isinstance(next(self._events), yaml.SequenceStartEvent)):
            raise self._at(key).error("this is not a name with a list of components.", _EXAMPLE)
        return name, [(self._at(event), self._value(event, 0)) for event in self._until_end()]

    def _value(self, event: Any, depth: int) -> Any:
        if depth > _DEEPEST:
            raise self._at(event).error("the values are nested too deeply.", _EXAMPLE)
        if isinstance(event, yaml.AliasEvent):
            return self._anchors.get(event.anchor or "")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        else:
            value = [self._value(inner, depth + 1) for inner in self._until_end()]
        if isinstance(event, yaml.MappingStartEvent):
            keys = value[::2]
            if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
                raise self._at(event).error("a key is repeated, or is not a word.", _EXAMPLE)
            value = dict(zip(keys, value[1::2], strict=True))
        if event.tag and event.tag.startswith("!"):  # "!gaussian {…}" stands for "gaussian: {…}".
            value = {event.tag[1:]: value}
        if event.anchor:
            self._anchors[event.anchor] = value
        return value


def _keyed(
    file: TextFile, place: Place, value: Any, needed: str, spare: str = ""
) -> dict[str, Any]:
    """Return a dictionary that has the ``needed`` keys. Warn of any that is not ``spare``."""
    keys, known = needed.split(), f"{needed} {spare}".split()
    given = value if isinstance(value, dict) else {}
    if missing := [key for key in keys if key not in given]:
        raise place.error(f"the component lacks {', '.join(missing)}.", _EXAMPLE)
    for key in given.keys() - known:
        text = f"the key {quoted(key)} is ignored.{suggest(key, known)}"
        file.warn("field-ignored", text, field=key)
    return {key: given[key] for key in known if key in given}


def _kind(place: Place, key: str, value: Any, kinds: dict[str, str]) -> tuple[str, Any]:
    """Return the word in ``word`` or ``{word: inner}``, and what is inside."""
    kind, inner = next(iter(value.items())) if isinstance(value, dict) and value else (value, None)
    if not isinstance(kind, str) or kind not in kinds or (inner and len(value) > 1):
        raise place.error(f"the {key} is not known.", f"Give one of: {', '.join(kinds)}.")
    return kind, inner


def _numbers(place: Place, given: dict[str, Any], keys: str) -> list[float]:
    numbers = []
    for key in keys.split():
        try:
            numbers.append(float(given.get(key, 0)))
        except (TypeError, ValueError):
            raise place.error(f"{key} is not a number.", "Write one with no unit.") from None
    return numbers


def _component(
    file: TextFile, place: Place, value: Any
) -> tuple[dict[str, str], np.ndarray | None, Shapelet | None]:
    """Return a component's cells, its list of fluxes if it needs one, and its shapelet."""
    cells = _keyed(file, place, value, "ra dec comp_type flux_type")
    shape, sizes = _kind(place, "comp_type", cells["comp_type"], _SHAPES)
    spectrum, law = _kind(place, "flux_type", cells.pop("flux_type"), _SPECTRA)
    cells |= _keyed(file, place, sizes, _SHAPES[shape]) | {"comp_type": shape}
    shapelet = _shapelet(file, place, cells.pop("coeffs"), cells) if shape == "shapelet" else None
    listed = None
    if spectrum != "list":
        law = _keyed(file, place, law, _SPECTRA[spectrum])
        cells |= _keyed(file, place, law["fd"], "freq i", "q u v")
        cells |= {"si": law["si"], "curvature": law.get("q", "")}
    elif isinstance(law, list) and len(law) == 1:
        cells |= _keyed(file, place, law[0], "freq i", "q u v") | {"si": _DEFAULT_INDEX}
    else:
        listed = _listed(file, place, law)
        middle = listed[(len(listed) - 1) // 2]
        cells |= dict(zip(("freq", *"iquv"), map(repr, middle.tolist()), strict=True))
        listed[:, 0] /= middle[0]
    for key, cell in cells.items():
        if not isinstance(cell, str):
            raise place.error(f"{key} is not a number.", _EXAMPLE)
    return cells, listed, shapelet


def _listed(file: TextFile, place: Place, entries: Any) -> np.ndarray:
    """Return (entry, 5): the frequency, ascending, with I, Q, U and V."""
    if not (isinstance(entries, list) and 0 < len(entries) <= MAX_LISTED_FREQUENCIES):
        raise place.error(
            f"the list of fluxes does not have 1 to {MAX_LISTED_FREQUENCIES} entries.",
            "Write it like [{freq: 150e6, i: 2}, {freq: 180e6, i: 1.7}].",
        )
    keyed = (_keyed(file, place, entry, "freq i", "q u v") for entry in entries)
    listed = np.array(sorted(_numbers(place, entry, "freq i q u v") for entry in keyed))
    if not (np.diff(listed[:, 0], prepend=0) > 0).all():
        raise place.error(
            "a listed frequency repeats, or is not above 0.", "Give each once, in Hz."
        )
    return listed


def _shapelet(file: TextFile, place: Place, entries: Any, cells: dict[str, Any]) -> Shapelet:
    """Return the modes that make `model.shapes` give hyperdrive's envelope.

    That is 2 Σ value · i^(n1 + n2) · f_n1(k·maj·along) · f_n2(−k·min·across), with k the
    `_SCALE_PER_AXIS`. So β is k·maj, and the stretch factors are 1 and maj/min.
    """
    major, minor = _numbers(place, cells, "maj min")
    entries = entries if isinstance(entries, list) else []
    keyed = (_keyed(file, place, entry, "n1 n2 value") for entry in entries)
    modes = np.array([_numbers(place, entry, "n1 n2 value") for entry in keyed]).reshape(-1, 3)
    is_sound = len(modes) and np.isfinite(modes).all() and 0 < major * minor < math.inf
    if not (is_sound and np.isin(modes[:, :2], range(MAX_SHAPELET_ORDER)).all()):
        raise place.error(
            "the shapelet has no size or no modes, or a mode is not valid.",
            f"Give maj and min above 0, and coeffs with n1 and n2 below {MAX_SHAPELET_ORDER}.",
        )
    n1, n2 = modes[:, :2].astype(int).T
    coefficients = np.zeros((max(n1.max(), n2.max()) + 1,) * 2)
    np.add.at(coefficients, (n2, n1), modes[:, 2] * (-1.0) ** n1 * major / minor / math.pi)
    return Shapelet(_SCALE_PER_AXIS * major * ARCSEC_RAD, coefficients)


def _sources(
    rows: TextRows, lists: tuple[np.ndarray | None, ...], shapelets: tuple[Shapelet | None, ...]
) -> Sources:
    terms = np.zeros((len(rows), max(2 if each is None else each.size for each in lists)))
    terms[:, :2] = np.stack([rows.floats("si"), rows.floats("curvature")], 1) * natural_to_decimal(
        2
    )
    spectrum = np.full(len(rows), Spectrum.LOGARITHMIC_ALL)
    for row, listed in enumerate(lists):
        if listed is not None:
            terms[row, : listed.size], spectrum[row] = listed.ravel(), Spectrum.LISTED
    shape = rows.choose("comp_type", {word: Shape[word.upper()] for word in _SHAPES}, 0)
    major, minor, modal = rows.floats("maj"), rows.floats("min"), shape == Shape.SHAPELET
    sources = Sources.of(
        rows.text("name"),
        rows.floats("ra", None) * DEGREE_RAD,
        rows.floats("dec", None) * DEGREE_RAD,
        stokes_jy=np.stack([rows.floats("i", None), *map(rows.floats, "quv")], axis=1),
        ref_freq_hz=rows.floats("freq", None),
        spectrum=spectrum,
        spectral_terms=terms,
        shape=shape,
        frame=np.where(modal, Frame.SOURCE, Frame.OBSERVATION),
        major_rad=np.where(modal, 1, major * ARCSEC_RAD),
        minor_rad=np.where(modal, major / minor, minor * ARCSEC_RAD),
        orientation_rad=rows.floats("pa") * DEGREE_RAD,
    )
    return dataclasses.replace(sources, shapelet=np.array(shapelets, object))
