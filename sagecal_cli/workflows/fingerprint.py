"""What identifies a job, so that it resumes only from its own state and is not done twice.

These are stored formats. Every key and every hashed value is listed here, so that none follows
the name or the place of a field in the code.

Version 2 is the resolved plan: for each band and each column, what decides the values written.
Version 1, of release 0.1.0, is the options as they were spelt. It only recognises older jobs.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.sky.model import Direction, Shapelet, Sky, Sources

VERSION = 2

# Options by their public keywords, with the value at which each is left out.
MODEL = {"model_column": [], "smearing": "channel", "beam": "none", "applied_beam": "divide"}
CORRECTION = {"correct_phases": False, "correct_ridge": 0.0}
FIT = {
    "uv_min": None,
    "uv_max": None,
    "algorithm": "sage",
    "step": "als",
    "sweeps": None,
    "iterations": None,
    "mode": "full",
    "noise": "auto",
    "stop": "converged",
    "select": "none",
    "peel_prior": False,
    "consensus": None,
    "cross_fit": None,
}
_STREAM = CORRECTION | {"data_column": "DATA", "field": [], "spw": [], "flag_invalid": False}
_VERSION_1: dict[str, Mapping[str, Any]] = {
    "apply": _STREAM | {"output_column": None},
    "predict": _STREAM | MODEL | {"output_column": None, "operation": "replace"},
    "calibrate": {
        **_STREAM,
        **MODEL,
        **FIT,
        **dict.fromkeys(("subintervals", "beta", "freeze", "penalty", "keep"), []),  # noqa: RUF024
        **dict.fromkeys(("measure_suppression", "correct_residual", "flag_outliers"), False),
        **dict.fromkeys(("residual_column", "corrected_column", "weight_column")),
        "interval": "300s",
        "channels": None,
        "correct": None,
    },
}


def chosen(values: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the listed ``options`` whose values count."""
    return {key: values[key] for key in options if values.get(key) not in (None, options[key])}


def band_name(observation: Observation) -> str:
    return f"field {observation.field_id}, window {observation.spw_id}"


def model_plan(values: Mapping[str, Any], sky: Sky | None) -> dict[str, Any]:
    """Return what decides the model's visibilities. The names of sources and patches do not."""
    if not (sky and sky.directions):
        return {}
    arrays = [value for key, value in source_arrays(sky.sources).items() if key != "name"]
    places = [(item.ra_rad, item.dec_rad, item.sources) for item in sky.directions]
    options = chosen(values, MODEL)
    options.pop("model_column", None)
    return options | {"sky": _digest([arrays, places])}


def gains_plan(gains: Gains | float | None) -> Any:
    """Describe gains to six digits, so that they are the same as text and as an H5parm."""
    if not isinstance(gains, Gains):
        return gains
    sums, weight = np.zeros(2), np.cos(np.arange(2 * gains.jones[0].size) ** 1.5)
    for index, jones in enumerate(gains.jones):
        reals = np.ascontiguousarray(jones, complex).view(float).ravel()
        valid = np.isfinite(reals)
        sums += (2 + np.cos(index)) * np.array([weight[valid] @ reals[valid], weight @ ~valid])
    axes = np.round(gains.time_s, 2), np.round(gains.freq_hz)
    return [*gains.jones.shape, *(f"{value:.6g}" for value in sums), _digest(axes)]


def source_arrays(sources: Sources) -> dict[str, Any]:
    """Return the properties of sources under their stored keys, in the order that is hashed."""
    return {
        "name": sources.name,
        "ra_rad": sources.ra_rad,
        "dec_rad": sources.dec_rad,
        "stokes_jy": sources.stokes_jy,
        "ref_freq_hz": sources.ref_freq_hz,
        "spectrum": sources.spectrum,
        "spectral_terms": sources.spectral_terms,
        "rotation": sources.rotation,
        "rotation_measure_rad_m2": sources.rotation_measure_rad_m2,
        "polarised_fraction": sources.polarised_fraction,
        "polarisation_angle_rad": sources.polarisation_angle_rad,
        "shape": sources.shape,
        "frame": sources.frame,
        "major_rad": sources.major_rad,
        "minor_rad": sources.minor_rad,
        "orientation_rad": sources.orientation_rad,
        "shapelet": [item and (item.scale_rad, item.coefficients) for item in sources.shapelet],
    }


