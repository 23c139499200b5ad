"""The screen of ``--mode ionosphere`` at a few times, as one station sees it."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.errors import SagecalError
from sagecal_cli.diagnostics.run import Json, Run, first_line
from sagecal_cli.io.solutions.parts_read import PartsFile, has_parts
from sagecal_cli.sky.coordinates import unit_vectors

_FRAME_COUNT, _PIXELS, _MARGIN = 6, 32, 1.15


@dataclass(frozen=True, eq=False)
class ScreenFrames:
    """Offsets are direction cosines, east and north of the middle of the calibrators.

    Attributes
    ----------
    tec : (time, north, east); of ``station`` less that of the ``reference``, out to ``reach``.
    offsets : (dir, 2); those of the calibrators.
    """

    station: str
    reference: str
    time_s: np.ndarray
    tec: np.ndarray
    reach: float
    offsets: np.ndarray


def _bands_with_layer(run: Run) -> list[Json]:
    return [band for step in run.steps for band in step.bands if "ionosphere" in band]


def windows_of(run: Run) -> list[Json]:
    """Return the windows of all steps. Sub-bands that were solved as one list the same ones."""
    windows = (
        window for band in _bands_with_layer(run) for window in band["ionosphere"]["windows"]
    )
    return list({repr(window): window for window in windows}.values())


def screen_frames(run: Run) -> ScreenFrames | None:
    """Take the middle one of the windows that have a layer, and the station with the most tec."""
    bands = _bands_with_layer(run)
    if not (band := next((b for b in bands if b["ionosphere"]["diffractive_scale_m"]), None)):
        return None
    windows = [window for window in band["ionosphere"]["windows"] if window["layer"]]
    window = windows[len(windows) // 2]
    start_s, end_s = window["start_mjd_s"], window["end_mjd_s"]
    step_s = min((window["layer_time_s"] or np.inf) / 2, (end_s - start_s) / _FRAME_COUNT)
    step_s = max(step_s, band["interval_s"])
    time_s = (start_s + end_s) / 2 + step_s * (np.arange(_FRAME_COUNT) - (_FRAME_COUNT - 1) / 2)
    time_s = np.unique(
        time_s.clip(start_s + band["interval_s"] / 2, end_s - band["interval_s"] / 2)
    )

    toward = unit_vectors(*np.radians([(d["ra_deg"], d["dec_deg"]) for d in band["directions"]]).T)
    middle = toward.mean(axis=0)
    ra_rad, dec_rad = np.arctan2(middle[1], middle[0]), np.arctan2(middle[2], np.hypot(*middle[:2]))
    turned_rad = (
        ra_rad + np.pi / 2 * np.array([1, 0, 0]),
        np.array([0, dec_rad + np.pi / 2, dec_rad]),
    )
    axes = unit_vectors(*turned_rad)
    offsets = toward @ axes[:2].T
    reach = float(np.clip(_MARGIN * abs(offsets).max(), 1e-3, 0.7))
    north, east = np.indices((_PIXELS, _PIXELS)).reshape(2, -1) * 2 * reach / (_PIXELS - 1) - reach
    pixels = np.column_stack([east, north, np.sqrt(1 - east**2 - north**2)]) @ axes
    try:
        if not has_parts(path := run.locate(band["solutions"])):
            return None
        file = PartsFile(path)
        tec = file.tec(time_s, run.freq_hz[:1] if len(run.freq_hz) else np.zeros(1), pixels)[:, 0]
    except (SagecalError, OSError) as error:
        run.notes.append(f"The screen is not drawn: {first_line(error)}.")
        return None
    station = int(np.nan_to_num(tec.std(axis=(0, 2))).argmax())
    names = str(file.station_names[station]), window["reference_station"]
    return ScreenFrames(
        *names, time_s, tec[:, station].reshape(-1, _PIXELS, _PIXELS), reach, offsets
    )
