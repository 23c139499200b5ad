"""Learns the prior's variances from its readings, by Fisher's method on the marginal likelihood.

For readings y of covariance C, the score of a variance is ½ (aᵀ C' a − tr C⁻¹C'), with a = C⁻¹ y
and C' the derivative of C. One step is that score over the information ½ tr (C⁻¹C')².
"""

import numpy as np

from sagecal_cli.gains.priors.layer import Rays, Snapshots, most_likely_layer
from sagecal_cli.kernels.runtime import in_parallel, parallel_map
from sagecal_cli.solvers.ionosphere.modes import SLOW_OCTAVES, TEC
from sagecal_cli.solvers.ionosphere.prior import UNKNOWN, LayerPrior, OctaveSystem

# A variance counts only if it is this many times its own uncertainty.
_LEAST_OWN, _LEAST_SHARED = 2.5, 3.5
# From far above, one step can only tell that a variance is much less.
_MOST_FALL = 30.0
_LAYER_EVIDENCE, _LAYER_CHANGES = 36.0, (0.2, 10.0)
# The layer can hide slow phases, which are taken to have at least this share of the amplitudes'.
_LEAST_SLOW_PHASE = 0.5
# A ray is given freedom if that raises twice its log-likelihood by this.
_FREEDOM_EVIDENCE = 36.0
# A squared miss counts as a departure from the prior beyond this many standard deviations.
_PLAIN_MISS = 5.0
# Freedom falls with the number of the time mode as one of these powers: noise, jumps, or a drift.
_FREEDOM_POWERS = np.array([0, 2, 6])
# All rays of a direction are freed if this share of them have a slope across the band.
_MISPLACED_SHARE = 0.1
_MOST_FREED = 0.4
_MOST_LIKE_TEC = 1e3
_FREEDOM_LEVELS = 4.0 ** np.arange(-3, 2)
_MOST_FITTED_DIRECTIONS, _MOST_FITTED_RAYS = 16, 256


def begin(prior: LayerPrior, readings: np.ndarray, noise: np.ndarray) -> None:
    """Take the first readings, and guess the scales from medians, which outliers leave."""
    prior.set_noise(noise)
    seen = prior.noise < UNKNOWN

    def middle_of(k: int) -> np.ndarray:
        return np.median(readings[k, seen[k]], axis=0) if seen[k].any() else 0 * readings[k, 0]

    middle = np.stack(parallel_map(middle_of, range(len(seen))))
    prior.readings[:] = (readings - middle[:, None]) * seen[..., None, None]
    strong = seen & (prior.noise <= np.median(prior.noise[seen]))
    sizes = prior.modes.sizes[:, None]
    squares = prior.by_octave(prior.readings[strong] ** 2) / sizes
    excess = np.median(2 * squares - prior.noise[strong][:, None, None], axis=0).clip(0)
    prior.own, prior.shared = excess / 2, excess / 2
    prior.find_patterns(is_final=False)
    unit = ((prior.patterns**2).sum(axis=1) + prior.rough)[strong.ravel()]
    far = unit >= np.median(unit)
    layer = np.median(squares[far, :, TEC] / unit[far, None].clip(1e-9), axis=0)
    prior.strength[:] = layer[:, None] * (unit.max() > 1e-9) + 1e-12
    prior.own[:, TEC] = np.minimum(prior.own[:, TEC], prior.own[:, prior.modes.is_amplitude][:, 0])


