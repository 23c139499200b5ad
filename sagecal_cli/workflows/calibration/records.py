"""A tile's results, and the flat form in which they are stored for a resume."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from sagecal_cli.core.cell import SolveResult


@dataclass(frozen=True, eq=False)
class SolvedTile:
    """The result of each channel block, and the unflagged values skipped as not finite."""

    cells: dict[int, SolveResult]
    non_finite: int

    def to_record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"non_finite": self.non_finite}
        for block, result in self.cells.items():
            for field in dataclasses.fields(result):
                record[f"{block}.{field.name}"] = getattr(result, field.name)
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "SolvedTile":
        """Read a record back. A field that a later release adds must have a default."""
        fields: dict[int, dict[str, Any]] = {}
        for key, value in record.items():
            block, dot, name = key.partition(".")
            if dot:
                fields.setdefault(int(block), {})[name] = value
        cells = {block: SolveResult(**fields[block]) for block in sorted(fields)}
        return cls(cells, record["non_finite"])
