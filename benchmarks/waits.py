"""Time what users wait for: the default fits of a large map, error bars, and the first run."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import franke, report, rmse, timed

from skspline import AutoSpline, DuchonSpline

SCRIPT = """
import numpy as np
from skspline import AutoSpline

rng = np.random.default_rng(0)
X, new = rng.random((300, 2)), rng.random((1000, 2))
y = np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1]) + 0.1 * rng.standard_normal(300)
AutoSpline().fit(X, y).predict(new, return_std=True)
"""


def defaults() -> None:
    rng = np.random.default_rng(0)
    X, new = rng.random((2, 300_000, 2))
    y = franke(X) + 0.1 * rng.standard_normal(len(X))
    AutoSpline().fit(X[:20_000], y[:20_000]).predict(new[:20_000], return_std=True)
    chosen, spline = timed(lambda: DuchonSpline().fit(X, y), 2)
    given, _ = timed(lambda: DuchonSpline(smoothing=spline.smoothing_).fit(X, y), 2)
    automatic, model = timed(lambda: AutoSpline().fit(X, y), 2)
    errors = [rmse(fit.predict(new), franke(new)) for fit in (spline, model)]
    detail = f"{chosen:.1f} s / {given:.1f} s, error {errors[0]:.5f}"
    report("300,000 noisy rows: default / smoothing given", chosen / given, "<=", 2, detail)
    detail = f"{automatic:.1f} s, error {errors[1]:.5f}"
    report("the same: AutoSpline / smoothing given", automatic / given, "<=", 5, detail)
    for name, fit in [("DuchonSpline", spline), ("AutoSpline", model)]:
        plain, _ = timed(lambda fit=fit: fit.predict(new), 2)
        with_std, _ = timed(lambda fit=fit: fit.predict(new, return_std=True), 2)
        detail = f"{with_std:.1f} s / {plain:.2f} s"
        report(f"{name}: return_std / predict", with_std / plain, "<=", 10, detail)


def smooth_data() -> None:
    rng = np.random.default_rng(0)
    X, new = rng.random((2, 200_000, 2))
    truth = [np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1]) for points in (X, new)]
    y = truth[0] + 0.05 * rng.standard_normal(len(X))
    plain, spline = timed(lambda: DuchonSpline().fit(X, y), 2)
    automatic, model = timed(lambda: AutoSpline().fit(X, y), 2)
    errors = [rmse(fit.predict(new), truth[1]) for fit in (model, spline)]
    detail = f"{automatic:.1f} s / {plain:.1f} s, errors {errors[0]:.5f} / {errors[1]:.5f}"
    report("very smooth data: AutoSpline / DuchonSpline", automatic / plain, "<=", 2.5, detail)


def first_run() -> None:
    def two_runs() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", SCRIPT]
            return [
                timed(lambda: subprocess.run(command, env=environment, check=True))[0]
                for _ in range(2)
            ]

    first, second = np.min([two_runs(), two_runs()], axis=0)
    detail = f"{first:.1f} s / {second:.1f} s"
    report("AutoSpline on 300 sites: first run / second", first / second, "<=", 1.6, detail)


if __name__ == "__main__":
    first_run()
    defaults()
    smooth_data()
