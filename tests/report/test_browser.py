"""The page in real Chromium."""

import shutil
from dataclasses import dataclass, field

import numpy as np
import pytest

from sagecal_cli.workflows.report import report
from tests.observations import ROWS, observe
from tests.reports import calibrated, flag_station

pytestmark = pytest.mark.slow

pytest.importorskip("ducc0")
pytest.importorskip("matplotlib")
sync_api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")

# Names that would be markup, the end of a script, or a broken formula.
NAMES = {"Centre": "<script>", "North": "</script><b>x</b>", "West": "$\\a_{$&amp;"}
DEAD_STATION = 0


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not installed")
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def obs(browser, tmp_path_factory):
    """An observation with a report in which every section has something to show."""
    catalogue = "".join(row.replace(name, NAMES[name]) for name, row in ROWS.items())
    obs = observe(tmp_path_factory.mktemp("page") / "<i>folder", catalogue)
    flag_station(obs, DEAD_STATION)
    with obs.sky.open("a") as file:
        file.write("<script>, POINT, Absent, 08:09:00, +48.00.00, 1, 0, 0, 0\n")
    path = calibrated(obs, channels=2, select="mdl", measure_suppression=True)
    report(path)
    return obs


@dataclass
class Visit:
    page: object
    complaints: list = field(default_factory=list)
    requests: list = field(default_factory=list)


@pytest.fixture(scope="module")
def visit(browser, obs):
    visit = Visit(browser.new_page(viewport={"width": 1200, "height": 900}))
    visit.page.on("console", lambda message: visit.complaints.append(message.text))
    visit.page.on("pageerror", lambda error: visit.complaints.append(str(error)))
    visit.page.on("request", lambda request: visit.requests.append(request.url))
    visit.page.goto((obs.folder / "summary.html").as_uri())
    return visit


@pytest.fixture
def page(visit):
    """The open page. Whatever a test does to it, it must stay quiet and offline."""
    yield visit.page
    assert visit.complaints == []
    assert [url for url in visit.requests if not url.startswith("data:")] == [visit.page.url]


def picture(page):
    return page.locator("#plot-gains-time canvas").evaluate("canvas => canvas.toDataURL()")


def point_at(page, station, step):
    """Move to a cell of the map of amplitudes, whose place gains.js fixes."""
    canvas = page.locator("#plot-gains-time canvas")
    zoom = canvas.bounding_box()["width"] / 1070
    x, y = 104 + 392 * (step + 0.5) / 3, 54 + 160 * (station + 0.5) / 12
    canvas.click(position={"x": x * zoom, "y": y * zoom})
    return page.inner_text("#readout")


def test_every_plot_is_drawn(page):
    names = page.locator("figure").evaluate_all("all => all.map(figure => figure.id.slice(5))")
    assert set(names) == {
        *("sky", "dropped", "images", "closeups", "gains-time", "gains-frequency", "residual"),
        *("stations", "cells", "convergence", "suppression", "stages", "corrected"),
    }
    assert page.locator("img").evaluate_all("all => all.every(image => image.naturalWidth > 500)")
    assert "has no usable data" in page.inner_text("#verdict .sentence")


def test_names_are_shown_as_text(page):
    names = [*NAMES.values(), "Absent"]
    assert page.locator("#direction option").all_inner_texts() == names
    assert page.locator("#direction-table td:first-child").all_inner_texts() == names
    assert "<i>folder" in page.inner_text("#observation-table")
    assert page.locator("script").count() == 2
    assert page.locator("i, td b").count() == 0


def test_the_choosers_change_the_gains(page):
    page.select_option("#direction", index=0)
    seen = [picture(page)]
    for chooser, index in (("#direction", 1), ("#hand", 1), ("#station", 7)):
        page.select_option(chooser, index=index)
        seen.append(picture(page))
    page.click("#next")
    assert page.input_value("#direction") == NAMES["West"]
    assert len({*seen, picture(page)}) == 5
    page.click("#previous")
    assert picture(page) == seen[-1]


def test_the_maps_hold_the_chosen_directions_gains(page, obs):
    page.select_option("#direction", index=1)
    page.select_option("#hand", index=1)
    gains = obs.gains()
    # The first healthy station is the reference for phases.
    reference, gain = gains.jones[2, 0, [1, 5], 1, 1, 1]
    words = point_at(page, station=5, step=2).replace(",", "").replace("°", "").split()
    assert words[0] == gains.stations.names[5] == page.input_value("#station")
    # One byte and three digits hold an amplitude to 1%, and a phase to 1.3°.
    assert float(words[-3]) == pytest.approx(abs(gain), rel=0.01)
    assert float(words[-1]) == pytest.approx(np.degrees(np.angle(gain / reference)), abs=1.3)
    assert point_at(page, DEAD_STATION, step=0).endswith("invalid")
    page.select_option("#direction", label="Absent")
    assert point_at(page, station=5, step=0).endswith("dropped")


@pytest.mark.parametrize("name", ["sky", "gains-frequency"])
def test_a_plot_is_saved_as_png(page, name):
    with page.expect_download() as download:
        page.click(f"#plot-{name} button")
    assert download.value.suggested_filename.startswith(name)
    assert download.value.path().read_bytes().startswith(b"\x89PNG")


def test_on_a_phone_the_plots_stay_legible_and_the_page_fits(page):
    wide = page.viewport_size
    page.set_viewport_size({"width": 390, "height": 800})
    widths = page.locator("img, canvas").evaluate_all("all => all.map(plot => plot.clientWidth)")
    whole = page.evaluate("document.documentElement.scrollWidth")
    page.set_viewport_size(wide)
    assert min(widths) > 700
    assert whole == 390
