"""``solutions convert``: write the gains of one file, or the product of several, to another.

An H5parm is read and written a few times at once, so its size does not matter.
"""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.events import Listener, Notice, ignore, info, listing, unused_option, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import elements_of, is_valid
from sagecal_cli.gains.lookup import (
    EVERY_DIRECTION,
    direction_index,
    serving_directions,
    station_indices,
)
from sagecal_cli.gains.model import FORM_NAMES
from sagecal_cli.gains.models import MODES
from sagecal_cli.gains.product import common_axis
from sagecal_cli.io import output_files
from sagecal_cli.io.catalogues.read import FileName
from sagecal_cli.io.solutions import files
from sagecal_cli.io.solutions.adjustment import adjusted, reference_index
from sagecal_cli.io.solutions.grid import GainGrid, Matched
from sagecal_cli.io.solutions.opened import Opened, is_h5parm, open_solutions
from sagecal_cli.io.solutions.stored import MATRICES, Slabs, StoredGains
from sagecal_cli.options.schema import read_settings
from sagecal_cli.options.solutions import SolutionsConvertSettings
from sagecal_cli.pipeline.safeguards import check_outputs, sky_files
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows.solutions import check_interval, covered, observations_of, optional_sky

_MADE_UP = {
    "times": "times or stations, so its times count from 0 and its stations are numbered: "
    "--ms gives the real ones",
    "directions": "directions, so each of its columns counts as one: --sky and --clusters give "
    "the real ones",
}


def convert_solutions(
    source: FileName | Sequence[FileName],
    target: FileName,
    *,
    listener: Listener = ignore,
    **options: Any,
) -> None:
    """Write the gains of ``source`` to ``target``: as H5parm if it ends in .h5, else as text.

    Several sources are multiplied, with the first nearest to the sky. With ``ms`` and ``sky``, the
    stations and directions are theirs and in their order, which is what SAGECal needs.
    """
    settings = read_settings("solutions", SolutionsConvertSettings, options, listener)
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    target = Path(target)
    inputs = [*paths, *sky_files(settings.sky), options.get("config")]
    check_outputs([("the output", target, output_files.SOLUTIONS)], inputs)
    for notice in files.repeated_files(paths):
        listener(notice)
    sky = optional_sky(settings.sky, listener)
    observations = observations_of(settings.ms) if settings.ms else []
    opened = _opened(paths, settings, observations, sky, listener)
    stored = [file.stored for file in opened]
    leader = max(range(len(paths))[::-1], key=lambda n: _named_directions(stored[n]))
    axes = _axes(paths, stored, leader, settings, observations, sky, listener)
    factors = [
        _factor(file, axes, str(path), n == leader, listener)
        for n, (path, file) in enumerate(zip(paths, opened, strict=True))
    ]
    mode, grid = _mode(stored), GainGrid(factors, axes.time_s, axes.freq_hz)

    if settings.zero_invalid and not settings.adjustment.fill:
        text = (
            "--zero-invalid: where a gain is invalid in only some directions, an imager weights "
            "those facets wrongly, and the image gets far noisier. Give --fill instead."
        )
        if any(_is_partly_invalid(jones) for jones in grid.in_turn()):
            listener(warning("zeros-spoil-facets", text, remedy="--fill"))

    def read(times: slice) -> np.ndarray:
        jones = grid.at(np.arange(len(axes.time_s))[times], np.arange(len(axes.freq_hz)))
        if settings.zero_invalid:
            jones[~is_valid(jones)] = 0
        return elements_of(jones, MODES[mode].form)

    slabs, record = [Slabs(MATRICES, MODES[mode].form, read)], None
    if (adjustment := settings.adjustment).is_asked:
        if adjustment.reference:
            reference_index(adjustment.reference, axes.stations, settings.ms or paths[leader])
        job = files.recorded_job(paths[0])
        own = [stored[0].direction_names[k] for k in factors[0].direction]
        pairs = zip(axes.direction_names, own, strict=True)
        polarised = [name for name, known_as in pairs if known_as in job.get("polarised", ())]
        for notice in _cautions(settings, mode, target, is_ours=bool(job)):
            listener(notice)
        slabs, record = adjusted(slabs, axes, adjustment, target, listener, polarised)
    # The cells that a file states hold for the product only if that has the file's own axes.
    in_time = [n for n, own in enumerate(stored) if np.isin(axes.time_s, own.time_s).all()]
    in_freq = [own for own in stored if np.isin(axes.freq_hz, own.freq_hz).all()]
    counts = np.array(stored[0].subintervals)[factors[0].direction]
    files.write_solutions(
        target,
        axes,
        slabs=slabs,
        mode=mode,
        model=stored[leader].model,
        bandwidth_hz=in_freq[0].bandwidth_hz if in_freq else None,
        interval_s=stored[in_time[0]].interval_s if in_time else None,
        subintervals=counts.tolist() if len(stored) == 1 else None,
        adjusted=record,
    )


