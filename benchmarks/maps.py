"""Compare AutoSpline on maps with published results, GPBoost and the other estimators."""

from functools import partial
from pathlib import Path

import numpy as np
from common import data_folder, report, rmse, timed, unit_vectors
from map_data import Map, Scores, other_maps, satellite, scores

from skspline import AutoSpline, DuchonSpline, ManifoldSpline, TensionSpline

PUBLISHED = {"mae": 1.10, "rmse": 1.53, "crps": 0.83, "interval": 7.44}


def spline(cls: type, X: np.ndarray, y: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    model = cls().fit(X, y)
    mean, std = model.predict(T, return_std=True)
    return mean, np.hypot(std, model.noise_std_)


def gpboost(X: np.ndarray, y: np.ndarray, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Predict by GPBoost's Vecchia approximation at its defaults, with a constant mean."""
    from gpboost import GPModel

    model = GPModel(gp_coords=X, gp_approx="vecchia", likelihood="gaussian")
    model.fit(y, X=np.ones((len(X), 1)))
    found = model.predict(gp_coords_pred=T, X_pred=np.ones((len(T), 1)), predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def evaluate(predict, case: Map) -> Scores:
    parts = [(case.y[b], *predict(case.X[a], case.y[a], case.X[b])) for a, b in case.splits]
    return scores(*np.concatenate(parts, axis=1))


def competition(folder: Path) -> None:
    case, results = satellite(folder), {}
    evaluate(
        partial(spline, AutoSpline), case._replace(splits=[(case.splits[0][0][::12], np.arange(9))])
    )
    print(f"{'satellite':<14}", *(f"{name:>9}" for name in (*Scores._fields, "seconds")))
    methods = {
        cls.__name__: partial(spline, cls) for cls in (AutoSpline, TensionSpline, DuchonSpline)
    }
    for name, predict in {**methods, "GPBoost": gpboost}.items():
        seconds, found = results[name] = timed(partial(evaluate, predict, case))
        print(f"{name:<14}", *(f"{value:9.3f}" for value in (*found, seconds)), flush=True)
    seconds, found = results["AutoSpline"]
    for name, best in PUBLISHED.items():
        report(f"satellite: {name}", getattr(found, name), "<=", best)
    report("satellite: coverage", found.coverage, ">=", 0.93)
    report("satellite: coverage", found.coverage, "<=", 0.98)
    report("satellite: time / TensionSpline's", seconds / results["TensionSpline"][0], "<=", 3)


def against_defaults(folder: Path) -> None:
    print(f"{'':<26}    rows  CRPS / better default's  coverage")
    ratios, coverages = [], []
    for name, case in other_maps(folder):
        auto, *plain = (
            evaluate(partial(spline, cls), case)
            for cls in (AutoSpline, DuchonSpline, TensionSpline)
        )
        ratios.append(auto.crps / min(found.crps for found in plain))
        coverages.append(auto.coverage)
        print(
            f"{name:<26}{len(case.splits[0][0]):8,}{ratios[-1]:25.3f}{auto.coverage:10.3f}",
            flush=True,
        )
    report("CRPS ratio: geometric mean", np.exp(np.mean(np.log(ratios))), "<=", 0.96)
    report("CRPS ratio: largest", max(ratios), "<=", 1.03)
    report("coverage: least", min(coverages), ">=", 0.90)
    report("coverage: largest", max(coverages), "<=", 0.98)


def learning(rng: np.random.Generator) -> None:
    def two_scales(X: np.ndarray) -> np.ndarray:
        return np.sin(3 * X[:, 0]) + 0.3 * np.sin(130 * X).prod(axis=1)

    X, T = rng.random((2, 20000, 2))
    y = rng.normal(two_scales(X), 0.05)
    for model in (DuchonSpline(s="auto", length_scale="auto"), AutoSpline()):
        error = rmse(model.fit(X, y).predict(T), two_scales(T))
        report(f"two scales, {type(model).__name__}: RMSE", error, "<=", 0.045)
    X, sphere = unit_vectors(rng, 200), ManifoldSpline(t="auto", kappa="auto")
    targets = [
        rng.normal(np.sin(k * X[:, 0]) * X[:, 2], noise) for k in (2, 8) for noise in (0, 0.1)
    ]
    slowest = max(timed(partial(sphere.fit, X, y))[0] for y in targets)
    report("t and kappa on 200 points of the sphere: seconds", slowest, "<=", 2)


if __name__ == "__main__":
    data = data_folder(__doc__)
    learning(np.random.default_rng(0))
    competition(data)
    against_defaults(data)
