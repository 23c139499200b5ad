"""Sub-bands of one small simulated observation, whose gains are smooth in frequency."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import sagecal_cli
from tests.observations import INTERVAL, Observed, observe

COUNT = 6


@dataclass(frozen=True)
class SubBands:
    folder: Path

    @property
    def members(self):
        return [Observed(folder) for folder in sorted(self.folder.glob("sb?"))]

    def copy(self, folder):
        return SubBands(Path(shutil.copytree(self.folder, folder)))

    def calibrate(self, members=None, **options):
        members = members or self.members
        options = {"sky": members[0].sky, "interval": INTERVAL} | options
        return sagecal_cli.calibrate([member.ms for member in members], **options)

    def error(self, members=None):
        return float(np.sqrt(np.mean([member.error() ** 2 for member in members or self.members])))

    def lost(self):
        """The share of the faint sky that was subtracted with the catalogue."""
        error, faint = (
            np.array([values(member) for member in self.members], complex)
            for values in (
                lambda m: m["DATA"] - m["RESIDUAL_DATA"] - m["TRUE"],
                lambda m: m["FAINT"],
            )
        )
        return np.vdot(faint, error).real / np.vdot(faint, faint).real

    def written(self, column="RESIDUAL_DATA"):
        """The bytes of a column and of the gains."""
        return [(m[column].tobytes(), m.gains().jones.tobytes()) for m in self.members]


def observe_sub_bands(folder, catalogue=None, **options):
    folder.mkdir()
    for index in range(COUNT):
        own = {"frequency": f"{140 + 4 * index}MHz", "duration": 2 * INTERVAL}
        observe(folder / f"sb{index}", catalogue, **own | {"drift_bandwidth": "400MHz"} | options)
    return SubBands(folder)
