"""A tile's results, and the flat form in which they are stored for a resume.

A record of version 1, which has no key "version", holds "non_finite" and, for each channel block,
the keys that `to_record` lists, behind the block's number and a dot, as in "0.jones". They are a
stored format, and stay as they are whatever the fields of `SolveResult` come to be called. Early
records lack "heavy_tails" and "mode".
"""

from dataclasses import dataclass
from typing import Any

from sagecal_cli.core.cell import SolveResult
from sagecal_cli.core.errors import InputError


@dataclass(frozen=True, eq=False)
class SolvedTile:
    """The result of each channel block, and the unflagged values skipped as not finite."""

    cells: dict[int, SolveResult]
    non_finite: int

    def to_record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"non_finite": self.non_finite}
        for block, result in self.cells.items():
            cell = {
                "jones": result.jones,
                "status": result.status,
                "sweeps": result.sweeps,
                "cost_before": result.cost_before,
                "cost_after": result.cost_after,
                "cost_history": result.cost_history,
                "sample_count": result.sample_count,
                "unknown_count": result.unknown_count,
                "restarted": result.restarted,
                "dropped": result.dropped,
                "significance": result.significance,
                "station_cost": result.station_cost,
                "station_samples": result.station_samples,
                "degrees_of_freedom": result.degrees_of_freedom,
                "noise_scale": result.noise_scale,
                "outlier_count": result.outlier_count,
                "fold_jones": result.fold_jones,
                "absorbed": result.absorbed,
                "consensus_iterations": result.consensus_iterations,
                "consensus_misfit": result.consensus_misfit,
                "heavy_tails": result.heavy_tails,
                "mode": result.mode,
            }
            record |= {f"{block}.{key}": value for key, value in cell.items()}
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "SolvedTile":
        cells = {
            block: SolveResult(
                jones=cell["jones"],
                status=cell["status"],
                sweeps=cell["sweeps"],
                cost_before=cell["cost_before"],
                cost_after=cell["cost_after"],
                cost_history=cell["cost_history"],
                sample_count=cell["sample_count"],
                unknown_count=cell["unknown_count"],
                restarted=cell["restarted"],
                dropped=cell["dropped"],
                significance=cell["significance"],
                station_cost=cell["station_cost"],
                station_samples=cell["station_samples"],
                degrees_of_freedom=cell["degrees_of_freedom"],
                noise_scale=cell["noise_scale"],
                outlier_count=cell["outlier_count"],
                fold_jones=cell["fold_jones"],
                absorbed=cell["absorbed"],
                consensus_iterations=cell["consensus_iterations"],
                consensus_misfit=cell["consensus_misfit"],
                heavy_tails=cell.get("heavy_tails", False),
                mode=cell.get("mode"),
            )
            for block, cell in stored_cells(record).items()
        }
        return cls(cells, record["non_finite"])


def stored_cells(record: dict[str, Any]) -> dict[int, dict[str, Any]]:
    """Return each block's values under their stored keys, in the order of the blocks."""
    if record.get("version", 1) != 1:
        raise InputError(
            "The unfinished job was begun by a newer sagecal-cli.\nFinish it with that version."
        )
    cells: dict[int, dict[str, Any]] = {}
    for key, value in record.items():
        block, dot, name = key.partition(".")
        if dot:
            cells.setdefault(int(block), {})[name] = value
    return dict(sorted(cells.items()))
