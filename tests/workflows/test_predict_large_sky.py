"""Without gains, ``predict`` takes a large sky in a few sums, and so in larger pieces."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.model.provider import JoinedProvider
from sagecal_cli.pipeline import resources, streaming
from tests.observations import HEADER, stop_after

DIRECTIONS, SOURCES = 45, 45
FLUX_JY = 0.01 * DIRECTIONS * SOURCES


def write_sky(obs, polarised_jy=0.0):
    rng, lines = np.random.default_rng(2), []
    for k, centre in enumerate(rng.uniform(-1, 1, (DIRECTIONS, 2)) + np.array([120, 50])):
        for n, (ra, dec) in enumerate(centre + rng.normal(0, 0.02, (SOURCES, 2))):
            stokes = f"0.01, {polarised_jy * (k == 7)}, 0, 0"
            lines.append(f"s{k}_{n}, POINT, D{k}, {ra}deg, {dec}deg, {stokes}\n")
    obs.sky.write_text(HEADER + "".join(lines))


@pytest.fixture
def predicted(obs, monkeypatch):
    """A sample and a term are made to seem large. The list has each prediction's terms."""
    monkeypatch.setattr(streaming, "_TERM_BYTES", 20_000)
    monkeypatch.setattr(resources, "LEAST_BYTES_TO_OVERLAP", 0)
    write_sky(obs)
    counts, predict = [], JoinedProvider.predict

    def counted(self, *arguments):
        counts.append(len(self.terms))
        return predict(self, *arguments)

    monkeypatch.setattr(JoinedProvider, "predict", counted)
    return counts


def model(obs, **options):
    summary = sagecal_cli.predict(obs.ms, sky=obs.sky, **options)
    assert len(summary["observations"][0]["directions"]) == DIRECTIONS
    return obs[summary["column"]]


def test_sums_take_fewer_pieces_and_keep_the_tolerance(obs, predicted):
    exact, exact_count = model(obs, sky_tolerance=0), len(predicted)
    predicted.clear()
    summed = model(obs, threads=1)
    assert set(predicted) == {8}
    assert len(predicted) < exact_count / 3
    assert abs(summed - exact).max() < 1e-4 * FLUX_JY
    np.testing.assert_array_equal(model(obs, threads=3), summed)


def test_polarised_directions_stay_apart(obs, predicted):
    write_sky(obs, polarised_jy=0.005)
    assert abs(model(obs) - model(obs, sky_tolerance=0)).max() < 1e-4 * FLUX_JY
    assert set(predicted) == {DIRECTIONS + 1}


def test_subtraction_in_place_can_still_be_undone(obs, predicted):
    data = obs["DATA"]
    model(obs, operation="subtract", output_column="DATA")
    sagecal_cli.undo(obs.ms)
    assert set(predicted) == {DIRECTIONS}
    np.testing.assert_allclose(obs["DATA"], data, atol=1e-4)


@pytest.mark.parametrize("was_summed", [False, True])
def test_job_resumes_in_the_pieces_that_it_began_with(obs, predicted, monkeypatch, was_summed):
    with monkeypatch.context() as patch:
        if not was_summed:  # As release 0.1.0 did.
            patch.setattr(JoinedProvider, "summed", lambda self: self)
        expected, count = model(obs, output_column="WHOLE", threads=1), len(predicted)
        with pytest.raises(KeyboardInterrupt):
            model(obs, listener=stop_after(3), threads=1)
    predicted.clear()
    np.testing.assert_array_equal(model(obs), expected)
    assert len(predicted) == count - 3
