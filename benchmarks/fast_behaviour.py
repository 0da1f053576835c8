"""The fast solver on uneven sites and noisy data, and the error of its error bars."""

import numpy as np
from common import franke, report, rmse, timed, unit_vectors

from skspline import DuchonSpline, ManifoldSpline, TensionSpline, VectorSpline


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


def error_bars(rng: np.random.Generator, n: int = 7000) -> None:
    print("approximate / exact std at 7,000 equations: least, median, largest")
    for name, spline, draw in [
        ("thin plate", DuchonSpline(), lambda n: rng.random((n, 2))),
        ("tension", TensionSpline(), lambda n: rng.random((n, 2))),
        ("3-D", DuchonSpline(), lambda n: rng.random((n, 3))),
        ("vector", VectorSpline(rho=10.0), lambda n: rng.random((n // 2, 2))),
        ("sphere", ManifoldSpline(), lambda n: unit_vectors(rng, n)),
    ]:
        X, T = draw(n), draw(1000)
        signal = (
            np.column_stack([franke(X), franke(X[:, ::-1])])
            if name == "vector"
            else franke(np.abs(X))
        )
        for noise in (0, 0.01, 0.3):
            y = signal + noise * rng.standard_normal(signal.shape)
            spline.set_params(solver="fast", smoothing="reml" if noise else 0).fit(X, y)
            approximate = spline.predict(T, return_std=True)[1]
            variances = np.diagonal(spline.predict(T, return_cov=True)[1]).T
            ratios = np.quantile(approximate / np.sqrt(variances), [0, 0.5, 1])
            print(
                f"  {name:<11} noise {noise:<5}", *(f"{ratio:.3f}" for ratio in ratios), flush=True
            )


if __name__ == "__main__":
    for section in (layouts, smoothing, error_bars):
        section(np.random.default_rng(0))
