"""Reports from a summary that lists only its troubled cells."""

import numpy as np
import pytest

from sagecal_cli.workflows.report import report
from tests.diagnostics.conftest import small_images  # noqa: F401
from tests.observations import HEADER, ROWS
from tests.reports import calibrated, contents_of, edit_summary

pytestmark = pytest.mark.slow

pytest.importorskip("ducc0")
pytest.importorskip("matplotlib")


def keep_troubled(summary):
    for band in summary["observations"]:
        band["cells"] = [cell for cell in band["cells"] if cell["status"] != "solved"]


def page_of(path):
    report(path)
    return path.with_suffix(".html").read_text()


@pytest.mark.parametrize(
    ("patches", "options"),
    [
        (ROWS, {"channels": 2, "subintervals": "North=2"}),
        (["Centre", "West"], {"residual_column": "none"}),
    ],
)
def test_the_verdict_and_the_gains_are_those_of_the_whole_summary(obs, patches, options):
    obs.sky.write_text(HEADER + "".join(ROWS[name] for name in patches))
    path = calibrated(obs, **options)
    whole = contents_of(path)
    edit_summary(path, keep_troubled)
    short = contents_of(path)
    assert len(short.run.cells) < short.run.cell_count == len(whole.run.cells)
    assert short.verdict == whole.verdict
    assert short.run.start_s == pytest.approx(whole.run.start_s, abs=1e-3)
    assert short.notes[0].startswith("The summary lists")
    assert short.notes[1:] == whole.notes
    for cut, expected in zip(short.gains, whole.gains, strict=True):
        np.testing.assert_array_equal(cut.diagonal, expected.diagonal)


def test_the_page_counts_every_cell_and_shows_those_listed(obs):
    def spoil(summary):
        band = summary["observations"][0]
        band["cells"][1]["status"] = "worse"
        band["status_counts"] |= {"solved": 2, "worse": 1}
        band["directions"][0]["dropped_cells"] = 1
        keep_troubled(summary)

    path = calibrated(obs)
    edit_summary(path, spoil)
    page = page_of(path)
    for text in ("1 of 3 cells could not", "2 / 3", "lists 1 of the 3 cells", 'id="cell-table"'):
        assert text in page
    assert " MHz · 12 stations" in page
    assert "No direction was dropped" not in page


@pytest.mark.parametrize("damaged", [False, True])
def test_without_cells_or_solutions_the_page_claims_no_time_or_band(obs, damaged):
    path, solutions = calibrated(obs), obs.folder / "obs.ms.solutions.h5"
    edit_summary(path, keep_troubled)
    solutions.write_bytes(b"nothing") if damaged else solutions.unlink()
    page = page_of(path)
    for text in ("The calibration worked", "Every cell was solved", "left out of the gains"):
        assert text in page
    assert 'id="plot-residual"' in page
    assert "The sky is drawn without its sources" in page
    assert "UTC ·" not in page
