import numpy as np
import pytest

from sagecal_cli.gains.curves import Curves
from sagecal_cli.gains.priors.smoothness import Axis


def axis(rng, cells, modes):
    return Axis(np.linalg.qr(rng.normal(size=(cells, modes)))[0].astype("f4"), np.zeros(modes))


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize(("in_time", "in_freq"), [(True, False), (False, True), (True, True)])
def test_the_fit_of_each_line_is_that_of_the_normal_equations(dtype, in_time, in_freq):
    rng = np.random.default_rng(1)
    curves = Curves(axis(rng, 5, 3) if in_time else None, axis(rng, 9, 6) if in_freq else None)
    curvature = (rng.uniform(0.1, 3, (19, 2, 5, 9)) * (rng.random((19, 2, 5, 9)) > 0.3)).astype(
        "f4"
    )
    shape = curves.project(curvature).shape
    slope = rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == "c8" else 0)
    stiffness = rng.uniform(0.05, 2, (19, 2, 1, shape[3])).astype("f4")

    found = curves.solve(slope.astype(dtype), curvature, stiffness, 1 / (1 + stiffness), 60)

    assert found.dtype == dtype
    image = curves.project(curvature * curves.values(found)) + stiffness * found
    np.testing.assert_allclose(image, slope, atol=5e-4)  # It stops at 3e-5 of a line's size.
