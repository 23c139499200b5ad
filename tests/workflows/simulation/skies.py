"""Small catalogues, and a plain reader of what was simulated from them."""

import numpy as np
from casacore import tables

#: name: right ascension and declination in degrees, and I, Q, U, V in Jy.
FIELD = {"A": (123.4, 48.2, 10, 0, 0, 0), "B": (124.1, 48.5, 4, 1, -0.5, 0.25)}
ATEAM = {"CasA": (350.8583, 58.8111, 20, 0, 0, 0), "CygA": (299.8682, 40.7339, 20, 0, 0, 0)}
SMALL = {"station_count": 6, "duration": 6, "channel_count": 3}
PERFECT = {"gain_scatter": 0, "phase_scatter": 0, "noise_rms": 0, "smearing": "none"}


def write_sky(folder, sources):
    lines = ["format = Name, Type, Ra, Dec, I, Q, U, V"]
    for name, (ra, dec, *stokes) in sources.items():
        lines.append(f"{name}, POINT, {ra}deg, {dec}deg, {', '.join(map(str, stokes))}")
    path = folder / "sky.skymodel"
    path.write_text("\n".join(lines) + "\n")
    return path


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


def fringes(result, ra_rad, dec_rad):
    """Return exp(2πiντ), (row, chan), for a point source."""
    ra0, dec0 = result.observation.phase_centre_rad
    l = np.cos(dec_rad) * np.sin(ra_rad - ra0)
    m = np.sin(dec_rad) * np.cos(dec0) - np.cos(dec_rad) * np.sin(dec0) * np.cos(ra_rad - ra0)
    n = np.sin(dec_rad) * np.sin(dec0) + np.cos(dec_rad) * np.cos(dec0) * np.cos(ra_rad - ra0)
    delay_s = column(result.ms, "UVW") @ [l, m, n - 1] / 299792458
    return np.exp(2j * np.pi * np.outer(delay_s, result.observation.freq_hz))


def corrupted(result, gains, direction, coherency):
    """Return J_p · coherency · J_q^H as (row, chan, 4), with the gains of the nearest cell."""
    time = abs(column(result.ms, "TIME")[:, None] - gains.time_s).argmin(axis=1)
    freq = abs(result.observation.freq_hz[:, None] - gains.freq_hz).argmin(axis=1)
    first, second = (
        gains.jones[time[:, None], freq, column(result.ms, name)[:, None], direction]
        for name in ("ANTENNA1", "ANTENNA2")
    )
    return (first @ coherency @ second.conj().swapaxes(-1, -2)).reshape(len(time), -1, 4)
