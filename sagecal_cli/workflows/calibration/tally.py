"""Collects a band's finished tiles into its gains and its part of the summary."""

from collections import Counter
from typing import Any, get_args

import numpy as np

from sagecal_cli.core.cell import UV_EDGES, SolveResult, Status
from sagecal_cli.core.noise import LEAST_SIGNIFICANCE, SILENT_GAIN_RATIO
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.workflows.calibration.band_run import FinishedTile
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.outliers import noise_summary
from sagecal_cli.workflows.calibration.plan import Band

# A station whose residual power is this many times the median station's is named as noisy.
_NOISY_STATION_RATIO = 9.0
_HISTORY_POINTS = 40


class Tally:
    """``jones`` maps (interval, block) to the cell's gains, (part, ant, dir, 2, 2)."""

    def __init__(self, job: Job, band: Band) -> None:
        self.job, self.band = job, band
        self.jones: dict[tuple[int, int], np.ndarray] = {}
        self._cells: list[dict[str, Any]] = []
        self._significance: list[np.ndarray] = []
        self._dropped = np.zeros(len(job.model.names), int)
        self._station_cost = np.zeros(len(band.observation.stations))
        self._station_samples = np.zeros_like(self._station_cost)
        self._station_cells = np.zeros(len(self._station_cost), int)
        self._station_gain = np.zeros((2, len(self._station_cost)))
        self._non_finite = self._uncorrected = self._unsubtracted = 0
        self._without_gains = np.zeros(len(self._station_cost), bool)
        self._one_feed = np.zeros(len(self._station_cost), bool)
        self._powers_over_noise: list[float] = []
        self._absorbed = np.zeros((2, len(UV_EDGES) - 1))

    def add(self, finished: FinishedTile) -> None:
        self._non_finite += finished.solved.non_finite
        for note in finished.notes:
            self._uncorrected += note["uncorrected"]
            self._unsubtracted += note.get("unsubtracted", 0)
            self._without_gains[note.get("without_gains", [])] = True
            if note.get("power_over_noise"):
                self._powers_over_noise.append(note["power_over_noise"])
        if finished.notes and all("feeds" in note for note in finished.notes):
            feeds = np.bitwise_or.reduce([note["feeds"] for note in finished.notes])
            # If no station has both feeds, the cell's gains are scalar, and fully measured.
            self._one_feed |= np.isin(feeds, (1, 2)) & (feeds == 3).any()
        for block, result in finished.solved.cells.items():
            self.jones[finished.tile.interval, block] = result.jones
            self._cells.append(self._cell(finished.tile.interval, block, result))
            if result.absorbed is not None:
                self._absorbed += result.absorbed
            if result.status not in ("empty", "failed"):
                self._significance.append(np.where(result.dropped, np.nan, result.significance))
                self._dropped += result.dropped
                self._station_cost += result.station_cost
                self._station_samples += result.station_samples
                solved = result.jones[:, :, ~result.dropped, 0, 0]
                self._station_cells += np.isfinite(solved).any(axis=(0, 2))
                self._add_gains(result)

    def _add_gains(self, result: SolveResult) -> None:
        """Sum each station's |J|² over the median station's, weighted by the significance."""
        detected = (result.significance >= LEAST_SIGNIFICANCE) & np.isfinite(result.significance)
        if not detected.any():
            return
        power = (np.abs(result.jones[0][:, detected]) ** 2).sum(axis=(2, 3))
        known = np.isfinite(power).all(axis=1)
        if known.any() and (typical := np.median(power[known], axis=0)).all():
            weight = result.significance[detected]
            self._station_gain[0, known] += power[known] / typical @ weight
            self._station_gain[1, known] += weight.sum()

    def summary(self, ms: MeasurementSet) -> dict[str, Any]:
        """Return what is known of the band once it is finished, as JSON types."""
        cells = sorted(self._cells, key=lambda cell: (cell["interval"], cell["block"]))
        powers = self._powers_over_noise
        counts = Counter(cell["status"] for cell in cells)
        return {
            "status_counts": {status: counts[status] for status in get_args(Status)},
            "cost_before": json_number(sum(cell["cost_before"] or 0 for cell in cells)),
            "cost_after": json_number(sum(cell["cost_after"] or 0 for cell in cells)),
            "non_finite_samples": int(self._non_finite),
            "uncorrected_samples": int(self._uncorrected),
            "unsubtracted_samples": int(self._unsubtracted),
            "residual_over_noise": float(np.median(powers)) ** 0.5 if powers else None,
            **self._stations(ms),
            "directions": self._directions(),
            **self._suppression(),
            "cells": cells,
        }

    def _cell(self, interval: int, block: int, result: SolveResult) -> dict[str, Any]:
        grid, history = self.band.grid, result.cost_history
        # Long histories are thinned evenly in the logarithm of the sweep.
        points = np.arange(1, len(history) + 1)
        if len(history) > _HISTORY_POINTS:
            points = np.unique(np.geomspace(1, len(history), _HISTORY_POINTS).round().astype(int))
        return {
            "interval": int(interval),
            "block": int(block),
            "time_mjd_s": float(grid.time_s[interval]),
            "freq_hz": float(grid.freq_hz[block]),
            "status": result.status,
            "sweeps": int(result.sweeps),
            "cost_before": json_number(result.cost_before),
            "cost_after": json_number(result.cost_after),
            "samples": int(result.sample_count),
            "unknowns": int(result.unknown_count),
            "restarted": bool(result.restarted),
            "mode": result.mode,
            "heavy_tails": bool(result.heavy_tails),
            "dropped": [self.job.model.names[k] for k in np.flatnonzero(result.dropped)],
            "convergence": [[int(n), json_number(history[n - 1])] for n in points],
            **_consensus(result),
            **noise_summary(result),
        }

    def _suppression(self) -> dict[str, Any]:
        absorbed, power = self._absorbed
        if not power.any() or not np.isfinite(self._absorbed).all():
            return {}
        bins = [
            {
                "uv_min": float(UV_EDGES[n]),
                "uv_max": float(UV_EDGES[n + 1]),
                "share": float(absorbed[n] / power[n]),
            }
            for n in np.flatnonzero(power)
        ]
        return {"suppression": {"share": float(absorbed.sum() / power.sum()), "by_baseline": bins}}

    def _stations(self, ms: MeasurementSet) -> dict[str, Any]:
        names = self.band.observation.stations.names
        used = self._station_samples > 0
        power = np.full(len(names), np.nan)
        power[used] = self._station_cost[used] / self._station_samples[used]
        typical = np.median(power[used]) if used.any() else np.nan
        ratio = power / typical if typical > 0 else np.full(len(names), np.nan)
        unsolved = ~used & (self._station_cells == 0)
        pieces = (piece for tile in self.band.tiles for piece in tile.pieces)
        absent = ms.without_rows(unsolved, pieces)
        gain, weight = self._station_gain

        def named(chosen: np.ndarray) -> list[str]:
            return [names[p] or f"#{p}" for p in np.flatnonzero(chosen)]

        return {
            "dead_stations": named(unsolved & ~absent),
            "absent_stations": named(absent),
            "unsubtracted_stations": named(self._without_gains),
            "one_feed_stations": named(self._one_feed),
            "silent_stations": named(gain < SILENT_GAIN_RATIO**2 * weight),
            "noisy_stations": named(ratio > _NOISY_STATION_RATIO),
            "stations": [
                {
                    "name": name,
                    "solved_cells": int(cells),
                    "residual_ratio": json_number(value**0.5),
                }
                for name, cells, value in zip(names, self._station_cells, ratio, strict=True)
            ],
        }

    def _directions(self) -> list[dict[str, Any]]:
        job = self.job
        position_deg = np.degrees(job.model.positions_rad(self.band.observation))
        significance = np.reshape(self._significance, (-1, len(position_deg))).T
        directions = []
        for k, name in enumerate(job.model.names):
            known = significance[k][~np.isnan(significance[k])]
            directions.append(
                {
                    "name": name,
                    "ra_deg": float(position_deg[k, 0] % 360),
                    "dec_deg": float(position_deg[k, 1]),
                    "subtracted": job.subtracted[k],
                    "frozen": job.frozen[k],
                    "subintervals": self.band.subintervals[k],
                    "significance": json_number(np.median(known)) if len(known) else None,
                    "dropped_cells": int(self._dropped[k]),
                }
            )
        return directions


def _consensus(result: SolveResult) -> dict[str, Any]:
    record = {"iterations": result.consensus_iterations, "misfit": result.consensus_misfit}
    return {"consensus": record} if result.consensus_iterations else {}


def json_number(value: float) -> float | None:
    """Return a float, or None for what JSON cannot hold."""
    return float(value) if np.isfinite(value) else None
