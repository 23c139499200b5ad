"""The keys of ``applycal``, as a step or as a sub-step: which tables of which files are used."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sagecal_cli.cli.dp3.data import MsIn
from sagecal_cli.cli.dp3.native import NativeCommand, Scratch
from sagecal_cli.cli.dp3.parset import Keys
from sagecal_cli.core.errors import did_you_mean
from sagecal_cli.core.events import listing
from sagecal_cli.io.solutions.files import tables_by_file
from sagecal_cli.io.solutions.h5parm_read import TableContents, default_tables, list_tables
from sagecal_cli.io.solutions.h5parm_tables import POLARISATION_COUNTS


@dataclass(frozen=True)
class Correction:
    """Tables of one file that are applied together, in DP3's order.

    ``direction`` is the one that the keys name. It is empty, as are ``directions``, if the tables
    have only one, since DP3 then uses that whatever it is called.
    """

    keys: Keys
    path: str
    tables: dict[str, TableContents]
    direction: str
    inverts: bool

    @property
    def all_directions(self) -> list[str]:
        return max((table.directions for table in self.tables.values()), key=len)

    @property
    def directions(self) -> list[str]:
        return self.all_directions if len(self.all_directions) > 1 else []

    @property
    def kinds(self) -> set[str]:
        return {table.kind for table in self.tables.values()}

    @property
    def is_whole(self) -> bool:
        """Whether the file gives these gains when no table is named."""
        held, own = default_tables(Path(self.path)), _tables(self)
        return held == own or (not self._turns and sorted(held) == sorted(own))

    @property
    def _turns(self) -> bool:
        return any(kind.startswith("rotation") for kind in self.kinds)

    @property
    def polarisation_count(self) -> int:
        """1 for scalar gains, 2 for diagonal ones and 4 for any others."""
        return 4 if self._turns else max(1, *(t.polarisation_count for t in self.tables.values()))

    def check_has(self, direction: str) -> None:
        if self.directions and direction not in self.directions:
            self.keys.refuse(
                "parmdb",
                f"it has no direction [{direction}]",
                f"Choose from {listing(self.directions)}",
            )


def read_corrections(step: Keys, data: MsIn, *, of_model: bool) -> list[Correction]:
    """Return a step's corrections, one for each sub-step. Those of a model never invert."""
    if of_model and "parmdb" not in step and "steps" not in step:
        return []
    names = step.items("steps")
    return [_correction(own, step, data, of_model) for own in map(step.under, names)] or [
        _correction(step, step, data, of_model)
    ]


def _correction(own: Keys, step: Keys, data: MsIn, of_model: bool) -> Correction:
    def holder(key: str) -> Keys:
        return own if key in own else step

    path = holder("parmdb").required("parmdb", "the name of an H5parm")
    if ".h5" not in path:
        holder("parmdb").refuse("parmdb", "a ParmDB cannot be read", "Give an H5parm, NAME.h5")
    correction = holder("correction").required("correction", "a table's name, or fulljones")
    names = [correction]
    if correction == "fulljones":
        names = own.items("soltab") or ["amplitude000", "phase000"]
    tables = find_tables(holder("correction"), "correction", path, holder("solset"), names)
    counts = {table.polarisation_count == 4 for table in tables.values()}
    if counts != {correction == "fulljones"} or len(tables) != 1 + (correction == "fulljones"):
        holder("correction").refuse(
            "correction",
            f"this does not fit the polarisations of {path}",
            "Give fulljones for amplitudes and phases of four, and otherwise a table's name",
        )
    _check_stations(holder("missingantennabehavior"), path, tables, data)
    scales = any(table.kind == "amplitude" for table in tables.values())
    if holder("updateweights").switch("updateweights") and scales:
        problem = "amplitudes would change the weights, which is not offered"
        holder("updateweights").refuse("updateweights", problem, "Give false, or use DP3")
    inverts = not of_model and holder("invert").switch("invert", True)
    direction = holder("direction").text("direction").removeprefix("[").removesuffix("]")
    result = Correction(holder("parmdb"), path, tables, direction, inverts)
    if not result.directions:
        return replace(result, direction="")
    if direction:
        result.check_has(direction)
    elif not of_model:
        own.refuse("direction", f"{path} has several", f"Give one of {listing(result.directions)}")
    return result


