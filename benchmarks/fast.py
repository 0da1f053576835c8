"""Time the fast solver against ferreus_rbf, with each run in a process of its own."""

import numpy as np
from common import franke, isolated, peak_bytes, report, rmse, timed, with_avx2_alone

# Each case holds the dimension, the number of sites, the kernel of ferreus_rbf, the (m, s) of the
# same model here, and the speed-up that is wanted.
CASES = {
    "2-D thin plate, 1e5": (2, 10**5, "ThinPlateSpline", (2, 0), 5),
    "2-D thin plate, 1e6": (2, 10**6, "ThinPlateSpline", (2, 0), 10),
    "3-D r, 1e5": (3, 10**5, "Linear", (1, 1), 3.5),
    "3-D r^3, 1e5": (3, 10**5, "Cubic", (2, 1), 2),
}


def run(case: str, peer: bool, times: int = 1) -> tuple[float, float, float, float, float]:
    """Return the seconds to fit and predict, the peak MB, the largest residual and the error."""
    dim, n, kernel, (m, s), _ = CASES[case]
    X, T = np.random.default_rng(0).random((2, n := times * n, dim))
    if peer:
        from ferreus_rbf import RBFInterpolator
        from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

        def fit(X, y):
            return RBFInterpolator(
                X, y[:, None], InterpolantSettings(getattr(RBFKernelType, kernel))
            ).evaluate
    else:
        from skspline import DuchonSpline

        def fit(X, y):
            return DuchonSpline(m, s, smoothing=0, solver="fast").fit(X, y).predict

    # A small run first loads the compiled code, so that loading is not timed.
    fit(X[:5000], franke(X[:5000]))(T[:100])
    # The better of two runs counts, except in the two longest cases.
    y, repeats = franke(X), 1 if times > 1 or kernel == "Cubic" else 2
    fit_seconds, predict = timed(lambda: fit(X, y), repeats)
    predict_seconds, found = timed(lambda: predict(T).ravel(), repeats)
    peak = peak_bytes() / 1e6
    return (
        fit_seconds,
        predict_seconds,
        peak,
        np.abs(predict(X[: 10**6]).ravel() - y[: 10**6]).max(),
        rmse(found, franke(T)),
    )


def main() -> None:
    totals = {}
    for case, (*_, target) in CASES.items():
        ours, theirs = isolated(run, case, False), isolated(run, case, True)
        runs = {"skspline": ours, "AVX2 only": with_avx2_alone(run, case, False), "peer": theirs}
        for name, (fit, predict, peak, residual, error) in runs.items():
            print(
                f"  {name:<9} fit {fit:5.2f} s, predict {predict:5.2f} s, {peak:4.0f} MB, "
                f"residual {residual:.1e}, test error {error:.3e}"
            )
        totals[case] = ours[0] + ours[1]
        report(f"{case}: speed / peer's", (theirs[0] + theirs[1]) / totals[case], ">=", target)
        report(f"{case}: residual / peer's", ours[3] / theirs[3], "<=", 1)
        if case.endswith("1e6"):
            report(f"{case}: peak GB", ours[2] / 1e3, "<=", 1)
            report(
                "time at 1e6 / time at 1e5", totals[case] / totals["2-D thin plate, 1e5"], "<=", 13
            )
    fit, predict, peak, *_ = isolated(run, "2-D thin plate, 1e6", False, 10)
    report(
        "time at 1e7 / time at 1e6",
        (fit + predict) / totals["2-D thin plate, 1e6"],
        "<=",
        12,
        f"{fit + predict:.0f} s",
    )
    report("1e7: peak GB", peak / 1e3, "<=", 8)


if __name__ == "__main__":
    main()