def sky_entry(sky: Sky) -> dict[str, Any]:
    """Return a sky as arrays and JSON values."""
    entry = source_arrays(sky.sources)
    return entry | {
        "name": entry["name"].tolist(),
        "shapelet": [item and (item[0], item[1].tolist()) for item in entry["shapelet"]],
        "directions": [(d.name, d.ra_rad, d.dec_rad, d.sources.tolist()) for d in sky.directions],
    }


def sky_from_entry(entry: Mapping[str, Any]) -> Sky:
    shapelets = [item and Shapelet(item[0], np.array(item[1])) for item in entry["shapelet"]]
    sources = Sources(
        name=np.array(entry["name"], object),
        ra_rad=entry["ra_rad"],
        dec_rad=entry["dec_rad"],
        stokes_jy=entry["stokes_jy"],
        ref_freq_hz=entry["ref_freq_hz"],
        spectrum=entry["spectrum"],
        spectral_terms=entry["spectral_terms"],
        rotation=entry["rotation"],
        rotation_measure_rad_m2=entry["rotation_measure_rad_m2"],
        polarised_fraction=entry["polarised_fraction"],
        polarisation_angle_rad=entry["polarisation_angle_rad"],
        shape=entry["shape"],
        frame=entry["frame"],
        major_rad=entry["major_rad"],
        minor_rad=entry["minor_rad"],
        orientation_rad=entry["orientation_rad"],
        shapelet=np.array(shapelets, object),
    )
    directions = (
        Direction(name=name, ra_rad=ra_rad, dec_rad=dec_rad, sources=np.array(members, int))
        for name, ra_rad, dec_rad, members in entry["directions"]
    )
    return Sky(sources, tuple(directions))


def version_1(
    job: str, values: Mapping[str, Any], sky: Sky | None, gains: Iterable[Gains] | None = None
) -> dict[str, Any]:
    """Return what release 0.1.0 knew a job by, but for the initial gains of a calibration."""
    known = {"job": job} | chosen(values, _VERSION_1[job])
    if sky is not None:
        directions = [
            (item.name, item.ra_rad, item.dec_rad, item.sources, item.subtract, item.subintervals)
            for item in sky.directions
        ]
        known["sky"] = _digest([list(source_arrays(sky.sources).values()), directions])
        known |= {"misread": True} if sky.was_misread else {}
    if gains is not None:
        known["gains"] = _digest([(item.jones, item.time_s) for item in gains])
    return known


def initial_digest(initial: Iterable[Gains | float | None]) -> str:
    """Return the digest, as of version 1, of what some bands start from."""
    return _digest([_listed(item) if isinstance(item, StoredGains) else item for item in initial])


def _listed(gains: StoredGains) -> list[Any]:
    extents = ["None" if x is None else x for x in (gains.interval_s, gains.bandwidth_hz)]
    return [
        *(gains.jones, gains.time_s, gains.freq_hz),
        *(gains.stations.names, gains.stations.position_m),
        *(gains.direction_names, gains.direction_rad),
        *(gains.mode, extents, gains.subintervals, gains.nominal, gains.doubts),
    ]


def _digest(values: Any) -> str:
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(value.tobytes())
        elif isinstance(value, np.ndarray | tuple | list):
            for item in value:
                feed(item)
        elif isinstance(value, float):
            # The last digits of a derived position can differ from one processor to the next.
            digest.update(f"{value:.9g},".encode())
        elif value is not None:
            digest.update(f"{value},".encode(errors="replace"))

    feed(values)
    return digest.hexdigest()[:32]
