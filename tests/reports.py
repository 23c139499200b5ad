"""What the tests of the report share."""

import json

import numpy as np

from sagecal_cli.diagnostics.run import read_run
from sagecal_cli.report.contents import gather
from tests.observations import NOISE_JY


def calibrated(obs, **options):
    """Calibrate, and return the path of the summary."""
    path = obs.folder / "summary.json"
    obs.calibrate(summary=path, **options)
    return path


def contents_of(path):
    return gather(read_run(path))


def edit_summary(path, change):
    summary = json.loads(path.read_text())
    change(summary)
    path.write_text(json.dumps(summary))


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return NOISE_JY * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def flag_station(obs, station):
    obs["FLAG"] = obs["FLAG"] | obs.rows_of_station(station)[:, None, None]
