"""The response of LOFAR's and OSKAR's dipoles, through everybeam."""

import contextlib
import importlib
import importlib.metadata
import os
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError, import_extra
from sagecal_cli.model.beams.array_factor import AntennaField

_DATA_VARIABLE = "EVERYBEAM_DATADIR"
_COEFFICIENTS = "HamakerHBACoeff.h5"
_STDERR = 2
# everybeam converts coordinates with casacore, which threads cannot share.
_lock = threading.RLock()


class ElementResponse:
    """The dipoles of ``fields``, one field for each station, observed until ``last_time_s``.

    ``model`` is everybeam's name for their response.
    """

    def __init__(
        self, fields: Sequence[AntennaField], last_time_s: float, model: str = "hamaker"
    ) -> None:
        self._fields, self._last_time_s, self._model = fields, last_time_s, model
        self._stations = np.arange(len(fields), dtype=np.uint64)
        self._telescope: Any = None
        self._open()  # So that whatever is missing is reported before the work starts.

    def __getstate__(self) -> dict[str, Any]:
        """EveryBeam's objects do not pickle, so a copy opens its own when it is first used."""
        return vars(self) | {"_telescope": None}

    def _open(self) -> None:
        with _lock:
            self._telescope = _telescope(self._fields, self._model)
        # On first use casacore may complain, as SEVERE, that its table of leap seconds is old.
        # A second moves no dipole's response.
        try:
            with _silenced_stderr():
                self.at(self._fields[0].axes[2:], np.array([self._last_time_s]), np.array([1e8]))
        except RuntimeError as error:
            reason = str(error).rpartition("\t")[2]
            raise InputError(
                f"The element beam needs casacore's measures data: {reason}.\nCorrect "
                "measures.directory in ~/.casarc. Without that setting, AIPSPATH and CASARCFILES, "
                "the copy in python-casacore is used."
            ) from error

    def at(self, direction_itrf: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return complex128 (time, chan, station, 2, 2), for one unit vector at each time."""
        jones = np.empty((len(time_s), len(freq_hz), len(self._stations), 2, 2), complex)
        freq_hz = np.ascontiguousarray(freq_hz, float)
        with _lock:
            if self._telescope is None:
                self._open()
            for index, towards in enumerate(np.ascontiguousarray(direction_itrf)):
                # Pointing at the source makes the array factor 1.
                response = self._telescope.station_response(
                    time_s[index : index + 1], self._stations, freq_hz, towards, towards, towards
                )
                jones[index] = response[0].swapaxes(0, 1)
        return jones


def _telescope(fields: Sequence[AntennaField], model: str) -> Any:
    """Describe stations of one dipole each, so that everybeam never opens or locks the MS."""
    # everybeam finds the leap seconds through the data path that importing casacore sets.
    importlib.import_module("casacore")
    everybeam = import_extra("everybeam", "beam", "The element beam")
    _point_to_coefficients()
    array = everybeam.StationNode()
    for field in fields:
        system = everybeam.StationCoordinateSystem(field.position_m, field.axes)
        band = "HBA" if len(field.tile_m) else "LBA"
        station = everybeam.StationNode(system, f"ST{field.station:03}{band}")
        station.add_child_element(np.zeros(3))
        array.add_child_node(station, field.position_m)
    options = everybeam.Options()
    options.element_response_model = getattr(everybeam.ElementResponseModel, model)
    kind = everybeam.TelescopeType.LOFAR if model == "hamaker" else everybeam.TelescopeType.OSKAR
    return everybeam.create_telescope(kind, options, array, np.zeros(2))


def _point_to_coefficients() -> None:
    """Tell everybeam where its wheel put the coefficients, which it cannot find by itself."""
    folder = os.environ.get(_DATA_VARIABLE)
    if folder and (Path(folder) / _COEFFICIENTS).is_file():
        return
    try:
        files = importlib.metadata.files("everybeam") or []
    except importlib.metadata.PackageNotFoundError:
        return  # Built from source, it knows where its data are.
    for file in files:
        if file.name == _COEFFICIENTS:
            path = Path(str(file.locate())).resolve()
            if not path.is_file():
                raise InputError(f"{path} is missing.\nReinstall everybeam, which provides it.")
            os.environ[_DATA_VARIABLE] = str(path.parent)


@contextlib.contextmanager
def _silenced_stderr() -> Iterator[None]:
    saved, sink = os.dup(_STDERR), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(sink, _STDERR)
        yield
    finally:
        os.dup2(saved, _STDERR)
        os.close(saved)
        os.close(sink)
