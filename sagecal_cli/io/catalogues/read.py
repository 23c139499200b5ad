"""Reading a sky: telling a catalogue's format, settling its units, and grouping its sources."""

import contextlib
import importlib
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Event,
    Listener,
    NoticeLog,
    ignore,
    info,
    listing,
    unused_option,
    warning,
)
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.io.catalogues.catalogue import Catalogue
from sagecal_cli.io.catalogues.text import Place, TextFile, quoted, suggest
from sagecal_cli.model.provider import SkyModel
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import flag_of
from sagecal_cli.options.sky import SkySettings
from sagecal_cli.sky.clustering import cluster_sources
from sagecal_cli.sky.model import (
    REST,
    Direction,
    Shape,
    Sky,
    Sources,
    directions_from_labels,
    directions_from_patches,
    garbage_collection_paused,
    members_of,
)

FileName = str | os.PathLike[str]
#: The module of each format, and a pattern that one of the first lines has if the file is of it.
#: A module is imported only once its pattern is found, and the first whose ``recognises(file)``
#: agrees has the file. So formats with a header of their own come first.
FORMATS = {
    "ds9": r"format: ds9|^\W*(fk5|icrs|j2000|point|circle|ellipse|box|polygon)",
    "tigger_html": "mdltype",
    "hyperdrive": "(comp|flux)_type",
    "pybdsf": "isl_id",
    "tigger": r"format\s*:",
    "ska": "component_id",
    "oskar": r"^(?!.*\bname\b).*\bformat\b|ra_deg|^[^a-df-z#]+(#|$)",
    "makesourcedb": "",
    "sagecal": "",
    "clusters": "",
}
#: The formats that have directions and no sources. The others have ``read(file) -> Catalogue``.
GROUPINGS = {"ds9": "a DS9 region file", "clusters": "a SAGECal cluster file"}
_PATCHES_NAMED = 5
_GROUPING = "Give --clusters a DS9 region file, or lines of: id chunks source source ..."
#: The most that a right ascension and a declination can be, with room for rounding.
_REACH_RAD = np.array([2 * math.pi, math.pi / 2]) + 1e-4
#: Positions that fit radians lie, as degrees, well within this of RA 0, Dec 0.
_NEAR_ORIGIN_DEG = 15
_OF_A_CATALOGUE = ("clusters", "directions", "patches", "add_sky", "peel")
#: The notices about what release 0.1.0 read otherwise.
_ONCE_MISREAD = ("half-widths-doubled", "region-excludes", "position-angle-used")


def load_sky_model(sky: SkySettings, model: ModelSettings, listener: Listener) -> SkyModel:
    """Read the catalogue, if there is one, and check the directions as a whole."""
    if sky.sky is not None:
        log = NoticeLog(listener)
        catalogue = read_sky(sky.sky, listener=log, **sky.composition, **sky.reading)
        was_misread = any(notice.code in _ONCE_MISREAD for notice in log.notices)
        catalogue = replace(catalogue, was_misread=was_misread)
        pixel_count = sum(len(image.xy) for image in catalogue.images)
        if model.smearing == "both" and pixel_count == len(catalogue.sources):
            listener(unused_option("--smearing", "on a model image, which is smeared already"))
    elif not model.model_column:
        raise InputError("There is no sky model. Give a catalogue with --sky, or --model-column.")
    elif flags := [flag_of(name) for name in _OF_A_CATALOGUE if getattr(sky, name)]:
        raise InputError(
            f"{flags[0]} works on the sky model of --sky, and not on a model column.\n"
            f"Give --sky too, or leave out {flags[0]}."
        )
    else:
        catalogue = Sky(Sources.of([], [], []), ())
    result = SkyModel(catalogue, model)
    names = result.names
    if len(names) > MAX_DIRECTIONS:
        raise InputError(
            f"{sky.sky}: {len(names)} directions, where the limit is {MAX_DIRECTIONS}. A source "
            "with no patch is a direction of its own.\n"
            "Group the sources with --directions N or --clusters FILE."
        )
    for column in result.column_names:
        if names.count(column) > 1:
            raise InputError(
                f'--model-column {column}: another direction is called "{column}" too.\n'
                "Name the column once, or rename the patch."
            )
    placed = [item.name for item in model.column_position]
    for column in placed:
        if column not in result.column_names:
            raise InputError(
                f'--column-position: "{column}" is not a model column.\n'
                f"Give --model-column {column} too, or correct the name."
            )
        if placed.count(column) > 1:
            raise InputError(f'--column-position names "{column}" more than once. Give one.')
    return result


