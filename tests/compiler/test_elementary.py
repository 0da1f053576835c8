"""The vectorised logarithm, exponential and piecewise polynomials."""

import numba
import numpy as np

from skspline.compiler._elementary import exp, log, piecewise
from skspline.compiler._jit import helper
from skspline.compiler._lanes import LANES, load, store


def test_against_numpy(rng):
    @helper
    def fill(x, out):
        for j in range(0, len(x), LANES):
            store(out, (0, j), exp(load(x, (j,))))
            store(out, (1, j), log(load(out, (0, j))))

    x, out = rng.normal(size=3200) * np.geomspace(1e-6, 60, 3200), np.empty((2, 3200))
    numba.njit(lambda x, out: fill(x, out))(x, out)
    assert (np.abs(out[0] / np.exp(x) - 1) < 1e-15 + 3e-16 * np.abs(x)).all()
    assert (np.abs(out[1] - np.log(out[0])) < 1e-15 * np.abs(x) + 1e-20).all()


def test_piecewise_polynomials_against_numpy(rng):
    @numba.njit
    def fill(table, x, out):
        for j in range(0, len(x), LANES):
            store(out, (j,), piecewise(table, load(x, (j,)), 2, (1023 << 2) - 1))

    # Rows 1 to 8 cut the octaves from 1 to 4 into quarters. Row 0 serves all other numbers.
    table, edges = rng.normal(size=(9, 8)), np.r_[4:8, 8:17:2] / 4
    table[0, 1:] = 0.0
    x, out = rng.uniform(0, 5, 320), np.empty(320)
    fill(table, x, out)
    row = np.searchsorted(edges, x, side="right") % 9
    z = 2 * (x - edges[row - 1]) / (edges[row] - edges[row - 1]) - 1
    expected = np.polynomial.polynomial.polyval(z, table[row].T, tensor=False)
    np.testing.assert_allclose(out, expected, rtol=0, atol=1e-13)
