"""How much of a faint source a fit absorbs, measured with probes that exist only in the sums.

With probe visibilities P added to the data, the fitted model changes by ΔV. The share absorbed is

    Re Σ w conj(P) ΔV / Σ w|P|²

and since ΔV = Σ_t c_t ΔM_t, the numerator is Re Σ_t conj(b_t) ΔM_t, with b the projection of P.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.kernels.bundles import Factors
from sagecal_cli.solvers.batch import UV_EDGES, Cell, Samples
from sagecal_cli.solvers.sums.build import Sums, rebase
from sagecal_cli.solvers.sums.gram import copy_lanes
from sagecal_cli.solvers.sums.iteration import Fit
from sagecal_cli.solvers.sums.problem import Problem

#: Gives the Stokes I visibilities of the probes at 1 Jy each, complex64 (row, chan).
ProbeSky = Callable[[Sampling], np.ndarray]

# The probes' energy, over the noise that the fit absorbs: faint enough to act linearly, as the
# noise does, and far above what the test for convergence overlooks.
ENERGY_OVER_NOISE = 10.0
# Without noise, a share of the data's energy that is well above their rounding.
_LEAST_ENERGY = 1e-8


@dataclass(frozen=True, eq=False)
class Probes:
    """The probes' own sums, for a flux of 1 in the solver's units, and each baseline's bin."""

    sums: Sums
    uv_bin: np.ndarray

    @classmethod
    def of(cls, cell: Cell, sums: Sums, sky: ProbeSky) -> "Probes":
        """Sum the probes with the weights of the cell's samples."""
        count = cell.station_count
        length, rows = np.zeros((2, count * count))

        def samples() -> Iterator[Samples]:
            for some in sums.weighted(cell).samples():
                probed = _with_probes(some, sky, 1 / sums.scales.vis)
                sampling = probed.chunk.sampling
                pair = sampling.ant1.astype(np.int64) * count + sampling.ant2
                uv_m = np.nan_to_num(np.hypot(*sampling.uvw_m[:, :2].T))
                wavelength_m = SPEED_OF_LIGHT_M_S / sampling.freq_hz.mean()
                length[:] += np.bincount(pair, uv_m / wavelength_m, len(length))
                rows[:] += np.bincount(pair, minlength=len(rows))
                yield probed

        no_model = np.zeros((len(sums.components), 2, 2, sums.baselines.padded_count), np.complex64)
        # The samples come with the weights that their own data gave them.
        as_weighted = dataclasses.replace(sums, reweighting=None)
        own = rebase(as_weighted, dataclasses.replace(cell, samples=samples), no_model)
        mean = (length / rows.clip(1))[sums.baselines.ant1 * count + sums.baselines.ant2]
        return cls(own, UV_EDGES[1:-1].searchsorted(mean, "right"))

    def suitable_flux(self, fit: Fit) -> float:
        """Return the flux to give each probe, in the units of the data; 0 if none is visible."""
        problem = fit.problem
        noise = problem.unknown_count * problem.noise_variance(fit.cost)
        wanted = max(ENERGY_OVER_NOISE * noise, _LEAST_ENERGY * problem.cost_before)
        return (wanted / (self.sums.total_energy or np.inf)) ** 0.5 / self.sums.scales.vis

    def added(self, problem: Problem, gains: np.ndarray, flux: float) -> Problem:
        """Return the problem with probes in its data, which ``gains`` fit."""
        sums, size = problem.sums, flux * self.sums.scales.vis
        projection = copy_lanes(sums.projection)
        projection += np.float32(size) * self.sums.projection
        # The term that crosses probes and data is constant. The model stands in for the data.
        energy = size**2 * self.sums.energy + 2 * size * self._overlap(sums.beyond_base(gains))
        probed = dataclasses.replace(sums, projection=projection, energy=sums.energy + energy)
        return dataclasses.replace(problem, sums=probed)

    def absorbed(
        self, plain: np.ndarray, probed: np.ndarray, flux: float, where: np.ndarray
    ) -> np.ndarray:
        """Return the share's numerator and denominator, (2, bin), over a mask (bundle, lane)."""
        change = probed - plain
        overlap = self._overlap((change, probed, plain, change)) / (flux * self.sums.scales.vis)
        totals = [
            np.bincount(self.uv_bin[where], values[where], len(UV_EDGES) - 1)
            for values in (overlap, self.sums.energy)
        ]
        return np.array(totals) / self.sums.scales.weight

    def _overlap(self, factors: Factors) -> np.ndarray:
        """Return Re Σ_t conj(b_t) M_t for each baseline, as a difference of two costs."""
        gram, zeros = self.sums.gram, self.sums.gram.new_projection()
        without = gram.subtract_later(factors, zeros, gram.work)
        return (without - gram.subtract_later(factors, self.sums.projection, gram.work)) / 2


def _with_probes(samples: Samples, sky: ProbeSky, flux: float) -> Samples:
    """Return just the cell's channels, with the probes in place of the data."""
    own = samples.take(slice(None))
    vis = np.zeros_like(own.chunk.vis)
    vis[..., 0] = vis[..., 3] = sky(own.chunk.sampling) * np.float32(flux)
    return dataclasses.replace(own, chunk=dataclasses.replace(own.chunk, vis=vis))
