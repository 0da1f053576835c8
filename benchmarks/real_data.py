"""Fit real data sets with default parameters, and score them on a random fifth of their rows."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import data_folder, report, rmse, timed, unit_vectors
from scipy.spatial import cKDTree
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skspline import DuchonSpline, ManifoldSpline, SphereVectorSpline, VectorSpline

# Each entry holds the estimator, the columns of X and the columns of y.
SETS = {
    "mcycle": (DuchonSpline, [0], 1),
    "topo": (DuchonSpline, [0, 1], 2),
    "volcano": (DuchonSpline, [0, 1], 2),
    "rainfall": (DuchonSpline, [0, 1], 3),
    "texas_wind": (VectorSpline, [0, 1], [2, 3]),
    "california_gps": (VectorSpline, [0, 1], [2, 3]),
    "global_wind": (VectorSpline, [0, 1], [2, 3]),
    "co2": (ManifoldSpline, [0, 1], 2),
}


def load(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
    return table[:, SETS[name][1]], table[:, SETS[name][2]]


def held_out(name: str, model, X: np.ndarray, y: np.ndarray) -> None:
    X, T, y, truth = train_test_split(X, y, test_size=0.2, random_state=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds = timed(lambda: model.fit(X, y))[0]
    print(
        f"{name:<15}{model[-1].solver_:<8}R2 {model.score(T, truth):8.5f}  RMSE "
        f"{rmse(model.predict(T), truth):<10.4g}{seconds:5.1f} s",
        *{warning.category.__name__ for warning in caught},
        flush=True,
    )


def tangent_wind(X: np.ndarray, y: np.ndarray) -> None:
    lon, lat = np.radians(X.T)
    nodes = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    nearest = cKDTree(nodes).query(unit_vectors(np.random.default_rng(0), 600))[1]
    train = np.isin(np.arange(len(X)), list(dict.fromkeys(nearest))[:500])
    search = GridSearchCV(
        SphereVectorSpline(),
        {"rho": [1, 3, 10, 30, 100, 300]},
        cv=KFold(5, shuffle=True, random_state=0),
    )
    tangent, separate = (
        rmse(m.fit(X[train], y[train]).predict(X[~train]), y[~train])
        for m in (search, ManifoldSpline())
    )
    detail = f"{tangent:.3f} / {separate:.3f} m/s, {search.best_params_}"
    report("wind from 500 sites: tangent / componentwise RMSE", tangent / separate, "<=", 1, detail)


def main(folder: Path) -> None:
    for name, (cls, *_) in SETS.items():
        held_out(name, make_pipeline(cls()), *load(folder, name))
    for path in sorted((folder / "uci").glob("*.csv*")):
        table = np.loadtxt(path, delimiter=",")
        held_out(
            path.name.split(".")[0],
            make_pipeline(StandardScaler(), DuchonSpline()),
            table[:, :-1],
            table[:, -1],
        )
    for name in ("co2", "global_wind"):
        spline, data = SETS[name][0](), load(folder, name)
        report(f"{name}, all rows: seconds", timed(partial(spline.fit, *data))[0], "<=", 30)
    tangent_wind(*load(folder, "global_wind"))


if __name__ == "__main__":
    main(data_folder(__doc__))
