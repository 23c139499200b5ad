"""The ledger of a job that writes a new Measurement Set, and only reads its input.

Pieces come in any order, and a bin may need several of them, but the new rows must be written once
and in order of time. So each piece's averages wait in a journal in a hidden folder beside the new
set, next to the log of the solved units. When the job finishes, the set is built there and renamed
into place. A job that was killed carries on from the two files, if its input has not been touched.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from sagecal_cli.core.errors import AlreadyDoneError, InputError, SagecalError
from sagecal_cli.core.events import Listener, format_bytes, info, warning
from sagecal_cli.core.plan import Piece
from sagecal_cli.core.version import VERSION
from sagecal_cli.io.ms import metadata, resume
from sagecal_cli.io.ms.cells import open_table, writing
from sagecal_cli.io.ms.ledger import Ledger, forget_log
from sagecal_cli.io.ms.new_set import blocks
from sagecal_cli.io.ms.new_set.bins import Bins, slots_per_bin
from sagecal_cli.io.ms.new_set.table import JOB_KEYWORD, write_set
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.io.ms.resume import Journal, read_entries
from sagecal_cli.io.ms.shadow import STATE_FOLDER, forwarded
from sagecal_cli.io.output_files import sync
from sagecal_cli.options.new_set import NEW_DATA

_SHARES, _PARTIAL = "averages", "partial"
# What the new set takes for each row, and for each value without and with Dysco.
_ROW_BYTES, _VALUE_BYTES, _DYSCO_VALUE_BYTES = 100, 12.2, 3.5


class NewSetLedger(Ledger):
    """Takes the values of `NEW_DATA`, and any flags to add, and makes the set ``path`` of them.

    ``fingerprint`` and the other arguments are those of a `Ledger`. ``command`` is for HISTORY.
    """

    def __init__(
        self,
        path: Path,
        bins: Bins,
        command: str,
        listener: Listener,
        fingerprint: Mapping[str, Any],
        input_columns: list[str],
        data_column: str | None,
        redo: bool,
    ) -> None:
        super().__init__(bins.ms, {}, input_columns, (), redo, listener, data_column=data_column)
        self.path, self.bins, self._command = path, bins, command
        settings = bins.settings
        averaging = str(settings.average_time), str(settings.average_channels), settings.compress
        described = fingerprint, averaging, list(bins.observation_of), self._input_state()
        text = json.dumps(described, sort_keys=True, default=str)
        self._id = f"job-{hashlib.sha256(text.encode()).hexdigest()[:20]}"
        self._folder = path.absolute().with_name(f".{path.name[:200]}.{STATE_FOLDER}") / self._id
        self._offsets: dict[tuple[float, int, int, int], list[int]] = defaultdict(list)
        self._is_published = False

    def _input_state(self) -> list[Any]:
        """Return what changes when the input does. Its lock file changes with every reader."""
        ms = self._ms
        tables = [*ms.backing.paths, *(at for p in ms.backing.paths for _, at in forwarded(p))]
        ms.close()
        files = [file for table in tables for file in sorted(table.glob("table.f*"))]
        stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        return [resume.data_digest(ms), ms.weights, stamps]

    @property
    def writes(self) -> bool:
        return True

    @property
    def log_folder(self) -> Path:
        return self._folder

    def disk_bytes(self) -> tuple[int, int]:
        """Estimate the size of the new set, and that of the averages that wait for it."""
        bins, final, waiting = self.bins, 0.0, 0.0
        value_bytes = _DYSCO_VALUE_BYTES if bins.settings.compress else _VALUE_BYTES
        for observation, pieces in bins.parts:
            slots = slots_per_bin(observation, bins.settings.average_time)
            for piece in pieces:
                channels = bins.channels[piece.description_id]
                share = piece.chan_count / len(channels.bin_of)
                chan_count, corr_count = bins.cell_shape(piece.description_id)
                rows, values = piece.row_count / slots, share * chan_count * corr_count
                final += rows * (share * _ROW_BYTES + values * value_bytes)
                # A piece that begins within a bin has something for one bin more.
                rows *= 1 + (slots - 1) / len(piece.stamps)
                values += corr_count * (share < 1)
                waiting += rows * (share * blocks.ROW_BYTES + values * blocks.VALUE_BYTES)
        return int(final), int(waiting)

    def check_set(self, *, needs_log: bool) -> None:
        """Raise what entering would raise, and write nothing.

        A set that this very job has finished is no obstacle while the job's log is there. Without
        the log it raises `AlreadyDoneError`, unless the job ``needs_log`` for its other results.
        """
        resume.assess(self._ms, self._job, self._redo, compare=False)
        path, folder = self.path, self._folder.parent.parent
        if os.path.lexists(path):
            is_ours = self._made_by() == self._id
            if is_ours and (self._folder / resume.LOG).exists():
                return
            if path.is_dir() and not (path / "table.dat").exists():
                raise InputError(
                    f"{path} is a folder, and --output-ms names the new Measurement Set itself.\n"
                    f"Give a name within it, such as '{path / '{ms}.new'}'."
                )
            error = AlreadyDoneError if is_ours and not needs_log else InputError
            raise error(
                f"{path} exists{', as this job has made it' * is_ours}, and is never overwritten."
                "\nRemove it, or give --output-ms another name."
            )
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(
                f"{path}: {folder} is not a folder that can be written.\n"
                "Give --output-ms another name."
            )
        final, waiting = self.disk_bytes()
        kept = sum(file.stat().st_size for file in self._folder.parent.glob(f"*/{_SHARES}"))
        if (free := shutil.disk_usage(folder).free) < final + waiting - kept:
            raise InputError(
                f"{path} takes {format_bytes(final)}, and {format_bytes(waiting)} more while it is "
                f"written, and {folder} has {format_bytes(free)} free.\n"
                "Free some space, or average more."
            )

    def _made_by(self) -> str | None:
        with contextlib.suppress(InputError, RuntimeError), open_table(self.path) as table:
            return str(table.getkeyword(JOB_KEYWORD))
        return None

    def __enter__(self) -> Self:
        super().__enter__()
        try:
            self.check_set(needs_log=True)
            with writing(self.path):
                self._take_folder()
                self._open_journals()
        except BaseException:
            self.__exit__()
            raise
        if self.resumed:
            percent = 100 * len(self._state.written) // len(self.bins.observation_of)
            text = f"{self.path}: resuming an earlier run, which made {percent}% of the data."
            self._listener(info("resuming", text, ms=str(self._ms.path), percent=percent))
        self._open = True
        return self

    def _take_folder(self) -> None:
        """Keep other jobs out, and remove what any left that had other settings or input."""
        self._folder.parent.mkdir(exist_ok=True)
        descriptor = os.open(self._folder.parent, os.O_RDONLY)
        self._resources.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self.path} is being written by another job.\n"
                "Wait for that, or give --output-ms another name."
            ) from None
        except OSError:  # Some network file systems lock no folder.
            pass
        for other in set(self._folder.parent.glob("job-*")) - {self._folder}:
            shutil.rmtree(other)
            text = f"{self.path}: the input or the settings have changed since a job was "
            text += "interrupted, so this one starts afresh."
            self._listener(info("starting-afresh", text, ms=str(self._ms.path), changed="the job"))
        self._folder.mkdir(exist_ok=True)

    def _open_journals(self) -> None:
        state, self._is_published = self._state, os.path.lexists(self.path)
        for place, entry in read_entries(self._folder / resume.LOG):
            state.log_bytes = place.stop
            if entry["kind"] == "record":
                state.records[entry["key"]] = place.start
            elif self._is_published:
                state.written |= entry["notes"]
        length, pending = 0, []
        for place, entry in () if self._is_published else read_entries(self._folder / _SHARES):
            if "block" in entry:
                pending.append((tuple(entry["block"]), place.start))
                continue
            for block, offset in pending:
                self._offsets[block].append(offset)
            state.written[entry["key"]], length, pending = entry["note"], place.stop, []
        state.resumed = bool(state.records or state.written)
        self._log = Journal(self._folder / resume.LOG, state.log_bytes)
        self._resources.callback(self._log.close)
        self._shares = Journal(self._folder / _SHARES, length)
        self._resources.callback(self._shares.close)

    def start_afresh(self) -> None:
        if self._open and not self._is_published:
            with writing(self.path):
                self._shares.clear()
                self._log.clear()
            self._offsets.clear()
            self._state = resume.ResumeState(self._state.marks)

    def remember(self, key: str, record: Mapping[str, Any], pieces: Iterable[Piece] = ()) -> None:
        entry = {"kind": "record", "key": key} | {f".{n}": v for n, v in record.items()}
        with writing(self.path):
            self._state.records[key] = self._log.append(entry)

    def write(
        self,
        loaded: Loaded,
        values: Mapping[str, np.ndarray],
        note: dict[str, Any] | None = None,
        flag: np.ndarray | None = None,
        **in_place: Any,
    ) -> None:
        """Average a piece. Its shares count only once the entry that follows them is there."""
        shares = blocks.shares_of(self.bins, loaded, values[NEW_DATA], values.get("FLAG", flag))
        with writing(self.path):
            added = [(share["block"], self._shares.append(share)) for share in shares]
            self._shares.append({"key": loaded.piece.key, "note": note})
        for block, offset in added:
            self._offsets[block].append(offset)
        self._state.written[loaded.piece.key] = note

    def finish(self, keep_log: bool = False) -> None:
        """Build the set and give it its name. With ``keep_log``, `forget_log` is left to do."""
        if not self._open:
            return
        self._open = False
        if not self._is_published:
            self._publish()
        with contextlib.suppress(OSError):
            self._shares.path.unlink()
        if not keep_log:
            forget_log(self._folder)

    def _publish(self) -> None:
        if missing := self.bins.observation_of.keys() - self._state.written.keys():
            raise ValueError(f"piece {min(missing)} was never written")
        partial, compress = self._folder / _PARTIAL, self.bins.settings.compress
        if compress and len(self._offsets) == 1:
            text = f"{self.path} is not compressed: it has one time slot, and Dysco needs two."
            self._listener(warning("not-compressed", text, ms=str(self._ms.path)))
            compress = False
        try:
            with writing(self.path, scratch=partial):
                shutil.rmtree(partial, ignore_errors=True)
                write_set(partial, self.bins, self._blocks(), self._data_column, self._id, compress)
                if (partial / "HISTORY").exists():
                    message = f"sagecal-cli {VERSION}"
                    metadata.append_history(partial / "HISTORY", self._command, message)
                for file in partial.rglob("*"):
                    sync(file)
                self._log.append({"kind": "notes", "notes": self._state.written})
                self._log.sync()
                if os.path.lexists(self.path):
                    raise SagecalError(
                        f"{self.path} has appeared while the job ran, and is never overwritten.\n"
                        "Move it away, and run the same command again."
                    )
                partial.rename(self.path)
                sync(self._folder.parent.parent)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _blocks(self) -> Iterator[blocks.Columns]:
        for block, offsets in sorted(self._offsets.items()):
            shares = (next(read_entries(self._shares.path, offset))[1] for offset in offsets)
            yield blocks.joined(self.bins, block, shares)
