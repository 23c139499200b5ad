"""Several catalogues and model images as one sky."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sagecal_cli.io.catalogues.catalogue import Catalogue
from sagecal_cli.sky.model import Sources


def join_catalogues(parts: Sequence[Catalogue]) -> Catalogue:
    """Return the sources of one part after another. Patches of the same name become one."""
    names = list(dict.fromkeys(name for part in parts for name in part.patch_names))
    place = {name: index for index, name in enumerate(names)}
    firsts = np.cumsum([0, *(len(part.sources) for part in parts)]).tolist()
    return dataclasses.replace(
        parts[0],
        sources=_joined([part.sources for part in parts]),
        patch=np.concatenate(
            [np.array([*map(place.get, part.patch_names), -1])[part.patch] for part in parts]
        ),
        patch_names=tuple(names),
        declared_patches=frozenset(),
        line=np.concatenate([part.line for part in parts]),
        skipped=frozenset().union(*(part.skipped for part in parts)),
        moving=tuple(source for part in parts for source in part.moving),
        bare=np.concatenate([part.bare for part in parts]),
        images=tuple(
            dataclasses.replace(image, first=first + image.first)
            for first, part in zip(firsts, parts, strict=False)
            for image in part.images
        ),
    )


def _joined(parts: Sequence[Sources]) -> Sources:
    columns = {}
    for field in dataclasses.fields(Sources):
        arrays = [getattr(part, field.name) for part in parts]
        if arrays[0].ndim == 2:  # Spectra have any number of terms.
            width = max(array.shape[1] for array in arrays)
            arrays = [np.pad(array, [(0, 0), (0, width - array.shape[1])]) for array in arrays]
        columns[field.name] = np.concatenate(arrays)
    return Sources(**columns)
