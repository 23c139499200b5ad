"""What the series for a clump of sources is given. `series` has the formula."""

from typing import NamedTuple

import numpy as np

from sagecal_cli.kernels.processor import REGISTER_FLOATS

#: The floats in one register, and the most sources in a clump.
WIDTH, MOST_SOURCES = REGISTER_FLOATS, 384
#: The most values of j, and of k.
MOST_POWERS, MOST_ORDERS = 4, 32
#: The most rows and nodes of a track, and the most channels of a segment.
MOST_SLOTS, MOST_NODES, MOST_CHANNELS = 32, 16, 256
#: A row's level is the leading ten bits of the float32 of its ρ², counted from these.
FIRST_LEVEL_BITS = int(np.float32(2.0**-16).view(np.int32)) >> 22
#: The ρ of each level, from 0.005 to 11.3.
LEVEL_RAD = np.sqrt(
    ((FIRST_LEVEL_BITS + 1 + np.arange(46, dtype=np.int32)) << 22).view(np.float32), dtype=float
)
#: The floats that the table of stations has for each source: a phasor, and ν₀δ.
TABLE_PARTS = 3


class TrackTables(NamedTuple):
    """Rows in the order in which they are summed. UVW is in seconds.

    Attributes
    ----------
    places : int32 (row, 3); the row's place in the output, and its two entries in ``station_s``.
    uvw_s : float64 (row, 3)
    exposure_s : float64 (row,); empty without time smearing.
    station_s : float64 (entry, 3); an entry is one station in one time slot.
    edges : int64 (track + 1,); the first row of each track, and then the number of rows.
    radius_s : float64 (track,); of its circle about the pole. If infinite, every row is a node.
    nodes : int32 (block, n, node); the slots that are nodes, if there are n of them.
    weight : float32 (block, n, node, slot); what each node adds to a slot.
    """

    places: np.ndarray
    uvw_s: np.ndarray
    exposure_s: np.ndarray
    station_s: np.ndarray
    edges: np.ndarray
    radius_s: np.ndarray
    nodes: np.ndarray
    weight: np.ndarray


class SegmentTables(NamedTuple):
    """The channels, in segments. An axis of channels has `WIDTH` more at its end.

    Attributes
    ----------
    edges : int64 (segment + 1,); the first channel of each, and then the number of channels.
    facts : float64 (segment, 3); ν₀, ε and Δν.
    freq_hz : float64 (chan,)
    offset : float32 (chan,); u.
    weight : float32 (level, k, chan); what multiplies M_jk, but for a factor i where k is odd.
    """

    edges: np.ndarray
    facts: np.ndarray
    freq_hz: np.ndarray
    offset: np.ndarray
    weight: np.ndarray


class ClumpTables(NamedTuple):
    """Sources near each other, padded to whole `LANES`. The points come first.

    Attributes
    ----------
    place : float64 (4, 3); the DELAY vector of the centre, and a matrix R with |δ| ≤ |R·UVW|.
    offset : float64 (3, source); the sources' DELAY vectors, less the centre's.
    vectors : float32 (9, source); DELAY_RATE, MAJOR and MINOR of `SourceList`.
    counts : int64 (2,); the sources before the first lanes with a Gaussian, and all sources.
    resolving : float64 (1 + n,); a number t, and for each lanes from there on the value of
        √(u² + v²) − t·|w|, in wavelengths, beyond which those and all later sources vanish.
    total_jy : float32 (chan + WIDTH,); the clump's flux.
    share : float32 (segment, j, source); each source's share of it, as a series in u. With time
        smearing it is divided by 1 + u.
    orders : uint8 (segment, level, j); how many moments are needed. It is even, and falls with j.
    most_smear : float64 (1,); up to this Δν|δ|, a cubic in δ stands for the smearing.
    most_radius_s : float64 (block, n); that of the largest track for which n nodes are enough.
    """

    place: np.ndarray
    offset: np.ndarray
    vectors: np.ndarray
    counts: np.ndarray
    resolving: np.ndarray
    total_jy: np.ndarray
    share: np.ndarray
    orders: np.ndarray
    most_smear: np.ndarray
    most_radius_s: np.ndarray


Given = tuple[TrackTables, SegmentTables, ClumpTables]
