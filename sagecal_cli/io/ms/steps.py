"""What a Measurement Set keeps of each job that changed a column in place or added flags.

A step is a journal in the folder ``sagecal-undo``, numbered in the order of the jobs. Its name is
also among the ``applied`` of the column's keyword. Version 1 has these entries:

1. The head: "version", the "job", a digest of the "data", the "command", the "column" if any,
   whether it adds "flags", and the "model_columns" that it reads.
2. The model that the job predicted.
3. One for each piece, on the disk before the piece is overwritten. It has the piece's place and
   gains, the "added" flags, and the old "values" wherever the gains would not bring them back.
   The "old" and "new" values at a few "probes" tell later which of them the piece holds.
"""

import functools
import itertools
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.plan import Piece
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import Mark
from sagecal_cli.io.ms.resume import Entry, Journal, data_digest, read_entries
from sagecal_cli.io.output_files import sync

FOLDER = "sagecal-undo"
#: A value is kept unless it comes back to within this share of its `scale`.
PRECISION = 2e-5
_VERSION = 1
_SURVEYED = 4096
_PROBES = 16
# A probe that is off by this share has been changed, and not merely rounded.
_STRAY = 1e-2


@dataclass(frozen=True, eq=False)
class Step:
    path: Path
    head: Entry

    def model(self) -> Entry:
        return next(itertools.islice(read_entries(self.path), 1, None))[1]

    def pieces(self) -> Iterator[tuple[Piece, Entry]]:
        """Yield each piece once. One that a rerun wrote again has its last entry."""
        entries = itertools.islice(read_entries(self.path), 2, None)
        for offset in {entry["key"]: place.start for place, entry in entries}.values():
            _, entry = next(read_entries(self.path, offset))
            spans = range(*entry["stamps"]), range(*entry["channels"])
            place = entry["description"], *spans, entry["row_count"], entry["runs"]
            yield Piece(entry["key"], *place), entry


def folder_of(ms: MeasurementSet) -> Path:
    return ms.backing.paths[0] / FOLDER


def steps_in(table: Path) -> list[Step]:
    """Return the steps that a plain table holds, the oldest first."""
    steps = []
    for path in sorted((table / FOLDER).glob("step-*")):
        for _, head in itertools.islice(read_entries(path), 1):
            if head["version"] != _VERSION:
                raise InputError(f"{path} was written by a newer sagecal-cli.\nUpgrade it.")
            steps.append(Step(path, head))
    return steps


def begin_step(
    ms: MeasurementSet, head: Mapping[str, Any], model: Mapping[str, Any], marks: Iterable[Mark]
) -> Journal:
    folder = folder_of(ms)
    folder.mkdir(exist_ok=True)
    # The marks may name a step of a concatenation, which lies in another of its parts.
    names = [key for mark in marks for key in mark.applied]
    names += [path.name for path in folder.iterdir()]
    last = max((int(name[5:]) for name in names if re.fullmatch(r"step-\d{6}", name)), default=0)
    journal = Journal(folder / f"step-{last + 1:06}")
    try:
        journal.append({**head, "version": _VERSION, "data": data_digest(ms)})
        journal.append(model)
        for path in (journal.path, folder, folder.parent):
            sync(path)
    except BaseException:
        journal.close()
        raise
    return journal


def resume_step(path: Path) -> Journal:
    return Journal(path, max((place.stop for place, _ in read_entries(path)), default=0))


def piece_entry(piece: Piece) -> Entry:
    return {
        "key": piece.key,
        "description": piece.description_id,
        "stamps": [piece.stamps.start, piece.stamps.stop],
        "channels": [piece.channels.start, piece.channels.stop],
        "row_count": piece.row_count,
        "runs": piece.runs,
    }


def packed(values: np.ndarray) -> np.ndarray:
    return np.frombuffer(zlib.compress(values.tobytes(), 1), np.uint8)


def unpacked(packed: np.ndarray, kind: type) -> np.ndarray:
    return np.frombuffer(zlib.decompress(packed.tobytes()), kind).copy()


def flags_entry(old: np.ndarray, new: np.ndarray) -> Entry:
    added = new & ~old
    return {"added": packed(np.packbits(added))} if added.any() else {}


def scale(vis: np.ndarray) -> np.ndarray:
    """Return (row, chan, 1): each sample's largest value, or the piece's median if that is more."""
    size = functools.reduce(np.fmax, np.moveaxis(np.abs(vis), 2, 0))
    size[~np.isfinite(size)] = 0
    some = size.ravel()[:: size.size // _SURVEYED | 1]
    return np.asarray(np.maximum(size, np.median(some[some > 0]) if some.any() else 0)[..., None])


@np.errstate(all="ignore")
def values_entry(old: np.ndarray, new: np.ndarray, back: np.ndarray, flag: np.ndarray) -> Entry:
    """Return what restores ``old`` from ``back``, which undoing ``new`` gives and this spoils."""
    # A flagged value may be of any size, so it sets the scale for no other.
    limit = PRECISION * np.maximum(np.abs(old), scale(np.where(flag & ~flag.all(), 0, old)))
    same = (back == old) | (np.isnan(back) & np.isnan(old))
    back -= old
    lost = ~(same | (np.abs(back) < limit))
    probes = np.flatnonzero(np.isfinite(old) & np.isfinite(new) & (old != new))
    probes = probes[:: len(probes) // _SURVEYED | 1]
    probes = probes[np.argsort(np.abs(old.take(probes) - new.take(probes)))[-_PROBES:]]
    return {
        "lost": packed(np.packbits(lost)),
        "values": old[lost],
        "probes": probes,
        "old": old.take(probes),
        "new": new.take(probes),
    }


@np.errstate(all="ignore")
def holds(entry: Entry, values: np.ndarray) -> str:
    """Say what a piece holds: mostly its "old" or its "new" values, or "other" ones."""
    now, old, new = values.take(entry["probes"]), entry["old"], entry["new"]
    to_old, to_new = np.abs(now - old), np.abs(now - new)
    strays = ~(np.minimum(to_old, to_new) <= _STRAY * np.maximum(np.abs(old), np.abs(new)))
    # A kill can part the two halves of one value.
    if strays.sum() > (len(now) == _PROBES):
        return "other"
    return "old" if 2 * (to_old < to_new).sum() > len(now) else "new"


@np.errstate(all="ignore")
def is_restored(entry: Entry, values: np.ndarray) -> bool:
    """Say whether a piece that has been undone has its old values at the probes."""
    old, new = entry["old"], entry["new"]
    limit = _STRAY * np.maximum(np.abs(old), np.abs(new))
    return bool(np.all(np.abs(values.take(entry["probes"]) - old) <= limit))


def restore(entry: Entry, name: str, stored: np.ndarray) -> None:
    """Clear the flags that a step added to a piece, or put back the values that it kept."""
    key = "added" if name == "FLAG" else "lost"
    if key in entry:
        bits = np.unpackbits(unpacked(entry[key], np.uint8), count=stored.size)
        stored[bits.view(bool).reshape(stored.shape)] = False if name == "FLAG" else entry["values"]