def read_sky(
    path: FileName,
    clusters: FileName | None = None,
    *,
    directions: int | None = None,
    angle_unit: str | None = None,
    gaussian_widths: str | None = None,
    patches: Sequence[str] = (),
    add_sky: Sequence[FileName] = (),
    peel: FileName | None = None,
    listener: Listener = ignore,
) -> Sky:
    """Read a catalogue or a FITS model image, and its directions. Formats are told by content.

    The directions are those of ``clusters``, a SAGECal cluster file or a DS9 region file; or
    ``directions`` clusters of the sources; or else the catalogue's patches, followed by each
    source that has none. ``angle_unit``, "deg" or "rad", is the unit of bare numbers in
    makesourcedb's positions. ``gaussian_widths``, "full" or "half", says which widths the sizes
    are, whatever the file's header suggests. Whatever is left out is reported to the listener.
    ``patches``, such as ``["A,B", "C"]``, then chooses among those directions and joins them.
    ``add_sky`` are further catalogues or images. ``peel`` is like ``clusters``, but the sources
    that it leaves out are the direction "rest", which is not subtracted.
    """
    if peel is not None and (clusters is not None or directions is not None):
        other = "--directions" if clusters is None else "--clusters"
        raise InputError(f"--peel gives the directions, and so does {other}.\nLeave out {other}.")
    paths = [path, *([add_sky] if isinstance(add_sky, str | os.PathLike) else add_sky)]
    catalogue = read_catalogues(list(map(Path, paths)), angle_unit, gaussian_widths, listener)
    sky = sky_of(catalogue, peel or clusters, directions, listener, has_rest=peel is not None)
    if not patches:
        return sky
    from sagecal_cli.sky.patches import join_patches

    return join_patches(sky, [patches] if isinstance(patches, str) else patches)


def read_catalogues(
    paths: Sequence[Path], angle_unit: str | None, gaussian_widths: str | None, listener: Listener
) -> Catalogue:
    """Read some catalogues and model images as one."""
    parts: dict[Path, Catalogue] = {}
    for path in paths:
        files = image_files(path)
        if (key := (files or [path])[0].resolve()) in parts:
            raise InputError(f"--add-sky {path}: this is in the sky already.\nName it once.")
        if files:
            parts[key] = _module("images").read_image(files, listener)
            continue
        with opened(path, listener) as file:
            parts[key] = read_catalogue(file, angle_unit, gaussian_widths)
    for flag, value in (("--angle-unit", angle_unit), ("--gaussian-widths", gaussian_widths)):
        if value and all(part.images for part in parts.values()):
            listener(unused_option(flag, "on a model image"))
    if not paths[1:]:
        return parts[key]
    from sagecal_cli.io.catalogues.join import join_catalogues

    return join_catalogues(list(parts.values()))


def image_files(path: Path) -> list[Path]:
    """Return the files of the model image that ``path`` stands for, if it stands for one."""
    return _module("images").image_files(path) if _may_be_image(path) else []


def _may_be_image(path: Path) -> bool:
    """Say whether this is a FITS image, or no file at all and so perhaps the prefix of some."""
    try:
        if not path.is_file():  # A pipe cannot be read twice.
            return not path.exists()
        with path.open("rb") as file:
            return bool(re.match(rb"SIMPLE  =.{71}BITPIX.{74}NAXIS   = +[1-9]", file.read(240)))
    except OSError:  # The readers of text say why.
        return False


def sky_of(
    catalogue: Catalogue,
    clusters: FileName | None,
    directions: int | None,
    listener: Listener,
    has_rest: bool = False,
) -> Sky:
    """Return the sky of a catalogue that has been read, as in `read_sky`."""
    for source in catalogue.moving:
        raise source.place.error(
            f"source {quoted(source.name)} moves across the sky, which cannot be predicted.",
            "Give its J2000 position at the time of the observation, with RefType blank.",
        )
    found = group(catalogue, clusters, directions, listener, has_rest)
    return Sky(catalogue.sources, found, images=catalogue.images)


def format_of(file: TextFile) -> str | None:
    """Return the key in `FORMATS` of the file's format, if it has one."""
    for name, pattern in FORMATS.items():
        may_be = re.compile(pattern, re.I).search
        if any(may_be(line) for _, line in file.head) and _module(name).recognises(file):
            return name
    return None


