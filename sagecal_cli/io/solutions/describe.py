"""The main facts of a file of gains, for ``inspect``."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.gains.corrupt import is_valid
from sagecal_cli.io.solutions.grid import GainGrid
from sagecal_cli.io.solutions.opened import is_h5parm, open_solutions
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.options.model import MODEL_OPTIONS

# The median amplitudes of a larger file are those of a sample of about this many gains.
_MOST_COMPARED = 4_000_000


def describe_solutions(path: Path) -> dict[str, Any]:
    """Return the main facts of a solutions file, as JSON types. What is unknown is None."""
    file = open_solutions(path, at_one_frequency=True)
    gains, norms = file.stored, []
    valid = np.zeros((len(gains.stations), len(gains.direction_names)), int)
    total = valid.size * len(gains.time_s) * len(gains.freq_hz)
    for count, jones in enumerate(GainGrid.of(file).in_turn()):
        is_gain = is_valid(jones)
        valid += is_gain.sum(axis=(0, 1))
        if count % -(-total // _MOST_COMPARED) == 0:
            norm = np.hypot.reduce(np.abs(jones / 2**0.5).reshape(*is_gain.shape, 4), -1)
            norms.append(np.where(is_gain, norm, np.nan).reshape(-1, valid.shape[1]))
    dated = "times" not in gains.nominal and gains.interval_s != math.inf
    banded = gains.bandwidth_hz != math.inf and gains.freq_hz.any()
    return {
        "format": "h5parm" if is_h5parm(path) else "sagecal",
        "mode": gains.mode,
        "tables": [span.table for span in gains.tables],
        **{name: gains.model.get(name) for name in MODEL_OPTIONS},
        "times": len(gains.time_s),
        "first_time_mjd_s": float(gains.time_s[0]) if dated else None,
        "last_time_mjd_s": float(gains.time_s[-1]) if dated else None,
        "interval_s": _finite(gains.interval_s),
        "frequencies": len(gains.freq_hz),
        "first_freq_hz": float(gains.freq_hz[0]) if banded else None,
        "last_freq_hz": float(gains.freq_hz[-1]) if banded else None,
        "stations": len(gains.stations),
        "station_names": list(gains.stations.names),
        "stations_without_solutions": [
            gains.stations.names[index] for index in np.flatnonzero(~valid.any(axis=1))
        ],
        "directions": len(gains.direction_names),
        "direction_list": [
            _describe_direction(gains, index, norm[~np.isnan(norm)])
            for index, norm in enumerate(np.concatenate(norms).T)
        ],
        "invalid_fraction": float(1 - valid.sum() / total),
        "nominal": list(gains.nominal),
    }


def _describe_direction(gains: StoredGains, index: int, norm: np.ndarray) -> dict[str, Any]:
    ra_deg, dec_deg = np.degrees(gains.direction_rad[index])
    return {
        "name": gains.direction_names[index],
        "ra_deg": _finite(ra_deg % 360),
        "dec_deg": _finite(dec_deg),
        "subintervals": gains.subintervals[index],
        "median_amplitude": _finite(np.median(norm)) if norm.size else None,
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
