"""A small simulated observation with known truth, for tests of whole jobs."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore import tables

import sagecal_cli

HEADER = "format = Name, Type, Patch, Ra, Dec, I, Q, U, V\n"
ROWS = {
    "Centre": "c1, POINT, Centre, 08:00:00, +50.00.00, 6, 0, 0, 0\n"
    "c2, POINT, Centre, 08:00:40, +50.05.00, 3, 0, 0, 0\n",
    "North": "n1, POINT, North, 08:03:00, +51.30.00, 10, 0, 0, 0\n",
    "West": "w1, POINT, West, 07:51:00, +49.20.00, 5, 0, 0, 0\n",
}
NOISE_JY = 0.1
INTERVAL = 10
SIMULATION = {
    "centre": "08:00:00,+50.00.00",
    "station_count": 12,
    "duration": 3 * INTERVAL,
    "integration": "60s",
    "channel_count": 4,
    "gain_interval": INTERVAL,
    "gain_channels": 4,
    "noise_rms": NOISE_JY,
    "true_column": "TRUE",
}


@dataclass(frozen=True)
class Observed:
    """A folder with obs.ms and sky.skymodel."""

    folder: Path

    @property
    def ms(self):
        return self.folder / "obs.ms"

    @property
    def sky(self):
        return self.folder / "sky.skymodel"

    def copy(self, folder):
        return Observed(Path(shutil.copytree(self.folder, folder)))

    def calibrate(self, **options):
        return sagecal_cli.calibrate(self.ms, **{"sky": self.sky, "interval": INTERVAL} | options)

    def arguments(self, *more):
        words = ["calibrate", self.ms, "--sky", self.sky, "--interval", INTERVAL, *more]
        return [str(word) for word in words]

    def gains(self):
        return sagecal_cli.read_solutions(self.folder / "obs.ms.solutions.h5")

    def __getitem__(self, column):
        return get_column(self.ms, column)

    def __setitem__(self, column, values):
        with tables.table(str(self.ms), readonly=False, ack=False) as table:
            table.putcol(column, values)

    def has(self, column):
        with tables.table(str(self.ms), ack=False) as table:
            return column in table.colnames()

    def error(self, where=np.s_[:], residual="RESIDUAL_DATA"):
        """The rms error of what was subtracted, over the noise."""
        difference = (self["DATA"] - self[residual] - self["TRUE"])[where]
        return rms(difference) / (NOISE_JY * 2**0.5)

    def rows_of_station(self, station):
        return (self["ANTENNA1"] == station) | (self["ANTENNA2"] == station)

    def split_into_fields(self, in_second):
        """Give some rows to a second field, with the same centre."""
        with tables.table(str(self.ms / "FIELD"), readonly=False, ack=False) as table:
            table.copyrows(table, nrow=1)
        self["FIELD_ID"] = in_second.astype(np.int32)

    def add_window(self, shift_hz):
        """Repeat all the rows in a second spectral window."""
        with tables.table(str(self.ms / "SPECTRAL_WINDOW"), readonly=False, ack=False) as table:
            table.copyrows(table, nrow=1)
            table.putcell("CHAN_FREQ", 1, table.getcell("CHAN_FREQ", 0) + shift_hz)
        with tables.table(str(self.ms / "DATA_DESCRIPTION"), readonly=False, ack=False) as table:
            table.copyrows(table, nrow=1)
            table.putcell("SPECTRAL_WINDOW_ID", 1, 1)
        with tables.table(str(self.ms), readonly=False, ack=False) as table:
            count = table.nrows()
            table.copyrows(table, nrow=count)
            table.putcol("DATA_DESC_ID", np.ones(count, np.int32), count, count)

    def slots(self):
        return np.unique(self["TIME"], return_inverse=True)[1]


#: With 144 unknowns for 10560 samples, the error is sqrt(144 / 10560) = 0.117 of the noise.
CONVERGED = 0.15


def warned(summary, text):
    return any(text in warning for warning in summary["warnings"])


def stop_after(cell_count):
    """Return a listener that interrupts a job."""

    def listener(event):
        if isinstance(event, sagecal_cli.Progress) and event.done == cell_count:
            raise KeyboardInterrupt

    return listener


def get_column(ms, column):
    with tables.table(str(ms), ack=False) as table:
        return table.getcol(column)


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values.astype(complex)) ** 2)))


def observe(folder, catalogue=None, **options):
    folder.mkdir()
    observed = Observed(folder)
    observed.sky.write_text(HEADER + (catalogue or "".join(ROWS.values())))
    sagecal_cli.simulate(observed.ms, sky=observed.sky, **SIMULATION | options)
    return observed


def snapshot(folder):
    """Every file's bytes, to show that nothing was written. Readers touch casacore's lock files."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "table.lock")
    return {path: path.read_bytes() for path in files}
