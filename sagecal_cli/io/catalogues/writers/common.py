"""What the writers share: their result, their warnings, and safe names and numbers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, format_angle
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.io.catalogues.text import quoted
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Shapelet, Sky, centres_rad, unique_names

_UNSAFE = re.compile(r"""[\s,;#=\[\]{}'"/]""")
_ROWS = 10_000


@dataclass(frozen=True)
class Request:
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
        self.warn(
            "renamed",
            old,
            changed,
            f"renamed, as to {quoted(names[changed.argmax()])}, {reason}",
            noun,
        )
        return names

    def warn_of_lost_points(self) -> None:
        """For a format whose directions lie at the centres of their sources."""
        directions = self.sky.directions
        if not self.grouped:
            return
        members = np.concatenate([each.sources for each in directions])
        sizes = np.array([len(each.sources) for each in directions])
        centres = unit_vectors(*centres_rad(self.sky.sources, members, sizes))
        points = unit_vectors(*np.array([(each.ra_rad, each.dec_rad) for each in directions]).T)
        self.warn(
            "lost-direction-point",
            np.array([each.name for each in directions], object),
            np.linalg.norm(points - centres, axis=1) > ARCSEC_RAD,
            "read from this file, the direction lies at the centre of its sources and not at its "
            "region's point; to keep that, give the region file with --clusters",
            "direction",
        )

    def direction_names(self) -> np.ndarray:
        """Return the directions' names, for a format that holds nothing else about them."""
        directions = self.sky.directions
        names = np.array([direction.name for direction in directions], object)
        kept = np.array([not direction.subtract for direction in directions])
        split = np.array([direction.subintervals > 1 for direction in directions])
        self.warn(
            "lost-keep",
            names,
            kept,
            "the format cannot say not to subtract; use --keep",
            "direction",
        )
        self.warn(
            "lost-subintervals",
            names,
            split,
            "the format has no chunks; use --subintervals",
            "direction",
        )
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


def modes_output(path: Path, shapelet: Shapelet, position: Sequence[float]) -> Output:
    """Return the modes file of a shapelet at the given hours and degrees."""
    lines = [
        " ".join(sexagesimal(position, " ")),
        f"{len(shapelet.coefficients)} {shapelet.scale_rad!r}",
        *(f"{k} {value!r}" for k, value in enumerate(shapelet.coefficients.ravel().tolist())),
    ]
    return Output(path, lines, shapelet)
