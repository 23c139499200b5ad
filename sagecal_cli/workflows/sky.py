"""Converting a catalogue to another format, and clustering it into directions."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore, info, listing
from sagecal_cli.io.catalogues.read import FileName, image_files, read_catalogues, sky_of
from sagecal_cli.io.catalogues.shapelets import MODES_SUFFIX, read_shapelet
from sagecal_cli.io.catalogues.writers import ds9, makesourcedb, sagecal
from sagecal_cli.io.catalogues.writers.common import Export, Output
from sagecal_cli.io.catalogues.writers.pixels import without_image
from sagecal_cli.io.output_files import CATALOGUE, DIRECTIONS, atomic_path
from sagecal_cli.options.schema import build, read_settings
from sagecal_cli.options.sky import SkyConvertSettings
from sagecal_cli.pipeline.safeguards import check_outputs

#: Each format's writer, the endings of a file's name that choose it, and the kind of file.
_WRITERS: dict[str, tuple[Callable[[Export], list[Output]], tuple[str, ...], str]] = {
    "makesourcedb": (makesourcedb.outputs, (".skymodel", ".txt"), CATALOGUE),
    "sagecal": (sagecal.outputs, (".lsm",), CATALOGUE),
    "clusters": (sagecal.cluster_outputs, (".cluster",), DIRECTIONS),
    "ds9": (ds9.outputs, (".reg",), DIRECTIONS),
}


def convert_sky(
    catalogue: FileName, output: FileName, *, listener: Listener = ignore, **options: Any
) -> list[Path]:
    """Write a catalogue or a model image, with its directions, and return the files.

    The listener is warned of whatever that format cannot hold.
    """
    settings = read_settings("sky", SkyConvertSettings, options, listener)
    source, target = Path(catalogue), Path(output)
    writer, _, kind = _WRITERS[settings.format or _format_for(target)]
    inputs = [source, *image_files(source), settings.clusters, options.get("config")]
    check_outputs([("OUTPUT", target, kind)], inputs)
    if target.name.endswith(MODES_SUFFIX):
        raise InputError(f"{target}: this name is for a shapelet's modes.\nGive OUTPUT another.")
    found = read_catalogues([source], settings.angle_unit, settings.gaussian_widths, listener)
    if found.images and writer is sagecal.cluster_outputs:
        raise InputError(
            f"{target}: a cluster file names sources, and a model image has none.\n"
            "Write a .reg file for use with the image, or a catalogue of its pixels."
        )
    if found.images and writer is not ds9.outputs:
        found = without_image(found, target, listener)
    sky = sky_of(found, settings.clusters, settings.directions, listener)
    grouped = bool(settings.clusters or settings.directions or (found.patch >= 0).any())
    outputs = writer(Export(sky, target, grouped, listener))
    pending = [each for each in outputs if not _already_there(each)]
    # Beside the target there are only its clusters, and modes that are not there yet.
    kinds = {target: kind}
    check_outputs([("OUTPUT", o.path, kinds.get(o.path, DIRECTIONS)) for o in pending], inputs)
    _write(pending)
    files, count = [str(each.path) for each in pending], len(sky.directions)
    text = f"Wrote {count:,} direction(s) to {listing(files, 3)}"
    listener(info("sky-written", text, files=files, directions=count))
    return [each.path for each in outputs]


def cluster_sky(
    catalogue: FileName, output: FileName, *, listener: Listener = ignore, **options: Any
) -> list[Path]:
    """Group a catalogue's sources into directions, and write them as `convert_sky` does."""
    settings = build(SkyConvertSettings, options)
    if settings.directions is None and settings.clusters is None:
        raise InputError("Give the number of directions with --directions N, or --clusters FILE.")
    return convert_sky(catalogue, output, listener=listener, **options)


def _format_for(path: Path) -> str:
    for name, (_, endings, _) in _WRITERS.items():
        if path.suffix.lower() in endings:
            return name
    choices = ", ".join(f"{name} ({endings[0]})" for name, (_, endings, _) in _WRITERS.items())
    raise InputError(
        f"{path}: the name does not say which format to write.\nGive --format: {choices}."
    )


def _already_there(output: Output) -> bool:
    """Say whether a shapelet's modes are in place. Other modes are never replaced."""
    if output.shapelet is None or not os.access(output.path, os.F_OK):
        return False
    found = read_shapelet(output.path)
    if found.scale_rad != output.shapelet.scale_rad or not np.array_equal(
        found.coefficients, output.shapelet.coefficients
    ):
        raise InputError(
            f"{output.path}: this holds the modes of another shapelet.\n"
            "Write the catalogue to another folder."
        )
    return True


def _write(outputs: list[Output]) -> None:
    """Put the files in place only once all are written, since they belong together."""
    with contextlib.ExitStack() as stack:
        for output in outputs:
            with stack.enter_context(atomic_path(output.path)).open("w", encoding="utf-8") as file:
                file.writelines(f"{line}\n" for line in output.lines)
