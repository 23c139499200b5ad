"""Writes this release's folder for test_promises.py: ``python -m tests.released.record``."""

import contextlib
import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table

import sagecal_cli
from tests.observations import stop_after
from tests.released.interface import interface

SKY = """format = Name, Type, Patch, Ra, Dec, I
a, POINT, near, 08:13:36.0, +48.13.00.0, 10
b, POINT, far, 08:22:00.0, +49.30.00.0, 5
"""
JOB = """format-version = 1
sky = "sky.skymodel"
interval = 2
mode = "diagonal"
residual-column = "DATA"
corrected-column = "none"
solutions = "gains.h5"
"""


def run_jobs():
    """In the working directory, finish the job on a copy, and stop it halfway on obs.ms."""
    Path("sky.skymodel").write_text(SKY)
    Path("job.toml").write_text(JOB)
    array = {"station_count": 8, "duration": 8, "channel_count": 2, "noise_rms": 0.1}
    sagecal_cli.simulate("obs.ms", sky="sky.skymodel", gain_scatter=0.02, **array)
    shutil.copytree("obs.ms", "copy.ms")
    job = {"config": "job.toml", "threads": 1}
    sagecal_cli.calibrate("copy.ms", solutions="finished.txt", residual_column="none", **job)
    sagecal_cli.calibrate("copy.ms", solutions="finished.h5", **job)
    gains = sagecal_cli.read_solutions("finished.h5")
    with table("copy.ms", ack=False) as ms:
        np.savez("expected", jones=gains.jones, time_s=gains.time_s, residual=ms.getcol("DATA"))
    with pytest.raises(KeyboardInterrupt):
        sagecal_cli.calibrate("obs.ms", listener=stop_after(2), **job)


if __name__ == "__main__":
    folder = Path(__file__).resolve().parent / sagecal_cli.__version__
    folder.mkdir(exist_ok=True)
    (folder / "interface.txt").write_text("".join(f"{line}\n" for line in interface()))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        run_jobs()
        with tarfile.open(folder / "job.tar.gz", "w:gz") as archive:
            for name in [
                "obs.ms",
                "sky.skymodel",
                "job.toml",
                "finished.h5",
                "finished.txt",
                "expected.npz",
            ]:
                archive.add(name)
