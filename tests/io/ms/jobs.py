"""A job with the shape of a calibration, and ways to look at what it leaves behind."""

from dataclasses import dataclass, field

import numpy as np
from casacore import tables

from sagecal_cli.core.events import Extent
from sagecal_cli.core.plan import make_grid
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.data import DataSettings


class Stop(BaseException):
    """Stands for Ctrl-C."""


@dataclass
class Outcome:
    resumed: bool = False
    solved: int = 0
    written: int = 0
    notes: list = field(default_factory=list)
    notices: list = field(default_factory=list)


def plan(ms, interval=2, channels=None, most_samples=10**6, **selection):
    """Return the units of all the observations."""
    units = []
    for observation in ms.observations(DataSettings(**selection)):
        grid = make_grid(observation, Extent(interval), channels and Extent(channels))
        units += ms.units(observation, grid, 1, most_samples)
    return units


def run_job(path, outputs=("OUT",), *, scale=1.0, redo=False, stop_after=None, **planning):
    """Subtract from DATA ``scale`` times each unit's rms, which a second subtraction would show.

    With FLAG among the outputs, flag the values whose real part is above 1.
    """
    outcome = Outcome()
    with MeasurementSet(path, bool(outputs), listener=outcome.notices.append) as ms:
        units = plan(ms, **({"most_samples": 24} | planning))
        arguments = ms, {"scale": scale}, ["DATA"], outputs, redo
        Ledger.check(*arguments)
        with Ledger(*arguments, outcome.notices.append) as ledger:
            outcome.resumed = ledger.resumed
            for unit in units:
                record = ledger.recall(unit.key)
                if record is None:
                    vis = np.concatenate(
                        [ms.read(p, "DATA").chunk.vis.ravel() for p in unit.pieces]
                    )
                    record = {"rms": np.std(vis)[None]}
                    ledger.remember(unit.key, record)
                    outcome.solved += 1
                for piece in unit.pieces:
                    if not ledger.is_written(piece):
                        if outcome.written == stop_after:
                            raise Stop
                        _write(ledger, ms.read(piece, "DATA"), outputs, scale * record["rms"])
                        outcome.written += 1
                    outcome.notes.append(ledger.note_of(piece))
            if outputs:
                ms.add_history("job", "done")
            ledger.finish()
    return outcome


def _write(ledger, loaded, outputs, level):
    vis = loaded.chunk.vis
    values = {name: vis - level for name in outputs if name != "FLAG"}
    flag = vis.real > 1 if "FLAG" in outputs else None
    ledger.write(loaded, values, {"rows": len(vis)}, flag)


def contents(path):
    """Return the bytes of every column, read as other programs do: with casacore's locking."""
    with tables.table(str(path), ack=False) as table:
        return {
            name: b"".join(cell.tobytes() for cell in table.getvarcol(name).values())
            if not table.isscalarcol(name)
            else table.getcol(name).tobytes()
            for name in table.colnames()
            if table.iscelldefined(name, 0)
        }


def files(path):
    """Return the bytes of every file. casacore's readers may touch its lock files."""
    found = (file for file in path.rglob("*") if file.is_file() and file.name != "table.lock")
    return {str(file.relative_to(path)): file.read_bytes() for file in found}


def change(path, column, value, row=0):
    """Set one cell, as another program would."""
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcell(column, row, value(table.getcell(column, row)))


def concatenate(path, parts):
    with tables.table([str(part) for part in parts], ack=False) as table:
        table.rename(str(path))
    return path


def refer(path, parent, query):
    with tables.table(str(parent), ack=False) as table:
        table.query(query, name=str(path), sortlist="ANTENNA2").close()
    return path
