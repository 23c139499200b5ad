"""The observations that are calibrated: simulated ones, or the user's own."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

import sagecal_cli

TRUE_COLUMN = "TRUE_DATA"
_CENTRE_DEG = (123.4, 48.2)
_LOFAR_ITRF_M = np.array([3826577.0, 461023.0, 5064893.0])
_SLOT_S = 10
_GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True)
class Shape:
    """What to simulate. The defaults are like one sub-band of LOFAR's Dutch high-band stations."""

    stations: int = 62
    remote: int = 14  #: how many of the stations lie outside the core, up to 60 km away
    radius_m: float = 1500.0  #: of the core
    directions: int = 20
    sources: int = 25  #: in each direction
    gaussians: float = 0.2  #: their share of the sources
    slots: int = 120
    interval: int = 30  #: slots over which the true gains are constant
    channels: int = 8
    width_hz: float = 24414.0625
    noise_jy: float = 3.0
    seed: int = 1


_TINY = Shape(
    16, 0, 3000.0, directions=3, sources=3, slots=20, interval=10, channels=4, noise_jy=0.3
)
#: Points in channels too narrow to smear, on which the conventions of all programs agree.
_PLAIN: dict[str, Any] = {"gaussians": 0.0, "width_hz": 100.0}
SHAPES = {
    "tiny": _TINY,
    "tiny-plain": dataclasses.replace(_TINY, **_PLAIN),
    "field": Shape(),
    "field-plain": dataclasses.replace(Shape(), **_PLAIN),
    "long": Shape(slots=1200),
    "ska": Shape(512, 0, 20000.0, directions=10, sources=20, slots=10, interval=10, channels=4),
    "eor": Shape(
        directions=100, sources=50, interval=60, channels=3, width_hz=61035.15625, noise_jy=1.0
    ),
    "a-team": Shape(directions=3, sources=5, channels=64),
}


@dataclass(frozen=True)
class Case:
    """An observation, its sky and their sizes. ``sources`` counts those of all directions."""

    name: str
    ms: Path
    sky: Path
    interval: int
    true_column: str | None
    stations: int
    slots: int
    rows: int
    channels: int
    directions: int
    sources: int

    @property
    def intervals(self) -> int:
        return math.ceil(self.slots / self.interval)

    def __str__(self) -> str:
        return (
            f"{self.stations} stations, {self.directions} directions, {self.sources} sources, "
            f"{self.slots} slots in intervals of {self.interval}, {self.channels} channels"
        )


def describe(name: str, ms: Path, sky: Path, interval: int, true_column: str | None) -> Case:
    """Measure an existing observation."""
    directions = sagecal_cli.read_sky(sky).directions
    try:
        with tables.table(str(ms), ack=False) as table:
            if true_column:
                table.getcell(true_column, 0)
            return Case(
                name,
                ms.resolve(),
                sky.resolve(),
                interval,
                true_column,
                stations=len(np.union1d(table.getcol("ANTENNA1"), table.getcol("ANTENNA2"))),
                slots=len(np.unique(table.getcol("TIME"))),
                rows=table.nrows(),
                channels=len(table.getcell("DATA", 0)),
                directions=len(directions),
                sources=sum(len(direction.sources) for direction in directions),
            )
    except RuntimeError as error:
        raise sagecal_cli.InputError(f"{ms}: {error}.\nCheck --ms and --true-column.") from error


def simulate(name: str, shape: Shape, folder: Path) -> Case:
    """Write an observation into ``folder``, with gains that a calibration can match exactly."""
    ms, sky, array = folder / "obs.ms", folder / "sky.skymodel", folder / "stations.csv"
    sky.write_text(catalogue(shape))
    np.savetxt(array, _positions_m(shape), delimiter=",")
    sagecal_cli.simulate(
        ms,
        sky=sky,
        array=str(array),
        seed=shape.seed,
        centre="{},{}".format(*_CENTRE_DEG),
        duration=shape.slots,
        integration=f"{_SLOT_S}s",
        channel_count=shape.channels,
        channel_width=f"{shape.width_hz}Hz",
        gain_interval=shape.interval,
        gain_channels=shape.channels,
        phase_scatter=0.7,
        # Neighbouring intervals then have a correlation of 0.9.
        drift_time=f"{2.2 * shape.interval * _SLOT_S}s",
        noise_rms=shape.noise_jy,
        flagged=0.03,
        true_column=TRUE_COLUMN,
    )
    return describe(name, ms, sky, shape.interval, TRUE_COLUMN)


def catalogue(shape: Shape) -> str:
    """Groups of sources on a spiral of radius 3°, of 30 Jy and fainter outward."""
    rng = np.random.default_rng(shape.seed)
    lines = [
        "format = Name, Type, Patch, Ra, Dec, I, ReferenceFrequency='150e6', SpectralIndex, "
        "MajorAxis, MinorAxis, Orientation"
    ]
    for k, centre_deg in enumerate(spiral_deg(shape.directions, 3)):
        shares = rng.pareto(1.5, shape.sources) + 0.2
        for index, flux_jy in enumerate(30 * (k + 1) ** -0.6 * shares / shares.sum()):
            ra_deg, dec_deg = position_deg(centre_deg + 0.08 * complex(*rng.normal(size=2)))
            major_arcsec, ratio, angle_deg = rng.uniform((10, 0.4, 0), (90, 1, 180))
            gaussian = rng.random() < shape.gaussians
            lines.append(
                f"s{k}_{index}, {'GAUSSIAN' if gaussian else 'POINT'}, D{k:03d}, {ra_deg}deg, "
                f"{dec_deg}deg, {flux_jy}, , [{rng.normal(-0.8, 0.2)}]"
                + gaussian
                * f", {major_arcsec}, {major_arcsec * ratio}, {angle_deg}"
            )
    return "\n".join([*lines, ""])


def spiral_deg(count: int, radius_deg: float) -> np.ndarray:
    """Return offsets that fill a circle evenly, as east + i·north."""
    k = np.arange(count)
    return radius_deg * np.sqrt((k + 0.3) / count) * np.exp(1j * k * _GOLDEN_ANGLE_RAD)


def position_deg(offset_deg: complex) -> tuple[float, float]:
    """Return the right ascension and declination of an offset from the phase centre."""
    dec_deg = _CENTRE_DEG[1] + offset_deg.imag
    return _CENTRE_DEG[0] + offset_deg.real / math.cos(math.radians(dec_deg)), dec_deg


def _positions_m(shape: Shape) -> np.ndarray:
    rng = np.random.default_rng(shape.seed)
    core_m = shape.radius_m * rng.uniform(0.02, 1, shape.stations - shape.remote)
    radius_m = np.concatenate([core_m, np.geomspace(2 * shape.radius_m, 60e3, shape.remote)])
    angle_rad = rng.uniform(0, 2 * np.pi, (shape.stations, 1))
    up = _LOFAR_ITRF_M / np.linalg.norm(_LOFAR_ITRF_M)
    east = np.cross([0, 0, 1], up) / math.hypot(*up[:2])
    outward = np.cos(angle_rad) * east + np.sin(angle_rad) * np.cross(up, east)
    return _LOFAR_ITRF_M + radius_m[:, None] * outward
