"""Cuts a calibration into *time ranges*, each of which one worker solves and subtracts.

A range is some consecutive work units of the last step, with the units of any earlier steps that
begin within them. The work units are those of a single process, and no solve sees another's result
except as a known gain. So the cut decides only where the work is done.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.pipeline.driver import Task
from sagecal_cli.pipeline.wide_band import Window
from sagecal_cli.pipeline.work_unit import Band

# With fewer samples than this, passing a range round would take much of its time. That is not so
# if their coherencies take this much memory, since such samples take long to solve.
_LEAST_SAMPLES, _ENOUGH_BYTES = 500_000, 200_000_000


@dataclass(frozen=True, eq=False)
class RangePlan:
    """The work that stays on one worker.

    Attributes
    ----------
    tasks : for each step, its work units in the order in which they are settled.
    needs : for each step, how many ranges must be through the step before, from the first on.
    pieces : those that this range writes.
    """

    tasks: list[list[Task]]
    needs: list[int]
    pieces: list[Piece]


def own_units(unit: Unit) -> list[Unit]:
    """Return the members' units that a window has beside its margins, or else the unit itself."""
    return [share.unit for share in unit.shares] if isinstance(unit, Window) else [unit]


def own_pieces(task: Task) -> list[Piece]:
    return [piece for unit in own_units(task.unit) for piece in unit.pieces]


def cut_ranges(
    steps: Sequence[Sequence[Task]], worker_count: int, thread_count: int, room_bytes: int
) -> list[RangePlan]:
    """Deal out the tasks of each step. A range's pieces take about ``room_bytes`` at most."""
    groups = _groups(steps, worker_count, thread_count, room_bytes)
    ranges = [
        RangePlan([[] for _ in steps], [0] * len(steps), [p for t in own for p in own_pieces(t)])
        for own in groups
    ]
    owner = {piece: number for number, own in enumerate(ranges) for piece in own.pieces}
    last_use: dict[Piece, int] = {}
    for step, tasks in enumerate(steps):
        reached: dict[Band, int] = {}
        for task in tasks:
            number = max(owner[own_pieces(task)[0]], reached.get(task.band, 0))
            ranges[number].tasks[step].append(task)
            reached[task.band] = number
        needed = 0
        for number, own in enumerate(ranges if step else ()):
            uses = [last_use[piece] for task in own.tasks[step] for piece in task.unit.pieces]
            own.needs[step] = needed = max(needed, max([number, *uses]) + 1)
        last_use = {
            piece: number
            for number, own in enumerate(ranges)
            for task in own.tasks[step]
            for piece in task.unit.pieces
        }
    return ranges


def _groups(
    steps: Sequence[Sequence[Task]], worker_count: int, thread_count: int, room_bytes: int
) -> list[list[Task]]:
    """Group the last step's tasks, so that each group keeps all a worker's threads busy.

    Where it can, a group ends with a unit of every earlier step, so that no piece is read twice.
    """
    homes = [{piece: task.unit for task in own for piece in own_pieces(task)} for own in steps[:-1]]
    sizes = [sum(p.row_count * p.chan_count for p in own_pieces(task)) for task in steps[-1]]
    fair_share = sum(sizes) / worker_count
    groups: list[list[Task]] = [[]]
    begun: set[Unit] = set()
    samples = threads = size_bytes = 0
    for task, size in zip(steps[-1], sizes, strict=True):
        pieces, memory = own_pieces(task), task.band.memory
        units = {home[piece] for home in homes for piece in pieces}
        more_bytes = len(pieces) * memory.piece_bytes
        is_long = samples >= min(_LEAST_SAMPLES, fair_share / 2) or size_bytes >= _ENOUGH_BYTES
        is_enough = threads >= thread_count and is_long
        is_full = samples + size / 2 > fair_share or size_bytes + more_bytes > room_bytes
        if groups[-1] and (is_full or (is_enough and begun.isdisjoint(units))):
            groups.append([])
            samples = threads = size_bytes = 0
        groups[-1].append(task)
        begun |= units
        samples += size
        threads += memory.unit_threads
        size_bytes += more_bytes
    return groups