def _module(format: str) -> Any:
    return importlib.import_module(f"{__package__}.{format}")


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
    """Read the sources and patches, with positions in radians and sizes as full widths."""
    if angle_unit not in (None, "deg", "rad"):
        raise InputError(f"--angle-unit {angle_unit}: choose from deg, rad.")
    if gaussian_widths not in (None, "full", "half"):
        raise InputError(f"--gaussian-widths {gaussian_widths}: choose from full, half.")
    format = format_of(file)
    if format in GROUPINGS:
        raise InputError(
            f"{file.path}: this is {GROUPINGS[format]}, not a catalogue.\n"
            "Give it with --clusters, beside the catalogue that it groups."
        )
    if format is None:
        raise _unrecognised(
            file,
            "a catalogue",
            "Give a makesourcedb, WSClean, SAGECal, Tigger, SKA CSV, hyperdrive, OSKAR or PyBDSF "
            "file. A makesourcedb file starts like: format = Name, Type, Patch, Ra, Dec, I",
        )
    # A NaN or an overflow on the way marks its row, which is then left out with a warning.
    with np.errstate(all="ignore"), garbage_collection_paused():
        catalogue: Catalogue = _module(format).read(file)
        _settle_positions(file, catalogue, angle_unit)
        _settle_widths(file, catalogue, gaussian_widths)
    return catalogue


def _unrecognised(file: TextFile, wanted: str, remedy: str) -> InputError:
    if not file.head_data:
        return InputError(f"{file.path}: the file is empty, or has only comments.\n{remedy}")
    number, line = file.head_data[0]
    return file.at(number).error(f"{quoted(line)} is not the start of {wanted}.", remedy)


def _settle_positions(file: TextFile, catalogue: Catalogue, angle_unit: str | None) -> None:
    """Make the catalogue's positions radians, in place, and check that they are on the sky."""
    sources = catalogue.sources
    if angle_unit and not catalogue.bare.any():
        reason = f"on {file.path}, where every position has its unit"
        file.listener(unused_option("--angle-unit", reason))
    positions = np.stack([sources.ra_rad, sources.dec_rad], axis=1)
    bare = catalogue.bare & (positions != 0)
    if bare.any() and angle_unit != "rad":
        if not angle_unit:
            _assume_degrees(file, positions, bare, catalogue.line)
        positions[bare] = np.radians(positions[bare])
    beyond = np.abs(positions) > _REACH_RAD
    if beyond.any():
        row, axis = divmod(int(beyond.argmax()), 2)
        raise file.at(int(catalogue.line[row])).error(
            f"a {('right ascension', 'declination')[axis]} of "
            f"{math.degrees(positions[row, axis]):.6g} degrees is not on the sky.",
            "Check the order of the cells, and the unit"
            + (" given with --angle-unit." if bare[row, axis] and angle_unit else "."),
        )
    # Twice, since a tiny negative angle wraps to exactly 2π.
    sources.ra_rad[:] = positions[:, 0] % math.tau % math.tau
    sources.dec_rad[:] = positions[:, 1].clip(-math.pi / 2, math.pi / 2)


def _assume_degrees(
    file: TextFile, positions: np.ndarray, bare: np.ndarray, line: np.ndarray
) -> None:
    """Say that bare numbers are degrees, and any doubt of it. Refuse if all fit radians too."""
    too_large = (bare & (np.abs(positions) > _REACH_RAD)).any(axis=1)
    if not too_large.any():
        row, axis = divmod(int(bare.argmax()), 2)
        raise file.at(int(line[row])).error(
            f"the position {positions[row, axis]:.10g} has no unit. DP3 takes such a number "
            "for radians and LSMTool for degrees, and all those in this file fit both.",
            "Give --angle-unit rad or --angle-unit deg.",
        )
    small = bare.any(axis=1) & ~too_large
    spelled = (~bare & (positions != 0)).any(axis=1)
    near_origin = (np.abs((positions[too_large] + 180) % 360 - 180) < _NEAR_ORIGIN_DEG).all(axis=1)
    doubt = ""
    # Small numbers are to be expected of a field that covers the origin, unless they are most.
    if small.any() and (small.sum() > too_large.sum() or not near_origin.any()):
        doubt = f"line {line[small.argmax()]} may be in radians"
    elif spelled.any():
        doubt = (
            f"line {line[spelled.argmax()]} spells an angle with its unit, so units may be mixed"
        )
    place = file.at(int(line[too_large.argmax()]))
    text = f"{place}: too large for radians, so all positions without a unit are read as degrees."
    if doubt:
        text += f" But {doubt}. Write each unit, as in 2.1rad, or confirm with --angle-unit deg."
    notice = warning if doubt else info
    file.listener(notice("degrees-assumed", text, file=str(file.path), line=place.number))


