"""The M step under the prior: what all rays together say of each, and the scales that they show.

A station pass gives each coefficient of a ray a *reading*, which is its value plus the step that
the data ask for, with a known noise. A reading is the sum of independent normal parts:

- the *layer*, in the shape `TEC` alone, which ties all rays to each other;
- a part *shared* by a station's rays, such as its clock;
- an *offset* common to a direction's rays: an error of its flux, or a phase that is not seen;
- the ray's *own* part, such as an error of the station's beam;
- its *freedom*, which is 0 unless the readings show that the rest does not describe the ray.

Each has a variance for every octave and shape, which is learned by Fisher's method of scoring the
marginal likelihood. Arrays are (dir, ant, time mode or octave, shape).
"""

import math
import os
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.priors.layer import Layer, Rays, Snapshots, most_likely_layer
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.solvers.ionosphere.modes import SLOW_OCTAVES, TEC, Modes


def E(n, d):  # type: ignore
    return type(d)(os.environ.get(n, d))


# The noise of a ray that has no data, and the variance of what is free.
_UNKNOWN, _FREE = 1e10, 1e7
# The layer's largest patterns and its smaller ones have strengths of their own, since small ones
# change sooner. These are the ranks at which a new strength begins, for each direction.
_RANKS_PER_DIRECTION = eval(E("RANKS", "(0, 2, 7)"))
# A pattern of the layer is left to the rays' own parts if the data see less than this of it.
_FAINT_PATTERN = 0.05
# A variance counts only if it is this many times its own uncertainty.
_LEAST_OWN, _LEAST_SHARED, _LEAST_LAYER = E("LOWN", 2.5), 3.5, 6.0
# A ray is given freedom if that raises twice its log-likelihood by this.
_FREEDOM_EVIDENCE = E("FREE", 36.0)
# Freedom falls with the number of the time mode as one of these powers: noise, jumps, or a drift.
_FREEDOM_POWERS = np.array([0, 2, 6])
_FREEDOM_LEVELS = 4.0 ** np.arange(-3, 2)
_MOST_FITTED_DIRECTIONS, _MOST_FITTED_RAYS = 16, 256


@dataclass(frozen=True, eq=False)
class _Joint:
    """The unknowns that tie the readings of `TEC` in one octave, scaled to a unit variance.

    Attributes
    ----------
    design : (ray, unknown); the layer's ``rank`` patterns, each station's part, and the offsets.
    response : the design times the posterior covariance.
    rough : (ray,); the variance of the layer that the patterns leave out.
    """

    design: np.ndarray
    covariance: np.ndarray
    response: np.ndarray
    rank: int
    rough: np.ndarray


@dataclass(frozen=True, eq=False)
class Parts:
    """The posterior, in radians of the shape `TEC`.

    Attributes
    ----------
    tec, tec_variance : (dir, ant, time).
    shared : (ant, time mode, shape); the coefficients that all directions have.
    gain_variance : (dir, ant); that of a whole log gain.
    """

    tec: np.ndarray
    tec_variance: np.ndarray
    shared: np.ndarray
    gain_variance: np.ndarray


