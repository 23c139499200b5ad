"""Cross-fitting, the measurement of suppression, and the warning that points to them."""

import jsonschema
import numpy as np
import pytest

from sagecal_cli.cli.calibrate import closing_table
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA
from tests.observations import observe
from tests.sub_bands import observe_sub_bands

pytestmark = pytest.mark.slow

FAINT_SKY = {"faint_count": 200, "faint_flux": 0.1, "faint_column": "FAINT", "station_count": 20}
MANY = "enough freedom to fit them"


@pytest.fixture(scope="module")
def bands(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faint") / "bands"
    return observe_sub_bands(folder, duration=10, **FAINT_SKY)


def measured(summary):
    return np.mean([band["suppression"]["share"] for band in summary["observations"]])


@pytest.mark.parametrize("consensus", [None, 2])
def test_probes_measure_the_true_loss_and_leave_no_trace(bands, consensus):
    bands.calibrate(consensus=consensus)
    expected = bands.written()
    summary = bands.calibrate(consensus=consensus, measure_suppression=True)
    assert bands.written() == expected
    # The probes are another draw of the faint sky.
    assert measured(summary) == pytest.approx(bands.lost(), rel=1 / 3)
    bins = summary["observations"][0]["suppression"]["by_baseline"]
    assert bins[0]["share"] > bins[-1]["share"]
    jsonschema.validate(summary, SUMMARY_SCHEMA)
    assert f"{measured(summary):.1%}" in closing_table(summary)


@pytest.mark.parametrize("consensus", [None, 2])
def test_cross_fitting_keeps_the_faint_sky_and_saves_the_whole_fit(bands, consensus):
    plain = bands.calibrate(consensus=consensus)["observations"][0]
    lost, gains = bands.lost(), [gains for _, gains in bands.written()]
    summary = bands.calibrate(consensus=consensus, cross_fit=10, measure_suppression=True)
    # What remains comes from baselines that lie close enough to share their faint sky.
    assert abs(bands.lost()) < lost / 3
    assert abs(measured(summary)) < lost / 3
    assert [gains for _, gains in bands.written()] == gains
    member = bands.members[0]
    cost = np.square(np.abs(member["RESIDUAL_DATA"]), dtype=float).sum()
    # The float32 sums resolve this cost to about 1e-4.
    assert summary["observations"][0]["cost_after"] == pytest.approx(cost, rel=1e-3)
    assert cost > 1.01 * plain["cost_after"]


def test_a_baseline_has_no_effect_on_what_is_subtracted_from_it(obs):
    obs.calibrate(cross_fit=4, noise="gaussian")
    model, rows = (
        obs["DATA"] - obs["RESIDUAL_DATA"],
        obs.rows_of_station(2) & obs.rows_of_station(5),
    )
    obs["DATA"] = obs["DATA"] + np.float32(0.2) * model * rows[:, None, None]
    obs.calibrate(cross_fit=4, noise="gaussian")
    change = np.abs(obs["DATA"] - obs["RESIDUAL_DATA"] - model)
    assert change[rows].max() < 0.05 * change[~rows].max()


def test_cross_fitting_copes_with_empty_cells_and_subintervals(obs):
    flag = obs["FLAG"]
    flag[obs.slots() < 10, :2] = True
    obs["FLAG"] = flag
    summary = obs.calibrate(cross_fit=100, channels=2, subintervals="North=2")
    assert summary["observations"][0]["status_counts"]["empty"] == 1
    # Half the channels and a third more unknowns give 0.19, and cross-fitting adds a quarter.
    assert obs.error(~flag) < 0.28


def test_warning_follows_the_loss(tmp_path):
    compact = observe(tmp_path / "compact", diameter=300, duration=10).calibrate
    assert any(MANY in n["text"] and "--cross-fit" in n["text"] for n in compact()["notices"])
    assert not any(MANY in n["text"] for n in compact(cross_fit=5)["notices"])
    # The same unknowns and baselines, but these sweep across the field within a cell.
    wide = observe(tmp_path / "wide", diameter=50000, duration=10).calibrate
    assert not any(MANY in n["text"] for n in wide()["notices"])
    assert measured(wide(measure_suppression=True)) < 0.1
