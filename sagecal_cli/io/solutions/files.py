"""Solution files: H5parm and SAGECal's text, written by name and read by content."""

import dataclasses
import importlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, Notice, listing, open_text, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import elements_of, matrices_of
from sagecal_cli.gains.models import MODES
from sagecal_cli.io.output_files import HDF5_SIGNATURE, atomic_path
from sagecal_cli.io.solutions.stored import MATRICES, PREFIX, GainParts, Slabs, StoredGains
from sagecal_cli.io.solutions.text_read import read_text
from sagecal_cli.io.solutions.text_write import SIGNATURE, write_text
from sagecal_cli.sky.model import Sky

H5PARM_SUFFIXES = (".h5", ".h5parm", ".hdf5")


def is_h5parm_name(path: Path) -> bool:
    """Say whether gains that are saved under this name become an H5parm."""
    return path.suffix.lower() in H5PARM_SUFFIXES


def band_path(path: Path, observation: Observation) -> Path:
    """Return the file for one of several fields and windows that cannot share ``path``."""
    return tagged_path(path, observation.field_id, observation.spw_id)


def tagged_path(path: Path, field_id: int, spw_id: int) -> Path:
    return path.with_name(f"{path.stem}.field{field_id}.spw{spw_id}{path.suffix}")


def slots_path(path: Path, start: int, stop: int) -> Path:
    """Return where the gains of some time slots go when those of others take ``path``."""
    return path.with_name(f"{path.stem}.slots{start}-{stop}{path.suffix}")


def path_to_read(path: Path, observation: Observation) -> Path:
    """Return ``path``, or the observation's own file if ``path`` is of other bands or times."""
    path = _of_band(path, observation)
    if not ((slots := observation.slots) and path.name):
        return path
    start, stop = recorded_job(path).get("slots", (0, math.inf))
    own = slots_path(path, slots.start, slots.stop)
    return own if (slots.start < start or slots.stop > stop) and os.path.lexists(own) else path


def _of_band(path: Path, observation: Observation) -> Path:
    own = band_path(path, observation) if path.name else path
    if not os.path.lexists(own):
        return path
    band = [observation.field_id, observation.spw_id]
    return (
        path if os.path.lexists(path) and band in recorded_job(path).get("bands", [band]) else own
    )


def recorded_job(path: Path) -> dict[str, Any]:
    """Return what a calibration says of itself in its file. Any other file says nothing."""
    try:
        if _is_h5parm(path):
            import h5py

            with h5py.File(path, "r", locking=False) as hdf5:
                return dict(json.loads(bytes(hdf5["sol000"].attrs[PREFIX + "job"])))
        with open_text(path) as file:
            return dict(json.loads(file.readline().removeprefix(SIGNATURE))["job"])
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        return {}


def hidden_files(path: Path, observations: Sequence[Observation]) -> Iterator[Notice]:
    """Yield a warning if ``path`` is read although an observation has a newer file of its own."""
    own = [
        band_path(path, o) for o in observations if path.is_file() and path_to_read(path, o) == path
    ]
    if newer := [p.name for p in own if p.exists() and p.stat().st_mtime > path.stat().st_mtime]:
        text = (
            f"{path} is used, but is older than {listing(newer)} beside it. "
            "If those are the gains that you mean, remove or rename it."
        )
        yield warning("newer-solutions-hidden", text, file=str(path), newer=newer)


def repeated_files(paths: Sequence[Path]) -> Iterator[Notice]:
    """Yield a warning for each file that is more than one factor of a product of gains."""
    real = list(map(os.path.realpath, paths))
    for own, path in dict(zip(real, paths, strict=True)).items():
        if (count := real.count(own)) > 1:
            text = f"{path} is given {count} times, so its gains are applied {count} times over."
            yield warning("solutions-repeated", text, file=str(path), count=count)


def prepare_to_write(path: Path) -> None:
    """Import what writing takes, for which a job then need not wait at its end."""
    if is_h5parm_name(path):
        importlib.import_module("sagecal_cli.io.solutions.h5parm_write")


