"""SAGECal's cluster files, and the ignore lists and rho files that refer to them."""

import itertools
import math
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.catalogue import Catalogue
from sagecal_cli.io.catalogues.text import Place, TextFile, count_numbers, quoted, suggest, words
from sagecal_cli.sky.model import Direction, centres_rad, unique_names

_INTEGER = re.compile(r"[+-]?\d{1,18}")
_LAYOUT = "Write each line as: id chunks source source ..."


class Cluster(NamedTuple):
    """One line of a cluster file."""

    place: Place
    name: str
    subtract: bool
    chunks: int
    source_names: list[str]


def recognises(file: TextFile) -> bool:
    return any(_starts_cluster(words(line[:200])) for _, line in file.head_data)


def _starts_cluster(cells: list[str]) -> bool:
    return len(cells) >= 2 and all(map(_INTEGER.fullmatch, cells[:2]))


def read_clusters(file: TextFile) -> list[Cluster]:
    """Return the clusters in file order, each named by its id."""
    # A line with a number where the id or the chunks belong is a damaged cluster, not a title.
    starts = (n for n, line in file.head_data if count_numbers(" ".join(words(line[:200])[:2])))
    first = next(starts, 1)
    file.skip_titles(first)
    clusters = [_cluster(file.at(number), line) for number, line in file.data(first)]
    names = unique_names([cluster.name for cluster in clusters])
    for cluster, name in zip(clusters, names, strict=True):
        if name != cluster.name:
            text = f"id {cluster.name} is used again, so this direction is named {name}."
            file.warn(
                "cluster-id-repeated", text, cluster.place.number, id=cluster.name, direction=name
            )
    return [cluster._replace(name=name) for cluster, name in zip(clusters, names, strict=True)]


def _cluster(place: Place, line: str) -> Cluster:
    cells = words(line)
    if not _starts_cluster(cells):
        raise place.error(f"{quoted(line)} does not start with two whole numbers.", _LAYOUT)
    number, chunks = int(cells[0]), int(cells[1])
    if chunks < 1:
        raise place.error(f"cluster {number} has {chunks} chunks.", "Give it 1 or more.")
    if len(cells) == 2:
        raise place.error(f"cluster {number} lists no source.", _LAYOUT)
    return Cluster(place, str(number), number >= 0, chunks, cells[2:])


def cluster_directions(file: TextFile, catalogue: Catalogue) -> tuple[Direction, ...]:
    """Return the directions that a cluster file makes of a catalogue."""
    clusters = read_clusters(file)
    groups = list(_members(file, clusters, catalogue))
    members, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    shared = np.flatnonzero(np.bincount(members) > 1)
    if len(shared):
        name = catalogue.sources.name[shared[0]]
        text = f"{len(shared):,} source(s), such as {quoted(name)}, count in more than one cluster."
        file.warn("clusters-overlap", text, count=len(shared), source=name)
    centres = centres_rad(catalogue.sources, members, sizes).T.tolist()
    return tuple(
        Direction(cluster.name, ra_rad, dec_rad, group, cluster.subtract, cluster.chunks)
        for cluster, (ra_rad, dec_rad), group in zip(clusters, centres, groups, strict=True)
    )


def _members(file: TextFile, clusters: list[Cluster], catalogue: Catalogue) -> Iterator[np.ndarray]:
    first: dict[str, int] = {}
    namesakes: dict[str, list[int]] = {}
    for index, name in enumerate(catalogue.sources.name):
        if first.setdefault(name, index) != index:
            namesakes.setdefault(name, []).append(index)
    if namesakes:
        name = next(iter(namesakes))
        text = (
            f"a name that {catalogue.path} repeats, such as {quoted(name)}, means all who bear it."
        )
        file.warn("source-name-repeated", text, source=name)
    for cluster in clusters:
        names = dict.fromkeys(cluster.source_names)
        if len(names) < len(cluster.source_names):
            text = f"cluster {cluster.name} lists a source twice; it counts once."
            file.warn("source-listed-twice", text, cluster.place.number, direction=cluster.name)
        for name in names:
            if name not in first and name not in catalogue.skipped:
                raise _unknown_source(name, cluster, clusters, catalogue)
        indices = [first[name] for name in names if name in first]
        if namesakes:
            indices += itertools.chain.from_iterable(namesakes.get(name, ()) for name in names)
        if not indices:
            raise cluster.place.error(
                f"every source of cluster {cluster.name} was left out of {catalogue.path}.",
                "Correct those sources, or remove the cluster.",
            )
        yield np.array(indices)


def _unknown_source(
    name: str, cluster: Cluster, clusters: list[Cluster], catalogue: Catalogue
) -> InputError:
    # The source that was meant is most likely one that no cluster lists.
    listed = set(itertools.chain.from_iterable(other.source_names for other in clusters))
    known = catalogue.sources.name
    hint = suggest(name, (other for other in known if other not in listed)) or suggest(name, known)
    return cluster.place.error(
        f"cluster {cluster.name} lists source {quoted(name)}, which is not in "
        f"{catalogue.path}.{hint}",
        f"Correct the name, or add the source to {catalogue.path}.",
    )


def read_ignore_list(path: str | os.PathLike[str]) -> list[str]:
    """Return the cluster ids of SAGECal's ``-z`` file, spelled as directions are named."""
    file = TextFile(path)
    ids = []
    for number, line in file.data():
        for word in words(line):
            if not _INTEGER.fullmatch(word):
                raise file.at(number).error(
                    f"{quoted(word)} is not a cluster id.", "Give one whole number per line."
                )
            ids.append(str(int(word)))
    return ids


def read_rho(path: str | os.PathLike[str]) -> list[float]:
    """Return the penalties of SAGECal's ``-G`` file, which go with the clusters by position."""
    file = TextFile(path)
    penalties = []
    for number, line in file.data():
        cells = words(line)
        valid = len(cells) in (3, 4) and _starts_cluster(cells)
        try:
            penalties.append(float(cells[2]) if valid else math.nan)
        except ValueError:
            penalties.append(math.nan)
        if not 0 <= penalties[-1] < math.inf:
            raise file.at(number).error(
                f"{quoted(line)} is not a cluster's penalty.",
                "Write each line as: id chunks rho [spatial_rho], with rho at least 0.",
            )
    if not penalties:
        raise InputError(f"{path}: the file has no penalty.\nGive a line for each cluster.")
    return penalties
