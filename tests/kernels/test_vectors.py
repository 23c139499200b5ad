import numpy as np

from sagecal_cli.kernels.vectors import add_differences, inner_products

ROWS = np.random.default_rng(0).normal(size=(5, 1001)).astype(np.float32)


def test_inner_products_are_taken_in_double_precision():
    found = np.empty(5)
    inner_products(ROWS, 3, found)
    np.testing.assert_allclose(found, ROWS.astype(float) @ ROWS[3], rtol=1e-12)


def test_differences_are_added():
    found, factors = np.ones(1001, np.float32), np.arange(5, dtype=np.float32)
    add_differences(ROWS, 3, factors, found)
    # Five float32 additions of values up to 30.
    np.testing.assert_allclose(found, 1 + factors @ (ROWS - ROWS[3]).astype(float), atol=1e-5)