def write_solutions(
    path: Path,
    gains: Gains,
    *,
    mode: str = "full",
    bandwidth_hz: float | None,
    interval_s: float | None,
    subintervals: Sequence[int] | None = None,
    model: Mapping[str, str] | None = None,
    job: Mapping[str, Any] | None = None,
    slabs: Sequence[Slabs] = (),
    adjusted: Mapping[str, Any] | None = None,
    parts: GainParts | None = None,
    remarks: Sequence[Slabs] = (),
) -> None:
    """Write gains whole or not at all: as H5parm if the name ends in .h5, else as SAGECal's text.

    ``gains`` is on the finest partition of time. ``interval_s`` is the length of a whole interval,
    ``subintervals`` the number of gains that each direction has within it, and ``bandwidth_hz``
    the width of the whole band. ``slabs`` stand in for ``gains.jones``, which is then not looked
    at. They are the matrices, or for an H5parm the tables whose product those are. An H5parm
    also takes ``parts``, for a second solution set, and ``remarks``, which are tables beside the
    gains that are no factor of them.
    """
    stored = StoredGains(
        **{field.name: getattr(gains, field.name) for field in dataclasses.fields(Gains)},
        mode=mode,
        model=model or {},
        job=job,
        adjusted=adjusted,
        interval_s=None if interval_s is None else float(interval_s),
        bandwidth_hz=None if bandwidth_hz is None else float(bandwidth_hz),
        subintervals=tuple(
            map(int, [1] * len(gains.direction_names) if subintervals is None else subintervals)
        ),
    )
    with atomic_path(path) as temporary:
        if is_h5parm_name(path):
            # h5py is slow to import, so that waits till now.
            from sagecal_cli.io.solutions.h5parm_write import write_h5parm

            form = MODES[mode].form
            whole = Slabs(MATRICES, form, lambda times: elements_of(gains.jones[times], form))
            write_h5parm(temporary, stored, slabs or [whole], parts, remarks)
        else:
            jones = (
                matrices_of(slabs[0].read(slice(0, len(gains.time_s)))) if slabs else gains.jones
            )
            write_text(temporary, dataclasses.replace(stored, jones=jones))


def read_solutions(
    path: str | Path,
    *,
    observation: Observation | None = None,
    sky: Sky | None = None,
    interval: Extent | int | None = None,
    tables: Sequence[str] | None = None,
    anywhere: bool = False,
) -> StoredGains:
    """Read an H5parm or SAGECal's text, whatever its name.

    A file that SAGECal wrote takes its times and stations from ``observation``, and its directions
    and chunks from ``sky``; without them it gets nominal ones. ``interval``, a duration or a number
    of time slots, replaces the tile length that it states. ``tables`` chooses among the tables of
    an H5parm, such as ``sol000/phase000``; it is None if the command has no ``--soltab``. Tables
    on different grids are combined for the samples of ``observation``, or else, and with
    ``anywhere``, for any sample.
    """
    path = Path(path)
    try:
        if _is_h5parm(path):
            from sagecal_cli.io.solutions.h5parm_read import read_h5parm

            return read_h5parm(path, tables, observation, anywhere)
        if tables:
            raise InputError(f"{path}: this is not an H5parm.\nLeave out --soltab.")
        length = Extent(interval) if isinstance(interval, int) else interval
        return read_text(path, observation, sky, length)
    except OSError as error:
        raise InputError(
            f"{path}: could not be read ({error.strerror}).\n"
            "Give an H5parm or a SAGECal solutions file."
        ) from error


def tables_by_file(paths: Sequence[Path], wanted: Sequence[str]) -> list[list[str]]:
    """Return which of the tables named to read from each file. A file with none is read whole.

    A name that no file has goes to the first H5parm, whose reader refuses it.
    """
    chosen: list[list[str]] = [[] for _ in paths]
    if wanted:
        from sagecal_cli.io.solutions.h5parm_read import held_tables

        h5parms = [i for i, p in enumerate(paths) if is_solutions(p) and _is_h5parm(p)]
        for index in h5parms:
            chosen[index] = held_tables(paths[index], wanted)
        unknown = [name for name in wanted if not any(name in held for held in chosen)]
        chosen[min(h5parms, default=0)][:0] = unknown
    return chosen


def _is_h5parm(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE


def _starts_as(path: Path, first_words: str) -> bool:
    """Say whether a file is an H5parm, or is text that starts with these words."""
    with open_text(path) as file:
        return _is_h5parm(path) or file.read(256).startswith(first_words)


def is_solutions(path: Path) -> bool:
    """Say whether a file starts as an H5parm or as SAGECal's solutions do."""
    try:
        return path.is_file() and _starts_as(path, "# solution file")
    except OSError:
        return False


def describes_itself(path: Path) -> bool:
    """Say whether a file of solutions holds its own times and names, as SAGECal's do not."""
    return _starts_as(path, SIGNATURE)
