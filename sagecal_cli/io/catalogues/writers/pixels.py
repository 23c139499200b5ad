"""The pixels of a model image, for the formats that have only sources."""

import dataclasses
from pathlib import Path

import numpy as np
from numpy.polynomial import polynomial

from sagecal_cli.core.events import Listener
from sagecal_cli.io.catalogues.catalogue import Catalogue
from sagecal_cli.io.catalogues.writers.common import Export
from sagecal_cli.sky.model import Sky, Spectrum

#: WSClean's -fit-spectral-pol is seldom given more.
_MOST_TERMS = 4
_TOLERANCE = 0.01


def without_image(catalogue: Catalogue, path: Path, listener: Listener) -> Catalogue:
    """Make each pixel a point source whose I is a polynomial, as in WSClean's source lists."""
    (image,), sources = catalogue.images, catalogue.sources
    flux_jy, reference_hz = image.flux_jy.astype(float), image.freq_hz.mean()
    stokes_jy = sources.stokes_jy.copy()
    if image.is_series:
        terms, missed_jy = flux_jy[:, 0], np.abs(flux_jy[1:, 1:]).sum(axis=0)
    else:
        x = image.freq_hz / (reference_hz or 1) - 1
        terms = polynomial.polyfit(x, flux_jy[:, 0], min(len(x), _MOST_TERMS) - 1)
        written_jy = np.repeat(stokes_jy.T[None, image.stokes], len(x), axis=0)
        written_jy[:, 0] = polynomial.polyval(x, terms).T
        missed_jy = np.abs(written_jy - flux_jy).max(axis=0)
    names = np.array(image.pixel_names(slice(None)), object)
    is_missed = (missed_jy > _TOLERANCE * np.abs(flux_jy).max(axis=(0, 1))).any(axis=0)
    text = "a polynomial in I, with flat Q, U and V, misses the image's spectrum by more than 1%"
    Export(Sky(sources, ()), path, False, listener).warn("lost-spectrum", names, is_missed, text)
    stokes_jy[:, 0] = terms[0]
    sources = dataclasses.replace(
        sources,
        name=names,
        stokes_jy=stokes_jy,
        ref_freq_hz=np.full(len(names), reference_hz if len(terms) > 1 else 0.0),
        spectrum=np.full_like(sources.spectrum, Spectrum.POLYNOMIAL),
        spectral_terms=terms[1:].T,
    )
    return dataclasses.replace(catalogue, sources=sources, images=())
