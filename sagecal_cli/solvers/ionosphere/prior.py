"""The M step under the prior: what all rays together say of each.

A station pass gives each coefficient of a ray a *reading*, which is its value plus the step that
the data ask for, with a known noise. A reading is the sum of independent normal parts:

- the *layer*, in the shape `TEC` alone, which ties all rays to each other;
- a part *shared* by a station's rays, such as its clock;
- an *offset* common to a direction's rays: an error of its flux, or a phase that is not seen;
- the ray's *own* part, such as an error of the station's beam;
- its *freedom*, which is 0 unless the readings show that the rest does not describe the ray.

Each has a variance for every octave and shape, which `learning` finds.
Arrays are (dir, ant, time mode or octave, shape).
"""

import math
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.priors.layer import Layer, Rays, inverse_root
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.solvers.ionosphere.modes import SLOW_OCTAVES, TEC, Modes

# The noise of a ray that has no data, and the variance of what is free.
UNKNOWN, _FREE = 1e10, 1e7
# The layer's largest patterns and its smaller ones have strengths of their own, since small ones
# change sooner. These are the ranks at which a new strength begins, for each direction.
_RANKS_PER_DIRECTION = (0, 1, 3, 6, 12)
# A pattern of the layer is left to the rays' own parts if the data see less than this of it.
_FAINT_PATTERN = 0.05
_PATTERN_COUNTS, _MOST_PATTERNS = (140, 400), 700


@dataclass(frozen=True, eq=False)
class OctaveSystem:
    """The unknowns that tie the readings of `TEC` in one octave, scaled to a unit variance.

    Attributes
    ----------
    design : (ray, unknown); the layer's ``rank`` patterns, each station's part, and the offsets.
    response : the design times the posterior covariance.
    spread : (dir, ant); the posterior variance of the design's part of each reading.
    rough : (ray,); the variance of the layer that the patterns leave out.
    shared : the variance of the stations' parts. It is never quite 0, so that it can be learned.
    """

    design: np.ndarray
    covariance: np.ndarray
    response: np.ndarray
    spread: np.ndarray
    rank: int
    rough: np.ndarray
    shared: float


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