def _settle_widths(file: TextFile, catalogue: Catalogue, chosen: str | None) -> None:
    """Double, in place, the sizes that are half widths: as the user has ``chosen``, or the file."""
    sources, path = catalogue.sources, file.path
    gaussian = sources.shape == Shape.GAUSSIAN
    if chosen and not gaussian.any():
        file.listener(unused_option("--gaussian-widths", f"on {path}, with no Gaussian"))
    halved = gaussian & (chosen == "half" if chosen else catalogue.half_widths)
    sources.major_rad[halved] *= 2
    sources.minor_rad[halved] *= 2
    if count := int(halved.sum()):
        text = f"{path}: the sizes of {count:,} Gaussian(s) are doubled"
        if not chosen:
            text += (
                ", since its header is that of PyBDSF or SAGECal's converter, which write half "
                "widths. Confirm it with --gaussian-widths half. To take them as written, as "
                "SAGECal 0.8 and sagecal-cli 0.1.0 do, or to use their gains or finish their "
                "jobs, give --gaussian-widths full"
            )
        notice = info if chosen else warning
        file.listener(notice("half-widths-doubled", f"{text}.", file=str(path), count=count))
    if catalogue.format == "ska-csv" and sources.major_rad.any() and not chosen:
        text = (
            f"{path}: a_arcsec and b_arcsec are read as full widths, as LSMTool writes them. "
            "If they are semi-axes, as in SKA's specification, give --gaussian-widths half."
        )
        file.listener(info("full-widths-assumed", text, file=str(path)))


def group(
    catalogue: Catalogue,
    clusters: FileName | None,
    count: int | None,
    listener: Listener,
    has_rest: bool = False,
) -> tuple[Direction, ...]:
    """Return a catalogue's directions, chosen as in `read_sky`."""
    if clusters is not None:
        if count is not None:
            text = f"--directions is not used: {clusters} has the directions."
            listener(warning("option-unused", text, option="--directions"))
        with opened(clusters, listener, _GROUPING) as file:
            return _from_file(file, catalogue, has_rest)
    if count is not None:
        return cluster_sources(catalogue.sources, count)
    check_patches(catalogue, listener)
    return directions_from_patches(catalogue.sources, catalogue.patch, catalogue.patch_names)


def _from_file(file: TextFile, catalogue: Catalogue, has_rest: bool) -> tuple[Direction, ...]:
    from sagecal_cli.io.catalogues import clusters, ds9

    if ds9.recognises(file):
        directions = ds9.region_directions(file, catalogue.sources)
    elif clusters.recognises(file):
        directions = clusters.cluster_directions(file, catalogue)
    elif format_of(file):
        raise InputError(
            f"{file.path}: this is a catalogue, not a cluster or region file.\n"
            "Give it with --sky. With no --clusters, its patches are the directions."
        )
    else:
        raise _unrecognised(file, "a cluster or region file", _GROUPING)
    left_out = np.bincount(members_of(directions)[0], minlength=len(catalogue.sources)) == 0
    if has_rest:
        return _with_rest(file, directions, catalogue.sources, left_out)
    if left_out.any():
        sources = catalogue.sources.take(left_out)
        brightest = sources.name[np.abs(sources.stokes_jy[:, 0]).argmax()]
        file.warn(
            "sources-left-out",
            f"{len(sources):,} of the {len(left_out):,} sources of {catalogue.path} "
            f"({sources.stokes_jy[:, 0].sum():.4g} Jy; the brightest is {quoted(brightest)}) "
            "are in no direction, and are left out. --peel in place of --clusters keeps them.",
            count=len(sources),
            total=len(left_out),
            flux_jy=float(sources.stokes_jy[:, 0].sum()),
            brightest=brightest,
        )
    return directions


def _with_rest(
    file: TextFile, directions: tuple[Direction, ...], sources: Sources, left_out: np.ndarray
) -> tuple[Direction, ...]:
    """Put the sources that are ``left_out`` in a first direction, which is not subtracted."""
    if any(direction.name == REST for direction in directions):
        raise InputError(
            f'{file.path}: a direction is called "{REST}", which --peel calls the sky outside '
            "them.\nGive it another name."
        )
    if not left_out.any():
        file.warn("no-rest", f'it takes every source, so there is no direction "{REST}".')
        return directions
    (rest,) = directions_from_labels(sources, np.where(left_out, 0, -1), [REST])
    return (replace(rest, subtract=False), *directions)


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
