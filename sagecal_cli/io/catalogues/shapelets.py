"""Files of shapelet modes: a position, then ``order scale``, then ``index coefficient`` lines."""

import itertools
import math
import os
from pathlib import Path

import numpy as np

from sagecal_cli.core.limits import MAX_SHAPELET_ORDER
from sagecal_cli.io.catalogues.catalogue import TextRows
from sagecal_cli.io.catalogues.text import Line, TextFile, quoted, words
from sagecal_cli.sky.model import Shapelet

MODES_SUFFIX = ".fits.modes"


def load_shapelets(
    rows: TextRows, wanted: np.ndarray, file_names: list[str], remedy: str
) -> np.ndarray:
    """Return a `Shapelet` for each ``wanted`` row, and None for the others.

    The files are looked for beside the catalogue, and then in the working directory.
    """
    shapelets = np.full(len(rows), None)
    for row in np.flatnonzero(wanted).tolist():
        places = (rows.path.parent / file_names[row], Path(file_names[row]))
        # Unlike Path.is_file, this takes a name that is too long for a missing file.
        path = next(filter(os.path.isfile, places), None)
        if path is None:
            problem = (
                f"is a shapelet, but its modes, {quoted(file_names[row])}, are neither beside "
                "the catalogue nor in the working directory."
            )
            raise rows.error(row, "name", problem, remedy)
        shapelets[row] = read_shapelet(path)
    return shapelets


def read_shapelet(path: Path) -> Shapelet:
    """Read the modes. As in SAGECal, the position, the indices and what follows are ignored."""
    file = TextFile(path)
    lines = file.data()
    position = next(lines, (0, ""))
    header = next(lines, (position[0] + 1, ""))
    order, scale_rad = _pair(file, header, "the order and the scale in radians")
    if not (order.is_integer() and 1 <= order <= MAX_SHAPELET_ORDER and scale_rad > 0):
        raise file.at(header[0]).error(
            f"{quoted(header[1])} is not a shapelet's order and scale.",
            f"Give an order from 1 to {MAX_SHAPELET_ORDER}, and a positive scale in radians.",
        )
    count = int(order) ** 2
    values = [
        _pair(file, line, "an index and a coefficient")[1]
        for line in itertools.islice(lines, count)
    ]
    if len(values) < count:
        raise file.at(header[0]).error(
            f"order {int(order)} needs {count} coefficients, but {len(values)} follow.",
            "Check that the file is complete.",
        )
    return Shapelet(scale_rad, np.reshape(values, (int(order), int(order))))


def _pair(file: TextFile, line: Line, meaning: str) -> tuple[float, float]:
    try:
        first, second = map(float, words(line[1]))
    except ValueError:
        first = second = math.nan
    if not math.isfinite(first + second):
        raise file.at(line[0]).error(f"{quoted(line[1])} is not two numbers.", f"Give {meaning}.")
    return first, second
