"""Reading a catalogue, whatever its format, and grouping its sources into directions."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Event, Listener, ignore, warning
from sagecal_cli.core.text import listing
from sagecal_cli.io.catalogues import clusters as cluster_files
from sagecal_cli.io.catalogues import ds9, makesourcedb, sagecal, ska, tigger
from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector
from sagecal_cli.io.catalogues.text import Place, TextFile, quoted, suggest
from sagecal_cli.sky.clustering import cluster_sources
from sagecal_cli.sky.model import Direction, Sky, directions_from_patches, garbage_collection_paused

FileName = str | os.PathLike[str]
_PATCHES_NAMED = 5
_GROUPING = "Give --clusters a DS9 region file, or lines of: id chunks source source ..."


class Format(Protocol):
    """A module that reads one format of catalogue."""

    def recognises(self, file: TextFile) -> bool:
        """Say from ``file.head`` whether this is the format."""

    def read(self, collector: Collector) -> Catalogue:
        """Read the collector's file."""


#: The first that recognises a file reads it, so formats with a header of their own come first.
FORMATS: tuple[Format, ...] = (tigger, ska, makesourcedb, sagecal)


def read_sky(
    path: FileName,
    clusters: FileName | None = None,
    *,
    directions: int | None = None,
    angle_unit: str | None = None,
    gaussian_widths: str | None = None,
    listener: Listener = ignore,
) -> Sky:
    """Read a catalogue and its directions. Formats are told by content.

    The directions are those of ``clusters``, a SAGECal cluster file or a DS9 region file; or
    ``directions`` clusters of the sources; or else the catalogue's patches, followed by each
    source that has none. ``angle_unit``, "deg" or "rad", is the unit of bare numbers in
    makesourcedb's positions. ``gaussian_widths``, "full" or "half", says which widths the sizes
    are, whatever the file's header suggests. Whatever is left out is reported to the listener.
    """
    with opened(path, listener) as file:
        catalogue = read_catalogue(file, angle_unit, gaussian_widths)
    return sky_of(catalogue, clusters, directions, listener)


def sky_of(
    catalogue: Catalogue, clusters: FileName | None, directions: int | None, listener: Listener
) -> Sky:
    """Return the sky of a catalogue that has been read, as in `read_sky`."""
    for source in catalogue.moving:
        raise source.place.error(
            f"source {quoted(source.name)} moves across the sky, which cannot be predicted.",
            "Give its J2000 position at the time of the observation, with RefType blank.",
        )
    return Sky(catalogue.sources, group(catalogue, clusters, directions, listener))


def format_of(file: TextFile) -> Format | None:
    return next((format for format in FORMATS if format.recognises(file)), None)


@contextlib.contextmanager
def opened(path: FileName, listener: Listener, remedy: str = "") -> Iterator[TextFile]:
    """Open a file to be read. If it is refused and is of another known kind, name that instead.

    ``remedy`` replaces the advice on how to make a catalogue of it. Notices are held until the
    end, since those from reading a file as what it is not would only mislead.
    """
    held: list[Event] = []
    try:
        yield TextFile(path, held.append)
    except InputError:
        from sagecal_cli.io.catalogues.foreign import identify

        if (found := identify(Path(path))) is None:
            raise
        held.clear()
        raise InputError(f"{path}: this is {found[0]}.\n{remedy or found[1]}") from None
    finally:
        for event in held:
            listener(event)


def read_catalogue(
    file: TextFile, angle_unit: str | None, gaussian_widths: str | None
) -> Catalogue:
    """Read the sources and patches."""
    if angle_unit not in (None, "deg", "rad"):
        raise InputError(f"--angle-unit {angle_unit}: choose from deg, rad.")
    if gaussian_widths not in (None, "full", "half"):
        raise InputError(f"--gaussian-widths {gaussian_widths}: choose from full, half.")
    if kind := grouping_kind(file):
        name = "a DS9 region file" if kind == "ds9" else "a SAGECal cluster file"
        raise InputError(
            f"{file.path}: this is {name}, not a catalogue.\n"
            "Give it with --clusters, beside the catalogue that it groups."
        )
    format = format_of(file)
    if format is None:
        raise _unrecognised(
            file,
            "a catalogue",
            "Give a makesourcedb, WSClean, SAGECal, Tigger text or SKA CSV file. A makesourcedb "
            "file starts like: format = Name, Type, Patch, Ra, Dec, I",
        )
    # A NaN or an overflow on the way marks its row, which is then left out with a warning.
    with np.errstate(all="ignore"), garbage_collection_paused():
        return format.read(Collector(file, angle_unit, gaussian_widths))