class LayerPrior:
    """``offset_variance`` (dir, octave, shape) is infinite for a phase that is not seen.

    Attributes
    ----------
    readings : less each direction's offset, but for that of `TEC`.
    noise : (dir, ant), the variance of a reading.
    own, shared : (octave, shape), variances.
    departure : (dir, ant); the mean square by which a freed ray's log gain misses its prediction.
    strength : (octave, group of patterns), the variance of the layer.
    patterns, rough, group : the layer's factor, what it leaves out, and each pattern's group.
    weight : the inverse of the variance that a reading has of its own, noise included.
    pooled, pooling : the weighted sum of a station's readings, and what makes it their shared part.
    joints, unknowns : for each octave, its system and the posterior mean (unknown, time mode).
    """

    def __init__(self, modes: Modes, rays: Rays, layer: Layer, offset_variance: np.ndarray) -> None:
        self.modes, self.rays, self.layer = modes, rays, layer
        self._offset_precision = (1 / offset_variance.clip(1e-20)).astype(np.float32)
        shape, octaves = (len(offset_variance), len(rays.station_m)), offset_variance.shape[1:]
        self.readings = np.zeros((*shape, *modes.shape), np.float32)
        self.noise = np.full(shape, UNKNOWN)
        self.own, self.shared = np.zeros((2, *octaves))
        self.freedom = np.zeros((*shape, *octaves), np.float32)
        self.departure = np.zeros(shape)
        self.strength = np.zeros((len(modes.sizes), len(_RANKS_PER_DIRECTION)))
        self.has_layer = True
        self.patterns = self._squares = np.zeros((math.prod(shape), 0))

    def by_mode(self, values: np.ndarray, axis: int = -2) -> np.ndarray:
        return values.take(self.modes.octave, axis)

    def by_octave(self, values: np.ndarray, axis: int = -2) -> np.ndarray:
        return np.add.reduceat(values, self.modes.firsts, axis)

    def set_noise(self, noise: np.ndarray) -> None:
        """It holds from the next `prepare`."""
        self.noise = np.minimum(noise, UNKNOWN)
        if not (self.noise < UNKNOWN).any():
            raise FloatingPointError("no ray has a reading")

    def find_patterns(self, is_final: bool) -> None:
        """Factor the layer. Until its shape is known, fewer patterns will do."""
        weight = ((self.noise < UNKNOWN) / (self.noise + np.median(self.noise) / 4)).ravel()
        most = min(_PATTERN_COUNTS[is_final] + weight.size // 16, _MOST_PATTERNS)
        self.patterns, self.rough = self.rays.factor(self.layer, weight, most)
        self._squares = self.patterns**2
        starts = np.array(_RANKS_PER_DIRECTION) * len(self.noise)
        self.group = starts.searchsorted(np.arange(self.patterns.shape[1]), "right") - 1

    def prepare(self) -> None:
        """Work out what `solve` needs from the scales."""
        variance = self.freedom + self.own.astype(np.float32)
        variance += self.noise[..., None, None].astype(np.float32)
        self.weight, self.pooled = 1 / variance, np.empty(self.readings.shape[1:], np.float32)
        self.joints: list[OctaveSystem] = [None] * len(self.modes.sizes)  # type: ignore[list-item]
        self.unknowns = [np.empty(0)] * len(self.joints)

        def work(octave: int, _: int) -> None:
            joint = self.joints[octave] = self._joint(octave, variance[:, :, octave, TEC].ravel())
            weighted = self.readings[:, :, self.modes.spans[octave]] * self.weight[:, :, [octave]]
            tec = weighted[..., TEC].reshape(len(joint.design), -1).astype(float)
            self.unknowns[octave] = joint.response.T @ tec
            self.pooled[:, self.modes.spans[octave]] = weighted.sum(axis=0)

        in_parallel(work, len(self.joints), 1)
        self.total_weight = self.weight.sum(axis=0)
        self.pooling = (self.shared / (1 + self.shared * self.total_weight)).astype(np.float32)

    def _joint(self, octave: int, variance: np.ndarray) -> OctaveSystem:
        (directions, stations), strength = self.noise.shape, self.strength[octave] * self.has_layer
        sizes = strength[self.group]
        seen = (1 / variance) @ self._squares * sizes
        rank = int(np.flatnonzero(seen > _FAINT_PATTERN).max(initial=-1) + 1)
        rank = max(rank, min(directions, len(seen)))
        rough = self.rough * strength[self.group[-1] if len(seen) else 0]
        rough = rough + self._squares[:, rank:] @ sizes[rank:]
        weight = 1 / (variance + rough)
        self.weight[:, :, octave, TEC] = weight.reshape(directions, stations)
        shared = max(self.shared[octave, TEC], _FAINT_PATTERN / 50 / weight.sum() * stations)
        design, ray = np.zeros((len(weight), rank + stations + directions)), np.arange(len(weight))
        patterns = np.multiply(self.patterns[:, :rank], sizes[:rank] ** 0.5, out=design[:, :rank])
        design[ray, rank + ray % stations] = math.sqrt(shared)
        design[ray, rank + stations + ray // stations] = math.sqrt(_FREE)
        # Beyond the patterns, a ray's row of the design has only two entries.
        root_weight, normal = np.sqrt(weight), np.zeros((design.shape[1],) * 2)
        scaled = design * root_weight[:, None]
        by_ray = scaled.reshape(directions, stations, -1)
        root_weight = root_weight.reshape(directions, stations)
        normal[:rank, :rank] = scaled[:, :rank].T @ scaled[:, :rank]
        normal[rank:-directions] = math.sqrt(shared) * np.einsum("kp,kpi->pi", root_weight, by_ray)
        normal[-directions:] = math.sqrt(_FREE) * np.einsum("kp,kpi->ki", root_weight, by_ray)
        normal.flat[:: len(normal) + 1] += 1
        root = inverse_root(normal)  # It looks only at the lower triangle.
        covariance = root.T @ root
        response = np.matmul(patterns, covariance[:rank], out=scaled)
        by_ray += math.sqrt(shared) * covariance[rank:-directions]
        by_ray += math.sqrt(_FREE) * covariance[-directions:, None]
        spread = np.einsum("ri,ri->r", design, response).reshape(directions, stations)
        return OctaveSystem(design, covariance, response, spread, rank, rough, shared)

    def _rays_of(self, k: int) -> slice:
        return slice(k * self.noise.shape[1], (k + 1) * self.noise.shape[1])

    def _add(self, k: int, change: np.ndarray) -> None:
        weighted, rays = self.by_mode(self.weight[k]) * change, self._rays_of(k)
        self.pooled += weighted
        for joint, unknowns, span in zip(self.joints, self.unknowns, self.modes.spans, strict=True):
            unknowns += joint.response[rays].T @ weighted[:, span, TEC].astype(float)

    def _common(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior of the layer and the shared parts, and the offset of `TEC`."""
        common, rays = self.by_mode(self.pooling) * self.pooled, self._rays_of(k)
        offset, count = np.empty(len(self.modes.octave), np.float32), len(self.noise)
        for joint, unknowns, span in zip(self.joints, self.unknowns, self.modes.spans, strict=True):
            common[:, span, TEC] = joint.design[rays, :-count] @ unknowns[:-count]
            offset[span] = unknowns[k - count] * math.sqrt(_FREE)
        return common, offset

    def solve(self, k: int, readings: np.ndarray) -> np.ndarray:
        """Take a direction's new readings, and return the posterior mean of its coefficients."""
        weight, precision = self.by_mode(self.weight[k]), self.by_mode(self._offset_precision[k])
        left = readings - self.by_mode(self.pooling) * self.pooled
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

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return C⁻¹ times the readings, for their covariance C, and the diagonal of C⁻¹."""
        scaled, diagonal = np.empty_like(self.readings), np.empty(self.weight.shape)

        def work(octave: int, _: int) -> None:
            joint, span, weight = (
                self.joints[octave],
                self.modes.spans[octave],
                self.weight[:, :, octave],
            )
            left = self.readings[:, :, span] - self.pooling[:, [octave]] * self.pooled[:, span]
            common = (joint.design @ self.unknowns[octave]).reshape(left.shape[:3])
            left[..., TEC] = self.readings[:, :, span, TEC] - common
            scaled[:, :, span] = left * weight[:, :, None]
            shared, total = self.shared[octave], self.total_weight[:, octave]
            found = weight * (1 + shared * (total - weight).clip(0)) / (1 + shared * total)
            own = weight[..., TEC].astype(float)
            found[..., TEC] = own * (1 - own * joint.spread).clip(1e-7)
            diagonal[:, :, octave] = found

        in_parallel(work, len(self.joints), 1)
        return scaled, diagonal

    def predictions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the coefficients that all other rays predict for each.

        With them come the radians (dir, ant) by which `TEC` should miss that, and by which the miss
        should change from one time to the next.
        """
        scaled, diagonal = self.residuals()
        predicted = self.readings - scaled / self.by_mode(diagonal).astype(np.float32)
        for k in range(len(predicted)):
            predicted[k, ..., TEC] -= self._common(k)[1]
        variance = 1 / diagonal[..., TEC] - self.noise[..., None] - self.freedom[..., TEC]
        modes, variance = self.modes, variance.clip(0) / len(self.modes.used)
        changes = self.by_octave((np.diff(modes.in_time, axis=0) ** 2).sum(axis=0), 0)
        return predicted, np.sqrt(variance @ modes.sizes), np.sqrt(variance @ changes)

    def unknown_counts(self) -> np.ndarray:
        """Return for each direction the complex parameters that the prior leaves free."""
        kept = 1 - self.residuals()[1] * self.noise[..., None, None]
        return np.asarray((kept.sum(axis=3) @ self.modes.sizes).sum(axis=1).clip(0) / 2)

    def parts(self) -> "Parts":
        """Return the posterior's parts. What a ray has of its own counts as tec if it is fast."""
        modes, (scaled, diagonal) = self.modes, self.residuals()
        shared = self.by_mode(self.pooling) * self.pooled
        tec, variance = np.empty(scaled.shape[:3]), np.empty(self.weight.shape[:3])
        noise, stations = self.noise[..., None, None], self.noise.shape[1]
        error = noise * (1 - diagonal * noise).clip(0)

        def work(octave: int, _: int) -> None:
            joint, span = self.joints[octave], modes.spans[octave]
            rank, unknowns = joint.rank, self.unknowns[octave]
            own = joint.rough + self.own[octave, TEC] * (octave >= SLOW_OCTAVES)
            layer = joint.design[:, :rank] @ unknowns[:rank]
            layer += own[:, None] * scaled[:, :, span, TEC].reshape(len(own), -1)
            tec[:, :, span] = layer.reshape(*self.noise.shape, -1)
            ends = slice(rank, -len(self.noise))
            shared[:, span, TEC] = joint.design[:stations, ends] @ unknowns[ends]
            share = own * self.weight[:, :, octave, TEC].ravel()
            left = -share[:, None] * joint.design
            left[:, :rank] += joint.design[:, :rank]
            spread = own * (1 - share) + np.einsum("ri,ri->r", left @ joint.covariance, left)
            variance[:, :, octave] = spread.reshape(self.noise.shape)

        in_parallel(work, len(self.joints), 1)
        by_time = self.by_octave(modes.in_time**2, 1)
        return Parts(
            tec @ modes.in_time.T,
            variance @ by_time.T,
            shared,
            error.sum(axis=3) @ modes.sizes / len(modes.used),
        )

    def layer_variance(self) -> np.ndarray:
        """Return each octave's strength, as the mean over the patterns."""
        sizes = np.bincount(self.group, self._squares.sum(axis=0), self.strength.shape[1])
        return np.asarray(self.strength @ sizes / max(sizes.sum(), 1e-300) * self.has_layer)