def _opened(
    paths: Sequence[Path],
    settings: SolutionsConvertSettings,
    observations: Sequence[Observation],
    sky: Sky | None,
    listener: Listener,
) -> list[Opened]:
    """TEC is taken at the channels of every window. SAGECal solves a set as if it had one."""
    first = whole = observations[0] if observations else None
    if first:
        freq_hz, index = np.unique(
            np.concatenate([each.freq_hz for each in observations]), return_index=True
        )
        width_hz = np.concatenate([each.width_hz for each in observations])[index]
        whole = dataclasses.replace(first, freq_hz=freq_hz, width_hz=width_hz)
    reading, opened = settings.reading, []
    for path, tables in zip(paths, files.tables_by_file(paths, reading.soltab), strict=True):
        file = open_solutions(
            path,
            observation=whole if is_h5parm(path) else first,
            sky=sky,
            interval=reading.interval,
            tables=tables,
            anywhere=True,
        )
        for notice in _doubts(file.stored, str(path)):
            listener(notice)
        opened.append(file)
    check_interval(reading, paths, [file.stored for file in opened], first, listener)
    return opened


def _doubts(stored: StoredGains, source: str) -> Iterator[Notice]:
    yield from stored.unshared(source)
    for text in stored.doubts:
        yield warning("solutions-do-not-cover", f"{source}: {text}", file=source)
    for kind, text in _MADE_UP.items():
        if kind in stored.nominal:
            yield warning("made-up-axis", f"{source} holds no {text}.", file=source, axis=kind)


def _named_directions(stored: StoredGains) -> int:
    return len(stored.direction_names) * (stored.direction_names != (EVERY_DIRECTION,))


def _axes(
    paths: Sequence[Path],
    stored: Sequence[StoredGains],
    leader: int,
    settings: SolutionsConvertSettings,
    observations: Sequence[Observation],
    sky: Sky | None,
    listener: Listener,
) -> Gains:
    """Return the axes of the new file. Without a sky, its directions are those of ``leader``."""
    time_s, freq_hz = (
        common_axis([own for own in axes if own.any()] or axes, None)
        for axes in ([own.time_s for own in stored], [own.freq_hz for own in stored])
    )
    if not settings.extrapolate:
        spans = [
            dataclasses.replace(span, table=f"{path} {span.table}".strip()) if paths[1:] else span
            for path, own in zip(paths, stored, strict=True)
            for span in own.spans
        ]
        times, freqs = covered(listing(list(map(str, paths))), spans, time_s, freq_hz, listener)
        time_s, freq_hz = time_s[times], freq_hz[freqs]
    main, source = stored[leader], str(paths[leader])
    names = tuple(item.name for item in sky.directions) if sky else main.direction_names
    direction_rad = main.direction_rad[[direction_index(main, name, source) for name in names]]
    for index, item in enumerate(sky.directions if sky else ()):
        if item.name not in main.direction_names:  # It shared its gains, and their position.
            direction_rad[index] = item.ra_rad, item.dec_rad
    stations = observations[0].stations if observations else main.stations
    return Gains(np.empty(0), time_s, freq_hz, stations, names, direction_rad)


def _factor(file: Opened, axes: Gains, source: str, is_leader: bool, listener: Listener) -> Matched:
    stored, names = file.stored, axes.direction_names
    direction, notices = serving_directions(stored, names, axes.direction_rad, source)
    for notice in () if is_leader else notices:
        listener(notice)
    return Matched(file, station_indices(stored.stations, axes.stations, source), direction)


def _mode(stored: Sequence[StoredGains]) -> str:
    modes = {own.mode for own in stored}
    form = FORM_NAMES[max(MODES[mode].form for mode in modes)]
    return modes.pop() if len(modes) == 1 else form


def _cautions(
    settings: SolutionsConvertSettings, mode: str, target: Path, is_ours: bool
) -> Iterator[Notice]:
    model, adjustment = MODES[mode], settings.adjustment
    if adjustment.normalise and model.unit_modulus:
        yield unused_option("--normalise", "on gains that are only phases")
    if adjustment.reference and model.form > 1 and not is_ours:
        text = (
            f"{target}: {adjustment.reference} gets phase zero in both feeds. If the gains were "
            "solved with a polarised model, its XY and YX will no longer fit them."
        )
        yield info("reference-of-both-feeds", text, file=str(target))


def _is_partly_invalid(jones: np.ndarray) -> bool:
    """Say whether a station has a gain in one direction and none in another, in the same cell."""
    valid = is_valid(jones)
    return bool((valid.any(axis=-1) & ~valid.all(axis=-1)).any())