def grouping_kind(file: TextFile) -> str | None:
    """Return "ds9" or "sagecal-clusters" for a file that has directions and no sources."""
    if ds9.recognises(file):
        return "ds9"
    return "sagecal-clusters" if cluster_files.recognises(file) and not format_of(file) else None


def _unrecognised(file: TextFile, wanted: str, remedy: str) -> InputError:
    if not file.head_data:
        return InputError(f"{file.path}: the file is empty, or has only comments.\n{remedy}")
    number, line = file.head_data[0]
    return file.at(number).error(f"{quoted(line)} is not the start of {wanted}.", remedy)


def group(
    catalogue: Catalogue, clusters: FileName | None, count: int | None, listener: Listener
) -> tuple[Direction, ...]:
    """Return a catalogue's directions, chosen as in `read_sky`."""
    if clusters is not None:
        if count is not None:
            text = f"--directions is not used: {clusters} has the directions."
            listener(warning("option-unused", text, option="--directions"))
        with opened(clusters, listener, _GROUPING) as file:
            return _from_file(file, catalogue)
    if count is not None:
        return cluster_sources(catalogue.sources, count)
    check_patches(catalogue, listener)
    return directions_from_patches(catalogue.sources, catalogue.patch, catalogue.patch_names)


def _from_file(file: TextFile, catalogue: Catalogue) -> tuple[Direction, ...]:
    if ds9.recognises(file):
        directions = ds9.region_directions(file, catalogue.sources)
    elif cluster_files.recognises(file):
        directions = cluster_files.cluster_directions(file, catalogue)
    elif format_of(file):
        raise InputError(
            f"{file.path}: this is a catalogue, not a cluster or region file.\n"
            "Give it with --sky. With no --clusters, its patches are the directions."
        )
    else:
        raise _unrecognised(file, "a cluster or region file", _GROUPING)
    left_out = np.ones(len(catalogue.sources), bool)
    for direction in directions:
        left_out[direction.sources] = False
    if left_out.any():
        sources = catalogue.sources.take(left_out)
        brightest = sources.name[np.abs(sources.stokes_jy[:, 0]).argmax()]
        file.warn(
            "sources-left-out",
            f"{len(sources):,} of the {len(left_out):,} sources of {catalogue.path} "
            f"({sources.stokes_jy[:, 0].sum():.4g} Jy; the brightest is {quoted(brightest)}) "
            "are in no direction, and are left out.",
            count=len(sources),
            total=len(left_out),
            flux_jy=float(sources.stokes_jy[:, 0].sum()),
            brightest=brightest,
        )
    return directions


def check_patches(catalogue: Catalogue, listener: Listener) -> None:
    """Warn of patches with no source, and of those with no row while others have one."""
    declared, path = catalogue.declared_patches, str(catalogue.path)
    used, first = np.unique(catalogue.patch, return_index=True)
    lines = {
        catalogue.patch_names[index]: line
        for index, line in zip(used.tolist(), catalogue.line[first].tolist(), strict=True)
        if index >= 0
    }
    undeclared = [name for name in lines if name not in declared] if declared else []
    for name in undeclared[:_PATCHES_NAMED]:
        text = (
            f"{Place(catalogue.path, lines[name])}: patch {quoted(name)} has no patch row, unlike "
            f"others, and becomes a direction of its own.{suggest(name, sorted(declared))}"
        )
        listener(warning("patch-undeclared", text, file=path, line=lines[name], patches=[name]))
    empty = [name for name in catalogue.patch_names if name not in lines]
    for code, names, problem in (
        ("patch-undeclared", undeclared[_PATCHES_NAMED:], "more patch(es) have no patch row"),
        ("empty-patch", empty, "patch(es) have no source, and are left out"),
    ):
        if names:
            text = f"{path}: {len(names):,} {problem}: {listing(names, _PATCHES_NAMED)}."
            listener(warning(code, text, file=path, line=None, patches=names))
