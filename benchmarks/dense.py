"""Time the dense solver and direct prediction against SciPy and scikit-learn."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
from common import franke, isolated, peak_bytes, report, timed, unit_vectors, with_avx2_alone
from scipy.interpolate import RBFInterpolator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from skspline import DuchonSpline, ManifoldSpline, TensionSpline

N = 5000
FIRST_FIT = """
import time, numpy, skspline
X, start = numpy.random.default_rng(0).random((100, 2)), time.perf_counter()
skspline.DuchonSpline().fit(X, X[:, 0] ** 2).predict(X)
print(time.perf_counter() - start)
"""


def extra_memory(smoothing: float | str) -> float:
    X = np.random.default_rng(0).random((N, 2))
    DuchonSpline(smoothing=smoothing).fit(X[:300], franke(X[:300]))
    before = peak_bytes()
    DuchonSpline(smoothing=smoothing, solver="dense").fit(X, franke(X))
    return (peak_bytes() - before) / (8 * N**2)


def longest_stall(smoothing: float | str) -> float:
    """Return the longest wait of a signal handler, which needs the GIL and the main thread."""
    X, times = np.random.default_rng(0).random((N, 2)), [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: times.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    DuchonSpline(smoothing=smoothing, solver="dense").fit(X, franke(X)).predict(X, return_std=True)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff(times).max())


def prediction_seconds(X: np.ndarray, T: np.ndarray) -> float:
    spline = DuchonSpline(smoothing=0, solver="dense").fit(X, franke(X))
    return timed(lambda: spline.predict(T), 5)[0]


def main() -> None:
    rng = np.random.default_rng(0)
    # This many points are still summed directly, not by multipoles.
    X, T = rng.random((N, 2)), rng.random((40000, 2))
    y, spline = franke(X), DuchonSpline(smoothing=0, solver="dense")
    ours, (theirs, scipy) = (
        timed(lambda: spline.fit(X, y), 5)[0],
        timed(lambda: RBFInterpolator(X, y), 5),
    )
    report("fit, n = 5,000: speed / SciPy's", theirs / ours, ">=", 2.5, f"{ours:.2f} s")
    for smoothing in (0, "reml"):
        report(
            f"extra memory in n^2 doubles, smoothing={smoothing}",
            isolated(extra_memory, smoothing),
            "<=",
            1.2,
        )
    plate, theirs = timed(lambda: spline.predict(T), 5)[0], timed(lambda: scipy(T), 2)[0]
    portable = with_avx2_alone(prediction_seconds, X, T)
    for name, seconds in {"predict": plate, "predict with AVX2 alone": portable}.items():
        detail = f"{1e9 * seconds / (N * len(T)):.2f} ns a pair"
        report(f"{name}: speed / SciPy's", theirs / seconds, ">=", 15, detail)
    report("gradient: time / predict's", timed(lambda: spline.gradient(T), 5)[0] / plate, "<=", 3)

    on_sphere = unit_vectors(rng, N), unit_vectors(rng, len(T))
    for name, other, (sites, points) in [
        ("tension", TensionSpline(), (X, T)),
        ("fractional s", DuchonSpline(s=0.3), (X, T)),
        ("sphere", ManifoldSpline(), on_sphere),
    ]:
        other.set_params(smoothing=1e-6, solver="dense").fit(sites, y)
        seconds = timed(partial(other.predict, points), 3)[0]
        report(f"predict, {name}: time / thin plate's", seconds / plate, "<=", 5)

    cubic, slopes = (
        DuchonSpline(s=0.5, smoothing=1e-8, solver="dense"),
        np.tile([1.0, 0], (1600, 1)),
    )
    values = timed(lambda: cubic.fit(X[:4800], y[:4800]), 3)[0]
    hermite = timed(lambda: cubic.fit(X[:1600], X[:1600, 0], gradients=slopes), 3)[0]
    report("Hermite fit: time / value fit's", hermite / values, "<=", 1.5)

    X, y = X[:2000], y[:2000] + 0.05 * rng.standard_normal(2000)
    ours = timed(lambda: DuchonSpline().fit(X, y), 3)[0]
    theirs = timed(lambda: GaussianProcessRegressor(1 * RBF() + WhiteKernel()).fit(X, y))[0]
    report(
        "automatic smoothing, n = 2,000: speed / process's",
        theirs / ours,
        ">=",
        15,
        f"{ours:.2f} s",
    )

    for smoothing in (0, "reml", "loo"):
        report(
            f"longest wait of Ctrl-C, smoothing={smoothing}: seconds",
            longest_stall(smoothing),
            "<=",
            1,
        )

    with tempfile.TemporaryDirectory() as cache:
        for name, target in [("cold", 5), ("warm", 1)]:
            output = subprocess.check_output(
                [sys.executable, "-c", FIRST_FIT], env={**os.environ, "NUMBA_CACHE_DIR": cache}
            )
            report(f"first fit and predict, {name} cache: seconds", float(output), "<=", target)


if __name__ == "__main__":
    main()
