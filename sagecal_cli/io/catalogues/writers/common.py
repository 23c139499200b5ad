"""What the writers share: their result, their warnings, and safe names and numbers."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD, HOUR_RAD, format_angle
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.io.catalogues.shapelets import MODES_SUFFIX
from sagecal_cli.io.catalogues.text import quoted
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Shapelet, Sky, Sources, centres_rad, members_of, unique_names

_UNSAFE = re.compile(r"""[\s,;#=\[\]{}'"/]""")
_ROWS = 10_000


@dataclass(frozen=True)
class Export:
    """A sky to write to ``path``. Unless ``grouped``, each source is merely its own direction."""

    sky: Sky
    path: Path
    grouped: bool
    listener: Listener

    def warn(
        self, code: str, names: np.ndarray, mask: np.ndarray, text: str, noun: str = "source"
    ) -> None:
        """Say what the format cannot hold of the sources, or directions, under ``mask``."""
        if mask.any():
            count, name = int(mask.sum()), names[mask.argmax()]
            text = f"{self.path}: {count:,} {noun}(s), such as {quoted(name)}: {text}."
            self.listener(warning(code, text, file=str(self.path), count=count, **{noun: name}))

    def renamed(self, old: np.ndarray, new: list[str], reason: str, noun: str) -> np.ndarray:
        names = np.array(new, object)
        changed = names != old
        text = f"renamed, as to {quoted(names[changed.argmax()])}, {reason}"
        self.warn("renamed", old, changed, text, noun)
        return names

    def warn_of_lost_points(self) -> None:
        """For a format whose directions lie at the centres of their sources."""
        if self.grouped:
            centres = centres_rad(self.sky.sources, *members_of(self.sky.directions))
            offsets = unit_vectors(*self.points_rad()) - unit_vectors(*centres)
            self.warn(
                "lost-direction-point",
                np.array([each.name for each in self.sky.directions], object),
                np.linalg.norm(offsets, axis=1) > ARCSEC_RAD,
                "read from this file, the direction lies at the centre of its sources and not at "
                "its region's point; to keep that, give the region file with --clusters",
                "direction",
            )

    def points_rad(self) -> np.ndarray:
        """Return the RA and Dec (2, direction) of the directions."""
        return np.array([(each.ra_rad, each.dec_rad) for each in self.sky.directions]).T

    def direction_names(self) -> np.ndarray:
        """Return the directions' names, for a format that holds nothing else about them."""
        directions = self.sky.directions
        names = np.array([direction.name for direction in directions], object)
        kept = np.array([not direction.subtract for direction in directions])
        split = np.array([direction.subintervals > 1 for direction in directions])
        for code, mask, text in (
            ("lost-keep", kept, "the format cannot say not to subtract; use --keep"),
            ("lost-subintervals", split, "the format has no chunks; use --subintervals"),
        ):
            self.warn(code, names, mask, text, "direction")
        return self.renamed(names, unique_names(plain(names)), "to suit the format", "direction")


@dataclass(frozen=True)
class Output:
    """A file and its lines. A file of modes also has the ``shapelet`` that they spell."""

    path: Path
    lines: Iterable[str]
    shapelet: Shapelet | None = None


def plain(names: Iterable[str]) -> list[str]:
    """Return the names with an underscore for each character that a reader would split at."""
    return [_UNSAFE.sub("_", name) for name in names]


def sexagesimal(values: Iterable[float], mark: str) -> Iterator[str]:
    """Spell hours or degrees in three parts, to a billionth of a second."""
    return (format_angle(value, 2 * mark, 9) for value in values)


def numbers(values: np.ndarray, separator: str = "") -> Iterator[str]:
    """Spell each row of a column, or of several, to 15 digits."""
    table = np.reshape(values, (len(values), -1))
    template = separator.join(["%.15g"] * table.shape[1])
    for start in range(0, len(table), _ROWS):
        yield from (template % tuple(row) for row in (table[start : start + _ROWS] + 0.0).tolist())


def modes_output(beside: Path, name: str, sources: Sources, index: int) -> Output:
    """Return the file of modes of one source, which is a shapelet."""
    shapelet = sources.shapelet[index]
    position = sources.ra_rad[index] / HOUR_RAD, sources.dec_rad[index] / DEGREE_RAD
    lines = [
        " ".join(sexagesimal(position, " ")),
        f"{len(shapelet.coefficients)} {shapelet.scale_rad!r}",
        *(f"{k} {value!r}" for k, value in enumerate(shapelet.coefficients.ravel().tolist())),
    ]
    return Output(beside.with_name(name + MODES_SUFFIX), lines, shapelet)
