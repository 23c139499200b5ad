"""An estimate of the noise for data in which much of the catalogue's sky is left over.

Where fringes turn fast, what is left of a source differs between neighbouring samples as noise
does, and leakage puts it in the cross hands too. All the estimates of `evidence` are then too high.

But over a few samples of one baseline, and whatever the gains are, each correlation is a sum of the
directions' coherencies with constant factors. Fitting T factors to n samples leaves only the noise,
in n − T values. This estimate errs on the high side too, if sky is missing or the gains change.
Both do so less in the cross hands, so each kind of hand gives an estimate of its own.
"""

import math
from collections.abc import Callable

import numpy as np

from sagecal_cli.core.chunk import Chunk, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.solvers.evidence import Evidence, coherency_at, scattered, selected, used_channels

_MOST_CHANNELS = 8
# The factors take the first share of a run's samples, or up to the second if the piece is short.
# Beyond that, the faintest terms go without.
_FITTED, _MOST_FITTED, _MOST_TERMS = 0.75, 0.9, 128
# The runs are taken at this many times, since the gains may jump at one of them.
_TIMES = 3
# The baselines are as many as this bound on n·T² allows, within these limits.
_WORK, _LEAST_BASELINES, _MOST_BASELINES = 500_000, 32, 96
_LEAST_VALUES = 150
_HANDS = np.array([[1, 0], [0, 1], [0, 1], [1, 0]])
# A power that is lower than the others by less than this may be so by chance.
_CLEARLY_LOWER = 0.87
_PLAINLY_HIGH, _FAR_TOO_BRIGHT = 2.0, 100.0


def with_fitted_noise(
    evidence: Evidence,
    chunk: Chunk,
    coherency: np.ndarray,
    gains: ChunkGains,
    terms: Terms,
    leave_out: Callable[[Chunk], None],
) -> Evidence:
    """Return a piece's evidence with this estimate of the noise, if that is clearly the lower.

    ``leave_out`` takes the weight from samples whose model is not known.
    """
    used = np.flatnonzero(used_channels(chunk))
    sampling = chunk.sampling
    first = np.flatnonzero(np.diff(sampling.baseline_index(), prepend=-1))
    lengths = np.diff(first, append=len(sampling.ant1)) * (sampling.ant1 != sampling.ant2)[first]
    if not (len(used) and lengths.any()):
        return evidence
    usual = int(np.quantile(lengths[lengths > 0], 0.25))
    wanted = (min(len(terms), _MOST_TERMS) + 1) / _FITTED
    # Channels two apart share little of their noise. Adjacent ones may share much, which would
    # raise the ratio, so they serve only where samples are short and the residual is plainly high.
    is_short = (
        usual * len(used[::2]) < wanted and evidence.residual > _PLAINLY_HIGH * evidence.noise
    )
    used = used if is_short else used[::2]
    channels = used[max(len(used) - _MOST_CHANNELS, 0) // 2 :][:_MOST_CHANNELS]
    slots = min(math.ceil(wanted / len(channels)), usual)
    size, first = slots * len(channels), first[lengths >= usual]
    if not (fitted := min(len(terms), int(_MOST_FITTED * size))):
        return evidence
    count = min(max(_WORK // (size * fitted**2), _LEAST_BASELINES), _MOST_BASELINES)
    starts = (
        slots * scattered(usual // slots, _TIMES)[:, None] + first[scattered(len(first), count)]
    )
    rows = (starts[..., None] + np.arange(slots)).ravel()
    part, own = selected(chunk, gains, rows, channels)
    model = coherency_at(coherency, rows, channels)
    leave_out(part)
    # One set of gains for a whole run takes out most of the terms that get no factor.
    own = ChunkGains(
        own.jones, own.row_set[::slots].repeat(slots), own.chan_set[:1].repeat(len(channels))
    )
    residual = add_model(
        part.vis, part.sampling, model, terms, own, -np.ones(terms.direction_count)
    )
    shape = (*starts.shape, size, -1)
    weight = np.where(part.vis != 0, part.weight, 0).reshape(shape)
    model = (model[:, 0] + 1j * model[:, 1]).T.reshape(shape)
    before, after = _powers(residual.reshape(shape), weight, model, fitted)
    if fitted == len(terms) and abs(residual).max() > _FAR_TOO_BRIGHT * abs(part.vis).max():
        # The rounding of such a model hides the noise. The fits leave the same of the data.
        after = _powers(part.vis.reshape(shape), weight, model, fitted)[1]
    # The second test fails if these baselines merely have less noise than the others.
    is_lower = (
        np.maximum(after, after / before * evidence.residual) < _CLEARLY_LOWER * evidence.noise
    )
    return evidence.with_noise(after[is_lower].min()) if is_lower.any() else evidence


@np.errstate(all="ignore")
def _powers(
    vis: np.ndarray, weight: np.ndarray, model: np.ndarray, fitted: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean power before the fits, (time, 1), and after them, (time, hand), or NaN.

    The arrays are (time, baseline, sample, correlation or term). Each run's ``fitted`` brightest
    terms get a factor.
    """
    present = np.count_nonzero(weight, axis=3)
    whole = (present == present.max())[..., None] & (weight > 0)
    vis = np.where(whole, vis, 0) * np.sqrt(weight, dtype=float)
    model = model * np.sqrt((weight * whole).sum(axis=3, keepdims=True), dtype=float)
    brightest = np.argsort(-np.abs(model).sum(axis=2, keepdims=True))[..., :fitted]
    # Beyond the model's rows and columns, the triangle of a QR factorisation is what a fit leaves.
    both = np.concatenate([np.take_along_axis(model, brightest, 3), vis], axis=3)
    left = np.abs(np.linalg.qr(np.nan_to_num(both), "r"))[..., fitted:, fitted:] ** 2
    counts = whole.sum(axis=2)
    spare = (counts - fitted).clip(0)
    after, values, before, count = (
        by_baseline.sum(axis=1) @ _HANDS
        for by_baseline in (left.sum(axis=2) * (spare > 0), spare, (abs(vis) ** 2).sum(2), counts)
    )
    after, before = after / values, before / count
    before = np.nansum(before * count, axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
    return before, np.where((values >= _LEAST_VALUES) & (after > 0), after, np.nan)
