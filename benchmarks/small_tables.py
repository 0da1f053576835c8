"""Compare DuchonSpline on small tables with gradient boosting and a Gaussian process."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import data_folder, report, rmse, timed
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import DuchonSpline
from skspline.exceptions import UndeterminedTrendWarning

SMALL = [
    "airfoil",
    "autompg",
    "concrete",
    "energy",
    "housing",
    "machine",
    "servo",
    "yacht",
    "diabetes",
]


def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == "diabetes":
        return load_diabetes(return_X_y=True)
    table = np.loadtxt(next((folder / "uci").glob(f"{name}.csv*")), delimiter=",")
    return table[:, :-1], table[:, -1]


def cross_validate(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    pipeline, folds = (
        make_pipeline(StandardScaler(), model),
        KFold(3, shuffle=True, random_state=0),
    )
    return np.mean([rmse(pipeline.fit(X[a], y[a]).predict(X[b]), y[b]) for a, b in folds.split(X)])


def models(dim: int) -> dict[str, Any]:
    kernel = 1.0 * Matern(np.ones(dim), nu=2.5) + WhiteKernel(0.1)
    return {
        "boosting": HistGradientBoostingRegressor(random_state=0),
        "process": GaussianProcessRegressor(kernel, normalize_y=True),
        "plain": DuchonSpline(),
        "learned": DuchonSpline(s="auto", length_scale="auto"),
    }


def small_tables(folder: Path) -> None:
    print(f"{'RMSE':<10}", *(f"{name:>9}" for name in models(1)), "  learned / best peer")
    ratios, seconds = [], dict.fromkeys(models(1), 0.0)
    for table in SMALL:
        (X, y), errors = load(folder, table), {}
        for name, model in models(X.shape[1]).items():
            spent, errors[name] = timed(partial(cross_validate, model, X, y))
            seconds[name] += spent
        ratios.append(errors["learned"] / min(errors["boosting"], errors["process"]))
        print(
            f"{table:<10}",
            *(f"{error:9.4g}" for error in errors.values()),
            f"{ratios[-1]:9.3f}",
            flush=True,
        )
    print(f"{'seconds':<10}", *(f"{spent:9.1f}" for spent in seconds.values()))
    report("geometric mean of the RMSE ratios", np.exp(np.mean(np.log(ratios))), "<=", 0.97)
    report("time / the process's", seconds["learned"] / seconds["process"], "<=", 1)


if __name__ == "__main__":
    data = data_folder(__doc__)
    # The Gaussian process warns when its parameters reach their bounds.
    warnings.simplefilter("ignore", ConvergenceWarning)
    # The table energy has linearly dependent columns.
    warnings.simplefilter("ignore", UndeterminedTrendWarning)
    small_tables(data)