def learn(prior: LayerPrior) -> None:
    """Make one step towards the most likely freedom and variances."""
    scaled, diagonal = prior.residuals()
    squares, sizes = prior.by_octave(scaled * scaled), prior.modes.sizes[:, None]
    variance = 1 / diagonal - prior.freedom
    freedom = _freedom(prior, squares / diagonal**2, variance)
    # Rays that are only now found out must not raise the variances of the others.
    is_new = (freedom > 4 * prior.freedom).any(axis=2, keepdims=True)
    excess = (squares / sizes - diagonal) * ~is_new
    own, shared = _plain_variances(prior, excess)
    least_own = _LEAST_SLOW_PHASE * own[:, prior.modes.is_amplitude][:, 0]
    least_own[SLOW_OCTAVES:] = 0

    def work(octave: int, _: int) -> None:
        own[octave, TEC], shared[octave, TEC] = _layer_variances(
            prior,
            octave,
            prior.joints[octave],
            excess[:, :, octave, TEC].sum(),
            diagonal[:, :, octave, TEC],
            least_own[octave],
        )

    in_parallel(work, len(prior.joints), 1)
    if prior.modes.across.shape[1] > 1:
        # Only its slope tells a clock from tec, and so says how much of it looks like tec.
        like_tec, slope = prior.modes.of_spectrum(prior.modes.freq_hz)[:2]
        least = shared[:, 1] * min((like_tec / slope) ** 2, _MOST_LIKE_TEC)
        shared[:, TEC] = np.maximum(shared[:, TEC], least)
    # Freedom is for the few. What many rays need is a variance of all.
    common = np.quantile(freedom[prior.noise < UNKNOWN], 1 - _MOST_FREED, axis=0, method="lower")
    prior.own, prior.shared = np.maximum(own, common), shared
    prior.freedom = (freedom - 3 * common).clip(0)
    # Freedom for fast changes brings more for slow ones, whether or not the ray makes use of that.
    expected = variance * (sizes + _PLAIN_MISS * np.sqrt(2 * sizes))
    used = (squares / diagonal**2 - expected).clip(0, prior.freedom * sizes)
    prior.departure = used.sum(axis=(2, 3)) / sizes.sum()


