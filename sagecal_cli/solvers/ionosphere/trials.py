"""``--cross-fit`` and ``--measure-suppression`` for a window; `solvers.sums.validation` has why.

A *trial* is a fit that leaves out a fold of baselines, or that has probes added to its data. All
keep the scales of the whole fit. With probes P the model changes by ΔV, and a baseline's cost rises
by 2 Re Σ w conj(P) ΔV less than it does without them, so the share absorbed follows from costs.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.gains.curves import power
from sagecal_cli.solvers.batch import UV_EDGES
from sagecal_cli.solvers.ionosphere.sweeps import IonosphereSweeps
from sagecal_cli.solvers.sums.suppression import ENERGY_OVER_NOISE, ProbeSky

# A trial that stopped early would remember its start, and so the baselines that it leaves out.
_STRICTER = 0.2
# Without noise, the probes get this share of the data's energy.
_LEAST_ENERGY = 1e-4


class WindowProbes:
    """Adds probes to each piece, and counts their ``energy`` on each baseline."""

    def __init__(self, sky: ProbeSky, station_count: int) -> None:
        self._sky, self._count, self.flux = sky, station_count, 0.0
        self.energy, self._length, self._rows = np.zeros((3, station_count**2))

    def count(self, chunk: Chunk) -> None:
        sampling, size = chunk.sampling, self._count**2
        pair = sampling.ant1.astype(int) * self._count + sampling.ant2
        weight = chunk.weight[..., 0] + chunk.weight[..., 3]
        self.energy += np.bincount(pair, (weight * power(self._sky(sampling))).sum(axis=1), size)
        uv_m = np.nan_to_num(np.hypot(*sampling.uvw_m[:, :2].T))
        self._length += np.bincount(pair, uv_m * sampling.freq_hz.mean() / SPEED_OF_LIGHT_M_S, size)
        self._rows += np.bincount(pair, minlength=size)

    def added(self, chunk: Chunk) -> Chunk:
        vis = chunk.vis.copy()
        vis[..., ::3] += (self._sky(chunk.sampling) * np.float32(self.flux))[..., None]
        return dataclasses.replace(chunk, vis=vis)

    def by_length(self, pairs: np.ndarray, overlap: np.ndarray) -> np.ndarray:
        """Return the numerator and the denominator of the share absorbed, (2, bin)."""
        pair = pairs[:, 0] * self._count + pairs[:, 1]
        place = UV_EDGES[1:-1].searchsorted(self._length[pair] / self._rows[pair].clip(1), "right")
        both = overlap / self.flux**2, self.energy[pair]
        return np.array([np.bincount(place, values, len(UV_EDGES) - 1) for values in both])


class WindowTrials:
    """``fold`` (baseline,) is each one's fold, of which there are ``count`` or none."""

    def __init__(self, sweeps: IonosphereSweeps, fold: np.ndarray, count: int) -> None:
        self._sweeps, self._whole = sweeps, sweeps.coefficients.copy()
        self._unseen = [fold == n for n in range(count)]
        self._fits = [] if count else [self._whole]
        self.is_converged = True

    def _refit(self, unseen: np.ndarray | None) -> np.ndarray:
        self.is_converged &= self._sweeps.refit(unseen, _STRICTER)
        return self._sweeps.coefficients.copy()

    def each_fold(self) -> Iterator[np.ndarray]:
        """Yield each fold's baselines, while the sweeps hold the gains fitted to the others."""
        for unseen in self._unseen:
            self._fits.append(self._refit(unseen))
            yield unseen
        self._sweeps.take(self._whole)

    def absorbed(
        self, probes: WindowProbes, read: Callable[[WindowProbes | None], None]
    ) -> np.ndarray:
        """``read`` takes the samples in again, with probes or without."""
        sweeps, pairs = self._sweeps, self._sweeps.design.pairs
        wanted = max(
            ENERGY_OVER_NOISE * sweeps.unknown_count() * sweeps.noise_variance,
            _LEAST_ENERGY * sweeps.design.data_energy.sum(),
        )
        if not probes.energy.any():
            return np.zeros((2, len(UV_EDGES) - 1))
        probes.flux = float(np.sqrt(wanted / probes.energy.sum()))
        if not self._unseen:
            self._fits = [self._refit(None)]

        def rises(fits: list[np.ndarray]) -> np.ndarray:
            total = np.zeros(len(pairs))
            for plain, probed, own in zip(self._fits, fits, self._unseen or [1], strict=True):
                for sign, coefficients in (-1, plain), (1, probed):
                    sweeps.take(coefficients)
                    total += sign * own * sweeps.design.baseline_costs()
            return total

        read(probes)
        fits = []
        for plain, unseen in zip(self._fits, self._unseen or [None], strict=True):
            sweeps.take(plain)
            fits.append(self._refit(unseen))
        with_probes = rises(fits)
        read(None)
        overlap = (rises(fits) - with_probes) / 2
        sweeps.take(self._whole)
        return probes.by_length(pairs, overlap)
