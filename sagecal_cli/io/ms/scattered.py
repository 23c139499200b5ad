"""Cells of a tiled column, moved straight from and to its file.

casacore moves whole tiles. Where rows are stored by baseline, or in no order, each piece has a few
rows in every tile, so the whole column would be moved once for each piece. It also copies each tile
twice, reads it before it overwrites it, and holds the interpreter's lock meanwhile. So for few rows
in a tile and for whole rows, and only for the simplest tiled storage, the file is used directly.

That file is a sequence of tiles, in the order (row tile, channel tile). A tile is a C array
(row, chan, corr), of full size at the edges too. Flags take a bit each, the lowest first.

casacore does not promise that layout. So before a file is used, some of its cells are compared
with what casacore gives. With SAGECAL_IO=casacore in the environment no file is used directly.
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.io.ms.access import CELL_TYPES, Region, Table, numbers_of, runs_of

# A system call takes about as long as moving this much.
_CALL_BYTES = 8192


@dataclass(frozen=True)
class TileFile:
    """A column's file. A *strip* is what one tile holds of one row."""

    path: Path
    dtype: np.dtype
    cell_shape: tuple[int, int]
    tile_rows: int
    tile_channels: int
    channel_tiles: int
    strip_bytes: int

    def is_worthwhile(self, region: Region) -> bool:
        """Whether a region's tiles hold much more than the region."""
        runs = region.rows
        spare_rows = len(np.unique(runs[:, 0] // self.tile_rows)) * self.tile_rows
        spare_rows -= 2 * region.shape[0]
        return spare_rows * self.strip_bytes > _CALL_BYTES * len(runs)

    def is_quicker(self, region: Region) -> bool:
        """Whether `is_worthwhile` holds, or the region is whole strips in long runs.

        A column whose cells have another shape than the region's is left for casacore to refuse.
        """
        if self.cell_shape != tuple(region.cell_shape):
            return False
        row_count, chan_count, _ = region.shape
        whole = chan_count == region.cell_shape[0] and chan_count % self.tile_channels == 0
        is_long = row_count * self.strip_bytes > _CALL_BYTES * len(region.rows)
        return (whole and is_long) or self.is_worthwhile(region)

    def agrees(self, table: Table, column: str, rows: Iterable[int], listener: Listener) -> bool:
        """Whether some rows of the file are what casacore reads. If not, tell the listener."""
        found = np.empty((1, *self.cell_shape), self.dtype)
        channels = np.array([[0, self.cell_shape[0]]])
        for row in rows:
            self.get(Region(np.array([[row, 1]]), channels, self.cell_shape), found)
            if found.tobytes() != table.getcell(column, row).tobytes():
                ms = str(self.path.resolve().parent)
                text = (
                    f"{ms}: column {column} is not laid out in its file as expected, so it goes "
                    "through casacore. That is slower, and gives the same result."
                )
                listener(warning("unknown-tile-layout", text, ms=ms, column=column))
                return False
        return True

    def get(self, region: Region, values: np.ndarray) -> None:
        with self.path.open("rb", buffering=0) as file:
            for spans, within, place in self._channel_tiles(region):
                target = values[:, place]
                is_as_stored = len(within) == self.tile_channels and self.dtype.kind != "b"
                if is_as_stored and target.flags.c_contiguous and target.dtype == self.dtype:
                    self._read_into(file.fileno(), spans, target.reshape(-1).view(np.uint8).data)
                    continue
                strips = self._read(file.fileno(), spans, region)
                target[...] = strips if len(within) == self.tile_channels else strips[:, within]

    def put(self, region: Region, values: np.ndarray) -> None:
        with self.path.open("r+b", buffering=0) as file:
            for spans, within, place in self._channel_tiles(region):
                if len(within) == self.tile_channels:
                    strips = np.ascontiguousarray(values[:, place], self.dtype)
                else:
                    strips = self._read(file.fileno(), spans, region)
                    strips[:, within] = values[:, place]
                raw = np.packbits(strips, bitorder="little") if self.dtype.kind == "b" else strips
                _write(file.fileno(), spans, raw.reshape(-1).view(np.uint8).data)

    def _channel_tiles(self, region: Region) -> Iterator[tuple[list[list[int]], np.ndarray, slice]]:
        """Yield the offset and size of each span of the region's strips in one channel tile.

        With them come the region's channels within that tile, and their place in the region.
        """
        spans, channels = region.rows, numbers_of(region.channels)
        if self.channel_tiles > 1:
            row_tile, row = np.divmod(numbers_of(region.rows), self.tile_rows)
            spans = runs_of(row_tile * self.channel_tiles * self.tile_rows + row)
        for tile in np.unique(channels // self.tile_channels).tolist():
            low = tile * self.tile_channels
            start, stop = channels.searchsorted([low, low + self.tile_channels])
            moved = (spans + np.array([tile * self.tile_rows, 0])) * self.strip_bytes
            yield moved.tolist(), channels[start:stop] - low, slice(start, stop)

    def _read(self, descriptor: int, spans: list[list[int]], region: Region) -> np.ndarray:
        raw = np.empty(region.shape[0] * self.strip_bytes, np.uint8)
        self._read_into(descriptor, spans, raw.data)
        shape = region.shape[0], self.tile_channels, region.shape[2]
        cells = np.unpackbits(raw, bitorder="little") if self.dtype.kind == "b" else raw
        return cells.view(self.dtype).reshape(shape)

    def _read_into(self, descriptor: int, spans: list[list[int]], raw: memoryview) -> None:
        done = 0
        for offset, size in spans:
            stop, shift = done + size, offset - done
            while done < stop:
                count = os.preadv(descriptor, [raw[done:stop]], done + shift)
                if not count:
                    raise RuntimeError(f"{self.path.name} is cut short")
                done += count


def _write(descriptor: int, spans: list[list[int]], raw: memoryview) -> None:
    done = 0
    for offset, size in spans:
        stop, shift = done + size, offset - done
        while done < stop:
            done += os.pwrite(descriptor, raw[done:stop], done + shift)


def is_direct() -> bool:
    """Whether the environment lets us use casacore's data files without going through casacore."""
    way = os.environ.get("SAGECAL_IO") or "direct"
    if way not in ("direct", "casacore"):
        raise InputError(
            f'The environment variable SAGECAL_IO is "{way}".\nSet it to casacore, to do all '
            "reading and writing through casacore, or to direct, which is the default."
        )
    return way == "direct"


def tile_file(table: Table, column: str) -> TileFile | None:
    """Return the file of a column that has a TiledColumnStMan to itself, in a plain table."""
    folder = Path(table.name())
    is_plain = table.partnames(False) == [table.name()]
    if not (is_direct() and is_plain and table.endianformat() == "little"):
        return None
    manager = next((m for m in table.getdminfo().values() if m["COLUMNS"] == [column]), None)
    if manager is None or manager["TYPE"] != "TiledColumnStMan":
        return None
    cubes = list(manager["SPEC"]["HYPERCUBES"].values())
    if table.coldatatype(column) not in CELL_TYPES:
        return None
    if len(cubes) != 1 or len(cubes[0]["CubeShape"]) != 3:
        return None
    cube, dtype = cubes[0], np.dtype(CELL_TYPES[table.coldatatype(column)])
    corr_count, tile_channels, tile_rows = cube["TileShape"].tolist()
    _, channel_tiles, row_tiles = (-(-cube["CubeShape"] // cube["TileShape"])).tolist()
    strip_bits = corr_count * tile_channels * (1 if dtype.kind == "b" else 8 * dtype.itemsize)
    path = folder / f"table.f{manager['SEQNR']}_TSM0"
    as_described = (
        corr_count == cube["CubeShape"][0]
        and strip_bits % 8 == 0
        and cube["BucketSize"] == tile_rows * strip_bits // 8
        and path.is_file()
        and path.stat().st_size == row_tiles * channel_tiles * int(cube["BucketSize"])
    )
    if not as_described:
        return None
    shape = int(cube["CubeShape"][1]), corr_count
    return TileFile(path, dtype, shape, tile_rows, tile_channels, channel_tiles, strip_bits // 8)
