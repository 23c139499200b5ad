"""Make a dirty image of one or several Measurement Sets."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.errors import InputError, import_extra
from sagecal_cli.core.events import Listener, Progress, format_bytes, ignore, warning
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import make_grid
from sagecal_cli.imaging.dirty import DirtyImager, Image, PixelGrid, finest_fringe_rad
from sagecal_cli.imaging.output import write_fits, write_png
from sagecal_cli.io import output_files
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.io.ms.resume import marks_of
from sagecal_cli.options.image import ImageSettings
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import read_settings
from sagecal_cli.pipeline import resources
from sagecal_cli.pipeline.safeguards import PathOrPaths, check_outputs, distinct_paths, sky_files
from sagecal_cli.sky.model import Sky, find_direction

_PIXELS_PER_FRINGE = 4
#: A chunk, its buffers, and its samples on their way to the gridder.
_SAMPLE_BYTES = 400
#: The gridder's oversampled complex plane, and a few real images.
_PIXEL_BYTES = 140


def image(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> Image:
    """Return one dirty image, in Stokes I, of all the Measurement Sets, and write it if asked.

    The options are those of ``sagecal-cli image``, with underscores for dashes. The result has
    ``pixels`` (y, x), with north up and east to the left, and their ``peak`` and ``rms``.
    """
    settings, paths = read_settings("image", ImageSettings, options, listener), distinct_paths(ms)
    _check(settings, options.get("config"))
    sky = load_sky_model(settings.sky, ModelSettings(), listener).sky if settings.sky.sky else None
    observations = [item for path in paths for item in _observations(path, settings, listener)]
    centre_rad = _centre(settings, sky) or observations[0].phase_centre_rad
    grid = PixelGrid(centre_rad, settings.size, _pixel_rad(paths, settings, listener))

    with resources.using_threads(resources.allowed_threads(settings.resources), listener):
        imager = DirtyImager(grid)
        for chunk, observation in _chunks(paths, settings, "image", listener):
            imager.add(chunk, observation)
        result = imager.image()
    _check_coverage(result, paths, settings, listener)

    more = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
    title = f"{paths[0].resolve().name}{more}: {settings.data.data_column}"
    if settings.fits:
        write_fits(settings.fits, result, title)
    if settings.png:
        marks = {item.name: (item.ra_rad, item.dec_rad) for item in sky.directions} if sky else {}
        write_png(settings.png, result, title, marks)
    return result


def _check(settings: ImageSettings, config: str | None) -> None:
    """Refuse at once what would otherwise fail after all the data were read."""
    import_extra("ducc0", "plots", "Imaging")
    outputs = [
        ("--fits", settings.fits, output_files.FITS),
        ("--png", settings.png, output_files.PNG),
    ]
    for (flag, path, _), module in zip(outputs, ("astropy", "matplotlib"), strict=True):
        if path:
            import_extra(module, "plots", flag)
    check_outputs(outputs, [*sky_files(settings.sky), config])
    needed_bytes = resources.BASE_MEMORY_BYTES + _PIXEL_BYTES * settings.size**2
    if needed_bytes > resources.allowed_memory_bytes(settings.resources):
        raise InputError(
            f"An image of {settings.size} pixels a side needs {format_bytes(needed_bytes)} of "
            "memory. Lower --size, or raise --memory."
        )


def _observations(path: Path, settings: ImageSettings, listener: Listener) -> list[Observation]:
    with MeasurementSet(path) as ms:
        column = settings.data.data_column
        ms.require_columns([column])
        if (mark := marks_of(ms).get(column)) and not mark.complete:
            text = f"{path}: column {column} is half written by an unfinished job, so the image is"
            text += " wrong. Run that job's command again to finish it."
            listener(warning("image-of-half-written", text, ms=str(path), column=column))
        return ms.observations(settings.data)


def _centre(settings: ImageSettings, sky: Sky | None) -> tuple[float, float] | None:
    if sky is None or settings.direction is None:
        return settings.centre.rad if settings.centre else None
    names = [item.name for item in sky.directions]
    sources = np.flatnonzero(sky.sources.name == settings.direction)
    if len(sources) and settings.direction not in names:
        return float(sky.sources.ra_rad[sources[0]]), float(sky.sources.dec_rad[sources[0]])
    direction = sky.directions[find_direction(settings.direction, names, "--direction")]
    return direction.ra_rad, direction.dec_rad


def _pixel_rad(paths: Sequence[Path], settings: ImageSettings, listener: Listener) -> float:
    if settings.pixel:
        return math.radians(settings.pixel)
    whole_sky_rad = 2 / settings.size
    if settings.whole_sky:
        return whole_sky_rad
    chunks = _chunks(paths, settings, "find the longest baseline", listener, with_data=False)
    fringe_rad = min(finest_fringe_rad(chunk) for chunk, _ in chunks)
    return min(fringe_rad / _PIXELS_PER_FRINGE, whole_sky_rad)


def _chunks(
    paths: Sequence[Path],
    settings: ImageSettings,
    task: str,
    listener: Listener,
    with_data: bool = True,
) -> Iterator[tuple[Chunk, Observation]]:
    column = settings.data.data_column if with_data else None
    uv_range = (settings.uv_min or 0, settings.uv_max or math.inf)
    for number, path in enumerate(paths):
        with MeasurementSet(path, listener=listener) as ms:
            told = listener if with_data else ignore
            choose_weights(ms, settings.data.data_column, settings.data.weights, told)
            pieces = [
                (piece, observation)
                for observation in ms.observations(settings.data)
                for unit in ms.units(observation, make_grid(observation, None, None), _SAMPLE_BYTES)
                for piece in unit.pieces
            ]
            for done, (piece, observation) in enumerate(pieces, start=1):
                yield ms.read(piece, column, uv_range=uv_range).chunk, observation
                listener(Progress(task, 100 * number + 100 * done // len(pieces), 100 * len(paths)))


def _check_coverage(
    result: Image, paths: Sequence[Path], settings: ImageSettings, listener: Listener
) -> None:
    if result.unresolved_count:
        share = result.unresolved_count / (result.unresolved_count + result.sample_count)
        remedy = "Raise --size" if settings.whole_sky else "Lower --pixel"
        text = f"{share:.1%} of the samples have fringes finer than two pixels"
        if not result.sample_count:
            raise InputError(f"{text}.\n{remedy}.")
        text += f", and are left out. {remedy} to use them."
        listener(warning("fringes-too-fine", text, share=float(share)))
    if not result.sample_count:
        raise InputError(
            f'{paths[0]}, column "{settings.data.data_column}": there is nothing to image. Every '
            "sample is flagged, not finite or outside the uv range.\nCheck the flags and the range."
        )
