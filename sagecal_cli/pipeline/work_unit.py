"""A work unit on its way through the driver: its `Pieces` in memory, and its `Band`, which says
what a command solves for and what it writes.
"""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.io.ms.ledger import WayBack
from sagecal_cli.kernels.runtime import Result, in_order
from sagecal_cli.model.provider import JoinedProvider
from sagecal_cli.pipeline.resources import Memory

#: Held around every use of a Measurement Set, since casacore is not safe across threads.
TABLE_LOCK = threading.RLock()
#: Returns a piece in memory, as an object whose ``chunk`` has the samples.
Reader = Callable[..., Any]


class Settled(NamedTuple):
    """A work unit whose gains are final, with the pieces whose output is still to be made.

    A job that has no columns makes only the notes of those.
    """

    band: "Band"
    unit: Unit
    solved: Any
    due: Sequence[Piece]
    has_columns: bool = True


@dataclass(frozen=True, eq=False)
class PieceOutput:
    """The values of a piece's columns, a note for the summary, and in place the way back."""

    columns: Mapping[str, np.ndarray]
    note: dict[str, Any]
    way_back: WayBack | None = None


@dataclass(frozen=True, eq=False)
class Band:
    """The plan for one field and window. A command adds what it solves for, and what it writes."""

    ms_path: Path
    observation: Observation
    units: Sequence[Unit]
    provider: JoinedProvider | None
    memory: Memory

    @property
    def label(self) -> str:
        observation = self.observation
        return f"{self.ms_path}, field {observation.field_id}, window {observation.spw_id}"

    @property
    def held_bytes(self) -> int:
        """Roughly the size of the plan itself."""
        return self.provider.held_bytes if self.provider else 0

    def size(self, unit: Unit) -> int:
        """Return a work unit's share of the progress."""
        return 1

    def solve(self, pieces: "Pieces") -> Any:
        """Return what the unit's columns need beside its samples. Any thread may call this."""
        return None

    def output(self, pieces: "Pieces", piece: Piece, solved: Any) -> PieceOutput:
        """Return what is written for a piece. Any thread may call this."""
        raise NotImplementedError

    def condense(self, unit: Unit, solved: Any) -> Any:
        """Return what the writer keeps of a settled unit. Any thread may call this."""
        return None

    def note(self, pieces: "Pieces", piece: Piece, solved: Any) -> dict[str, Any]:
        """Return only the note of `output`, for a job that has no columns."""
        return {}


