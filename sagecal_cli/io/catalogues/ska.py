"""The CSV files of SKA's global sky model. A component's ``source_id`` is its patch."""

import dataclasses

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD, DEGREE_RAD
from sagecal_cli.io.catalogues.catalogue import TRUTH, Catalogue, Collector, TextRows
from sagecal_cli.io.catalogues.makesourcedb import find_header, rows_under
from sagecal_cli.io.catalogues.text import TextFile, words
from sagecal_cli.sky.model import Shape, Sources, Spectrum

_REQUIRED = ("component_id", "ra_deg", "dec_deg", "i_pol_jy")
_KNOWN = (
    *_REQUIRED,
    *words("source_id a_arcsec b_arcsec pa_deg spec_idx log_spec_idx ref_freq_hz epoch"),
)


def recognises(file: TextFile) -> bool:
    header = find_header(file, _REQUIRED, file.head)
    return header is not None and "component_id" in words(header[1].lower())


def read(file: TextFile) -> Catalogue:
    collector = Collector(file)
    header = find_header(file, _REQUIRED, file.head)
    assert header is not None
    for rows in rows_under(collector, header, _KNOWN):
        rows = dataclasses.replace(rows, cells={**rows.cells, "name": rows.text("component_id")})
        collector.add(rows, _sources(rows), collector.patch_indices(rows.text("source_id")))
    return collector.finish("ska-csv")


def _sources(rows: TextRows) -> Sources:
    rows.refuse(~rows.given("name"), "component_id", "is blank.", "Give the component a name.")
    besselian = np.array([epoch[:1] in ("B", "b") for epoch in rows.text("epoch")])
    rows.refuse(besselian, "epoch", "is not J2000.", "Convert the positions to J2000.")
    # Any other year may be that of the measurement, and says nothing of the equinox.
    old = np.array([epoch.lstrip("Jj").startswith("1950") for epoch in rows.text("epoch")])
    rows.note("epoch-1950", old, "has the epoch 1950, but is read as J2000", "Convert it to J2000.")
    major, minor = rows.floats("a_arcsec"), rows.floats("b_arcsec")
    gaussian = (major != 0) | (minor != 0)
    return Sources.of(
        rows.text("name"),
        rows.floats("ra_deg", None) * DEGREE_RAD,
        rows.floats("dec_deg", None) * DEGREE_RAD,
        stokes_jy=np.pad(rows.floats("i_pol_jy", None)[:, None], ((0, 0), (0, 3))),
        ref_freq_hz=rows.floats("ref_freq_hz"),
        spectral_terms=rows.lists("spec_idx"),
        spectrum=np.where(
            rows.choose("log_spec_idx", TRUTH, 1), Spectrum.LOGARITHMIC, Spectrum.POLYNOMIAL
        ),
        shape=np.where(gaussian, Shape.GAUSSIAN, Shape.POINT),
        major_rad=major * ARCSEC_RAD,
        minor_rad=minor * ARCSEC_RAD,
        orientation_rad=np.where(gaussian, rows.floats("pa_deg") * DEGREE_RAD, 0.0),
    )
