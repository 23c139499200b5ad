"""--spatial-order: the prior's own arithmetic, and whole jobs."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.solvers.spatial import SpatialPrior, spatial_modes
from tests.observations import HEADER, INTERVAL, observe
from tests.sub_bands import SubBands


def sky(patch):
    """Six sources of falling flux, in the patches that ``patch`` names from their numbers."""
    return "".join(
        f"s{k}, POINT, {patch.format(k)}, {120 + 3 * np.cos(k)}deg, {50 + 2 * np.sin(k)}deg, "
        f"{10 / (k + 1)}, 0, 0, 0\n"
        for k in range(6)
    )


def test_the_scatter_about_a_slope_is_learned_and_the_fit_has_the_least_cost():
    rng = np.random.default_rng(1)
    lm, shape = rng.normal(size=(30, 2)), (2, 30, 20, 2, 2)

    def matrices(variance):
        return rng.normal(0, (variance / 8) ** 0.5, (*shape, 2)).view(complex)[..., 0]

    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, 5), 1)
    curvature = rng.uniform(50, 200, (30, 20, 1, 1)) * (basis.T @ basis)
    curvature[3, 4] = 0
    noise = (
        matrices(1) * np.sqrt(np.einsum("kptt->tkp", np.linalg.pinv(curvature)))[..., None, None]
    )
    free = matrices(1)[:, :1] * (1 + lm[:, 0, None, None, None]) + matrices(0.01) + noise
    modes, share = spatial_modes(lm, 2), np.full(30, 0.3)
    prior = SpatialPrior.learned(modes, free, curvature, share, 1.0)
    # The variances that are tried are a factor of 1.8 apart.
    np.testing.assert_allclose(1 / prior.strength[0, 0], 0.01, rtol=0.4)

    found, cost = prior.fitted(free)
    assert not found[:, 3, 4].any()
    # For one station, with C eliminated: (normal + off) Z = normal · free.
    off = np.kron(np.eye(30) - modes @ modes.T, np.diag(prior.strength[0, 0]))
    normal = np.einsum("kj,kts->ktjs", np.eye(30), 0.3 * curvature[:, 0]).reshape(60, 60)
    own, expected = (z[:, :, 0].swapaxes(0, 1).reshape(60, 4) for z in (free, found))
    np.testing.assert_allclose(np.linalg.solve(normal + off, normal @ own), expected, atol=1e-9)
    assert cost > np.vdot(expected, off @ expected).real > 0


@pytest.mark.slow
@pytest.mark.parametrize(("patch", "most"), [("all", 0.6), ("d{}", 1.03)])
def test_shared_gains_have_less_error_and_independent_ones_no_more(tmp_path, patch, most):
    for index in range(3):
        own = {"frequency": f"{140 + 8 * index}MHz", "drift_bandwidth": "400MHz"}
        observed = observe(tmp_path / f"sb{index}", sky(patch), duration=INTERVAL, **own)
        observed.sky.write_text(HEADER + sky("d{}"))
    bands = SubBands(tmp_path)
    bands.calibrate(consensus=2)
    free = bands.error()
    summary = bands.calibrate(consensus=2, spatial_order=1)
    assert {c["status"] for band in summary["observations"] for c in band["cells"]} == {"solved"}
    # One gain for six directions leaves at best sqrt(1 / 6) = 0.41 of the error.
    assert bands.error() < most * free
    with pytest.raises(sagecal_cli.InputError, match="fit any gains"):
        bands.calibrate(consensus=2, spatial_order=3)
