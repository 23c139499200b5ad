"""Read a calibration's inputs and write two new columns, with no arithmetic: read_write.py MS

Prints the seconds spent reading and writing. Nothing is synced to the disk.
"""

import sys
import time

import numpy as np
from casacore import tables

_OUTPUTS = ("RESIDUAL_DATA", "CORRECTED_DATA")
_SAMPLES_AT_ONCE = 1 << 16


def main(ms: str) -> None:
    start_s, write_s = time.perf_counter(), 0.0
    table = tables.table(ms, readonly=False, ack=False)
    spectrum = "WEIGHT_SPECTRUM" in table.colnames() and table.iscelldefined("WEIGHT_SPECTRUM", 0)
    channels, correlations = table.getcell("DATA", 0).shape
    step = max(1, _SAMPLES_AT_ONCE // channels)
    inputs = ("DATA", "FLAG", "WEIGHT_SPECTRUM" if spectrum else "WEIGHT", "UVW")
    buffers = {column: table.getcol(column, 0, step) for column in inputs}
    for column in ("TIME", "ANTENNA1", "ANTENNA2"):
        table.getcol(column)

    mark_s = time.perf_counter()
    tile = {"DEFAULTTILESHAPE": np.array([correlations, channels, max(1, step // 16)], np.int32)}
    for column in _OUTPUTS:
        table.addcols(
            tables.makearrcoldesc(column, 0j, valuetype="complex", shape=[channels, correlations]),
            {"TYPE": "TiledColumnStMan", "NAME": f"Floor{column}", "SPEC": tile},
        )
    write_s += time.perf_counter() - mark_s
    for first in range(0, table.nrows(), step):
        count = min(step, table.nrows() - first)
        if first:
            for column, buffer in buffers.items():
                table.getcolnp(column, buffer[:count], first, count)
        mark_s = time.perf_counter()
        for column in _OUTPUTS:
            table.putcol(column, buffers["DATA"][:count], first, count)
        write_s += time.perf_counter() - mark_s
    read_s = time.perf_counter() - start_s - write_s
    table.close()
    print(read_s, time.perf_counter() - start_s - read_s)


if __name__ == "__main__":
    main(sys.argv[1])
