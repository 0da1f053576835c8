"""Time fits to long series against SciPy and csaps."""

import numpy as np
from common import report, rmse, timed
from csaps import csaps
from scipy.interpolate import CubicSpline, make_smoothing_spline

from skspline import DuchonSpline, TensionSpline
from skspline.functionals import BoxIntegral

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.1, 1.9, 1_000_000))
    truth, t = np.sin(x / 10), rng.uniform(x[0], x[-1], 1_000_000)
    X, y = x[:, None], truth + 0.1 * rng.standard_normal(len(x))
    DuchonSpline().fit(X[:5000], y[:5000]).predict(X[:9], return_std=True)

    seconds, spline = timed(lambda: DuchonSpline(smoothing=0).fit(X, y))
    gap = np.abs(spline.predict(t[:, None]) - CubicSpline(x, y, bc_type="natural")(t)).max()
    report(
        "1e6 points: difference from CubicSpline",
        gap / np.abs(y).max(),
        "<=",
        1e-9,
        f"{seconds:.1f} s",
    )

    seconds, spline = timed(lambda: DuchonSpline().fit(X, y))
    lam = spline.smoothing_ / 12
    scipy_seconds, peer = timed(lambda: make_smoothing_spline(x, y, lam=lam))
    errors = (
        f"{seconds:.1f} s; RMSE {rmse(spline.predict(X), truth):.4f} and {rmse(peer(x), truth):.4f}"
    )
    report("REML / make_smoothing_spline with lam given", seconds / scipy_seconds, "<=", 1, errors)
    given = timed(lambda: DuchonSpline(smoothing=12 * lam).fit(X, y), 2)[0]
    other = timed(lambda: csaps(x, y, smooth=1 / (1 + lam)), 2)[0]
    print(f"smoothing given: {given:.1f} s; csaps {other:.1f} s")
    print(f"predict 1e6: {timed(lambda: spline.predict(t[:, None]))[0]:.1f} s", end="; ")
    print(f"with error bars {timed(lambda: spline.predict(t[:, None], True))[0]:.1f} s")
    print(f"TensionSpline(): {timed(lambda: TensionSpline().fit(X, y))[0]:.1f} s")

    starts = np.arange(360.0)[:, None]
    means = [(BoxIntegral(starts, starts + 1, average=True), y[:360])]
    report(
        "360 interval means, m=1: seconds",
        timed(lambda: DuchonSpline(1).fit_functionals(means), 2)[0],
        "<=",
        1,
    )
