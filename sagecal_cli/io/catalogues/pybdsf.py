"""PyBDSF's lists of Gaussians (``gaul``) and of sources (``srl``), as text, CSV or a FITS table.

The Gaussians of one source are a patch. Sizes are those with the restoring beam taken out.
"""

import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sagecal_cli.core.angles import DEGREE_RAD
from sagecal_cli.core.errors import InputError, import_extra
from sagecal_cli.io.catalogues.catalogue import Catalogue, Collector, TextRows
from sagecal_cli.io.catalogues.text import (
    Line,
    RowFormat,
    TextFile,
    check_width,
    find_separator,
    is_comment,
    words,
)
from sagecal_cli.sky.model import Frame, Shape, Sources, Spectrum

_REQUIRED = {"source_id", "isl_id", "ra", "dec", "total_flux"}
#: The columns that are read, with their units in PyBDSF's text.
_UNITS = {
    **dict.fromkeys(("gaus_id", "source_id", "isl_id", "spec_indx"), ""),
    **dict.fromkeys(("ra", "dec", "dc_maj", "dc_min", "dc_pa"), "deg"),
    **dict.fromkeys(("total_flux", "total_q", "total_u", "total_v"), "Jy"),
}
_FREQUENCY = re.compile(r"Reference frequency\b[^:]*:[\s\",;]*([\d.eE+-]+)[\s\",;]*Hz")
_OLD_EQUINOX = re.compile(r"Equinox[\s\",;]*:[\s\",;]*B?1950")


def recognises(file: TextFile) -> bool:
    return any(_fields(line) for _, line in file.head)


def _fields(line: str) -> tuple[str, ...]:
    """Return the names of the columns, if this is the line that has them."""
    names = words(line.lstrip('# \t"').lower()) if "isl_id" in line.lower() else []
    return tuple(names) if _REQUIRED.issubset(names) else ()


def read(file: TextFile) -> Catalogue:
    collector = Collector(file)
    for rows in _rows(collector):
        patches = [f"s{number}" for number in rows.text("source_id")]
        names = [f"g{number}" for number in rows.text("gaus_id")] if "gaus_id" in rows else patches
        rows = dataclasses.replace(rows, cells={**rows.cells, "name": names})
        patch = collector.patch_indices(patches) if "gaus_id" in rows else None
        collector.add(rows, _sources(rows), patch)
    return collector.finish("pybdsf")


def _rows(collector: Collector) -> Iterator[TextRows]:
    """Yield the rows. In lists joined end to end, each header holds in turn."""
    file, fields, frequency = collector.file, tuple[str, ...](), ""
    file.skip_titles(next(number for number, line in file.head if _fields(line)))
    lines = file.lines(file.head[0][0])
    for is_header, some in itertools.groupby(
        lines, lambda x: is_comment(x[1]) or bool(_fields(x[1]))
    ):
        if not is_header and fields:
            sample = list(itertools.islice(some, 20))
            layout = RowFormat(
                fields, {"frequency": frequency}, find_separator(sample), strict=True
            )
            yield from collector.rows(itertools.chain(sample, some), layout)  # noqa: B031
        for number, line in some if is_header else ():
            if _OLD_EQUINOX.search(line):
                raise file.at(number).error(
                    "the equinox is 1950.", "Convert the positions to J2000."
                )
            frequency = match[1] if (match := _FREQUENCY.search(line)) else frequency
            fields = _fields(line) or fields
            check_width(file.at(number), fields)


def _sources(rows: TextRows) -> Sources:
    index = rows.floats("spec_indx")
    rows.note(
        "no-spectral-index", np.isnan(index), "has a Spec_Indx of NaN, so its spectrum is flat"
    )
    if "dc_maj" not in rows:
        text = "is taken for a point, since the list has no DC_Maj"
        rows.note("no-deconvolved-size", np.ones(len(rows), bool), text)
    major, minor = rows.floats("dc_maj"), rows.floats("dc_min")
    gaussian = (major != 0) | (minor != 0)
    polarised_jy = [rows.floats(f"total_{stokes}") for stokes in "quv"]
    rows.note("no-polarisation", np.isnan(sum(polarised_jy)), "has NaN for Q, U or V, read as 0")
    polarised_jy = [np.where(np.isnan(flux_jy), 0, flux_jy) for flux_jy in polarised_jy]
    return Sources.of(
        rows.text("name"),
        rows.floats("ra", None) * DEGREE_RAD,
        rows.floats("dec", None) * DEGREE_RAD,
        stokes_jy=np.stack([rows.floats("total_flux", None), *polarised_jy], axis=1),
        ref_freq_hz=rows.floats("frequency"),
        spectrum=Spectrum.LOGARITHMIC_ALL,
        spectral_terms=np.where(np.isnan(index), 0, index)[:, None],
        shape=np.where(gaussian, Shape.GAUSSIAN, Shape.POINT),
        frame=np.where(gaussian, Frame.SOURCE, Frame.OBSERVATION),
        major_rad=major * DEGREE_RAD,
        minor_rad=minor * DEGREE_RAD,
        orientation_rad=np.where(gaussian, rows.floats("dc_pa") * DEGREE_RAD, 0.0),
    )


def fits_lines(path: Path) -> Iterator[Line]:
    """Return a FITS table as the lines of PyBDSF's text. A row's line has its number, from 1."""
    fits = import_extra("astropy.io.fits", "plots", f"The FITS table {path}")
    units = import_extra("astropy.units", "plots", f"The FITS table {path}")
    columns = {}
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
            header, table = file[1].header, file[1].data
            for column in table.columns:
                if (unit := _UNITS.get(name := column.name.lower())) is not None:
                    values = table[column.name]
                    scale = units.Unit(column.unit).to(unit) if unit and column.unit else 1
                    columns[name] = (values.astype(float) * scale if unit else values).tolist()
    except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(
            f"{path}: the FITS table cannot be read ({error}).\nHave PyBDSF write it again."
        ) from None
    if missing := sorted(_REQUIRED - columns.keys()):
        raise InputError(
            f"{path}: the table has no column {', '.join(missing)}.\n"
            'Have PyBDSF write it with catalog_type="gaul" or "srl".'
        )
    comments = [*header.get("COMMENT", ()), " ".join(columns)]
    rows = (" ".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return itertools.chain(((0, f"# {comment}") for comment in comments), enumerate(rows, 1))
