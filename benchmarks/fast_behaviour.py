"""Time the fast solver on uneven sites and noisy data, and check its approximate error bars."""

import numpy as np
from common import franke, report, rmse, timed
from sklearn.base import clone

from skspline import DuchonSpline, KernelSpline, ManifoldSpline, TensionSpline, VectorSpline


def layouts(rng: np.random.Generator, n: int = 316**2) -> None:
    def seconds(X: np.ndarray) -> float:
        return timed(lambda: DuchonSpline(smoothing=0).fit(X, franke(X)).predict(X), 2)[0]

    uniform = seconds(rng.random((n, 2)))
    for name, X in {
        "50 survey lines": np.column_stack([rng.random(n), rng.integers(50, size=n) / 49]),
        "20 clusters of width 1e-3": rng.random((20, 2))[rng.integers(20, size=n)]
        + 1e-3 * rng.standard_normal((n, 2)),
        "regular grid": np.indices((316, 316)).reshape(2, -1).T / 315,
    }.items():
        report(f"{name}: time / uniform's", seconds(X) / uniform, "<=", 2)


def smoothing(rng: np.random.Generator) -> None:
    X, T = rng.random((2, 10**6, 2))
    y, held_out = (franke(P) + 0.05 * rng.standard_normal(len(P)) for P in (X, T))
    automatic, spline = timed(lambda: DuchonSpline().fit(X, y))
    fixed = timed(lambda: DuchonSpline(smoothing=spline.smoothing_).fit(X, y))[0]
    report(
        "automatic smoothing at 1e6: time / fixed's",
        automatic / fixed,
        "<=",
        5,
        f"{automatic:.1f} s",
    )
    fast, dense = (
        rmse(
            DuchonSpline(solver=solver).fit(X[:5000], y[:5000]).predict(T[:20000]), held_out[:20000]
        )
        for solver in ("fast", "dense")
    )
    report(
        "held-out error at n = 5,000 / dense REML's",
        fast / dense,
        "<=",
        1.02,
        f"{fast / dense:.5f}",
    )


def uneven_sites(rng: np.random.Generator, kind: str, n: int, dim: int) -> np.ndarray:
    if kind == "tracks":
        (starts, ends), along = (
            rng.random((2, 10, dim))[:, rng.integers(10, size=n)],
            rng.random((n, 1)),
        )
        return starts + along * (ends - starts) + 0.03 * np.sin(9 * along + np.arange(dim))
    if kind == "clusters":
        return rng.random((20, dim))[rng.integers(20, size=n)] + 5e-3 * rng.standard_normal(
            (n, dim)
        )
    return rng.random((n, dim))


def error_bars(rng: np.random.Generator, n: int = 7000) -> None:
    print("approximate / exact std at 7,000 equations, over noises of 0.001, 0.03 and 0.3")
    for name, spline, dim, unit in [
        ("thin plate", DuchonSpline(), 2, 1),
        ("tension", TensionSpline(), 2, 1),
        ("Matern", KernelSpline(), 2, 1),
        ("3-D", DuchonSpline(), 3, 1),
        ("vector", VectorSpline(rho=10.0), 2, 1),
        ("sphere", ManifoldSpline(), 2, 70),
    ]:
        for kind in ("uniform", "tracks", "clusters"):
            X, ratios = uneven_sites(rng, kind, n // 2 if name == "vector" else n, dim), []
            T = unit * np.r_[rng.random((400, dim)), X[:100] + 1e-3]
            signal = np.c_[franke(X), franke(X[:, ::-1])] if name == "vector" else franke(X)
            for noise in (0.001, 0.03, 0.3):
                y = rng.normal(signal, noise)
                spline.set_params(solver="fast", tol=1e-4).fit(unit * X, y)
                exact = clone(spline).set_params(solver="dense", smoothing=spline.smoothing_)
                if name == "Matern":
                    exact.set_params(length_scale=spline.length_scale_)
                if name == "sphere":
                    exact.set_params(fit_intercept=True)
                stds = (s.predict(T, return_std=True)[1] for s in (spline, exact.fit(unit * X, y)))
                ratios.append(np.divide(*stds))
            detail = f"least {np.min(ratios):.3f}, median {np.median(ratios):.3f}"
            report(f"  {name}, {kind}: largest", np.max(ratios), "<=", 1.15, detail)


if __name__ == "__main__":
    for section in (layouts, smoothing, error_bars):
        section(np.random.default_rng(0))
