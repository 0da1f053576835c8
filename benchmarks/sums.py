"""Time large sums against one surface and pyGAM, and score AutoSpline's sums on real data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import data_folder, franke, report, rmse, timed
from scipy import stats

from skspline import AdditiveSpline, AutoSpline, DuchonSpline, ManifoldSpline
from skspline.auto._structure import Structure
from skspline.manifolds import Torus

ROWS = 100_000


def surface_and_season(n: int) -> tuple[float, float]:
    """Return the seconds of the sum, and of its surface alone on data without the season."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 3)) * [1, 1, 3650]
    y = franke(X[:, :2]) + rng.normal(0, 0.1, n)
    terms = [("surface", DuchonSpline(), [0, 1]), ("season", ManifoldSpline(Torus(365)), 2)]
    both = partial(AdditiveSpline(terms).fit, X, y + np.sin(2 * np.pi * X[:, 2] / 365))
    return timed(both, 2)[0], timed(partial(DuchonSpline().fit, X[:, :2], y), 2)[0]


def six_curves(n: int) -> None:
    from pygam import LinearGAM

    rng = np.random.default_rng(0)
    a, b, c, d, e, _ = (X := rng.random((n, 6))).T
    f = np.sin(2 * np.pi * a) + np.exp(2 * b) / 3 + np.exp(-200 * (c - 0.3) ** 2) + abs(d - 0.5) + e
    y = f + rng.normal(0, 0.5, n)
    ours, model = timed(partial(AdditiveSpline().fit, X, y), 2)
    theirs, peer = timed(lambda: LinearGAM().gridsearch(X, y, progress=False))
    errors = [rmse(own.predict(X[:5000]), f[:5000]) for own in (model, peer)]
    report("six curves: time / pyGAM's", ours / theirs, "<=", 1, f"{ours:.1f} s")
    report("six curves: error / pyGAM's", errors[0] / errors[1], "<=", 1, f"{errors[0]:.4f}")


def held_out(name: str, X: pd.DataFrame, y: pd.Series, test: Any, target: float) -> None:
    seconds, model = timed(partial(AutoSpline().fit, X[~test], y[~test]))
    mean, std = model.predict(X[test], return_std=True)
    covered = np.mean(np.abs(y[test] - mean) < 1.96 * np.hypot(std, model.noise_std_))
    report(name, rmse(mean, y[test]), "<=", target, f"coverage {covered:.2f}, {seconds:.0f} s")


def mauna_loa(folder: Path) -> None:
    data = pd.read_csv(folder / "mauna_loa.csv", parse_dates=["date"])
    held_out(
        "Mauna Loa: RMSE", data[["date"]], data.co2, data.date.dt.year.between(1980, 1982), 0.5
    )


def ozone(folder: Path) -> None:
    data = pd.read_csv(folder / "ozone_days.csv.gz").query("day <= 45")
    station = np.unique(data[["lon", "lat"]], axis=0, return_inverse=True)[1]
    test = (data.day // 14 + 3 * station) % 7 == 0
    held_out("ozone: RMSE", data[["lon", "lat", "day"]], data.ozone, test, 6.6)


def chickenpox(folder: Path) -> None:
    data = pd.read_csv(folder / "chickenpox.csv.gz", parse_dates=["datetime"])
    X, y, test = data[["datetime", "latitude", "longitude"]], data["count"], data.test == 1
    seconds, model = timed(partial(AutoSpline(loss="negative_binomial").fit, X[~test], y[~test]))
    errors, y = model.predict(X[test]) - y[test], y[test].to_numpy()
    means = model.sample_y(X[test], 2000)
    counts = stats.nbinom.rvs(model.theta_, model.theta_ / (model.theta_ + means), random_state=0)
    low, high = np.quantile(counts, [0.025, 0.975], axis=1)
    score = np.mean(high - low + 40 * (np.maximum(low - y, 0) + np.maximum(y - high, 0)))
    report("chickenpox: RMSE", rmse(errors, 0.0), "<=", 20.55, f"{seconds:.0f} s")
    report("chickenpox: MAE", np.abs(errors).mean(), "<=", 13.80)
    report("chickenpox: interval score", score, "<=", 125.3)


def lucas_house(folder: Path) -> None:
    data = pd.read_csv(folder / "lucas_house.csv.gz")
    X, y, train = data.drop(columns=["log_price", "split"]), data.log_price, data.split == "train"
    seconds, model = timed(partial(AutoSpline().fit, X[train], y[train]))
    for split, target in {"interpolation": 0.2679, "extrapolation": 0.5164}.items():
        error = rmse(model.predict(X[data.split == split]), y[data.split == split])
        report(f"Lucas County, {split}: RMSE", error, "<=", target, f"{seconds:.0f} s")


def without_structure() -> None:
    """Compare AutoSpline with itself when it is told that there is nothing to look for."""
    rng = np.random.default_rng(0)
    days = pd.DataFrame({"date": pd.date_range("2000", periods=3000)})
    cases: dict[str, tuple[Any, Callable[[Any], Any]]] = {
        "curve": (rng.random((300, 1)), lambda X: np.sin(9 * X[:, 0])),
        "long curve": (rng.random((ROWS, 1)), lambda X: np.sin(9 * X[:, 0])),
        "random walk": (days, lambda X: rng.normal(0, 0.1, len(X)).cumsum()),
        "map in 3-D": (rng.random((3000, 3)), franke),
        "table": (rng.random((1000, 10)), lambda X: np.sin(np.pi * X[:, 0] * X[:, 1]) + X[:, 2]),
    }
    for name, (X, function) in cases.items():
        y = function(X) + rng.normal(0, 0.1, len(X))
        with mock.patch("skspline.auto._choice.find_structure", return_value=Structure()):
            before, plain = timed(partial(AutoSpline().fit, X, y), 3)
        seconds, model = timed(partial(AutoSpline().fit, X, y), 3)
        change = rmse(model.predict(X), plain.predict(X))
        report(f"{name}: time / without sums", seconds / before, "<=", 1.25, f"change {change:.1g}")


if __name__ == "__main__":
    folder = data_folder(__doc__)
    both, alone = surface_and_season(ROWS)
    report("surface and season: time / surface's", both / alone, "<=", 6, f"{both:.1f} s")
    six_curves(ROWS)
    without_structure()
    for case in (mauna_loa, ozone, chickenpox, lucas_house):
        case(folder)
