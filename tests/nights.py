"""A small observation of a wide band, whose gains a test chooses for every slot and channel.

The visibilities are computed here, from the formula. Gains broadcast to (slot, chan, ant, dir), and
have two more axes if they are matrices.
"""

from dataclasses import replace

import h5py
import numpy as np

import sagecal_cli
from sagecal_cli.core.chunk import PAULI
from tests.ms_builder import START_S, Storage, make_rows, read_back, write_ms
from tests.observations import rms

LIGHT_M_S, TEC_RAD_HZ = 299792458.0, -8.44797245e9
STATIONS, SLOT_S = 10, 10.0
CENTRE_RAD = 2.0, 0.8
#: The right ascension and declination in radians, and the Stokes parameters in Jy.
SKY = {"Bright": (2.02, 0.81, 6, 0, 0, 0), "Faint": (1.98, 0.78, 3, 0, 0, 0)}
POLARISED = {"Bright": (2.02, 0.81, 6, 1.5, -2, 0.5), "Faint": SKY["Faint"]}


def diagonal(x, y):
    x, y = np.broadcast_arrays(x, y)
    return np.stack([x, 0 * x, 0 * x, y], axis=-1).reshape(*x.shape, 2, 2)


def rotation(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([cos, -sin, sin, cos], axis=-1).reshape(*angle.shape, 2, 2)


class Night:
    """``time`` and ``band`` run from −1 to 1. They and ``freq_hz`` broadcast as the gains do."""

    def __init__(self, folder, slots=4, channels=24, sky=SKY, seed=0, step_hz=2e6):
        self.folder, self.rng = folder, np.random.default_rng(seed)
        folder.mkdir(exist_ok=True)
        self.shape = slots, channels, STATIONS, len(sky)
        freq_hz = 120e6 + step_hz * np.arange(channels)
        self.freq_hz = freq_hz[:, None, None]
        self.band = np.linspace(-1, 1, channels)[:, None, None]
        self.time = np.linspace(-1, 1, slots)[:, None, None, None]
        self.rows = rows = make_rows(STATIONS, slots, channels, slot_s=SLOT_S, freq_hz=freq_hz)
        rows.width_hz[:], rows.cubes["FLAG"][:], rows.cubes["WEIGHT_SPECTRUM"][:] = step_hz, 0, 1
        self.slot = np.rint((rows.time_s - START_S) / SLOT_S).astype(int)
        self.flag, self.weight = rows.cubes["FLAG"], rows.cubes["WEIGHT_SPECTRUM"]
        self.sky, self.solutions = folder / "sky.skymodel", folder / "gains.h5"
        lines = [
            f"{name}1, POINT, {name}, {ra}rad, {dec}rad, {', '.join(map(str, stokes))}\n"
            for name, (ra, dec, *stokes) in sky.items()
        ]
        self.sky.write_text("format = Name, Type, Patch, Ra, Dec, I, Q, U, V\n" + "".join(lines))
        self._sources = list(sky.values())

    def random(self, size=1.0):
        """Return a number for each station and direction."""
        return size * self.rng.normal(size=self.shape[2:])

    def curve(self, size=1.0, along=None):
        """Return for each station and direction a parabola across the band, or along ``along``."""
        x = self.band if along is None else along
        return self.random(size) + self.random(size) * x + self.random(size / 2) * x**2

    def complex_curve(self, size=0.15, along=None):
        return self.curve(size, along) + 1j * self.curve(size, along)

    def observe(self, gains, noise_jy=0.1):
        """Make the data, which `write` then stores."""
        rows, self.noise_jy = self.rows, noise_jy
        is_matrix = np.shape(gains)[-2:] == (2, 2)
        gains = gains if is_matrix else diagonal(gains, gains)
        self.true = np.broadcast_to(gains, (*self.shape, 2, 2))
        self.signal = self.model(self.true)
        noise = self.rng.normal(size=(*self.signal.shape, 2)) @ [1, 1j]
        self.data = rows.cubes["DATA"] = (self.signal + noise_jy * noise).astype(np.complex64)
        return self

    def model(self, jones):
        rows, (ra0, dec0), total = self.rows, CENTRE_RAD, 0
        for k, (ra, dec, *stokes) in enumerate(self._sources):
            east, across = np.cos(dec) * np.sin(ra - ra0), np.cos(dec) * np.cos(ra - ra0)
            north = np.sin(dec) * np.cos(dec0) - across * np.sin(dec0)
            lmn = [east, north, np.sqrt(1 - east**2 - north**2) - 1]
            fringe = np.exp(2j * np.pi * np.outer(rows.uvw_m @ lmn, rows.freq_hz) / LIGHT_M_S)
            one, other = (jones[self.slot, :, ant, k] for ant in (rows.ant1, rows.ant2))
            seen = one @ np.tensordot(stokes, PAULI, 1) @ other.conj().swapaxes(-1, -2)
            total = total + fringe[..., None] * seen.reshape(*fringe.shape, 4)
        return total

    def _window(self, channels, spw_id=0):
        rows = self.rows
        cubes = {name: cube[:, channels] for name, cube in rows.cubes.items()}
        band = {"freq_hz": rows.freq_hz[channels], "width_hz": rows.width_hz[channels]}
        return replace(rows, cubes=cubes, spw_id=spw_id, **band)

    def write(self, sets=1, windows=1, **storage):
        """Store the channels in some Measurement Sets, each with some spectral windows."""
        self.parts = {}
        for n, channels in enumerate(np.array_split(np.arange(self.shape[1]), sets)):
            some = np.array_split(channels, windows)
            parts = [self._window(each, spw_id) for spw_id, each in enumerate(some)]
            self.parts[write_ms(self.folder / f"sb{n}.ms", parts, Storage(**storage))] = parts
        return self

    @property
    def paths(self):
        return list(self.parts)

    def options(self, **options):
        given = {"sky": self.sky, "smearing": "none", "interval": "all", "corrected_column": "none"}
        return given | {"solutions": self.solutions} | options

    def calibrate(self, **options):
        return sagecal_cli.calibrate(self.paths, **self.options(**options))

    def column(self, name="RESIDUAL_DATA"):
        found = (read_back(path, name, parts) for path, parts in self.parts.items())
        return np.concatenate([cube for cubes in found for cube in cubes], axis=1)

    def error(self, where=np.s_[:], column="RESIDUAL_DATA"):
        """The rms error of what was subtracted, over the noise."""
        return rms((self.data - self.column(column) - self.signal)[where]) / self.noise_jy / 2**0.5

    def best_error(self, real_unknowns):
        """The error of a least-squares fit of so many unknowns for each station and direction."""
        return np.sqrt(real_unknowns * np.prod(self.shape[2:]) / (2 * self.signal.size))

    def jones(self):
        """The saved gains at each slot and channel, as a reader takes them."""
        gains = sagecal_cli.read_solutions(self.solutions)
        time_s = START_S + SLOT_S * np.arange(self.shape[0])
        time, freq = (
            np.abs(own[:, None] - saved).argmin(axis=1)
            for own, saved in ((time_s, gains.time_s), (self.rows.freq_hz, gains.freq_hz))
        )
        return gains.jones[time[:, None], freq]

    def table(self, name):
        """A saved table as (time, ant, dir), less its first station."""
        with h5py.File(self.solutions) as file:
            values = file["sol000"][name]["val"]
            axes = bytes(values.attrs["AXES"]).decode().split(",")
            values = np.moveaxis(
                values[()], [axes.index(a) for a in ("time", "ant", "dir")], range(3)
            )
        values = values.reshape(values.shape[:3])
        return values - values[:, :1]
