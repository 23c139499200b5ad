"""Lists of fluxes, for the formats that have only spectral terms."""

import dataclasses

import numpy as np

from sagecal_cli.io.catalogues.writers.common import Export
from sagecal_cli.sky.model import Spectrum, listed_entries

_TERM_COUNT = 2
_TOLERANCE = 0.01


def without_lists(export: Export) -> Export:
    """Replace each list by the curved power law that fits its I best, through its middle entry."""
    sources = export.sky.sources
    is_listed = sources.spectrum == Spectrum.LISTED
    if not is_listed.any():
        return export
    entries = listed_entries(sources.spectral_terms[is_listed])
    used = entries[..., 0] > 0
    basis = np.log10(np.where(used, entries[..., 0], 1))[..., None] ** np.arange(1, _TERM_COUNT + 1)
    basis[used.sum(axis=1) == 2, :, 1:] = 0
    with np.errstate(all="ignore"):
        rise = np.log10(np.where(used, entries[..., 1] / sources.stokes_jy[is_listed, :1], 1))
    rise[~np.isfinite(rise).all(axis=1)] = 0  # No power law changes its sign.
    fitted = np.linalg.pinv(basis) @ rise[..., None]
    found_jy = sources.stokes_jy[is_listed, None] * 10 ** (basis @ fitted)
    is_off = np.abs(found_jy - entries[..., 1:]) > _TOLERANCE * np.abs(entries[..., 1:2])
    export.warn(
        "lost-spectrum",
        sources.name[is_listed],
        (is_off.any(axis=2) & used).any(axis=1),
        "the list of fluxes is replaced by a curved power law, which misses it by more than 1%",
    )
    # The other sources of such a file have no more terms than these.
    terms = sources.spectral_terms[:, :_TERM_COUNT].copy()
    terms[is_listed] = fitted[..., 0]
    spectrum = np.where(is_listed, Spectrum.LOGARITHMIC_ALL, sources.spectrum).astype(np.int8)
    sources = dataclasses.replace(sources, spectral_terms=terms, spectrum=spectrum)
    return dataclasses.replace(export, sky=dataclasses.replace(export.sky, sources=sources))
