"""Fast sums against direct ones."""

import numpy as np
import pytest
from cases import CASES, make_case


@pytest.mark.parametrize(
    "name", ["line", "plate", "fractional", "tension", "vector", "cubic", "sphere", "tangent"]
)
def test_fast_prediction_equals_direct_sums(name, rng, monkeypatch):
    spline, X, y, _ = make_case(name, 1200, rng)
    spline.set_params(smoothing=1e-4, solver="dense").fit(
        X, y + 0.01 * rng.standard_normal(y.shape)
    )
    T = make_case(name, 6000, rng)[1]
    if CASES[name][1] != "sphere":
        T[::2] = (T[::2] - 0.5) * np.geomspace(1, 1e3, 3000)[:, None]
    methods = [spline.predict, spline.divergence if name == "tangent" else spline.gradient]
    direct = [method(T) for method in methods]
    monkeypatch.setattr("skspline.summation._dispatch._pays", lambda *sizes: True)
    for method, expected in zip(methods, direct):
        found = method(T)
        assert (found != expected).any()
        np.testing.assert_allclose(
            found, expected, rtol=1e-6, atol=1e-6 * np.abs(expected[1::2]).max()
        )
