import numpy as np
import pytest

import sagecal_cli


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.fixture
def problem():
    """Shuffled rows, half of them turned round, with autocorrelations and a polarised direction."""
    rng = np.random.default_rng(3)
    ant1, ant2 = rng.integers(0, 7, (2, 400))
    jones = np.eye(2) + 0.2 * complex_normal(rng, 7, 2, 2, 2)
    coherency = complex_normal(rng, 2, 400, 3, 1, 1) * np.eye(2)
    coherency[1] += 0.3 * complex_normal(rng, 400, 3, 2, 2)
    vis = np.einsum("rkab,krcbd,rked->rcae", jones[ant1], coherency, jones[ant2].conj())
    return vis, coherency, ant1, ant2


def test_gains_reproduce_the_data_in_the_callers_order(problem):
    vis, coherency, ant1, ant2 = problem
    spoilt = vis.copy()
    spoilt[ant1 == ant2] += 1000
    spoilt[5, 1, 0, 1] = np.nan
    result = sagecal_cli.solve(spoilt, coherency, ant1, ant2)
    jones = result.jones
    model = np.einsum("rkab,krcbd,rked->rcae", jones[ant1], coherency, jones[ant2].conj())
    assert result.status == "solved"
    np.testing.assert_allclose(model, vis, atol=1e-3)
    np.testing.assert_allclose(result.residual, spoilt - vis, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"vis": np.ones((400, 3, 4))}, "vis has the shape"),
        ({"coherency": np.ones((400, 3, 2, 2))}, "coherency has the shape"),
        ({"ant1": -np.ones(400, int)}, "ant1"),
        ({"weight": np.ones(5)}, "weight"),
        ({"initial": np.ones(3)}, "initial"),
        ({"algorithm": "saga"}, 'Did you mean "sage"'),
    ],
)
def test_bad_arguments_are_named(problem, change, message):
    arguments = dict(zip(("vis", "coherency", "ant1", "ant2"), problem, strict=True))
    with pytest.raises(sagecal_cli.InputError, match=message):
        sagecal_cli.solve(**arguments | change)
