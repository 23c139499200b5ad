"""The search for the right turns of each station's phase, toward one direction.

The *pull* (ant, time, block) is the complex number whose angle is the phase that each cell would
choose alone, counted from a prediction. Re Σ pull · exp(−i phase) is a phase's log-likelihood.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.curves import phasor
from sagecal_cli.kernels.paths import LANES, best_paths
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.solvers.ionosphere.modes import TEC, Modes

# Tec is tried at these phases in the middle of the band.
_GRID_RAD = (np.arange(-96, 97) / 3).astype(np.float32)
# A slope across the band is tried in these steps of its rms phase, and up to this many each way.
_SLOPE_STEP_RAD, _MOST_SLOPES = 0.35, 256
# Beyond this log-likelihood for one time, other errors of the gains outweigh the noise.
_SURE = 80.0
# A less plain answer must be better by this share of the score, and by this much more.
_BETTER_SHARE, _BETTER = 0.03, 15.0
# The times that tell as much of the distance from the prediction as one alone would.
_ALIKE_TIMES = 8
_CELLS_PER_TASK = 45_000


@dataclass(frozen=True, eq=False)
class Turns:
    """The phases that were found, as ``courses``, and their ``score`` (ant,).

    ``is_delayed`` (ant,) is true where they needed a delay, as from a clock or a misplaced source.
    """

    courses: np.ndarray
    score: np.ndarray
    is_delayed: np.ndarray


def is_better(score: np.ndarray, other: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """``weight`` is the score that a perfect fit would have. A score's noise is its root."""
    margin = _BETTER_SHARE * abs(score) + _BETTER * np.sqrt(1 + weight / _BETTER**2)
    return np.asarray(score - other > margin)


def search(
    pull: np.ndarray, weight: np.ndarray, modes: Modes, spread: np.ndarray, pace: np.ndarray
) -> Turns:
    """Find each station's best track of tec, which may ride on a constant tec or on a delay.

    ``spread`` and ``pace`` (ant,) are the radians by which a track is expected to miss the
    prediction, and to change from one time to the next.
    """
    count = len(pull)
    found = Turns(np.zeros((count, *modes.shape), "f4"), np.empty(count), np.zeros(count, bool))

    def work(*span: int) -> None:
        some = slice(*span)
        own = Turns(found.courses[some], found.score[some], found.is_delayed[some])
        _search(pull[some], weight[some], modes, spread[some], pace[some], own)

    in_parallel(work, count, LANES * (_CELLS_PER_TASK // (LANES * pull[0].size) + 1))
    return found


def _search(
    pull: np.ndarray,
    weight: np.ndarray,
    modes: Modes,
    spread: np.ndarray,
    pace: np.ndarray,
    out: Turns,
) -> None:
    courses, score, is_delayed, freq_hz = out.courses, out.score, out.is_delayed, modes.freq_hz
    courses[..., TEC], score[:] = _tracks(pull, modes, spread, pace)
    if modes.across.shape[1] < 3:
        return
    for is_delay, law in enumerate([modes.across[:, TEC], freq_hz - modes.share @ freq_hz]):
        size, most = _best_slope(pull, law, modes)
        # Where any phase at each time would do no better, there is nothing more to find.
        doubtful = np.flatnonzero(is_better(most, score, weight))
        if not len(doubtful):
            break
        angle = np.outer(size[doubtful], law)
        shifted = pull[doubtful] * phasor(-angle)[:, None]
        track, own = _tracks(shifted, modes, spread[doubtful].clip(np.pi), pace[doubtful].clip(0.3))
        wins = is_better(own, score[doubtful], weight[doubtful])
        chosen = doubtful[wins]
        courses[chosen] = modes.of_spectrum(angle[wins])[:, None]
        courses[chosen, :, TEC] += track[wins]
        score[chosen], is_delayed[chosen] = own[wins], is_delay


def _tracks(
    pull: np.ndarray, modes: Modes, spread: np.ndarray, pace: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best tracks (ant, time) of the shape `TEC`, and their scores."""
    angle = np.outer(modes.across[:, TEC], _GRID_RAD)
    table = np.stack([np.cos(angle), np.sin(angle)], axis=1).reshape(-1, len(_GRID_RAD))
    reals = np.ascontiguousarray(pull).view(np.float32).reshape(-1, len(table))
    likelihood = (reals @ table).reshape(*pull.shape[:2], -1)
    trust = (_SURE / likelihood.max(axis=2).mean(axis=1).clip(_SURE))[:, None, None]
    distance = np.log1p((_GRID_RAD / spread[:, None]) ** 2) * (2 / _ALIKE_TIMES)
    scores = likelihood * trust.astype(np.float32)
    scores -= distance[:, None].astype(np.float32)
    lapse = np.diff(modes.time_s, prepend=modes.time_s[0] - modes.spacing_s) / modes.spacing_s
    costs = ((_GRID_RAD[1] - _GRID_RAD[0]) / np.outer(pace, lapse)).astype(np.float32)
    places = np.empty(pull.shape[:2], np.int64)
    best_paths(scores, costs, np.empty((*scores.shape[1:], LANES), np.float32), places)
    found = np.take_along_axis(likelihood, places[..., None], 2)[..., 0]
    return _GRID_RAD[places], found.sum(axis=1, dtype=float)


def _best_slope(pull: np.ndarray, law: np.ndarray, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiple of a law that suits all times, each with a free phase, and its score."""
    slope = law - modes.share @ law
    step = _SLOPE_STEP_RAD / np.sqrt(modes.share @ slope**2)
    count = int(min(np.pi / np.median(np.abs(np.diff(slope))) / step, _MOST_SLOPES))
    sizes = step * np.arange(-count, count + 1)
    some = pull[:, :: -(-pull.shape[1] // 16)]
    sums = np.abs(some.reshape(-1, len(law)) @ phasor(-np.outer(slope, sizes)))
    scores = sums.reshape(*some.shape[:2], -1).sum(axis=1)
    best = scores.argmax(axis=1)[:, None]
    low, peak, high = (
        np.take_along_axis(scores, (best + n).clip(0, len(sizes) - 1), 1)[:, 0] for n in (-1, 0, 1)
    )
    size = sizes[best[:, 0]] + step * (high - low) / np.maximum(2 * (2 * peak - low - high), 1e-30)
    total = np.abs(pull @ phasor(-np.outer(size, slope))[..., None]).sum(axis=(1, 2), dtype=float)
    return size, total