class Prior:
    """``offset_variance`` (dir, octave, shape) is infinite for a phase that is not seen.

    Attributes
    ----------
    readings : less each direction's offset, but for that of `TEC`.
    noise : (dir, ant), the variance of a reading.
    own, shared : (octave, shape), variances.
    strength : (octave, group of patterns), the variance of the layer.
    """

    def __init__(self, modes: Modes, rays: Rays, layer: Layer, offset_variance: np.ndarray) -> None:
        self.modes, self.rays, self.layer = modes, rays, layer
        self._offset_precision = (1 / offset_variance.clip(1e-20)).astype(np.float32)
        shape, octaves = (len(offset_variance), len(rays.station_m)), offset_variance.shape[1:]
        self.readings = np.zeros((*shape, *modes.shape), np.float32)
        self.noise = np.full(shape, _UNKNOWN)
        self.own, self.shared = np.zeros((2, *octaves))
        self.freedom = np.zeros((*shape, *octaves), np.float32)
        self.strength = np.zeros((len(modes.sizes), len(_RANKS_PER_DIRECTION)))
        self.has_layer = True
        self._patterns: np.ndarray | None = None

    def _by_mode(self, values: np.ndarray, axis: int = -2) -> np.ndarray:
        return values.take(self.modes.octave, axis)

    def _by_octave(self, values: np.ndarray, axis: int = -2) -> np.ndarray:
        return np.add.reduceat(values, self.modes.firsts, axis)

    # The first scales.

    def begin(self, readings: np.ndarray, noise: np.ndarray) -> None:
        """Take the first readings, and guess the scales from medians, which outliers leave."""
        self.set_noise(noise)
        seen = self.noise < _UNKNOWN
        middle = np.stack(
            [
                np.median(r[s], axis=0) if s.any() else 0 * r[0]
                for r, s in zip(readings, seen, strict=True)
            ]
        )
        self.readings[:] = (readings - middle[:, None]) * seen[..., None, None]
        strong = seen & (self.noise <= np.median(self.noise[seen]))
        sizes = self.modes.sizes[:, None]
        squares = self._by_octave(self.readings[strong] ** 2) / sizes
        excess = np.median(2 * squares - self.noise[strong][:, None, None], axis=0).clip(0)
        self.own, self.shared = excess / 2, excess / 2
        self._find_patterns()
        assert self._patterns is not None
        unit = ((self._patterns**2).sum(axis=1) + self._rough)[strong.ravel()]
        far = unit >= np.median(unit)
        layer = np.median(squares[far, :, TEC] / unit[far, None].clip(1e-9), axis=0)
        self.strength[:] = layer[:, None] * (unit.max() > 1e-9) + 1e-12
        self.own[:, TEC] = np.minimum(self.own[:, TEC], self.own[:, self.modes.is_amplitude][:, 0])
        self.prepare()

    def set_noise(self, noise: np.ndarray) -> None:
        """It holds from the next `prepare`."""
        self.noise = np.minimum(noise, _UNKNOWN)

    def _find_patterns(self) -> None:
        weight = ((self.noise < _UNKNOWN) / (self.noise + np.median(self.noise) / 4)).ravel()
        most = min(E("RANK", 240) + weight.size // 16, 800)
        self._patterns, self._rough = self.rays.factor(self.layer, weight, most)
        starts = np.array(_RANKS_PER_DIRECTION) * len(self.noise)
        self._group = starts.searchsorted(np.arange(self._patterns.shape[1]), "right") - 1

    # The posterior.

    def prepare(self) -> None:
        """Work out what `solve` needs from the scales."""
        variance = self.freedom + self.own.astype(np.float32)
        variance += self.noise[..., None, None].astype(np.float32)
        self._weight = 1 / variance
        self._joints: list[_Joint] = [None] * len(self.modes.sizes)  # type: ignore[list-item]

        def work(octave: int, _: int) -> None:
            self._joints[octave] = self._joint(octave, variance[:, :, octave, TEC].ravel())

        in_parallel(work, len(self._joints), 1)
        self._total_weight = self._weight.sum(axis=0)
        self._pooling = (self.shared / (1 + self.shared * self._total_weight)).astype(np.float32)
        self._add_up()

    def _add_up(self) -> None:
        self._pooled = np.zeros(self.readings.shape[1:], np.float32)
        self._unknowns = [
            np.zeros((joint.design.shape[1], size))
            for joint, size in zip(self._joints, self.modes.sizes, strict=True)
        ]
        for k, readings in enumerate(self.readings):
            self._add(k, readings)

    def _joint(self, octave: int, variance: np.ndarray) -> _Joint:
        assert self._patterns is not None
        (directions, stations), strength = self.noise.shape, self.strength[octave] * self.has_layer
        patterns = self._patterns * np.sqrt(strength[self._group])
        seen = (1 / variance) @ patterns**2
        rank = int(np.flatnonzero(seen > _FAINT_PATTERN).max(initial=-1) + 1)
        rank = max(rank, min(directions, len(seen)))
        rough = self._rough * strength[self._group[-1] if len(seen) else 0]
        rough = rough + (patterns[:, rank:] ** 2).sum(axis=1)
        weight = 1 / (variance + rough)
        self._weight[:, :, octave, TEC] = weight.reshape(directions, stations)
        by_station = np.tile(np.eye(stations), (directions, 1))
        design = np.concatenate(
            [
                patterns[:, :rank],
                by_station[:, : stations * bool(self.shared[octave, TEC])]
                * np.sqrt(self.shared[octave, TEC]),
                np.eye(directions).repeat(stations, axis=0) * math.sqrt(_FREE),
            ],
            axis=1,
        )
        scaled = design * np.sqrt(weight)[:, None]
        covariance = _inverse(scaled.T @ scaled + np.eye(design.shape[1]))
        return _Joint(design, covariance, design @ covariance, rank, rough)

    def _rays_of(self, k: int) -> slice:
        return slice(k * self.noise.shape[1], (k + 1) * self.noise.shape[1])

    def _add(self, k: int, change: np.ndarray) -> None:
        weighted, rays = self._by_mode(self._weight[k]) * change, self._rays_of(k)
        self._pooled += weighted
        for joint, unknowns, span in zip(
            self._joints, self._unknowns, self.modes.spans, strict=True
        ):
            unknowns += joint.response[rays].T @ weighted[:, span, TEC].astype(float)

    def _common(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior of the layer and the shared parts, and the offset of `TEC`."""
        common, rays = self._by_mode(self._pooling) * self._pooled, self._rays_of(k)
        offset, count = np.empty(len(self.modes.octave), np.float32), len(self.noise)
        for joint, unknowns, span in zip(
            self._joints, self._unknowns, self.modes.spans, strict=True
        ):
            common[:, span, TEC] = joint.design[rays, :-count] @ unknowns[:-count]
            offset[span] = unknowns[k - count] * math.sqrt(_FREE)
        return common, offset

    def solve(self, k: int, readings: np.ndarray) -> np.ndarray:
        """Take a direction's new readings, and return the posterior mean of its coefficients."""
        weight, precision = self._by_mode(self._weight[k]), self._by_mode(self._offset_precision[k])
        left = readings - self._by_mode(self._pooling) * self._pooled
        offset = (weight * left).sum(axis=0) / (weight.sum(axis=0) + precision)
        offset[:, TEC] = 0
        readings = readings - offset
        self._add(k, readings - self.readings[k])
        self.readings[k] = readings
        common, offset[:, TEC] = self._common(k)
        left = readings - common
        left[..., TEC] -= offset[:, TEC]
        kept = 1 - weight * self.noise[k, :, None, None].astype(np.float32)
        return np.asarray(common + kept * left + offset * (precision > 0))

    def _residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return C⁻¹ times the readings, for their covariance C, and the diagonal of C⁻¹."""
        scaled = np.empty_like(self.readings)
        for k, readings in enumerate(self.readings):
            common, offset = self._common(k)
            common[..., TEC] += offset
            scaled[k] = (readings - common) * self._by_mode(self._weight[k])
        weight = self._weight
        others = (self._total_weight - weight).clip(0)
        diagonal = weight * (1 + self.shared * others) / (1 + self.shared * self._total_weight)
        for octave, joint in enumerate(self._joints):
            own = weight[:, :, octave, TEC].astype(float)
            spread = np.einsum("ri,ri->r", joint.design, joint.response).reshape(own.shape)
            diagonal[:, :, octave, TEC] = own * (1 - own * spread).clip(1e-7)
        return scaled, diagonal

    def predictions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what all other rays predict for each, and the variance of that in `TEC`."""
        scaled, diagonal = self._residuals()
        predicted = self.readings - scaled / self._by_mode(diagonal).astype(np.float32)
        for k in range(len(predicted)):
            predicted[k, ..., TEC] -= self._common(k)[1]
        variance = 1 / diagonal[..., TEC] - self.noise[..., None] - self.freedom[..., TEC]
        return predicted, variance.clip(0)

    def unknown_counts(self) -> np.ndarray:
        """Return for each direction the complex parameters that the prior leaves free."""
        kept = 1 - self._residuals()[1] * self.noise[..., None, None]
        return np.asarray((kept.sum(axis=3) @ self.modes.sizes).sum(axis=1).clip(0) / 2)

    def parts(self) -> "Parts":
        """Return the posterior's parts. What a ray has of its own counts as tec if it is fast."""
        modes, scaled = self.modes, self._residuals()[0]
        shared = self._by_mode(self._pooling) * self._pooled
        tec, variance = np.empty(scaled.shape[:3]), np.empty(self._weight.shape[:3])
        noise, stations = self.noise[..., None, None], self.noise.shape[1]
        error = noise * (1 - self._residuals()[1] * noise).clip(0)
        for octave, (joint, span) in enumerate(zip(self._joints, modes.spans, strict=True)):
            rank, unknowns = joint.rank, self._unknowns[octave]
            own = joint.rough + self.own[octave, TEC] * (octave >= SLOW_OCTAVES)
            layer = joint.design[:, :rank] @ unknowns[:rank]
            layer += own[:, None] * scaled[:, :, span, TEC].reshape(len(own), -1)
            tec[:, :, span] = layer.reshape(*self.noise.shape, -1)
            ends = slice(rank, -len(self.noise))
            shared[:, span, TEC] = joint.design[:stations, ends] @ unknowns[ends]
            share = own * self._weight[:, :, octave, TEC].ravel()
            left = -share[:, None] * joint.design
            left[:, :rank] += joint.design[:, :rank]
            spread = own * (1 - share) + np.einsum("ri,ri->r", left @ joint.covariance, left)
            variance[:, :, octave] = spread.reshape(self.noise.shape)
        by_time = self._by_octave(modes.in_time**2, 1)
        return Parts(
            tec @ modes.in_time.T,
            variance @ by_time.T,
            shared,
            error.sum(axis=3) @ modes.sizes / len(modes.used),
        )

    def layer_variance(self) -> np.ndarray:
        """Return each octave's strength, as the mean over the patterns."""
        assert self._patterns is not None
        sizes = np.bincount(self._group, (self._patterns**2).sum(axis=0), self.strength.shape[1])
        return np.asarray(self.strength @ sizes / max(sizes.sum(), 1e-300) * self.has_layer)

    # Learning.

    def learn(self) -> None:
        """Make one step towards the most likely freedom and variances."""
        scaled, diagonal = self._residuals()
        squares, sizes = self._by_octave(scaled * scaled), self.modes.sizes[:, None]
        freedom = self._freedom(squares / diagonal**2, 1 / diagonal - self.freedom)
        # Rays that are only now found out must not raise the variances of the others.
        is_new = (freedom > 4 * self.freedom).any(axis=2, keepdims=True)
        excess = (squares / sizes - diagonal) * ~is_new
        own, shared = self._plain_variances(excess)
        for octave, joint in enumerate(self._joints):
            own[octave, TEC], shared[octave, TEC] = self._layer_variances(
                octave, joint, excess[:, :, octave, TEC].sum(), diagonal[:, :, octave, TEC], shared
            )
        self.own, self.shared, self.freedom = own, shared, freedom

    def _plain_variances(self, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the own and shared variances, for readings that the layer has no part in."""
        sizes, weight = self.modes.sizes[:, None], self._weight
        alone = 1 / (1 + self.shared * self._total_weight)
        pooled, squares = self._total_weight * alone, np.square(weight, dtype=float).sum(axis=0)
        cubes = (np.square(weight, dtype=float) * weight).sum(axis=0)
        a = (squares - 2 * self._pooling * cubes + (self._pooling * squares) ** 2).sum(axis=0)
        b, c = (squares * alone**2).sum(axis=0), (pooled**2).sum(axis=0)
        for_own = excess.sum(axis=(0, 1), dtype=float) + a * self.own + b * self.shared
        summed = self._by_octave(np.square(self._pooled, dtype=float)) * alone**2
        for_shared = (summed / sizes - pooled).sum(axis=0)
        for_shared += b * self.own + c * self.shared
        determinant = (a * c - b * b).clip(1e-6 * a * c + 1e-300)
        shared = (a * for_shared - b * for_own) / determinant
        shared *= shared * np.sqrt(sizes * determinant / (2 * a + 1e-300)) > _LEAST_SHARED
        own = (for_own - b * shared) / (a + 1e-300)
        own *= own * np.sqrt(sizes * a / 2) > _LEAST_OWN
        return own.clip(0), shared.clip(0)

    def _layer_variances(
        self, octave: int, joint: _Joint, excess: float, diagonal: np.ndarray, trial: np.ndarray
    ) -> tuple[float, float]:
        """Set the strengths of an octave, and return the own and shared variance of its `TEC`."""
        size, count = self.modes.sizes[octave], joint.design.shape[1] - len(self.noise)
        groups = len(_RANKS_PER_DIRECTION)
        member = np.eye(groups + 1)[
            np.append(self._group[: joint.rank], np.full(count - joint.rank, groups))
        ]
        seen = np.eye(count) - joint.covariance[:count, :count]
        means = (self._unknowns[octave][:count] ** 2).mean(axis=1)
        weight = self._weight[:, :, octave, TEC].ravel().astype(float)
        beside = (weight**2 @ joint.response[:, :count] ** 2) @ member
        # The unknowns are the factors on the strengths and the shared variance, and the own one.
        own_information = float((diagonal.astype(float) ** 2).sum()) + 1e-300
        information = np.block(
            [[member.T @ seen**2 @ member, beside[:, None]], [beside, own_information * 1.05]]
        )
        score = np.append((means - np.diag(seen)) @ member, excess)
        now = np.append(np.ones(groups + 1), self.own[octave, TEC])
        # The groups' strengths are expected to be alike, within a factor of a few.
        logs, between = np.log(self.strength[octave]), np.diff(np.eye(groups), axis=0)
        tie = between.T @ between * E("TIE", 1.0) / size
        information[:groups, :groups] += tie + np.eye(groups) * 1e-3
        score[:groups] -= tie @ logs
        information[groups, groups] += 1e-9
        step = np.linalg.solve(information, score)
        if now[-1] + step[-1] < _LEAST_OWN * np.sqrt(2 / size / own_information):
            step[-1] = -now[-1]
            step[:-1] = np.linalg.solve(
                information[:-1, :-1], score[:-1] - information[:-1, -1] * step[-1]
            )
        found = now + step
        self.strength[octave] = (self.strength[octave] * found[:groups].clip(0.1, 10)).clip(1e-14)
        shared = self.shared[octave, TEC] * max(found[groups], 0.03)
        if count == joint.rank:
            return found[-1], trial[octave, TEC]
        is_shown = found[groups] < 0.3 and information[groups, groups] > 0.3 * len(self.noise.T)
        is_shown |= found[groups] * np.sqrt(size * information[groups, groups] / 2) > _LEAST_SHARED
        return found[-1], shared * is_shown

    def _freedom(self, squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the freedom for each ray's squared misses of what the others predict."""
        sizes, variance = self.modes.sizes, variance.clip(self.noise[..., None, None])
        ratio = squares / variance / sizes[:, None]
        most = ((ratio - 1 - np.log(ratio.clip(1e-9))) * (ratio > 1) * sizes[:, None]).sum(axis=2)
        k, p, shape = np.nonzero(most > _FREEDOM_EVIDENCE)
        squares, variance = squares[k, p, :, shape], variance[k, p, :, shape]
        profiles = np.maximum(self.modes.firsts + sizes / 2 - 0.5, 1) ** -_FREEDOM_POWERS[:, None]
        excess = (squares - variance * sizes).clip(0)
        levels = (excess[:, None] / (profiles * sizes)).max(axis=2, initial=0)
        trials = levels[..., None, None] * profiles[:, None] * _FREEDOM_LEVELS[:, None] / 2
        trials = trials.reshape(len(k), len(profiles) * len(_FREEDOM_LEVELS), len(sizes))
        gain = squares[:, None] * (1 / variance[:, None] - 1 / (variance[:, None] + trials))
        gain = (gain - sizes * np.log1p(trials / variance[:, None])).sum(axis=2)
        best = gain.argmax(axis=1)
        freedom = np.zeros_like(self.freedom)
        is_shown = gain[np.arange(len(k)), best] > _FREEDOM_EVIDENCE
        freedom[k, p, :, shape] = trials[np.arange(len(k)), best] * is_shown[:, None]
        return freedom

    def shows_layer(self) -> bool:
        """Say whether the layer's variance stands out from its own uncertainty."""
        seen = (1 - np.diag(joint.covariance)[: joint.rank] for joint in self._joints)
        evidence = sum(
            size * (s**2).sum() / 2 for size, s in zip(self.modes.sizes, seen, strict=True)
        )
        return bool(evidence > _LEAST_LAYER**2)

    def fit_layer(self, given: tuple[str, ...]) -> None:
        """Find the height and the shape of the layer, from the best rays and octaves."""
        assert self._patterns is not None
        weight = self._weight[:, :, min(3, len(self._joints) - 1), TEC]
        directions = np.argsort(-np.median(weight, axis=1))[:_MOST_FITTED_DIRECTIONS]
        rays = self.rays
        stations = _spread_out(rays, weight.any(axis=0), _MOST_FITTED_RAYS // len(directions))
        chosen = np.ix_(directions, stations)
        strength = np.exp(np.log(self.strength).mean(axis=1))
        noise = (self.freedom[..., TEC] + self.own[:, TEC] + self.noise[..., None])[chosen]
        noise = noise.reshape(-1, len(strength)) / strength
        tec = (
            self.readings[chosen][..., TEC].reshape(len(noise), -1)
            / self._by_mode(strength, 0) ** 0.5
        )
        clearness = -np.log(np.median(noise, axis=0))
        order = [n for n in np.argsort(-clearness) if clearness[n] > max(clearness.max() - 4.5, 1)]
        draws = [
            Snapshots(
                tec[:, np.isin(self.modes.octave, some)].astype(float),
                noise[:, some].mean(axis=1),
                float((self.shared[some, TEC] / strength[some]).mean()),
            )
            for some in np.array_split(order, 3)
            if len(some)
        ]
        if draws and len(directions) > 1 and len(stations) > 2:
            before = self._patterns**2
            self.layer = most_likely_layer(
                rays.some(directions, stations), draws, self.layer, given
            )
            self._find_patterns()
            self.strength[:] = strength[:, None] * before.sum() / (self._patterns**2).sum()


def _spread_out(rays: Rays, is_usable: np.ndarray, count: int) -> np.ndarray:
    """Return the reference and some other stations, at distances of all sizes from each other."""
    position_m, chosen = rays.station_m, [rays.reference]
    home_m = np.linalg.norm(position_m - position_m[rays.reference], axis=1)
    gap_m = home_m * is_usable
    while len(chosen) < count and gap_m.max() > 0:
        chosen.append(int(np.argmax(gap_m / np.sqrt(home_m + 1))))
        gap_m = np.minimum(gap_m, np.linalg.norm(position_m - position_m[chosen[-1]], axis=1))
    return np.array(chosen)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a positive definite matrix."""
    from scipy.linalg import lapack

    upper = lapack.dpotri(lapack.dpotrf(matrix)[0], overwrite_c=True)[0]
    return np.asarray(upper + np.triu(upper, 1).T)
