"""Gains applied to the model, and undone on the data."""

import functools

import numpy as np

from sagecal_cli.core.chunk import PAULI, Sampling, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.kernels import jones as kernels
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel

_SAMPLES_PER_TASK = 65536
# With a determinant this far below its products, an inverse has no digit of float32 data left.
_SINGULAR = 1e-7


def add_model(
    vis: np.ndarray | None,
    sampling: Sampling,
    coherency: np.ndarray,
    terms: Terms,
    gains: ChunkGains,
    factor: np.ndarray,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Return vis + Σ_k factor[k] · J_pk C_pqk J_qk^H, as complex64 (row, chan, 4).

    ``vis`` may be None for zero, and ``out`` may be ``vis``. An invalid gain leaves its
    direction out of that station's baselines. Directions with a factor of 0 cost nothing.
    """
    out = _output(sampling, out)
    if vis is None:
        out[...] = 0
    reals = _checked(out if vis is None else vis, sampling).view(np.float32)
    if coherency.shape != (len(terms), 2, *sampling.shape[::-1]):
        raise ValueError(f"a coherency of shape {coherency.shape} does not fit these samples")

    used, chosen = _chosen_terms(terms, tuple(np.asarray(factor, float).tolist()))
    lookup, out_reals = _lookup(sampling, gains), out.view(np.float32)
    coherency = np.ascontiguousarray(coherency, np.float32)
    if (table := _diagonals(gains, used)) is not None:
        from sagecal_cli.kernels.diagonal import add_through_diagonals

        given = reals, coherency, chosen, table, tuple(lookup)
        rows = _rows_per_task(out) // 256 * 256 or 256
        in_parallel(lambda *span: add_through_diagonals(*given, span, out_reals), len(out), rows)
        return out
    jones = np.ascontiguousarray(gains.jones.take(used, axis=3), complex)
    if not np.isfinite(jones.view(float)).all():
        jones[~is_valid(jones)] = 0
    jones_reals = jones.reshape(*jones.shape[:4], 4).view(float)

    def work(*span: int) -> None:
        count = len(chosen[0])
        zeros = (aligned_zeros((count, *each), np.float32) for each in kernels.SCRATCH_SHAPES)
        room = *zeros, np.arange(count)
        kernels.add_corrupted(reals, coherency, chosen, jones_reals, lookup, span, room, out_reals)

    in_parallel(work, len(out), _rows_per_task(out))
    return out


@functools.lru_cache(8)
def _chosen_terms(
    terms: Terms, factor: tuple[float, ...]
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the directions that have a factor, and their terms as the kernels take them."""
    term_factor = np.array(factor)[terms.direction]
    index = np.flatnonzero(term_factor)
    used, direction = np.unique(terms.direction[index], return_inverse=True)
    sigma = PAULI[terms.pauli[index]].reshape(-1, 4) * term_factor[index, None]
    return used, (index, direction, sigma.view(float))


def _diagonals(gains: ChunkGains, used: np.ndarray) -> np.ndarray | None:
    """Return the table of `kernels.diagonal`, if the gains suit it."""
    jones, blocks = gains.jones, gains.jones.shape[1]
    if blocks < max(len(gains.chan_set) / 2, 2) or (abs(jones[:1, 0, ..., 0, 1]) > 0).any():
        return None
    from sagecal_cli.kernels.diagonal import tabulate

    table = np.empty((blocks, len(used), len(jones), jones.shape[2], 4), np.float32)
    reals = np.ascontiguousarray(jones, complex).reshape(*jones.shape[:4], 4).view(float)
    is_done: list[bool] = []
    grain = max(_SAMPLES_PER_TASK // max(jones[:, 0, ..., 0, 0].size, 1), 1)
    in_parallel(lambda *span: is_done.append(tabulate(reals, used, span, table)), blocks, grain)
    return table if all(is_done) else None


def undo_gains(
    vis: np.ndarray,
    sampling: Sampling,
    gains: ChunkGains,
    direction: int,
    out: np.ndarray | None = None,
    ridge: float = 0.0,
) -> tuple[np.ndarray, int]:
    """Return (J_p + ridge·I)⁻¹ · vis · (J_q + ridge·I)⁻ᴴ for one direction's gains.

    A sample is NaN where a gain is invalid, zero or singular; the number of those is returned
    too. With diagonal gains a NaN in one correlation stays there. ``out`` may be ``vis``.
    """
    out = _output(sampling, out)
    reals, out_reals = _checked(vis, sampling).view(np.float32), out.view(np.float32)
    inverse = inverses(gains.jones[:, :, :, direction], ridge).view(float)
    is_diagonal = np.asarray(~inverse[..., 2:6].any(axis=-1))
    lookup = _lookup(sampling, gains)
    counts = []

    def work(*span: int) -> None:
        counts.append(kernels.transform(reals, inverse, is_diagonal, lookup, span, out_reals))

    in_parallel(work, len(out), _rows_per_task(out))
    return out, sum(counts)


def write_as_terms(vis: np.ndarray, sampling: Sampling, coherency: np.ndarray) -> None:
    """Write visibilities (row, chan, 4) as a direction's four terms, float32 (4, 2, chan, row)."""
    vis = _checked(vis, sampling).view(np.float32)
    in_parallel(
        lambda *span: kernels.write_as_terms(vis, span, coherency), len(vis), _rows_per_task(vis)
    )


def inverses(jones: np.ndarray, ridge: float) -> np.ndarray:
    """Return (J + ridge·I)⁻¹ as complex128 (..., 4), or NaN where there is none."""
    with np.errstate(all="ignore"):
        matrix = (jones + ridge * np.eye(2, dtype=complex)).reshape(*jones.shape[:-2], 4)
        scale = np.abs(matrix).max(axis=-1)
        a, b, c, d = np.moveaxis(matrix, -1, 0) / scale
        determinant = a * d - b * c
        inverse = np.stack([d, -b, -c, a], axis=-1) / (determinant * scale)[..., None]
        is_regular = np.abs(determinant) > _SINGULAR * (np.abs(a * d) + np.abs(b * c))
    is_usable = is_regular & jones.any(axis=(-2, -1)) & np.isfinite(inverse).all(axis=-1)
    inverse[~is_usable] = complex(np.nan, np.nan)
    return np.ascontiguousarray(inverse)


def _lookup(sampling: Sampling, gains: ChunkGains) -> kernels.Lookup:
    """Return the indices of each sample's gains, checked, since the kernels do not."""
    rows, chans = sampling.shape
    row_sets, chan_sets, ants = gains.jones.shape[:3]
    indices = (sampling.ant1, sampling.ant2, gains.row_set, gains.chan_set)
    limits = ((rows, ants), (rows, ants), (rows, row_sets), (chans, chan_sets))
    for index, (length, limit) in zip(indices, limits, strict=True):
        if len(index) != length or (length and not 0 <= index.min() <= index.max() < limit):
            raise ValueError(f"gains of shape {gains.jones.shape} do not cover these samples")
    return kernels.Lookup(*(np.ascontiguousarray(index, np.int32) for index in indices))


def _checked(vis: np.ndarray, sampling: Sampling) -> np.ndarray:
    if vis.shape != (*sampling.shape, 4):
        raise ValueError(f"visibilities of shape {vis.shape} do not fit these samples")
    return np.ascontiguousarray(vis, np.complex64)


def _output(sampling: Sampling, out: np.ndarray | None) -> np.ndarray:
    if out is None:
        return np.empty((*sampling.shape, 4), np.complex64)
    if _checked(out, sampling) is not out:
        raise ValueError("the output must be C-contiguous complex64")
    return out


def _rows_per_task(vis: np.ndarray) -> int:
    return max(_SAMPLES_PER_TASK // max(vis.shape[1], 1), 128)


def is_valid(jones: np.ndarray) -> np.ndarray:
    """Return, for each matrix, whether all of it is finite."""
    finite = np.isfinite(jones)  # NumPy is slow to reduce short axes.
    return np.asarray(finite[..., 0, 0] & finite[..., 0, 1] & finite[..., 1, 0] & finite[..., 1, 1])


def elements_of(jones: np.ndarray, form: int) -> np.ndarray:
    """Return the 1, 2 or 4 independent elements of matrices, all NaN where any is not finite."""
    elements = np.empty((*jones.shape[:-2], form), complex)
    if form == 4:
        elements[...] = jones.reshape(elements.shape)
    for n in range(form if form < 4 else 0):
        elements[..., n] = jones[..., n, n]
    if not np.isfinite(elements.view(float)).all():
        elements[~is_valid(jones)] = complex(np.nan, np.nan)
    return elements


def without_spare_digits(elements: np.ndarray) -> np.ndarray:
    """Return them in single precision if that loses nothing, as for those of the ionosphere."""
    with np.errstate(over="ignore"):
        single = elements.astype(np.complex64)
    is_same = single.view(np.float32) == elements.view(float)
    is_exact = is_same.all() or np.isnan(elements.view(float)[~is_same]).all()
    return single if is_exact else elements


def matrices_of(elements: np.ndarray) -> np.ndarray:
    """Return the matrices that `elements_of` was given."""
    if elements.shape[-1] == 4:
        return elements.reshape(*elements.shape[:-1], 2, 2)
    jones = np.zeros((*elements.shape[:-1], 2, 2), complex)
    jones[..., 0, 0], jones[..., 1, 1] = elements[..., 0], elements[..., -1]
    jones[np.isnan(elements[..., 0])] = complex(np.nan, np.nan)
    return jones


def without_gain(gains: ChunkGains, sampling: Sampling) -> np.ndarray:
    """Return bool (row, chan): whether either station has an invalid gain in any direction."""
    return station_without_gain(gains, sampling.ant1) | station_without_gain(gains, sampling.ant2)


def station_without_gain(gains: ChunkGains, ant: np.ndarray) -> np.ndarray:
    """As `without_gain`, for the one station of each row that ``ant`` gives."""
    bad = np.asarray(~np.isfinite(gains.jones).all(axis=(3, 4, 5)))
    return np.asarray(bad[gains.row_set, :, ant][:, gains.chan_set])
