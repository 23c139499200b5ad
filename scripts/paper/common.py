"""The paper's array and sky, and what the studies share."""

import functools
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore import tables
from matplotlib.figure import Figure
from PIL import Image

import sagecal_cli

POSITIONS_DEG = {"CasA": (350.8583, 58.8111), "CygA": (299.8682, 40.7339)}
FLUX_JY = 20_000

#: The noise is that of dipoles that see a sky of 5800 K with 12 m² each, over one sample.
CS1 = {
    "array": "cs1",
    "latitude": 53,
    "centre": "0,90",
    "integration": "30s",
    "frequency": "50MHz",
    "channel_count": 1,
    "channel_width": "156.25kHz",
    "noise_rms": 430,
}
#: About as many sources of 100 to 1000 Jy as the whole sky has at 50 MHz.
FAINT_SKY = {"faint_count": 100, "faint_flux": 1000}
#: Both sources are high from here: the start of the 18 hours that keep the lower one highest.
BOTH_HIGH = "2024-03-01T00:00:00"
#: The start of a few hours in which both are above 45°.
BOTH_OVERHEAD = "2024-03-01T09:00:00"

START = 0.0001
RUNS = {
    "SAGE 4 × 3": {"step": "lm", "sweeps": 4, "iterations": 3, "initial": START},
    "Normal 12": {"algorithm": "joint", "iterations": 12, "initial": START},
    "Normal 24": {"algorithm": "joint", "iterations": 24, "initial": START},
    "Default": {},
}
NO_COLUMNS = {"residual_column": "none", "corrected_column": "none"}

#: The paper minimises the plain sum of squares.
calibrate = functools.partial(sagecal_cli.calibrate, noise="gaussian")


@dataclass(frozen=True)
class Setting:
    """Where a study works and leaves its figures, and how large it is."""

    work: Path
    figures: Path
    quick: bool
    station: Path | None

    def catalogue(self, name: str, sources: Mapping[str, tuple[float, float, float]]) -> Path:
        """Write point sources, given as right ascension, declination (degrees) and flux (Jy)."""
        lines = [f"{key}, POINT, {ra}deg, {dec}deg, {jy}" for key, (ra, dec, jy) in sources.items()]
        path = self.work / f"{name}.skymodel"
        path.write_text("\n".join(["format = Name, Type, Ra, Dec, I", *lines, ""]))
        return path

    def two_sources(self, cyg_jy: float = FLUX_JY) -> Path:
        """Write the paper's sky, or one with a fainter Cyg A."""
        sources = {
            "CasA": (*POSITIONS_DEG["CasA"], FLUX_JY),
            "CygA": (*POSITIONS_DEG["CygA"], cyg_jy),
        }
        return self.catalogue(f"cyg{cyg_jy}", sources)

    def save(self, figure: Figure, name: str) -> None:
        """Save a figure with a palette, which makes it a third of the size."""
        buffer = io.BytesIO()
        figure.savefig(buffer, dpi=90)
        self.figures.mkdir(parents=True, exist_ok=True)
        picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        picture.save(self.figures / f"paper-{name}.png", optimize=True)


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def read_column(ms: Path, name: str) -> np.ndarray:
    with tables.table(str(ms), ack=False) as table:
        return table.getcol(name)


def subtraction_error(ms: Path) -> np.ndarray:
    """Return what was subtracted, less the true signal in the column TRUE."""
    return read_column(ms, "DATA") - read_column(ms, "RESIDUAL_DATA") - read_column(ms, "TRUE")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2, dtype=float)))


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
