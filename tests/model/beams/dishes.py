"""Observations by dishes, and their visibilities from the measurement equation in NumPy."""

import numpy as np
from casacore import tables

import sagecal_cli
from tests.observations import get_column, observe

CENTRE_RAD = np.radians([120.0, 20.0])
#: Name, patch, degrees east and north of the centre, and Stokes parameters.
SOURCES = [
    ("a", "Plain", 0.1, -0.2, (2, 0, 0, 0)),
    ("b", "Polarised", 0.45, 0.2, (5, 0.8, -0.6, 0.1)),
    ("c", "Polarised", -0.3, 0.5, (3, 0, 0, 0)),
    ("d", "Last", -0.9, -0.7, (4, 0, 0, 0)),
]


def put(ms, subtable, **columns):
    """Give every row of a subtable these cells, or each its own of a list."""
    with tables.table(f"{ms}/{subtable}", readonly=False, ack=False) as table:
        for name, value in columns.items():
            for row in range(table.nrows()):
                table.putcell(name, row, value[row] if isinstance(value, list) else value)


class Dishes:
    """Six hours of alt-azimuth dishes whose receptors are at an angle."""

    def __init__(self, folder, feed="linear", sources=SOURCES, spread=1, **options):
        offsets_rad = np.radians([source[2:4] for source in sources]) * spread
        self.ra, self.dec = (CENTRE_RAD + offsets_rad).T
        self.stokes = np.array([source[4] for source in sources], float)
        rows = [
            f"{name}, POINT, {patch}, {ra:.12f}rad, {dec:.12f}rad, {str(stokes)[1:-1]}\n"
            for (name, patch, _, _, stokes), ra, dec in zip(sources, self.ra, self.dec, strict=True)
        ]
        defaults = {"centre": "08:00:00,+20.00.00", "frequency": "1.3GHz", "feed": feed}
        defaults |= {"station_count": 5, "duration": 6, "integration": "1h", "channel_count": 3}
        defaults |= {"channel_width": "40MHz", "gain_interval": 6, "gain_channels": 3}
        self.obs = observe(folder, "".join(rows), **defaults | options)
        self.ms, self.feed, self.receptor_rad = self.obs.ms, feed, 0.3
        put(self.ms, "ANTENNA", MOUNT="ALT-AZ", DISH_DIAMETER=13.5)
        put(self.ms, "FEED", RECEPTOR_ANGLE=np.array([0.3, 0.3]))
        self.freq_hz = get_column(self.ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0]
        self.time_s, self.slot = np.unique(self.obs["TIME"], return_inverse=True)
        ra0, dec0 = CENTRE_RAD
        cos_dec, hour = np.cos(self.dec), self.ra - ra0
        self.l = cos_dec * np.sin(hour)
        self.m = np.sin(self.dec) * np.cos(dec0) - cos_dec * np.sin(dec0) * np.cos(hour)

    @property
    def position_m(self):
        return get_column(self.ms / "ANTENNA", "POSITION")

    def predict(self, **options):
        """Return the model, and keep the codes of the notices."""
        given = {"sky": self.obs.sky, "smearing": "none"} | options
        self.codes = {n["code"] for n in sagecal_cli.predict(self.ms, **given)["notices"]}
        return self.obs[options.get("output_column", "MODEL_DATA")]

    def through(self, jones):
        """Return Σ J_p B K J_q^H, for J that broadcasts to (source, time, ant, chan, 2, 2)."""
        i, q, u, v = self.stokes.T
        brightness = {
            "linear": [[i + q, u + 1j * v], [u - 1j * v, i - q]],
            "circular": [[i + v, q + 1j * u], [q - 1j * u, i - v]],
        }[self.feed]
        shape = len(i), len(self.time_s), len(self.position_m), len(self.freq_hz), 2, 2
        jones = np.broadcast_to(jones, shape)
        p, q = (jones[:, self.slot, self.obs[name]] for name in ("ANTENNA1", "ANTENNA2"))
        path_m = self.obs["UVW"] @ [self.l, self.m, np.sqrt(1 - self.l**2 - self.m**2) - 1]
        wave = np.exp(2j * np.pi * path_m[..., None] * self.freq_hz / 299792458)
        vis = np.einsum("rsf,srfij,jks,srflk->rfil", wave, p, np.array(brightness), q.conj())
        return vis.reshape(*vis.shape[:2], 4)

    def africanus_angles(self):
        from africanus.rime.parangles_casa import casa_parallactic_angles

        return casa_parallactic_angles(self.time_s, self.position_m, CENTRE_RAD)

    def africanus_feeds(self):
        """Return L as (time, ant, 1, 2, 2)."""
        from africanus.rime.feeds import _nb_feed_rotation

        angles = self.africanus_angles() + self.receptor_rad
        room = np.empty((angles.size, 2, 2), complex)
        # Not compiling it saves seconds.
        return _nb_feed_rotation.py_func(angles, self.feed == "circular", room)[:, :, None]


def misfit(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(theirs).max()
