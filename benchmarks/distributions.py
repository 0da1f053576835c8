"""Score AutoSpline's predictive distributions on noisy tables, small samples and rough maps."""

import warnings
from pathlib import Path

import numpy as np
from common import data_folder, report, rmse, timed
from map_data import other_maps, scores
from scipy import spatial, stats
from sklearn.base import clone
from table_data import Split, split, table_paths

from skspline import AutoSpline
from skspline.exceptions import AccuracyWarning

LEVELS = np.arange(1, 20) / 20
# On these tables, tables.py finds an RMSE within 15% of CatBoost's.
NOISY = """autompg concrete cpu_act energy fish_toxicity houses housing insurance irish_wind machine
protein servo skillcraft white_wine""".split()  # noqa: SIM905
LARGE_MAPS = "Jacksboro, cloud", "topobathy, gaps"
SMALL_MAPS = "topo", "volcano, 300 sites", "noisy Franke"


def pinball(y: np.ndarray, quantiles: np.ndarray) -> float:
    errors = y[:, None] - quantiles
    return float(np.mean(errors * (LEVELS - (errors < 0))))


def worst_miss(y: np.ndarray, quantiles: np.ndarray, by: np.ndarray) -> float:
    """Return how far the 90% intervals miss 0.9, in the worst third of the rows."""
    inside = (quantiles[:, 0] <= y) & (y <= quantiles[:, -1])
    return max(abs(inside[rows].mean() - 0.9) for rows in np.array_split(np.argsort(by), 3))


def catboost_pinball(case: Split) -> float:
    """Return the loss of the better of CatBoost's two methods."""
    from catboost import CatBoostRegressor

    def predict(loss: str) -> np.ndarray:
        strings = list(case.X.select_dtypes(exclude="number"))
        options = {"cat_features": strings, "verbose": 0, "allow_writing_files": False}
        return CatBoostRegressor(loss_function=loss, **options).fit(case.X, case.y).predict(case.T)

    direct = np.sort(predict("MultiQuantile:alpha=" + ",".join(map(str, LEVELS))), axis=1)
    mean, variance = predict("RMSEWithUncertainty").T[..., None]
    normal = stats.norm.ppf(LEVELS, mean, np.sqrt(variance))
    return min(pinball(case.truth, direct), pinball(case.truth, normal))


def tables(paths: dict[str, Path]) -> None:
    print("table          pinball / CatBoost's  as a normal  worst miss  by chance")
    rng, rows = np.random.default_rng(0), []
    for name in NOISY:
        case = split(paths[name], as_recorded=True)
        model, theirs = AutoSpline().fit(case.X, case.y), catboost_pinball(case)
        mean, std = model.predict(case.T, return_std=True)
        quantiles = model.predict(case.T, quantiles=LEVELS)
        normal = stats.norm.ppf(LEVELS, mean[:, None], np.hypot(std, model.noise_std_)[:, None])
        # Perfect intervals miss too, since a third of the rows is a small sample.
        chance = np.abs(rng.binomial(len(mean) // 3, 0.9, (3, 9999)) / (len(mean) // 3) - 0.9)
        losses = [pinball(case.truth, own) / theirs for own in (quantiles, normal)]
        rows.append([*losses, worst_miss(case.truth, quantiles, mean), chance.max(axis=0).mean()])
        print(f"{name:<22}", *(f"{value:12.3f}" for value in rows[-1]), flush=True)
    ratios, normal, misses, chance = np.transpose(rows)
    detail = f"as a normal {stats.gmean(normal):.3f}"
    report("pinball / CatBoost's: geometric mean", stats.gmean(ratios), "<=", 0.94, detail)
    report("pinball / CatBoost's: worst", ratios.max(), "<=", 1.06)
    report("worst miss: mean", misses.mean(), "<=", 0.04, f"by chance {chance.mean():.3f}")


def small_samples(paths: dict[str, Path]) -> None:
    for n_rows in (50, 100):
        covered = []
        for name in NOISY:
            case = split(paths[name], n_rows, as_recorded=True)
            low, high = AutoSpline().fit(case.X, case.y).predict_distribution(case.T).interval(0.95)
            covered.append(np.mean((low <= case.truth) & (case.truth <= high)))
        least = f"least {min(covered):.2f}, {NOISY[np.argmin(covered)]}"
        report(
            f"95% intervals from {n_rows} rows: mean coverage", np.mean(covered), ">=", 0.9, least
        )


def stationary(model: AutoSpline, X: np.ndarray, y: np.ndarray, T: np.ndarray) -> np.ndarray:
    """Return the mean and the deviation of the same splines, with one amplitude and one noise."""
    with warnings.catch_warnings():  # By itself, the rough spline warns that it is rough.
        warnings.simplefilter("ignore", AccuracyWarning)
        splines = [clone(own).fit(X, y) for own in model.estimators_]
    means, stds = np.stack([own.predict(T, return_std=True) for own in splines], axis=1)
    mean, noises = model.weights_ @ means, np.array([[own.noise_std_] for own in splines])
    variances = (model.widening_ * stds) ** 2 + (means - mean) ** 2 + noises**2
    return np.array([mean, np.sqrt(model.weights_ @ variances)])


def maps(folder: Path) -> None:
    for name, (X, y, splits) in other_maps(folder):
        if name not in LARGE_MAPS + SMALL_MAPS:
            continue
        ours = theirs = 0.0
        for seen, new in splits:
            model = AutoSpline().fit(X[seen], y[seen])
            found = model.predict_distribution(X[new])
            ours += found.crps(y[new]).mean()
            theirs += scores(y[new], *stationary(model, X[seen], y[seen], X[new])).crps
        target = 0.9 if name in LARGE_MAPS else 1.02
        report(f"{name}: CRPS / stationary", ours / theirs, "<=", target)
        if name in LARGE_MAPS:
            nearest = spatial.cKDTree(X[seen]).query(X[new], 150)[1]
            roughness = np.abs(model.loo_residuals_)[nearest].mean(axis=1)
            miss = worst_miss(y[new], np.column_stack(found.interval(0.9)), roughness)
            report(f"{name}: worst miss by roughness", miss, "<=", 0.07)


def half_rippled(n_rows: int, slope: float) -> None:
    def truth(X: np.ndarray) -> np.ndarray:
        return slope * X.sum(axis=1) + np.sin(40 * X).prod(axis=1) * (X[:, 0] < 1 / 3)

    rng = np.random.default_rng(0)
    X, plain = rng.random((n_rows, 2)), rng.uniform([0.4, 0], 1, (5000, 2))
    y = rng.normal(truth(X), 0.1)
    seconds, model = timed(lambda: AutoSpline().fit(X, y))
    errors = [
        rmse(own.predict(plain), truth(plain))
        for own in (model, clone(model.estimators_[0]).fit(X, y))
    ]
    detail = f"stationary {errors[1]:.3f}; {seconds:.0f} s"
    report(
        f"half-rippled, {n_rows:,} sites, slope {slope:g}: the plain", errors[0], "<=", 0.02, detail
    )


if __name__ == "__main__":
    data = data_folder(__doc__)
    for case in ((3000, 0), (3000, 1), (1_000_000, 1)):
        half_rippled(*case)
    maps(data)
    small_samples(table_paths(data))
    tables(table_paths(data))
