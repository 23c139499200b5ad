"""What a job says of the flux in later images, beside what truly happens to it."""

import h5py
import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.workflows.convert import convert_solutions
from tests.diagnostics.test_causes import NO_COLUMNS, warnings_of
from tests.observations import HEADER, ROWS, observe


def test_gains_that_make_up_for_a_faint_model_are_said_to_shift_the_flux_scale(tmp_path):
    obs = observe(tmp_path / "bright", gain_scatter=0, duration=10)
    rows = [row.split(",") for row in "".join(ROWS.values()).splitlines()]
    fainter = [",".join([*row[:5], str(0.7 * float(row[5])), *row[6:]]) for row in rows]
    obs.sky.write_text(HEADER + "\n".join(fainter))
    summary = obs.calibrate(mode="diagonal")
    assert summary["verdict"]["level"] == "caution"
    assert warnings_of(summary)["flux-scale-shifted"]["remedy"] == "--normalise"
    assert "70% of the data's flux" in summary["warnings"][0]
    assert not warnings_of(obs.calibrate(mode="diagonal", normalise=True, **NO_COLUMNS))
    assert np.median(abs(obs.gains().jones[..., 0, 0])) == pytest.approx(1, abs=0.02)


def test_zeros_in_some_directions_only_are_a_warning_whose_remedy_leaves_none(obs):
    obs.calibrate(mode="diagonal", **NO_COLUMNS)
    path = obs.folder / "obs.ms.solutions.h5"

    def is_warned(name, **options):
        events = []
        convert_solutions(path, obs.folder / name, listener=events.append, **options)
        return "zeros-spoil-facets" in [getattr(event, "code", "") for event in events]

    assert not is_warned("whole.h5", zero_invalid=True)
    with h5py.File(path, "r+") as file:
        file["sol000/amplitude000/weight"][0, 0, 1, 1] = 0
    assert is_warned("gaps.h5", zero_invalid=True)
    assert not is_warned("filled.h5", fill=True)
    filled = sagecal_cli.read_solutions(obs.folder / "filled.h5").jones
    assert (abs(filled[..., 0, 0]) > 0.5).all()


@pytest.mark.parametrize("radius_deg", [0.4, 5.0])
def test_probes_measure_the_true_loss_in_any_field_of_view_with_model_columns(tmp_path, radius_deg):
    """No catalogue tells the size of the field here: only the dishes do."""
    faint = {"faint_count": 200, "faint_flux": 0.1, "faint_column": "FAINT"}
    obs = observe(tmp_path / "dish", ROWS["Centre"], duration=10, faint_radius=radius_deg, **faint)
    sagecal_cli.predict(obs.ms, sky=obs.sky, output_column="MODEL_DATA")
    with tables.table(str(obs.ms / "ANTENNA"), readonly=False, ack=False) as table:
        wavelength_m = 2.0
        diameter_m = 0.6 * wavelength_m / np.radians(radius_deg)
        table.putcol("DISH_DIAMETER", np.full(table.nrows(), diameter_m))
    options = {"model_column": "MODEL_DATA", "interval": 10, "corrected_column": "none"}
    summary = sagecal_cli.calibrate(obs.ms, measure_suppression=True, **options)
    sky, with_sky = obs["FAINT"], obs["RESIDUAL_DATA"]
    obs["DATA"] = obs["DATA"] - sky
    sagecal_cli.calibrate(obs.ms, **options)
    lost = 1 - np.vdot(sky, with_sky - obs["RESIDUAL_DATA"]).real / np.vdot(sky, sky).real
    # The probes are another draw of the faint sky.
    assert summary["observations"][0]["suppression"]["share"] == pytest.approx(lost, rel=1 / 3)
