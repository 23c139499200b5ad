"""FITS model images, as catalogues whose sources are the pixels that are not empty.

WSClean writes a file for each channel and polarisation, such as ``field-0003-Q-model.fits``.
Any one of them stands for them all, and so does the prefix ``field``.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.errors import InputError, import_extra
from sagecal_cli.core.events import Listener, info, listing, warning
from sagecal_cli.core.limits import MAX_PIXELS
from sagecal_cli.io.catalogues.catalogue import Catalogue
from sagecal_cli.sky.coordinates import ra_dec_rad
from sagecal_cli.sky.image import ModelImage
from sagecal_cli.sky.model import Sources

_POLARISATION = r"(?:-(?:[IQUV]|[XY]{2}i?|[RL]{2}i?))"
_OF_WSCLEAN = re.compile(rf"(.+?)(-\d{{4}}|-MFS)?({_POLARISATION})?(-model(?:-f?pb)?\.fits)")
#: Spectral terms, as WSClean and CASA name them.
_OF_TERM = re.compile(r"(.+?)(-term-|\.model\.tt|\.tt)(\d+)((?:-model|-f?pb)*\.fits)")
#: The values of a STOKES axis.
_CODES = {1: "I", 2: "Q", 3: "U", 4: "V", -1: "RR", -2: "LL", -3: "RL", -4: "LR"}
_CODES |= {-5: "XX", -6: "YY", -7: "XY", -8: "YX"}
#: What a plane adds to I, Q, U and V, and the plane that it needs beside it. An i marks WSClean's
#: imaginary parts.
_SHARES: dict[str, tuple[tuple[float, ...], str]] = {
    "I": ((1, 0, 0, 0), "I"),
    "Q": ((0, 1, 0, 0), "Q"),
    "U": ((0, 0, 1, 0), "U"),
    "V": ((0, 0, 0, 1), "V"),
    "XX": ((0.5, 0.5, 0, 0), "YY"),
    "YY": ((0.5, -0.5, 0, 0), "XX"),
    "XY": ((0, 0, 1, 0), "XYi"),
    "XYi": ((0, 0, 0, 1), "XY"),
    "RR": ((0.5, 0, 0, 0.5), "LL"),
    "LL": ((0.5, 0, 0, -0.5), "RR"),
    "RL": ((0, 1, 0, 0), "RLi"),
    "RLi": ((0, 0, 1, 0), "RL"),
}
_APART = "Move the files of other runs elsewhere."


class _ImagePlane(NamedTuple):
    """One plane of a file. ``pixels`` are the flat indices of its ``values``."""

    path: Path
    grid: tuple[float, ...]
    term: int
    freq_hz: float
    width_hz: float
    polarisation: str
    pixels: np.ndarray
    values: np.ndarray


def image_files(path: Path) -> list[Path]:
    """Return the files of the image that ``path`` stands for, as one of them or as a prefix."""
    if path.exists():
        return _family(path)
    families = {
        tuple(_family(file))
        for file in _matching(path, re.escape(path.name) + r"[-.].*\.fits")
        if (parts := _OF_TERM.fullmatch(file.name) or _OF_WSCLEAN.fullmatch(file.name))
        and parts[1] == path.name
        and parts[2] != "-MFS"
        and "pb" not in parts[4]
    }
    if len(families) > 1:
        names = listing(sorted(family[0].name for family in families))
        raise InputError(f"{path}: several model images start so: {names}.\nName one of them.")
    return list(next(iter(families), ()))


def _matching(path: Path, pattern: str) -> list[Path]:
    return sorted(file for file in path.parent.glob("*.fits") if re.fullmatch(pattern, file.name))


def _family(path: Path) -> list[Path]:
    if parts := _OF_TERM.fullmatch(path.name):
        return _matching(path, re.escape(parts[1] + parts[2]) + r"\d+" + re.escape(parts[4]))
    if parts := _OF_WSCLEAN.fullmatch(path.name):
        channel = r"-\d{4}" if parts[2] and parts[2] != "-MFS" else parts[2] or ""
        polarisation = _POLARISATION if parts[3] else ""
        return _matching(path, re.escape(parts[1]) + channel + polarisation + re.escape(parts[4]))
    return [path]


def read_image(files: list[Path], listener: Listener) -> Catalogue:
    """Read the files of `image_files` as a catalogue of one patch, called by their prefix."""
    path = files[0]
    planes = [plane for file in files for plane in _planes(file, listener)]
    keys = _check_planes(planes)
    pixels = np.zeros(0, int)
    for plane in planes:
        pixels = (
            pixels if np.array_equal(pixels, plane.pixels) else np.union1d(pixels, plane.pixels)
        )
    width, _, *grid = planes[0].grid
    centre_rad, origin_lm, step_lm = np.reshape(grid, (3, 2))
    xy = np.stack(np.divmod(pixels, int(width))[::-1], axis=1).astype(np.int32)
    on_sky = ((origin_lm + xy * step_lm) ** 2).sum(axis=1) < 1
    if not on_sky.any():
        raise InputError(
            f"{path}: every pixel on the sky is 0.\nClean the image, as with WSClean's -niter."
        )
    if not on_sky.all():
        count = int((~on_sky).sum())
        text = f"{path}: {count:,} pixel(s) lie beyond the edge of the sky, and are left out."
        listener(warning("pixels-off-sky", text, file=str(path), count=count))

    filled = [_SHARES[plane.polarisation][0] for plane in planes if len(plane.pixels)]
    stokes = np.flatnonzero(np.any([(1, 0, 0, 0), *filled], axis=0))
    flux_jy = np.zeros((len(keys), len(stokes), len(pixels)), np.float32)
    for plane in planes:
        share = np.array(_SHARES[plane.polarisation][0], np.float32)[stokes, None]
        own = flux_jy[keys.index((plane.term, plane.freq_hz, plane.width_hz))]
        own[:, pixels.searchsorted(plane.pixels)] += share * plane.values
    terms, freq_hz, width_hz = np.array(keys).T
    image = ModelImage(
        name=str(path),
        first=0,
        centre_rad=centre_rad,
        origin_lm=origin_lm,
        step_lm=step_lm,
        xy=xy[on_sky],
        stokes=stokes,
        flux_jy=flux_jy.compress(on_sky, axis=2),
        freq_hz=freq_hz,
        width_hz=width_hz,
        is_series=bool(terms.any()),
    )
    polarisations = list(dict.fromkeys(plane.polarisation for plane in planes))
    text = (
        f"{path}: a model image of {len(image.xy):,} pixel(s) with flux, in {len(files)} file(s): "
        f"{len(keys)} {'spectral terms' if image.is_series else 'channel(s)'} of "
        f"{listing(polarisations)}."
    )
    listener(info("image-read", text, files=list(map(str, files)), pixels=len(image.xy)))
    return _as_catalogue(path, image)


def _as_catalogue(path: Path, image: ModelImage) -> Catalogue:
    parts = _OF_TERM.fullmatch(path.name) or _OF_WSCLEAN.fullmatch(path.name)
    name, count = parts[1] if parts else path.stem, len(image.xy)
    stokes_jy = np.zeros((count, 4))
    stokes_jy[:, image.stokes] = (image.flux_jy[0] if image.is_series else image.flux_jy.mean(0)).T
    ra_rad, dec_rad = ra_dec_rad(image.directions(slice(None)))
    return Catalogue(
        path=path,
        format="fits-image",
        sources=Sources.of([name] * count, ra_rad % (2 * np.pi), dec_rad, stokes_jy=stokes_jy),
        patch=np.zeros(count, np.int32),
        patch_names=(name,),
        declared_patches=frozenset(),
        line=np.zeros(count, int),
        skipped=frozenset(),
        moving=(),
        bare=np.zeros((count, 2), bool),
        images=(image,),
    )


def _planes(path: Path, listener: Listener) -> Iterator[_ImagePlane]:
    fits = import_extra("astropy.io.fits", "images", "A model image")
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            header, data = file[0].header, file[0].data
            grid = _grid(path, header)
            axes = [_axis(path, header, number) for number in range(data.ndim, 2, -1)]
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{path}: this is a FITS image that is damaged or cut short ({error}).\nWrite it again."
        ) from None
    parts, blank_count = _OF_TERM.fullmatch(path.name), 0
    for index in np.ndindex(data.shape[:-2]):
        at = {kind: (values[k], step) for (kind, values, step), k in zip(axes, index, strict=True)}
        pixels = np.flatnonzero(data[index])
        if len(pixels) > MAX_PIXELS:
            pixels = pixels[np.isfinite(data[index].ravel()[pixels])]
        if len(pixels) > MAX_PIXELS:
            raise InputError(
                f"{path}: {len(pixels):,} pixels have flux, where the limit is {MAX_PIXELS:,}.\n"
                "Set the faint ones to 0, or predict it into a column for --model-column."
            )
        values = data[index].ravel()[pixels].astype(np.float32)
        finite = np.isfinite(values)
        blank_count += int((~finite).sum())
        code = round(at.get("STOKES", (1,))[0])
        polarisation = _CODES.get(code, str(code)) + "i" * bool(re.search("[YL]i-model", path.name))
        term, (freq_hz, width_hz) = int(parts[3]) if parts else 0, at.get("FREQ", (0.0, 0.0))
        yield _ImagePlane(
            path, grid, term, freq_hz, abs(width_hz), polarisation, pixels[finite], values[finite]
        )
    if blank_count:
        text = f"{path}: {blank_count:,} pixel(s) are NaN or infinite, and count as 0."
        listener(warning("pixels-not-finite", text, file=str(path), count=blank_count))


def _grid(path: Path, header: Any) -> tuple[float, ...]:
    """Return the size, and then the centre, origin and step of `ModelImage`, for both axes."""

    def refuse(key: str, problem: str, remedy: str) -> InputError:
        return InputError(f"{path}, keyword {key}: {header.get(key)!r} {problem}.\n{remedy}")

    unit = str(header.get("BUNIT", "")).lower().replace(" ", "")
    # Some versions of WSClean give their models the unit of the restored image.
    is_model = unit == "jy/beam" and _OF_WSCLEAN.fullmatch(path.name)
    if not (is_model or re.fullmatch(r"|jy(/pix(el)?|\.?pix(el)?-1)?", unit)):
        remedy = "Give the model, such as WSClean's -model.fits, and not the restored image."
        raise refuse("BUNIT", "is not Jy per pixel", remedy)
    regrid = "Give an image in J2000 and the SIN projection, with north up, as WSClean writes."
    for key, wanted in (("CTYPE1", "RA---SIN"), ("CTYPE2", "DEC--SIN")):
        if header.get(key) != wanted:
            raise refuse(key, f"is not {wanted}", regrid)
    plain = {"EQUINOX": 2000, "PC1_1": 1, "PC2_2": 1, "PC01_01": 1, "PC02_02": 1}
    plain |= dict.fromkeys(("CROTA2", "PC1_2", "PC2_1", "PC01_02", "PC02_01", "CD1_2", "CD2_1"), 0)
    plain |= {"PV2_1": 0, "PV2_2": 0}
    for key, value in plain.items():
        if abs(float(header.get(key, value)) - value) > 1e-12:
            raise refuse(key, f"is not {value}", regrid)
    columns = []
    for n in (1, 2):
        if str(header.get(f"CUNIT{n}", "deg")).lower() not in ("deg", "degree", "degrees", ""):
            raise refuse(f"CUNIT{n}", "is not deg", "Write the positions in degrees.")
        step = np.radians(float(header.get(f"CD{n}_{n}") or header[f"CDELT{n}"]))
        if not step:
            raise refuse(f"CDELT{n}", "is no size of a pixel", "Correct the header.")
        origin = (1 - float(header[f"CRPIX{n}"])) * step
        columns.append((header[f"NAXIS{n}"], np.radians(float(header[f"CRVAL{n}"])), origin, step))
    return tuple(np.transpose(columns).ravel().tolist())


def _axis(path: Path, header: Any, n: int) -> tuple[str, list[float], float]:
    """Return the kind of an axis after the first two, its values and its step."""
    kind, count = str(header.get(f"CTYPE{n}", "")).partition("-")[0], header[f"NAXIS{n}"]
    if count > 1 and kind not in ("FREQ", "STOKES"):
        raise InputError(
            f"{path}, keyword CTYPE{n}: an axis of {kind!r} cannot be used.\n"
            "Write the cube with axes of FREQ and STOKES."
        )
    unit = str(header.get(f"CUNIT{n}", "")).lower()
    scale = {"khz": 1e3, "mhz": 1e6, "ghz": 1e9}.get(unit, 1.0)
    step = scale * float(header.get(f"CDELT{n}", 1))
    offsets = np.arange(1, count + 1) - float(header.get(f"CRPIX{n}", 1))
    return kind, (scale * float(header.get(f"CRVAL{n}", 0)) + step * offsets).tolist(), step


def _check_planes(planes: list[_ImagePlane]) -> list[tuple[int, float, float]]:
    """Refuse planes that are not one whole model. Return the term, frequency and width of each."""
    first = planes[0]
    groups: dict[tuple[int, float, float], list[_ImagePlane]] = {}
    for plane in planes:
        if plane.grid != first.grid:
            raise InputError(f"{plane.path}: its pixels are not those of {first.path}.\n{_APART}")
        groups.setdefault((plane.term, plane.freq_hz, plane.width_hz), []).append(plane)
    names = {plane.polarisation for plane in planes}
    for name in sorted(names):
        if name not in _SHARES or _SHARES[name][1] not in names:
            raise InputError(
                f"{first.path}: the polarisations {listing(sorted(names))} do not give the sky's "
                "Stokes parameters.\nImage I, IQUV, both parallel hands or all four correlations."
            )
    if len({name[0] in "XY" if name[1:] else None for name in names}) > 1:
        raise InputError(f"{first.path}: there are images of {listing(sorted(names))}.\n{_APART}")
    keys = sorted(groups)
    for own in groups.values():
        if sorted(found := [plane.polarisation for plane in own]) != sorted(names):
            raise InputError(
                f"{own[0].path}: at {own[0].freq_hz / 1e6:g} MHz there are images of "
                f"{listing(found)}, where one each of {listing(sorted(names))} is needed.\n"
                f"Put back any that is missing. {_APART}"
            )
    terms, freq_hz, width_hz = np.array(keys).T
    if terms.any():
        if terms.tolist() != list(range(len(terms))) or np.ptp(freq_hz) or freq_hz[0] <= 0:
            raise InputError(
                f"{first.path}: its spectral terms are not 0, 1, 2 and so on, all with one "
                f"reference frequency.\nPut back any that is missing. {_APART}"
            )
    elif (overlap := np.diff(freq_hz) < (width_hz[1:] + width_hz[:-1]) * 0.4).any():
        one, two = (groups[keys[overlap.argmax() + k]][0].path for k in (0, 1))
        raise InputError(f"{two}: its frequencies overlap those of {one}.\n{_APART}")
    return keys
