"""Compare SplineClassifier and AutoSpline(loss="poisson") on raw tables with CatBoost.

CatBoost's score is the better of its defaults and of early stopping on a fifth of the rows.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_folder, report, timed
from sklearn.metrics import log_loss, mean_poisson_deviance
from table_data import Split
from tables import geometric_mean

from skspline import AutoSpline, SplineClassifier


def split(path: Path) -> Split:
    """Train on the first two thirds of the rows, or at most 3,000. The files are shuffled."""
    table = pd.read_csv(path)
    X, y, n = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(), min(2 * len(table) // 3, 3000)
    return Split(X[:n], y[:n], X[n:], y[n:])


def score(model: object, T: pd.DataFrame, truth: np.ndarray) -> float:
    if hasattr(model, "predict_proba"):
        return log_loss(truth, model.predict_proba(T), labels=model.classes_)
    return mean_poisson_deviance(truth, model.predict(T))


def catboost(case: Split, are_classes: bool) -> float:
    from catboost import CatBoostClassifier, CatBoostRegressor

    strings = dict.fromkeys(case.X.select_dtypes(exclude="number"), "missing")
    X, T = (x.fillna(strings).astype(dict.fromkeys(strings, str)) for x in (case.X, case.T))
    cls = CatBoostClassifier if are_classes else partial(CatBoostRegressor, objective="Poisson")
    make = partial(cls, cat_features=[*strings], verbose=0, allow_writing_files=False)
    n, y = 4 * len(X) // 5, case.y
    stopped = make().fit(X[:n], y[:n], eval_set=(X[n:], y[n:]), early_stopping_rounds=100)
    return min(score(model, T, case.truth) for model in (make().fit(X, y), stopped))


def compare(path: Path, are_classes: bool) -> tuple[float, float]:
    """Print a table's line. Return its score over CatBoost's, and its time over the regressor's."""
    case = split(path)
    model = SplineClassifier() if are_classes else AutoSpline(loss="poisson")
    seconds = timed(partial(model.fit, case.X, case.y))[0]
    target = case.y == case.y[0] if are_classes else case.y
    plain = timed(partial(AutoSpline().fit, case.X, 1.0 * target))[0]
    slowness = seconds / plain / (len(model.estimators_) if are_classes else 1)
    theirs, ours = catboost(case, are_classes), score(model, case.T, case.truth)
    print(
        f"{path.name.split('.')[0]:<18}{len(case.y):6}{theirs:9.4f}{ours:9.4f}{ours / theirs:7.3f}"
        f"{seconds:8.1f}{slowness:6.2f}",
        flush=True,
    )
    return ours / theirs, slowness


if __name__ == "__main__":
    folder, rng = data_folder(__doc__), np.random.default_rng(0)
    SplineClassifier().fit(rng.random((50, 4)), rng.random(50) < 0.5)
    print("table               rows CatBoost skspline  ratio seconds  over the regressor")
    ratios, slowness = zip(*[compare(path, True) for path in sorted(folder.glob("classes/*"))])
    counts = [compare(path, False)[0] for path in sorted(folder.glob("counts/*"))]
    report("log loss / CatBoost's: geometric mean", geometric_mean(ratios), "<=", 0.96)
    report("log loss / CatBoost's: median", np.median(ratios), "<=", 1.00)
    report("log loss / CatBoost's: worst", max(ratios), "<=", 1.10)
    report("Poisson deviance / CatBoost's: worst", max(counts), "<=", 1.03)
    report("time of a latent function / the regressor's: worst", max(slowness), "<=", 3)