def _plain_variances(prior: LayerPrior, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the own and shared variances, for readings that the layer has no part in."""
    sizes, weight = prior.modes.sizes[:, None], prior.weight
    alone = 1 / (1 + prior.shared * prior.total_weight)
    pooled, squares = prior.total_weight * alone, np.square(weight, dtype=float).sum(axis=0)
    cubes = (np.square(weight, dtype=float) * weight).sum(axis=0)
    a = (squares - 2 * prior.pooling * cubes + (prior.pooling * squares) ** 2).sum(axis=0)
    b, c = (squares * alone**2).sum(axis=0), (pooled**2).sum(axis=0)
    for_own = excess.sum(axis=(0, 1), dtype=float) + a * prior.own + b * prior.shared
    summed = prior.by_octave(np.square(prior.pooled, dtype=float)) * alone**2
    for_shared = (summed / sizes - pooled).sum(axis=0)
    for_shared += b * prior.own + c * prior.shared
    determinant = (a * c - b * b).clip(1e-6 * a * c + 1e-300)
    shared = np.maximum((a * for_shared - b * for_own) / determinant, prior.shared / _MOST_FALL)
    own = np.maximum((for_own - b * shared) / (a + 1e-300), prior.own / _MOST_FALL)
    # Each is judged by the scatter that its estimate would have if it were really zero.
    rest = prior.freedom + prior.noise[..., None, None].astype(np.float32)
    information = np.square((1 / (rest + own.astype(np.float32))).sum(axis=0), dtype=float).sum(0)
    shared *= shared * np.sqrt(sizes / 2 * information * determinant / (a * c)) > _LEAST_SHARED
    own = np.maximum((for_own - b * shared) / (a + 1e-300), prior.own / _MOST_FALL)
    information = np.square(1 / rest, dtype=float).sum(axis=(0, 1))
    return own * (own * np.sqrt(sizes / 2 * information) > _LEAST_OWN), shared


def _layer_variances(
    prior: LayerPrior,
    octave: int,
    joint: OctaveSystem,
    excess: float,
    diagonal: np.ndarray,
    least_own: float,
) -> tuple[float, float]:
    """Set the strengths of an octave, and return the own and shared variance of its `TEC`."""
    size, count = prior.modes.sizes[octave], joint.design.shape[1] - len(prior.noise)
    groups = prior.strength.shape[1]
    member = np.eye(groups + 1)[
        np.append(prior.group[: joint.rank], np.full(count - joint.rank, groups))
    ]
    seen = np.eye(count) - joint.covariance[:count, :count]
    means = (prior.unknowns[octave][:count] ** 2).mean(axis=1)
    weight = prior.weight[:, :, octave, TEC].ravel().astype(float)
    beside = (weight**2 @ joint.response[:, :count] ** 2) @ member
    # The unknowns are the factors on the strengths and the shared variance, and the own one.
    own_information = float((diagonal.astype(float) ** 2).sum()) + 1e-300
    information = np.block(
        [[member.T @ seen**2 @ member, beside[:, None]], [beside, own_information * 1.05]]
    )
    score = np.append((means - np.diag(seen)) @ member, excess)
    now = np.append(np.ones(groups + 1), prior.own[octave, TEC])
    # The groups' strengths are expected to be alike, within a factor of a few.
    logs, between = np.log(prior.strength[octave]), np.diff(np.eye(groups), axis=0)
    tie = between.T @ between / size
    information[:groups, :groups] += tie + np.eye(groups) * 1e-3
    score[:groups] -= tie @ logs
    information[groups, groups] += 1e-14
    step, is_free = np.zeros(groups + 2), np.ones(groups + 2, bool)

    def hold(n: int, value: float) -> None:
        """Give one unknown its value, and let the rest make up for it."""
        if not np.isclose(value, now[n] + step[n], atol=0):
            step[n], is_free[n] = value - now[n], False
            rest = score - information[:, ~is_free] @ step[~is_free]
            step[is_free] = np.linalg.solve(information[is_free][:, is_free], rest[is_free])

    step[:] = np.linalg.solve(information, score)
    shown = np.diag(seen)[joint.rank :].clip(0, 1 - 1e-9)
    alone = 1 / abs(np.linalg.inv(information)[groups, groups] * information[groups, groups])
    factor = max(1 + step[groups], 1 / _MOST_FALL)
    factor *= (
        factor * np.sqrt(size / 2 * alone * ((shown / (1 - shown)) ** 2).sum()) > _LEAST_SHARED
    )
    hold(groups, factor)
    unaided = diagonal / (1 - now[-1] * diagonal).clip(1e-6)
    own = max(now[-1] + step[-1], now[-1] / _MOST_FALL)
    own *= own * np.sqrt(size / 2 * np.square(unaided, dtype=float).sum()) > _LEAST_OWN
    hold(-1, own := max(own, least_own))
    changes = (1 + step[:groups]).clip(_LAYER_CHANGES[0], _LAYER_CHANGES[1])
    prior.strength[octave] = (prior.strength[octave] * changes).clip(1e-14)
    return own, joint.shared * factor


def _freedom(prior: LayerPrior, squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the freedom for each ray's squared misses of what the others predict."""
    sizes, variance = prior.modes.sizes, variance.clip(prior.noise[..., None, None])
    ratio = squares / variance / sizes[:, None]
    most = ((ratio - 1 - np.log(ratio.clip(1e-9))) * (ratio > 1) * sizes[:, None]).sum(axis=2)
    k, p, shape = np.nonzero(most > _FREEDOM_EVIDENCE)
    squares, variance = squares[k, p, :, shape], variance[k, p, :, shape]
    profiles = np.maximum(prior.modes.firsts + sizes / 2 - 0.5, 1) ** -_FREEDOM_POWERS[:, None]
    excess = (squares - variance * sizes).clip(0)
    levels = (excess[:, None] / (profiles * sizes)).max(axis=2, initial=0)
    trials = levels[..., None, None] * profiles[:, None] * _FREEDOM_LEVELS[:, None] / 2
    trials = trials.reshape(len(k), len(profiles) * len(_FREEDOM_LEVELS), len(sizes))
    gain = squares[:, None] * (1 / variance[:, None] - 1 / (variance[:, None] + trials))
    gain = (gain - sizes * np.log1p(trials / variance[:, None])).sum(axis=2)
    best = gain.argmax(axis=1)
    freedom = np.zeros_like(prior.freedom)
    is_shown = gain[np.arange(len(k)), best] > _FREEDOM_EVIDENCE
    freedom[k, p, :, shape] = trials[np.arange(len(k)), best] * is_shown[:, None]
    # A misplaced source looks like a smooth layer on short baselines, and like none on long.
    for slow in freedom[:, :, :SLOW_OCTAVES, : min(3, prior.modes.across.shape[1])]:
        is_freed = slow[:, 0, 1:].any(axis=1)
        if is_freed.sum() > max(_MISPLACED_SHARE * len(slow), 2):
            np.maximum(slow, np.median(slow[is_freed], axis=0), out=slow)
    return freedom


def shows_layer(prior: LayerPrior) -> bool:
    """Say whether the readings are much likelier with the layer than without."""
    left = (np.diag(joint.covariance)[: joint.rank].clip(1e-12, 1) for joint in prior.joints)
    evidence = prior.modes.sizes @ [(1 / each - 1 + np.log(each)).sum() for each in left]
    return bool(evidence > _LAYER_EVIDENCE)


def fit_layer(prior: LayerPrior, given: tuple[str, ...]) -> None:
    """Find the height and the shape of the layer, from the best rays and octaves."""
    weight = prior.weight[:, :, min(3, len(prior.joints) - 1), TEC]
    directions = np.argsort(-np.median(weight, axis=1))[:_MOST_FITTED_DIRECTIONS]
    rays = prior.rays
    stations = _spread_out(rays, weight.any(axis=0), _MOST_FITTED_RAYS // len(directions))
    chosen = np.ix_(directions, stations)
    strength = np.exp(np.log(prior.strength).mean(axis=1))
    noise = (prior.freedom[..., TEC] + prior.own[:, TEC] + prior.noise[..., None])[chosen]
    noise = noise.reshape(-1, len(strength)) / strength
    tec = (
        prior.readings[chosen][..., TEC].reshape(len(noise), -1) / prior.by_mode(strength, 0) ** 0.5
    )
    clearness = -np.log(np.median(noise, axis=0))
    order = [n for n in np.argsort(-clearness) if clearness[n] > max(clearness.max() - 4.5, 1)]
    draws = [
        Snapshots(
            tec[:, np.isin(prior.modes.octave, some)].astype(float),
            noise[:, some].mean(axis=1),
            float((prior.shared[some, TEC] / strength[some]).mean()),
        )
        for some in np.array_split(order, 3)
        if len(some)
    ]
    if draws and len(directions) > 1 and len(stations) > 2:
        before = prior.patterns**2
        prior.layer = most_likely_layer(rays.some(directions, stations), draws, prior.layer, given)
        prior.find_patterns(is_final=True)
        prior.strength[:] = strength[:, None] * before.sum() / (prior.patterns**2).sum()


def _spread_out(rays: Rays, is_usable: np.ndarray, count: int) -> np.ndarray:
    """Return the reference and some other stations, at distances of all sizes from each other."""
    position_m, chosen = rays.station_m, [rays.reference]
    home_m = np.linalg.norm(position_m - position_m[rays.reference], axis=1)
    gap_m = home_m * is_usable
    while len(chosen) < count and gap_m.max() > 0:
        chosen.append(int(np.argmax(gap_m / np.sqrt(home_m + 1))))
        gap_m = np.minimum(gap_m, np.linalg.norm(position_m - position_m[chosen[-1]], axis=1))
    return np.array(chosen)