def find_tables(
    keys: Keys, key: str, path: str, solset_keys: Keys, names: Sequence[str]
) -> dict[str, TableContents]:
    """Return the tables that ``key`` names, by their full names."""
    held = list_tables(Path(path))
    solsets = sorted({name.partition("/")[0] for name in held})
    of_gains = {name.partition("/")[0] for name, table in held.items() if not table.is_part}
    solset = solset_keys.text("solset") or (of_gains.pop() if len(of_gains) == 1 else "")
    if solset not in solsets:
        problem = f"{path} has the solution sets {listing(solsets) or 'none'}"
        solset_keys.refuse("solset", problem, "Name one of them")
    own = [name.partition("/")[2] for name in held if name.startswith(f"{solset}/")]
    for name in names:
        if name not in own:
            remedy = f"{did_you_mean(name, own)} It has {listing(own)}".strip()
            keys.refuse(key, f'{path} has no table "{name}"', remedy)
        if (kind := held[f"{solset}/{name}"].kind) not in POLARISATION_COUNTS:
            keys.refuse(key, f'solutions of type "{kind}" cannot be applied', "Name another table")
    return {f"{solset}/{name}": held[f"{solset}/{name}"] for name in names}


def _check_stations(keys: Keys, path: str, tables: dict[str, TableContents], data: MsIn) -> None:
    key = "missingantennabehavior"
    behaviour = keys.text(key, "error").lower()
    if behaviour not in ("error", "flag", "unit"):
        keys.refuse(key, "this is not known", "Give error, flag or unit")
    names = data.observation.stations.names
    missing = [n for n in names if any(n not in table.stations for table in tables.values())]
    if missing and behaviour != "flag":
        remedy = f"Add them to the file, or give {keys.prefix}{key}=flag"
        keys.refuse(key, f"{path} has no gains for {listing(missing)}", remedy)


def merged(corrections: Sequence[Correction]) -> list[Correction]:
    """Join each correction to the one before, if they are of one file and of different types."""
    joined: list[Correction] = []
    for each in corrections:
        last = joined[-1] if joined else None
        if (
            last
            and (last.path, last.direction, last.inverts)
            == (each.path, each.direction, each.inverts)
            and not last.kinds & each.kinds
        ):
            joined[-1] = replace(last, tables=last.tables | each.tables)
        else:
            joined.append(each)
    return joined


@dataclass
class GainFiles:
    """Names corrections to native commands. Where options cannot, it has their tables copied."""

    data: MsIn
    add: Callable[[NativeCommand], None]

    def __post_init__(self) -> None:
        self._numbers = itertools.count(1)
        self.applied: set[str] = set()

    def whole(self, correction: Correction) -> str:
        """Return a file that holds just these gains."""
        if correction.is_whole:
            return correction.path
        by_channel = correction.kinds - {"amplitude", "phase", "rotation"}
        if by_channel and (len(self.data.paths) > 1 or self.data.options["spw"]):
            correction.keys.refuse(
                "parmdb",
                "only some of its tables are used, and they depend on frequency",
                "Give one Measurement Set at a time, or a file with only those tables",
            )
        target = Scratch(f"dp3-gains-{next(self._numbers)}.h5")
        options = {"soltab": _tables(correction), "extrapolate": True}
        options |= {"ms": self.data.paths[0]} if by_channel else {}
        self.add(NativeCommand("solutions convert", [correction.path, target], options))
        return target

    def known(self, corrections: Sequence[Correction]) -> list[str]:
        self.applied |= {os.path.realpath(each.path) for each in corrections}
        return [self.whole(each) for each in corrections]

    def product(self, corrections: Sequence[Correction]) -> dict[str, Any]:
        """Return the options of ``predict`` and ``apply``, whose last file is undone first."""
        if not corrections:
            return {}
        self.applied |= {os.path.realpath(each.path) for each in corrections}
        ordered = merged(corrections)[:: -1 if corrections[0].inverts else 1]
        paths, wanted = [each.path for each in ordered], [_tables(each) for each in ordered]
        named = list(dict.fromkeys(itertools.chain(*wanted)))
        options: dict[str, Any] = {"solutions": paths, "soltab": named}
        if all(each.is_whole for each in ordered) or (
            tables_by_file([Path(path) for path in paths], named) != wanted
        ):
            options = {"solutions": [self.whole(each) for each in ordered]}
        return options | {"extrapolate": True}  # DP3 takes the nearest solution, however far.


def _tables(correction: Correction) -> list[str]:
    """Return the tables from left to right. What is undone first is leftmost."""
    return list(correction.tables)[:: 1 if correction.inverts else -1]
