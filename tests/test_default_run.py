"""A default calibration stays short to follow, however many options there are."""

import sys
import traceback
from pathlib import Path

import sagecal_cli
from sagecal_cli.io.ms.measurement_set import MeasurementSet

PACKAGE = str(Path(sagecal_cli.__file__).parent)


def test_default_run_takes_few_files_and_reads_near_the_top(obs, tmp_path):
    files, depths = set(), []

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_filename.startswith(PACKAGE):
            files.add(frame.f_code.co_filename)
            if frame.f_code is MeasurementSet.read.__code__:
                callers = (each.f_code.co_filename for each, _ in traceback.walk_stack(frame))
                depths.append(sum(name.startswith(PACKAGE) for name in callers))

    obs.copy(tmp_path / "first").calibrate(threads=1)  # This imports and compiles.
    sys.setprofile(note)
    try:
        sagecal_cli.calibrate(obs.ms, sky=obs.sky, threads=1)
    finally:
        sys.setprofile(None)
    assert len(files) <= 60, sorted(files)
    assert 0 < max(depths) <= 8
