"""The vectorised logarithm and exponential."""

import numba
import numpy as np

from skspline.compiler._elementary import exp, log
from skspline.compiler._jit import helper
from skspline.compiler._lanes import LANES, load, store


def test_against_numpy(rng):
    @helper
    def fill(x, out):
        for j in range(0, len(x), LANES):
            store(out, (0, j), exp(load(x, (j,))))
            store(out, (1, j), log(load(out, (0, j))))
        for j in range(len(x)):
            out[2, j] = exp(x[j])
            out[3, j] = log(out[2, j])

    x, out = rng.normal(size=3200) * np.geomspace(1e-6, 60, 3200), np.empty((4, 3200))
    numba.njit(lambda x, out: fill(x, out))(x, out)
    assert (np.abs(out[::2] / np.exp(x) - 1) < 1e-15 + 3e-16 * np.abs(x)).all()
    assert (np.abs(out[1::2] - np.log(out[::2])) < 1e-15 * np.abs(x) + 1e-20).all()
