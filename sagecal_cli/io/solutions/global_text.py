"""Write the global solution of ``sagecal-mpi``: the polynomials that a consensus's gains follow.

Three lines come first, the last of them ``MHz terms stations clusters columns``. Each tile then
has, term after term, the 8 rows per station of `text_write`. Unlike there, a cluster's chunks run
from the last to the first. What was not solved is zero.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import comb

from sagecal_cli.core.version import VERSION
from sagecal_cli.gains.corrupt import is_valid
from sagecal_cli.io.output_files import atomic_path
from sagecal_cli.io.solutions.files import read_solutions
from sagecal_cli.io.solutions.stored import FORMAT_VERSION, StoredGains
from sagecal_cli.io.solutions.text_write import columns_of, tiling
from sagecal_cli.sky.model import unique_names

#: The values of SAGECal's ``-Q``.
POWERS, UNIT_POWERS, BERNSTEIN, WITH_INVERSES = 0, 1, 2, 3


def inverse_count(term_count: int, kind: int) -> int:
    """Return how many of a basis's terms are inverse powers of the frequency."""
    return (term_count - 1) // 2 if kind == WITH_INVERSES else 0


def sagecal_basis(freq_hz: np.ndarray, term_count: int, kind: int) -> np.ndarray:
    """Return (sub-band, term), for the frequencies of all the sub-bands."""
    term = np.arange(term_count)
    if kind == BERNSTEIN and term_count > 1:
        x = ((freq_hz - freq_hz.min()) / np.ptp(freq_hz))[:, None]
        return np.asarray(comb(term[-1], term) * x**term * (1 - x) ** term[::-1])
    if kind == WITH_INVERSES and term_count > 1:
        ratio = (freq_hz / freq_hz.mean())[:, None]
        return np.asarray((np.where(term % 2, ratio, 1 / ratio) - 1) ** ((term + 1) // 2))
    powers = (freq_hz / freq_hz.mean() - 1)[:, None] ** term
    return powers if kind == POWERS and term_count > 1 else powers / np.linalg.norm(powers, axis=0)


def write_global_solution(path: Path, saved: Sequence[Path], term_count: int, kind: int) -> None:
    """Recover the polynomials from the files that a consensus ``saved``, and write them.

    The files are read twice, so that only one is in memory. Stations are matched by name, and the
    tiles are those of the file that has most.
    """
    frequencies, stations, longest = [], dict[str, int](), None
    for gains in map(read_solutions, saved):
        frequencies.append(gains.freq_hz)
        for name in _names(gains):
            stations.setdefault(name, len(stations))
        longest = gains if longest is None or len(gains.time_s) > len(longest.time_s) else longest
    assert longest is not None
    freq_hz = np.concatenate(frequencies)
    # The fit is in Bernstein's basis, since powers of a narrow band's offsets are ill-conditioned.
    basis = sagecal_basis(freq_hz, term_count, BERNSTEIN)
    basis = basis * (freq_hz.mean() / freq_hz[:, None]) ** inverse_count(term_count, kind)
    conversion = np.linalg.pinv(sagecal_basis(freq_hz, term_count, kind), 0) @ basis
    time_s, chunks = _chunk_times(longest)
    direction = np.repeat(np.arange(len(chunks)), chunks)
    shape = len(time_s), len(direction), len(stations), term_count
    normal, sums = np.zeros((*shape, term_count)), np.zeros((*shape, 8))
    rows = iter(basis)
    for gains in map(read_solutions, saved):
        distance_s = np.abs(time_s[..., None] - gains.time_s)
        reach_s = (gains.interval_s or math.inf) / np.repeat(chunks, chunks) / 2
        is_there, own = distance_s.min(axis=2) <= reach_s, [stations[n] for n in _names(gains)]
        for block in range(len(gains.freq_hz)):
            row, jones = next(rows), gains.jones[distance_s.argmin(axis=2), block, :, direction]
            # A dropped direction has gains of zero, which are not on the polynomial.
            used = is_valid(jones) & jones.any(axis=(3, 4)) & is_there[..., None]
            reals = np.where(used[..., None, None], jones, 0).astype(complex).view(float)
            normal[:, :, own] += used[..., None, None] * np.outer(row, row)
            sums[:, :, own] += row[:, None] * reals.reshape(*used.shape, 1, 8)
    line = "%d " + " %.9e" * len(direction) + "\n"
    with atomic_path(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write(
            f"# solution file (Z) created by sagecal-cli {VERSION}, format {FORMAT_VERSION}\n"
            "# reference_freq(MHz) polynomial_order stations clusters effective_clusters\n"
            f"{freq_hz.mean() / 1e6:.6f} {term_count} {len(stations)} {len(chunks)} {sum(chunks)}\n"
        )
        for own_normal, own_sums in zip(normal, sums, strict=True):
            tile = conversion @ np.linalg.pinv(own_normal, 1e-12) @ own_sums
            table = tile.transpose(2, 1, 3, 0).reshape(-1, len(direction))
            file.writelines(line % (index, *row) for index, row in enumerate(table.tolist()))


def _names(gains: StoredGains) -> list[str]:
    return unique_names(list(gains.stations.names))


def _chunk_times(gains: StoredGains) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return a time within each column of each tile, or infinity, and each direction's chunks."""
    place, chunks = tiling(gains)
    tile, part = np.divmod(place, math.lcm(*chunks))
    ends = np.cumsum(chunks)
    backwards = 2 * ends - chunks - 1 - columns_of(part, math.lcm(*chunks), chunks)
    time_s = np.full((tile[-1] + 1, ends[-1]), np.inf)
    time_s[tile[:, None], backwards] = gains.time_s[:, None]
    return time_s, chunks
