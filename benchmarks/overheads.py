"""Time the choice of smoothing, many targets, smooth kernels and prediction at one point."""

import timeit
from functools import partial

import numpy as np
from common import franke, report, timed
from scipy.interpolate import RBFInterpolator

from skspline import DuchonSpline, KernelSpline, kernels


def criteria(rng: np.random.Generator) -> None:
    X = rng.random((8000, 2))
    Y = franke(X)[:, None] + 0.1 * rng.standard_normal((8000, 300))
    chosen, given = (
        timed(partial(DuchonSpline(solver="dense", smoothing=x).fit, X[:5000], Y[:5000, 0]), 3)[0]
        for x in ("reml", 0.1)
    )
    report("Dense REML at 5,000 / smoothing given", chosen / given, "<=", 4.5, f"{chosen:.1f} s")
    for count in (1, 300):
        auto, dense = (
            timed(partial(DuchonSpline(solver=s, smoothing=0.1).fit, X, Y[:, :count]), 2)[0]
            for s in ("auto", "dense")
        )
        name = f"8,000 rows by {count} targets: auto / dense"
        report(name, auto / dense, "<=", 1.3, f"{auto:.1f} s")
    seconds = timed(lambda: DuchonSpline().fit(X[:60], Y[:60]), 3)[0]
    report("REML on 60 sites: ms a target", 1e3 * seconds / 300, "<=", 0.23)


def fine_field(rng: np.random.Generator) -> None:
    X = rng.random((20_000, 2))
    y = np.sin(130 * X[:, 0]) * np.sin(130 * X[:, 1]) + 0.05 * rng.standard_normal(len(X))
    plate = timed(lambda: DuchonSpline().fit(X, y), 2)[0]
    families = kernels.Gaussian, kernels.Multiquadric, kernels.InverseMultiquadric, kernels.Bridging
    for kernel in (*map(kernels.Matern, (0.5, 1.5, 2.5)), *(family() for family in families)):
        seconds, spline = timed(partial(KernelSpline(kernel).fit, X, y))
        report(f"{kernel!r} / thin plate", seconds / plate, "<=", 2, f"{spline.n_iter_} iterations")


def one_point(rng: np.random.Generator, n: int) -> None:
    X, x = rng.random((n, 2)), rng.random((1, 2))
    ours, theirs = (
        min(timeit.repeat(partial(predict, x), number=500, repeat=5)) / 500
        for predict in (DuchonSpline().fit(X, franke(X)).predict, RBFInterpolator(X, franke(X)))
    )
    report(
        f"One point from {n:,} sites / SciPy",
        ours / theirs,
        "<=",
        4,
        f"{1e6 * ours:.0f} microseconds",
    )


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    criteria(generator)
    fine_field(generator)
    for size in (50, 2000):
        one_point(generator, size)
