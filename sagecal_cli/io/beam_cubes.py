"""Jones cubes in FITS, as MeqTrees has them: a real and an imaginary file for each correlation."""

from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError, import_extra
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.core.observation import Feed
from sagecal_cli.model.beams.dishes import JonesCube
from sagecal_cli.options.model import cube_files

_AXES = {"x": ("L", "X", "PX"), "y": ("M", "Y", "PY"), "frequency": ("FREQ",)}
_ANGLE_UNITS = {"DEG": np.pi / 180, "DEGREE": np.pi / 180, "DEGREES": np.pi / 180, "RAD": 1, "": 1}
_FREQUENCY_UNITS = {"": 1, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
#: A plane is scaled to frequencies that differ from its own by up to this share.
_MOST_SCALED = 0.2
_REMEDY = "Give cubes with the axes X, Y and FREQ, as MeqTrees and CubiCal read them."


def read_cube(pattern: str, feed: Feed, freq_hz: np.ndarray, listener: Listener) -> JonesCube:
    """Return the planes that the channels ``freq_hz`` need, of the files that ``pattern`` names."""
    fits = import_extra("astropy.io.fits", "beam", "A beam in FITS files")
    paths = cube_files(pattern, feed)
    if missing := [path for path in paths if not path.is_file()]:
        raise InputError(
            f"--beam-model {pattern}: there is no file {missing[0]}.\nThe {feed} feeds of these "
            f"data need eight files, from {paths[0].name} to {paths[-1].name}."
        )
    parts: list[np.ndarray] = []
    grids: list[np.ndarray] = []
    for path in paths:
        try:
            with fits.open(path) as units:
                own, values = _on_axes(path, units[0].header, units[0].data)
                grids = grids or own
                if any(
                    a.shape != b.shape or (a != b).any() for a, b in zip(own, grids, strict=True)
                ):
                    raise InputError(
                        f"{path}: its axes differ from those of {paths[0]}.\n"
                        "Give eight cubes of one beam."
                    )
                planes = _planes_for(grids[2], freq_hz)
                parts.append(values[:, :, planes].astype(np.float32))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{path}: cannot be read as FITS ({error}).\n{_REMEDY}") from error
        if not np.isfinite(parts[-1]).all():
            raise InputError(
                f"{path}: a value at the data's frequencies is not finite.\nPut 0 in its place."
            )
    low_hz, high_hz = grids[2].min(), grids[2].max()
    if beyond := max(1 - freq_hz[0] / low_hz, freq_hz[-1] / high_hz - 1, 0):
        spans = (
            f"{paths[0]} covers {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz, and the data "
            f"{freq_hz[0] / 1e6:g} to {freq_hz[-1] / 1e6:g} MHz."
        )
        if beyond > _MOST_SCALED:
            raise InputError(f"{spans}\nGive --beam-model the cubes of the data's band.")
        text = f"{spans} Beyond its range the nearest plane is scaled with the wavelength."
        listener(warning("beam-extrapolated", text, low_hz=low_hz, high_hz=high_hz))
    jones = np.stack(parts, axis=-1).view(np.complex64)
    return JonesCube(grids[0], grids[1], grids[2][planes], jones)


def _planes_for(plane_hz: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
    """Return the planes within the band, and the nearest on either side of it, ascending."""
    order = np.argsort(plane_hz)
    first = max(plane_hz[order].searchsorted(freq_hz[0], "right") - 1, 0)
    return order[first : plane_hz[order].searchsorted(freq_hz[-1]) + 1]


def _on_axes(path: Path, header: Any, data: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the grids of x, y and frequency, in radians and hertz, and the data in that order."""
    types = [str(header.get(f"CTYPE{n + 1}", "")).strip().upper() for n in range(header["NAXIS"])]
    places, grids = [], []
    for axis, names in _AXES.items():
        found = [n for n, name in enumerate(types) if name.removeprefix("-") in names]
        if not found:
            raise InputError(f"{path}: no CTYPE is {' or '.join(names)}.\n{_REMEDY}")
        places.append(found[0])
        grids.append(_grid(path, header, found[0] + 1, types[found[0]], axis == "frequency"))
    values = np.moveaxis(data.T, places, range(3))
    if values.size != np.prod(values.shape[:3]):
        raise InputError(f"{path}: it has the axes {', '.join(types)}.\n{_REMEDY}")
    return grids, values[(..., *[0] * (values.ndim - 3))]


def _grid(path: Path, header: Any, number: int, name: str, is_frequency: bool) -> np.ndarray:
    units = _FREQUENCY_UNITS if is_frequency else _ANGLE_UNITS
    unit = str(header.get(f"CUNIT{number}", "")).strip()
    pixels = np.arange(1, header[f"NAXIS{number}"] + 1)
    listed = [header.get(f"G{name}{pixel}") for pixel in pixels]
    if None in listed:
        steps = (pixels - header.get(f"CRPIX{number}", np.nan)) * header.get(f"CDELT{number}", 1)
        listed = header.get(f"CRVAL{number}", 0) + steps
    if unit.upper() not in units:
        wanted = "Hz" if is_frequency else "deg or rad"
        raise InputError(f'{path}: CUNIT{number} is "{unit}".\nGive that axis in {wanted}.')
    grid = np.array(listed, float) * units[unit.upper()] * (-1 if name.startswith("-") else 1)
    step = np.diff(grid)
    is_sound = (grid > 0).all() if is_frequency else grid.min() < 0 < grid.max() < 1.6
    if not (is_sound and ((step > 0).all() or (step < 0).all())):
        wanted = "above zero" if is_frequency else "round 0, the pointing centre"
        raise InputError(
            f"{path}: axis {number} runs from {listed[0]:g} to {listed[-1]:g} {unit}.\nCorrect its "
            f"CRPIX, CRVAL, CDELT or CUNIT, so that it rises or falls {wanted}."
        )
    return grid