class Stopwatch:
    """Adds up wall time by stage, over threads. A thread's inner stage pauses its outer one."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._stages: defaultdict[int, list[str]] = defaultdict(list)
        self._since: dict[int, float] = {}

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """The time of a stage without a name is not counted."""
        thread = threading.get_ident()
        self._book(thread)
        self._stages[thread].append(name)
        try:
            yield
        finally:
            self._book(thread)
            self._stages[thread].remove(name)

    def add(self, seconds: Mapping[str, float]) -> None:
        """Take in the times of another stopwatch."""
        for name, amount in seconds.items():
            self.seconds[name] += amount

    def _book(self, thread: int) -> None:
        now, stages = time.perf_counter(), self._stages[thread]
        if stages and stages[-1]:
            self.seconds[stages[-1]] += now - self._since[thread]
        self._since[thread] = now


class Pieces:
    """A work unit's pieces. Those that memory cannot hold are read and predicted for each use.

    Attributes
    ----------
    at_once : if 2, other threads prepare the next piece while one is in use.
    settled : what `Sink.settle` has returned.
    condensed : what `Band.condense` has returned for some of those, ahead of the writer.
    made : what `make` has returned for some pieces, before their turn to be written.
    made_elsewhere : stands in for `make`, where another process has the pieces.
    non_finite : for each piece that has been used, its unflagged values that are not finite.
    """

    def __init__(self, unit: Unit, read: Reader, provider: JoinedProvider | None) -> None:
        self.unit, self.stopwatch = unit, Stopwatch()
        self._read, self._provider = read, provider
        self._loaded: dict[Piece, Any] = {}
        self._coherency: dict[Piece, Any] = {}
        self._awaited: set[Piece] = set()
        self._holds_late = False
        self.at_once, self._ahead = 1, contextlib.ExitStack()
        self.non_finite: dict[Piece, int] = {}
        self.settled: Sequence[Settled] = ()
        self.condensed: dict[Unit, Any] = {}
        self.made: dict[Piece, tuple[Any, PieceOutput]] = {}
        self.made_elsewhere: Callable[[Piece], tuple[Any, PieceOutput]] | None = None

    def non_finite_in(self, unit: Unit) -> int:
        """Count the unflagged values that were not finite, in the pieces that have been used."""
        return sum(self.non_finite.get(piece, 0) for piece in unit.pieces)

    def hold(self, piece: Piece, loaded: Any) -> None:
        self._loaded[piece] = loaded

    def hold_when_read(self, pieces: Iterable[Piece], is_late: bool = False) -> None:
        """Hold some pieces from their first use on, or if ``is_late`` from their second."""
        self._awaited.update(pieces)
        self._holds_late = is_late

    def predict(self) -> None:
        """Predict the coherencies of the pieces that are held."""
        if self._holds_models:
            self._coherency = {piece: self._predicted(each) for piece, each in self._loaded.items()}

    @property
    def _holds_models(self) -> bool:
        """Those of a small catalogue would be most of a unit's memory, and are about as quickly
        predicted as new memory is filled. So if there are several pieces, they are held only from
        their second use on, which is mostly the subtraction.
        """
        return not (len(self.unit.pieces) > 1 and self._provider and self._provider.is_quick)

    def get(self, piece: Piece) -> tuple[Any, Any]:
        """Return a piece, and its coherencies if the job has a model."""
        loaded = self._loaded[piece] if piece in self._loaded else self.read(piece)
        is_used_again, self.non_finite[piece] = piece in self.non_finite, loaded.non_finite
        if piece in self._awaited and (is_used_again or not self._holds_late):
            self.hold(piece, loaded)
        if piece in self._coherency:
            return loaded, self._coherency[piece]
        coherency = self._predicted(loaded)
        if piece in self._loaded and (is_used_again or self._holds_models):
            self._coherency[piece] = coherency
        return loaded, coherency

    def each(self, work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> Iterator[Result]:
        """Yield what ``work`` returns for some pieces, in order. Use it within `working_ahead`."""
        done = in_order(work, pieces, min(self.at_once, len(pieces) or 1))
        self._ahead.enter_context(contextlib.closing(done))
        for _ in pieces:
            with self.stopwatch.stage(""):
                ready = [next(done)]
            yield ready.pop()

    def working_ahead(self) -> contextlib.ExitStack:
        """When this context ends, also by an error, no thread is left reading for `each`."""
        return self._ahead

    def read(self, piece: Piece, **changes: Any) -> Any:
        with TABLE_LOCK, self.stopwatch.stage("read"):
            return self._read(piece, **changes)

    def keep(self, piece: Piece) -> None:
        """Hold a piece and its model until it is released."""
        self._loaded[piece], self._coherency[piece] = self.get(piece)

    def make(self, share: Settled, piece: Piece) -> tuple[Any, PieceOutput]:
        """Return a piece and its output, and let go of its model."""
        if piece in self.made:
            return self.made.pop(piece)
        if self.made_elsewhere:
            return self.made_elsewhere(piece)
        own = Pieces(share.unit, self._read, share.band.provider)
        own.stopwatch = self.stopwatch
        loaded, coherency = (self if piece in self._loaded else own).get(piece)
        own._loaded[piece], own._coherency[piece] = loaded, coherency
        self.release(piece)
        with self.stopwatch.stage("subtract"):
            if share.has_columns:
                return loaded, share.band.output(own, piece, share.solved)
            return loaded, PieceOutput({}, share.band.note(own, piece, share.solved))

    def release(self, piece: Piece) -> None:
        self._awaited.discard(piece)
        self._loaded.pop(piece, None)
        self._coherency.pop(piece, None)

    def hand_over(self, unit: Unit, read: Reader, provider: JoinedProvider | None) -> "Pieces":
        """Return the pieces of a part of this unit, which take with them what is held here."""
        part = Pieces(unit, read, provider)
        part.condensed, part.at_once = self.condensed, self.at_once
        part.made, part.made_elsewhere = self.made, self.made_elsewhere
        for piece in filter(self._loaded.__contains__, unit.pieces):
            part._loaded[piece] = self._loaded.pop(piece)
            if piece in self._coherency:
                part._coherency[piece] = self._coherency.pop(piece)
        return part

    def _predicted(self, loaded: Any) -> np.ndarray | None:
        if self._provider is None:
            return None
        with self.stopwatch.stage("predict"):
            return self._provider.predict(loaded.chunk.sampling, loaded.chunk.models)
