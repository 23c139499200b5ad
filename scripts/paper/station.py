"""The same comparison on a real snapshot of Cas A and Cyg A, given with --station."""

import shutil

import numpy as np

import sagecal_cli
from paper.common import POSITIONS_DEG, RUNS, Setting, calibrate, print_table

#: Shorter baselines see mostly the Galaxy, which is not in the model.
UV_MIN = 4
SIZE = 32


def run(setting: Setting) -> None:
    ms = shutil.copytree(setting.station / "obs.ms", setting.work / "obs.ms")
    sky = setting.station / "sky.skymodel"

    def at_and_near(source: str, column: str) -> np.ndarray:
        view = {"sky": sky, "direction": source, "size": SIZE, "pixel": 10 / SIZE, "uv_min": UV_MIN}
        made = sagecal_cli.image(ms, data_column=column, **view)
        return np.abs([made.pixels[SIZE // 2, SIZE // 2], made.peak])

    before = {source: at_and_near(source, "DATA") for source in POSITIONS_DEG}
    rows = []
    for name, options in RUNS.items():
        summary = calibrate(ms, sky=sky, interval=1, uv_min=UV_MIN, **options)
        (band,) = summary["observations"]
        left = np.array(
            [at_and_near(source, "RESIDUAL_DATA") / before[source] for source in before]
        )
        cells = [f"{np.sqrt(band['cost_after'] / band['cost_before']):.2%}"]
        cells += [f"{share:.2%}" for share in left[:, 0]]
        rows.append([name, *cells, ", ".join(f"{share:.1%}" for share in left[:, 1])])
    header = [
        "Run",
        "Rms of the visibilities",
        "Left at Cas A",
        "Left at Cyg A",
        "Peak in each image",
    ]
    print_table(header, rows)
