"""WSClean's model images predict here what they do in WSClean, and what its source list does."""

import numpy as np
import pytest

from sagecal_cli import predict
from sagecal_cli.model import image
from tests.model_images import exact
from tests.observations import observe, rms
from tests.programs import run_program

pytest.importorskip("astropy")
pytest.importorskip("ducc0")
pytestmark = pytest.mark.slow

SOURCES = """\
a, POINT, A, 08:01:00, +50.20.00, 10, 2, -3, 1
b, POINT, A, 07:57:30, +49.45.00, 4, 1, 1, -1
"""
COMMON = "-j 1 -abs-mem 0.5 -use-wgridder -no-small-inversion -channels-out 2 -name a"


@pytest.fixture(autouse=True)
def degrid(monkeypatch):
    """So few pixels would be summed."""
    monkeypatch.setattr(image, "_SUM_NS", 1e9)


def clean(tmp_path, options, cleaning="", feed="linear"):
    small = {"duration": 6, "diameter": 2000, "gain_scatter": 0, "phase_scatter": 0}
    obs = observe(tmp_path / "obs", SOURCES, feed=feed, **small)
    words = f"{COMMON} {options}".split()
    cleaning += " -size 128 128 -scale 40asec -niter 60 -no-update-model-required"
    run_program("wsclean", *words, *cleaning.split(), obs.ms, cwd=obs.folder)
    run_program("wsclean", "-predict", *words, obs.ms, cwd=obs.folder)
    predict(obs.ms, sky=obs.folder / "a", directions=3, output_column="OURS")
    return obs


def difference(obs, column):
    return rms(obs["OURS"] - obs[column]) / rms(obs[column])


@pytest.mark.parametrize(
    ("polarisations", "feed"),
    [
        ("iquv", "linear"),
        ("xx,yy", "linear"),
        ("iquv", "circular"),
        ("rr,ll", "circular"),
    ],
)
def test_polarised_channels_agree_with_wsclean(tmp_path, polarisations, feed):
    obs = clean(tmp_path, f"-pol {polarisations}", "-join-polarizations", feed)
    assert difference(obs, "MODEL_DATA") < 1e-3


def test_the_image_and_the_source_list_of_one_run_agree(tmp_path):
    obs = clean(tmp_path, "", "-join-channels -fit-spectral-pol 2 -multiscale -save-source-list")
    assert difference(obs, "MODEL_DATA") < 1e-3
    listed = obs.folder / "a-sources.txt"
    predict(obs.ms, sky=listed, directions=1, smearing="none", output_column="LISTED")
    # The list has Gaussians for the image's own shapes, and a smooth spectrum for its steps.
    assert difference(obs, "LISTED") < 0.01


def test_wscleans_small_inversion_departs_from_the_sum_over_the_pixels(tmp_path):
    """By default it resamples the model to two pixels for each fringe of the longest baseline."""
    obs = clean(tmp_path, "-channels-out 1")
    summed = exact(obs.ms, obs.folder / "a-model.fits")
    words = "-predict -j 1 -abs-mem 0.5 -use-wgridder -name a"
    run_program("wsclean", *words.split(), obs.ms, cwd=obs.folder)
    ours, theirs = (np.abs(obs[c][..., 0] - summed) / rms(summed) for c in ("OURS", "MODEL_DATA"))
    assert rms(ours) < 5e-5
    assert rms(theirs) > 1e-3
