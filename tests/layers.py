"""A `Night` under a turbulent layer, whose tec is known toward any direction."""

import h5py
import numpy as np

from sagecal_cli.sky.coordinates import station_uvw_m, to_lmn
from tests.ms_builder import START_S
from tests.nights import CENTRE_RAD, SLOT_S, STATIONS, TEC_RAD_HZ, Night

HEIGHT_M = 300e3
#: Three windows. They are too short to learn the strength of the layer from.
WINDOWS = {"window": "60s", "diffractive_scale": "15km"}
_RING = np.exp(2j * np.pi * np.arange(5) / 5)


def place(east, north, flux_jy=1.0):
    """Return a row of a `Night`'s sky, for offsets in radians."""
    return CENTRE_RAD[0] + east / np.cos(CENTRE_RAD[1]), CENTRE_RAD[1] + north, flux_jy, 0, 0, 0


CALIBRATORS = {f"C{k}": place(z.real, z.imag, 6 - k) for k, z in enumerate(0.01 * _RING)}
BETWEEN = {"In": place(0.005, -0.005), "Out": place(-0.006, 0.002)}


def _station_m():
    up = np.array([3826577.0, 461022.0, 5064892.0])
    flat = np.linalg.svd(up[None])[2][1:]
    return up + np.random.default_rng(3).normal(scale=5e3, size=(STATIONS, 2)) @ flat


STATION_M = _station_m()


class LayerNight(Night):
    """Its calibrators also have a clock, and slow gains of their own."""

    def __init__(self, folder, slots=12, sky=CALIBRATORS, strength=1.0):
        super().__init__(folder, slots, channels=12, sky=sky, step_hz=4e6)
        self.strength, self.places = strength, sky
        delay_s = 3e-10 * np.random.default_rng(4).normal(size=(STATIONS, 1))
        self.clock = np.exp(2j * np.pi * delay_s * self.freq_hz)
        self.slow = np.exp(self.random(0.05) + 1j * self.random(0.05))

    def tec(self, places=None):
        """Return (slot, ant, dir), less the value toward the phase centre."""
        ra_rad, dec_rad = np.array(list((places or self.places).values())).T[:2]
        rng, seconds = np.random.default_rng(5), SLOT_S * np.arange(self.shape[0])
        ground_m = station_uvw_m(STATION_M - STATION_M[0], CENTRE_RAD, START_S)[0, :, None, :2]
        length_m = np.geomspace(4e3, 200e3, 60)
        wave = np.exp(1j * rng.uniform(0, 7, 60)) * 2 * np.pi / length_m
        rate = 100 * rng.normal(size=60) * np.abs(wave)
        phase = rng.uniform(0, 7, 60) + rate * seconds[:, None, None, None]
        size = 0.004 * self.strength * (length_m / 50e3) ** 0.9

        def at(offset_m):
            return np.cos((ground_m + offset_m) @ [wave.real, wave.imag] + phase) @ size

        return at(HEIGHT_M * to_lmn(ra_rad, dec_rad, CENTRE_RAD)[:, :2]) - at(0)

    def screen(self, places=None):
        """Return the true gains without the slow ones, (slot, chan, ant, dir)."""
        return self.clock * np.exp(1j * TEC_RAD_HZ * self.tec(places)[:, None] / self.freq_hz)

    def observed(self, factor=1.0, **sets):
        self.observe(self.screen() * self.slow * factor, 1.0)
        return self.write(position_m=STATION_M, **sets)

    def options(self, **options):
        return super().options(**{"mode": "ionosphere", "interval": 1, "channels": 1} | options)


def datasets(path, solset="sol001"):
    """Return all the arrays of a solution set by name."""
    found = {}
    with h5py.File(path) as file:
        file[solset].visititems(
            lambda name, item: found.update({name: item[()]} if hasattr(item, "shape") else {})
        )
    return found


def gain_error(found, true):
    """The rms error of g_p conj(g_q), for gains (slot, chan, ant, dir)."""
    one, other = (g[:, :, :, None] * g[:, :, None].conj() for g in (found, true))
    return float(np.sqrt(np.mean(np.abs(one - other) ** 2)))
