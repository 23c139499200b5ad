"""Read the parts that ``--mode ionosphere`` saves, and carry their tec to other directions."""

import dataclasses
import json
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.gains.lookup import nearest
from sagecal_cli.gains.priors.layer import Layer, Rays
from sagecal_cli.gains.priors.ties import Ties
from sagecal_cli.io.solutions.h5parm_read import _layout, _listed, _opened, _stamp
from sagecal_cli.io.solutions.opened import is_h5parm
from sagecal_cli.io.solutions.stored import PARTS, PARTS_VERSION, PREFIX, check_version
from sagecal_cli.sky.coordinates import celestial_to_itrf

_TABLES = ("tec", "error", "amplitude", "phase")
# Threads may be at work on both sides of the border between two windows.
_WINDOWS_HELD = 2
# The tec of whole windows is kept for later calls, up to this much in all.
_MOST_HELD_BYTES = 128_000_000


def _solset(file: h5py.File) -> Any:
    return next((each for each in file.values() if PREFIX + "record" in each), None)


def has_parts(path: Path) -> bool:
    if not is_h5parm(path):
        return False
    with _opened(path) as file:
        return _solset(file) is not None


class _Fitted(NamedTuple):
    """A window's layer, ready for any direction.

    Attributes
    ----------
    rows : its places on the file's time axis.
    held : the tec (time, group of stations, new) toward the vectors that were asked for.
    """

    rays: Rays
    layer: Layer
    loads: np.ndarray
    ties: Ties
    to_itrf: np.ndarray
    rows: np.ndarray
    held: dict[bytes, np.ndarray]


class PartsFile:
    """The values stay on the disk, and are read a window at a time. Threads may share it.

    Attributes
    ----------
    windows, known : as in the file's record.
    divided_by : the factors by which ``--normalise`` has divided the gains of ``sol000``.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._fitted: dict[int, _Fitted] = {}
        with _opened(path) as file:
            self._stamp, solset = _stamp(path), _solset(file)
            check_version(path, solset.attrs[PARTS], PARTS_VERSION)
            record = json.loads(solset[PREFIX + "record"][0])
            self.windows, self.known = record["windows"], record["known"]
            adjusted = json.loads(bytes(file["sol000"].attrs.get(PREFIX + "adjusted", b"{}")))
            self.divided_by: dict[str, float] = adjusted.get("divided_by", {})
            self._tables = {
                kind: _layout(f"{path}, table {solset.name[1:]}/{kind}000", solset[f"{kind}000"])
                for kind in _TABLES
            }
            axes = self._tables["tec"].head.axes
            self.station_names, self._time_s = axes["ant"], axes["time"]
            self._station_m = _listed(solset, "antenna", axes["ant"], 3)
            self._direction_rad = _listed(solset, "source", axes["dir"], 2)
            self._freq_hz, self._window = (solset[PREFIX + k][()] for k in ("freq_hz", "window"))
            if len(self._window) != len(self._time_s):
                raise ValueError("tec000 no longer has the times that it was solved at")

    def values(self, kind: str, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return the nearest values of a table, (time, freq, ant, dir, pol)."""
        with _opened(self._path) as file:
            if _stamp(self._path) != self._stamp:
                raise InputError(
                    f"{self._path} has changed since the job began to read it.\nRun the job again."
                )
            table = self._tables[kind].read(file, {"time": time_s, "freq": freq_hz})
        times, freqs = nearest(table.axes["time"], time_s), nearest(table.axes["freq"], freq_hz)
        return np.asarray(table.values[times[:, None], freqs])

    @property
    def is_one_band(self) -> bool:
        """Whether one layer holds at all frequencies. Bands solved apart have their own."""
        return bool(self._window.shape[1] == 1)

    def tec(self, time_s: np.ndarray, freq_hz: np.ndarray, toward: np.ndarray) -> np.ndarray:
        """Return float32 (time, freq or 1, ant, new) toward J2000 unit vectors (new, 3).

        It is 0 where no layer was found, and where nothing was solved.
        """
        rows = nearest(self._time_s, time_s)
        columns = [0] if self.is_one_band else nearest(self._freq_hz, freq_hz)
        window = self._window[rows[:, None], columns]
        result = np.zeros((*window.shape, len(self.station_names), len(toward)), np.float32)
        for n in self._with_layer(window):
            times, freqs = np.nonzero(window == n)
            result[times, freqs] = self._carried(n, rows[times], toward)
        return result

    def _with_layer(self, window: np.ndarray) -> Iterator[int]:
        return (n for n in np.unique(window).tolist() if n >= 0 and self.windows[n]["layer"])

    def _carried(self, n: int, rows: np.ndarray, toward: np.ndarray) -> np.ndarray:
        with self._lock:
            if n not in self._fitted:
                self._fitted = dict(list(self._fitted.items())[1 - _WINDOWS_HELD :])
                self._fitted[n] = self._fit(n)
            own, key = self._fitted[n], toward.tobytes()
            size = 4 * len(own.rows) * len(own.rays.station_m) * len(toward)
            size += sum(each.nbytes for each in list(own.held.values()))
        times, vectors = own.rows.searchsorted(rows), toward @ own.to_itrf.T
        if key not in own.held and size <= _MOST_HELD_BYTES // _WINDOWS_HELD:
            own.held[key] = own.rays.spread(own.layer, own.loads, vectors).astype(np.float32)
        if key in own.held:
            return own.ties.spread(own.held[key][times])
        times, inverse = np.unique(times, return_inverse=True)
        return own.ties.spread(own.rays.spread(own.layer, own.loads[:, times], vectors)[inverse])

    def _fit(self, n: int) -> _Fitted:
        window, is_own = self.windows[n], self._window == n
        rows, freq_hz = np.flatnonzero(is_own.any(axis=1)), self._freq_hz[[is_own.any(0).argmax()]]
        ties = Ties(np.array(window["owner"]), 1)
        tec, error = (
            self.values(kind, self._time_s[rows], freq_hz)[:, 0, :, :, 0] for kind in _TABLES[:2]
        )
        # Tied stations have one ray, from their mean position. Only some of them may have data.
        is_known = np.isfinite(tec) & np.isfinite(error)
        counts = ties.summed(is_known.astype(float))
        with np.errstate(invalid="ignore"):
            tec = ties.summed(np.where(is_known, tec, 0)) / counts
            error = np.sqrt(ties.summed(np.where(is_known, error**2, 0)).sum(0) / counts.sum(0))
        station_m = ties.summed(self._station_m.T).T / ties.sizes[:, None]
        sky_rad = np.vstack([window["phase_centre_rad"], self._direction_rad])
        time_s, reference = window["time_mjd_s"], int(ties.owner[window["reference"]])
        rays = Rays.at(time_s, station_m, sky_rad, reference)
        layer = Layer(**{f.name: window["layer"][f.name] for f in dataclasses.fields(Layer)})
        loads = rays.loads(layer, tec, error)
        return _Fitted(rays, layer, loads, ties, celestial_to_itrf(time_s)[0], rows, {})
