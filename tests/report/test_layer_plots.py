"""The report of ``--mode ionosphere``: the screen, the scales, and where the model failed."""

import numpy as np
import pytest

from sagecal_cli.diagnostics.run import Run
from sagecal_cli.report import layer_plots, page
from sagecal_cli.report.contents import gather
from sagecal_cli.report.screen_frames import screen_frames
from tests.layers import WINDOWS, LayerNight, datasets
from tests.ms_builder import START_S
from tests.nights import SLOT_S


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    night = LayerNight(tmp_path_factory.mktemp("night"), strength=3).observed()
    return night, night.calibrate(**WINDOWS)


def test_the_screen_has_the_solved_tec_at_the_calibrators(solved):
    night, summary = solved
    frames, parts = screen_frames(Run(summary)), datasets(night.solutions)
    station = parts["tec000/ant"].tolist().index(frames.station.encode())
    slots = np.rint((frames.time_s - START_S) / SLOT_S).astype(int)
    saved = parts["tec000/val"][slots, station, :, 0]
    east, north = np.rint((frames.offsets.T / frames.reach + 1) * 15.5).astype(int)
    assert (frames.tec[:, north, east] - saved).std() < 0.25 * saved.std()


def test_the_page_has_both_plots_and_marks_where_the_model_failed(solved):
    summary = solved[1]
    summary["observations"][0]["ionosphere"]["windows"][1]["freed_directions"] = ["C3"]
    contents = gather(Run(summary))
    assert layer_plots.screen_figure(contents) and layer_plots.scales_figure(contents)
    table = page.layer_table(contents.run)
    assert 1 in table.marked and table.rows[1][-1].startswith("C3")


def test_without_its_file_the_screen_is_left_out(solved):
    band = solved[1]["observations"][0] | {"solutions": "gone.h5"}
    run = Run(solved[1] | {"observations": [band]})
    assert screen_frames(run) is None
