"""The prior of ``--tie``: some stations share one solution. Cells are tied in the same way."""

import fnmatch
from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import did_you_mean


class Ties:
    """Items along one ``axis`` of an array, of which those with one ``owner`` share a value."""

    def __init__(self, owner: np.ndarray, axis: int) -> None:
        self.owner, self._axis = np.unique(owner, return_inverse=True)[1], axis
        self._order = np.argsort(self.owner, kind="stable")
        self.first = self.owner[self._order].searchsorted(np.arange(self.owner.max() + 1))
        self.sizes = np.bincount(self.owner)
        self._ties_nothing = np.array_equal(self.owner, np.arange(len(owner)))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add up the items of each owner."""
        if self._ties_nothing:
            return values
        return np.add.reduceat(values.take(self._order, self._axis), self.first, self._axis)

    def means(self, positions: np.ndarray) -> np.ndarray:
        """Return the mean of each owner's ``positions``, which are (item,)."""
        return np.asarray(np.bincount(self.owner, positions) / self.sizes)

    def firsts(self, values: np.ndarray) -> np.ndarray:
        """Return the first item of each owner."""
        return values if self._ties_nothing else values.take(self._order[self.first], self._axis)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each item its owner's value."""
        return values if self._ties_nothing else values.take(self.owner, self._axis)


def distances_from_core_m(stations: Stations) -> np.ndarray:
    """The core is the median of the stations' positions, which outlying stations do not move."""
    position_m = stations.position_m
    return np.asarray(np.linalg.norm(position_m - np.median(position_m, axis=0), axis=1))


def stations_like(patterns: str, stations: Stations) -> np.ndarray:
    """Return which stations have one of some names or shell patterns, separated by commas."""
    chosen = np.zeros(len(stations), bool)
    for pattern in filter(None, map(str.strip, patterns.split(","))):
        own = [name == pattern or fnmatch.fnmatchcase(name, pattern) for name in stations.names]
        if not any(own):
            raise ValueError(
                f'no station is called "{pattern}".{did_you_mean(pattern, stations.names)}'
            )
        chosen |= own
    return chosen


def tied_stations(ties: Sequence[str | float], stations: Stations) -> np.ndarray:
    """Return the first station of each station's group. Groups that share a station are joined.

    A tie is as `stations_like` takes it, or a distance from the core in metres.
    """
    owner = np.arange(len(stations))
    for tie in ties:
        if isinstance(tie, str):
            chosen = stations_like(tie, stations)
        else:
            chosen = distances_from_core_m(stations) <= tie
        if chosen.any():
            owner[np.isin(owner, owner[chosen])] = owner[chosen].min()
    return owner
