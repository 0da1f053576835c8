"""Compare AutoSpline on twenty raw tables with CatBoost at its defaults."""

from functools import partial

import numpy as np
from common import data_folder, report, rmse, timed
from table_data import Split, catboost, split, table_paths

from skspline import AutoSpline


def spline(case: Split) -> tuple[AutoSpline, np.ndarray]:
    model = AutoSpline().fit(case.X, case.y)
    return model, model.predict(case.T)


def coverage(model: AutoSpline, case: Split) -> float:
    mean, std = model.predict(case.T, return_std=True)
    return float(np.mean(np.abs(mean - case.truth) < 1.96 * np.hypot(std, model.noise_std_)))


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


if __name__ == "__main__":
    paths = table_paths(data_folder(__doc__))
    spline(split(paths["servo"]))
    print("table          CatBoost AutoSpline  ratio coverage  seconds of each")
    ratios, coverages, seconds = [], [], np.zeros(2)
    for name, path in paths.items():
        case = split(path)
        theirs, expected = timed(partial(catboost, case))
        ours, (model, found) = timed(partial(spline, case))
        errors, covered = (
            (rmse(expected, case.truth), rmse(found, case.truth)),
            coverage(model, case),
        )
        ratios.append(errors[1] / errors[0])
        coverages += [covered] * (len(case.truth) > 500)
        seconds += theirs, ours
        print(
            f"{name:<14}{errors[0]:9.4g}{errors[1]:11.4g}{ratios[-1]:7.3f}{covered:9.3f}"
            f"{theirs:7.1f}{ours:7.1f}",
            flush=True,
        )
    for name, half in {"chosen on": ratios[::2], "held out": ratios[1::2]}.items():
        print(
            f"{name}: geometric mean {geometric_mean(half):.3f}, median {np.median(half):.3f}, "
            f"worst {max(half):.3f}"
        )
    report("RMSE / CatBoost's: geometric mean", geometric_mean(ratios), "<=", 0.84)
    report("RMSE / CatBoost's: median", np.median(ratios), "<=", 0.93)
    report("RMSE / CatBoost's: worst", max(ratios), "<=", 1.10)
    report("time / CatBoost's", seconds[1] / seconds[0], "<=", 2, f"{seconds[1]:.0f} s")
    report("coverage of over 500 rows: least", min(coverages), ">=", 0.90)
    report("coverage of over 500 rows: largest", max(coverages), "<=", 0.98)
