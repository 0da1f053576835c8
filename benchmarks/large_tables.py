"""Run the iterative and low-rank solvers on kin40k, and AutoSpline on all of protein."""

from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from common import data_folder, isolated, peak_bytes, report, rmse, timed
from table_data import catboost, split, table_paths

from skspline import AutoSpline, DuchonSpline
from skspline.utils._linalg import cholesky

SIZES = (2000, 4000, 8000, 14000, 24000, 36000)


def learned(path: Path, n: int, solver: str = "auto") -> tuple[float, float, float]:
    case, spline = split(path, n), DuchonSpline(s="auto", length_scale="auto", solver=solver)
    seconds, found = timed(lambda: spline.fit(case.X, case.y).predict(case.T))
    error, peak = rmse(found, case.truth), peak_bytes() / 1e9
    mean, std = spline.predict(case.T[:1000], return_std=True)
    z = np.abs(mean - case.truth[:1000]) / np.hypot(std, spline.noise_std_)
    print(
        f"{n:6,} rows, {spline.solver_:<9} RMSE {error:.4f} in {seconds:5.1f} s and {peak:.2f} GB; "
        f"coverage {np.mean(z < 1.96):.3f}, error / std {np.sqrt(np.mean(z**2)):.2f}",
        flush=True,
    )
    return error, seconds, peak


def cholesky_seconds(n: int) -> float:
    """Return the time of a bare Cholesky factorisation.

    It is done in steps, which avoids a crash of OpenBLAS at this size.
    """
    matrix = np.full((n, n), 0.5, order="F")
    np.fill_diagonal(matrix, 1.0)
    return timed(partial(cholesky, matrix))[0]


def kin40k(path: Path) -> None:
    errors, seconds, peaks = zip(*(isolated(learned, path, n) for n in SIZES))
    report(
        "largest ratio of an error to the one before",
        max(b / a for a, b in pairwise(errors)),
        "<=",
        1,
    )
    report("error at 36,000 rows", errors[-1], "<=", 0.08)
    report("peak GB", peaks[-1], "<=", 4)
    dense = isolated(cholesky_seconds, SIZES[-1])
    report("time / a Cholesky factorisation's", seconds[-1] / dense, "<=", 0.5, f"of {dense:.0f} s")
    learned(path, SIZES[-1], "lowrank")


def protein(path: Path) -> None:
    case = split(path, 40730)
    theirs, expected = timed(partial(catboost, case))
    ours, found = timed(lambda: AutoSpline().fit(case.X, case.y).predict(case.T))
    errors = rmse(found, case.truth), rmse(expected, case.truth)
    detail = f"{errors[0]:.3f} in {ours:.0f} s, {errors[1]:.3f} in {theirs:.0f} s"
    report("protein: RMSE / CatBoost's", errors[0] / errors[1], "<=", 1, detail)


if __name__ == "__main__":
    paths = table_paths(data_folder(__doc__))
    kin40k(paths["kin40k"])
    protein(paths["protein"])
