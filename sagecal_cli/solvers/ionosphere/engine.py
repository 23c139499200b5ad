"""The engine for ``--mode ionosphere``: a window of coupled cells with the layer as its prior.

Beside the gains it returns these `SolvedUnit.parts`, all relative to a reference station:

- "tec" and "tec_error", the posterior mean and standard deviation in TEC units;
- "amplitude" and "phase", with one direction, of the gain that a station has in all directions;
- "clock", with one direction: the slope of that phase across the band, as a delay in seconds.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.gains.priors.layer import Rays
from sagecal_cli.gains.priors.ties import Ties
from sagecal_cli.solvers.batch import CellRecords, SolvedUnit
from sagecal_cli.solvers.coupled.coupling import FREQ, TIME, DirectionTrack
from sagecal_cli.solvers.coupled.engine import CoupledBatch
from sagecal_cli.solvers.ionosphere import scales
from sagecal_cli.solvers.ionosphere.modes import Modes
from sagecal_cli.solvers.ionosphere.prior import Parts
from sagecal_cli.solvers.ionosphere.sweeps import IonosphereSweeps
from sagecal_cli.solvers.noise import Noise

if TYPE_CHECKING:
    from sagecal_cli.solvers.sums.validation import CrossValidation

# A station keeps valid gains for this long, and this share of the band, beyond its last data.
_REACH_S, _REACH_SHARE = 30.0, 0.05
# A station or a direction is named if more than this share of its rays were given much freedom.
_MOST_FREED = 0.3
_MUCH_NOISIER = 2.0


class IonosphereBatch(CoupledBatch):
    """``validation`` has the folds and the probes, if the faint sky is to be kept or measured."""

    _sweeps: IonosphereSweeps
    validation: "CrossValidation | None" = None

    def fit(self, noise: Noise | None) -> None:
        if noise is not None:
            self._reweight(noise)
        design, lanes, sky = self._design, self._lanes, self._coupling.ionosphere
        assert sky is not None
        directions = [
            DirectionTrack(self._coupling, lanes, k, gains, int(design.polarisation[k]))
            for k, gains in enumerate(self._first_gains())
        ]
        time_s, freq_hz = lanes.grid.time_s[lanes.intervals], lanes.grid.freq_hz
        ties, usage = Ties(self._coupling.owner, 0), design.counts.sum(axis=0)
        position_m = ties.summed(sky.station_m) / ties.sizes[:, None]
        counts = ties.summed(self._per_station(design.baseline_counts)) / ties.sizes
        distance_m = np.linalg.norm(position_m - np.median(sky.station_m, axis=0), axis=1)
        reference = int(np.argmin(np.where(counts >= counts.max() / 2, distance_m, np.inf)))
        rays = Rays.at(time_s.mean(), position_m, sky.sky_rad, reference)
        apart_m = np.diff(sky.station_m[design.pairs], axis=1)[:, 0]
        length_m = np.linalg.norm(np.cross(apart_m, rays.toward[0]), axis=1)
        modes = Modes(time_s, freq_hz, usage + (not usage.any()), self._model.form)
        for direction in (d for d, held in zip(directions, self._frozen, strict=True) if not held):
            direction.reach[TIME] = time_s, np.full(len(position_m), _REACH_S)
            direction.reach[FREQ] = (
                freq_hz,
                np.full(len(position_m), _REACH_SHARE * np.ptp(freq_hz)),
            )
        self._sweeps = IonosphereSweeps(
            design, directions, ~self._frozen, modes, rays, length_m, sky, ties
        )
        self._is_fitted = True
        self._sweeps.start()
        self._sweeps.converge(self._sweep_count)

    def report(self, records: CellRecords) -> SolvedUnit:
        sweeps = self._sweeps
        if sweeps.has_failed or not sweeps.order:
            return super().report(records)
        sweeps.refer_phases()
        parts, learned = sweeps.prior.parts(), scales.described(sweeps.prior)
        rise = self._try(self.validation, records) if self.validation else None
        solved = super().report(records)
        invalid = Ties(self._coupling.owner, 0).spread(sweeps.is_incoherent)
        records.jones[:, :, invalid] = complex(np.nan, np.nan)
        if rise is not None:
            whole = records.jones[:, None]
            np.copyto(records.fold_jones, whole, "same_kind", ~np.isfinite(whole) | (whole == 0))
            records.cost_after[:] += rise.sum(axis=0)
            records.station_cost[:] += self._per_station(rise).T
        if (records.status == "failed").any():
            return solved
        learned |= self._findings(parts)
        return dataclasses.replace(solved, learned=learned, parts=self._parts(parts, records))

    def _try(self, validation: "CrossValidation", records: CellRecords) -> np.ndarray | None:
        """Make the trials. Return by how much cross-fitting raises each (baseline, cell)'s cost."""
        from sagecal_cli.solvers.ionosphere.trials import WindowProbes, WindowTrials

        sweeps, plain = self._sweeps, self._pieces
        fold = validation.folds[tuple(self._design.pairs.T)]
        trials = WindowTrials(sweeps, fold, validation.fold_count)
        rise = -self._design.costs() if validation.fold_count else None
        for n, unseen in enumerate(trials.each_fold()):
            assert rise is not None
            rise[unseen] += self._design.costs()[unseen]
            records.fold_jones[:, n] = self._jones().reshape(records.jones.shape)

        def read(probes: WindowProbes | None) -> None:
            if probes:
                self._pieces = lambda: ((probes.added(chunk), model) for chunk, model in plain())
            sweeps.take(whole)
            self._reweight(self._noise or Noise.gaussian(np.full((1, 1), np.nan)))
            self._pieces = plain

        if validation.probe_sky:
            probes, whole = (
                WindowProbes(validation.probe_sky, self._station_count),
                sweeps.coefficients.copy(),
            )
            for chunk, _ in plain():
                probes.count(chunk)
            records.absorbed[:] = trials.absorbed(probes, read) / len(records)
        sweeps.is_converged &= trials.is_converged
        return None if rise is None else self._by_cell(rise)

    def _spread(self, values: np.ndarray, blank: Any = np.nan) -> np.ndarray:
        """Turn (solved direction, group of stations, ...) into (dir, ant, ...)."""
        shape = len(self._frozen), self._station_count, *values.shape[2:]
        result = np.full(shape, blank, values.dtype)
        result[self._sweeps.order] = Ties(self._coupling.owner, 1).spread(values)
        return result

    def _parts(self, parts: Parts, records: CellRecords) -> dict[str, np.ndarray]:
        sweeps, modes = self._sweeps, self._sweeps.modes
        home, unit = sweeps.prior.rays.reference, modes.radians_per_tec
        tec = (parts.tec - parts.tec[:, home, None]) / unit
        error = np.sqrt(parts.tec_variance + parts.tec_variance[:, home, None]) / abs(unit)
        shape = len(self._lanes.intervals), self._lanes.block_count, self._station_count, -1
        valid = np.isfinite(records.jones[..., 0, 0]).reshape(shape).any(axis=1)
        found = {
            name: np.where(valid, modes.at_all_times(self._spread(values), 2).T, np.nan)[
                :, None, None, ..., None
            ]
            for name, values in (("tec", tec), ("tec_error", error))
        }
        shared = parts.shared - parts.shared[home] * modes.is_mean_phase
        courses = modes.courses(shared + modes.scaling(sweeps.level))
        courses = Ties(self._coupling.owner, 0).spread(modes.at_all_times(courses, 1))
        angle, size = modes.logarithm(courses).astype(float).transpose(0, 3, 4, 1, 2)
        offset_hz = modes.freq_hz - modes.share @ modes.freq_hz
        slope = modes.share * offset_hz / max(modes.share @ offset_hz**2, 1e-300) / (2 * np.pi)
        clock = np.einsum("f,tfp->tp", slope, angle.mean(axis=3))[:, None, :, None]
        common = {"amplitude": np.exp(size), "phase": np.angle(np.exp(1j * angle)), "clock": clock}
        has_gains = valid.any(axis=2)[:, None, :, None]
        return found | {
            name: np.where(has_gains, values, np.nan)[:, None, :, :, None]
            for name, values in common.items()
        }

    def _findings(self, parts: Parts) -> dict[str, Any]:
        """Stations and directions are given by their numbers."""
        sweeps, prior = self._sweeps, self._sweeps.prior
        has_data = sweeps.has_data
        total = (np.exp(-parts.gain_variance / 2) * has_data).sum(axis=1, keepdims=True)
        coherence = self._spread(
            (total / has_data.sum(axis=1)[:, None].clip(1) + 0 * has_data) ** 2
        )
        flux = self._spread(sweeps.flux_ratios()[:, None] + 0 * has_data)
        is_freed = self._spread(sweeps.is_freed, False)
        rays = is_freed.sum(), self._spread(has_data, False)
        stations = is_freed.sum(axis=0) > np.maximum(_MOST_FREED * rays[1].sum(axis=0), 1)
        directions = is_freed.sum(axis=1) > np.maximum(_MOST_FREED * rays[1].sum(axis=1), 2)
        owner = Ties(self._coupling.owner, 0)
        noisy = (1 + sweeps.excess) / (1 + np.quantile(sweeps.excess, 0.75))
        return {
            "reference_station": int(np.flatnonzero(owner.owner == prior.rays.reference)[0]),
            "coherence": [None if np.isnan(x) else float(x) for x in coherence[:, 0]],
            "flux_ratio": [None if np.isnan(x) else float(x) for x in flux[:, 0]],
            "sky_inflation": float(sweeps.inflation.max()),
            "retried_count": int(np.count_nonzero(sweeps.retries)),
            "freed_count": int(rays[0]),
            "freed_stations": np.flatnonzero(stations).tolist(),
            "freed_directions": np.flatnonzero(directions).tolist(),
            "noisy_stations": np.flatnonzero(noisy > _MUCH_NOISIER).tolist(),
            "invalid_stations": np.flatnonzero(owner.spread(sweeps.is_incoherent)).tolist(),
        }
