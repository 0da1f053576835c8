"""Look for silently poor fits of AutoSpline, on random problems and beside each size threshold."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from common import report
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler
from sweep_problems import Case, draw

from skspline import AutoSpline

# One more row than each of these changes an algorithm. They are listed with a width and options
# for which it does.
ROW_THRESHOLDS = [
    (374, 5, ()),  # A table's cross-validation stops after two folds,
    (749, 5, ()),  # and after one.
    (1125, 5, ()),  # Its search starts on random blocks.
    (1500, 2, ("weights",)),  # Samples replace all rows in several steps.
    (1500, 5, ("missing",)),
    (1000, 2, ("outliers",)),
    (1500, 2, ("outliers",)),
    (1500, 1, ("monotone",)),
    (4400, 5, ()),  # A table's learner sees a sample.
    (6000, 2, ()),  # A map's error bars become approximate.
    (20_000, 4, ()),  # A table keeps one spline.
    (500, 2, ()),  # A map's likelihood becomes approximate.
]


class Outcome(NamedTuple):
    """The error and the coverage of each target, and the warnings."""

    errors: np.ndarray
    coverages: np.ndarray
    messages: list[str]


def fit_spline(case: Case) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = AutoSpline(**case.parameters).fit(case.X, case.Y, case.weights)
        mean, std = model.predict(case.T, return_std=True)
    covered = np.abs(mean - case.observed) <= 1.96 * np.hypot(std, model.noise_std_)
    errors = np.sqrt(np.mean((mean - case.truth) ** 2, axis=0))
    return Outcome(errors, covered.mean(axis=0), [str(warning.message) for warning in caught])


def best_peer(case: Case) -> np.ndarray:
    """Return each target's least error among three plain models, which see only the sound rows."""
    rows = case.is_clean & ~np.isnan(case.X).any(axis=1)
    scaler, weights = StandardScaler().fit(case.X[rows]), case.weights[rows]
    X, T, errors = scaler.transform(case.X[rows]), scaler.transform(case.T), []
    for y, truth in zip(case.Y[rows].T, case.truth.T):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peers = [
                RidgeCV(np.geomspace(1e-6, 1e3, 19)).fit(X, y, weights),
                ExtraTreesRegressor(50, min_samples_leaf=2, random_state=0).fit(X, y, weights),
                GaussianProcessRegressor(1 * Matern(2.0, nu=2.5) + WhiteKernel(0.1)).fit(X, y),
            ]
        errors.append(min(np.sqrt(np.mean((peer.predict(T) - truth) ** 2)) for peer in peers))
    return np.array(errors)


def sweep(seeds: range) -> None:
    silent = warned = 0
    for seed in seeds:
        case = draw(seed)
        (errors, coverages, messages), peers = fit_spline(case), best_peer(case)
        is_poor = (errors > np.maximum(1.5 * peers, peers + 0.05)) | (coverages < 0.85)
        silent, warned = silent + (is_poor.any() and not messages), warned + bool(messages)
        if is_poor.any() or messages:
            j = is_poor.argmax()
            print(
                f"{seed}: {case.story}: target {j} has the error "
                f"{errors[j]:.3f} against {peers[j]:.3f} and a coverage of {coverages[j]:.2f}",
                *(f"    {message[:90]}" for message in messages[:1]),
                sep="\n",
                flush=True,
            )
    report("share of problems that fail silently", silent / len(seeds), "<=", 0.05)
    report("share of problems that warn", warned / len(seeds), "<=", 0.05)


def thresholds(first_seed: int) -> None:
    jumps = []
    for seed, (n, width, options) in enumerate(ROW_THRESHOLDS, first_seed):
        case = draw(seed, n + 1, width, options)
        below, above = (fit_spline(case.first(rows)) for rows in (n, n + 1))
        errors = below.errors.item(), above.errors.item()
        # A difference below a hundredth of the spread of y is of no consequence.
        jumps.append((max(errors) + 0.01) / (min(errors) + 0.01))
        print(
            f"{case.story}: errors {errors[0]:.4f} and {errors[1]:.4f}, coverages "
            f"{below.coverages.item():.2f} and {above.coverages.item():.2f}",
            flush=True,
        )
    report("largest ratio of errors across a threshold", max(jumps), "<=", 1.3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="the number of random problems")
    parser.add_argument("--only", choices=["problems", "thresholds"], help="run one part alone")
    arguments = parser.parse_args()
    if arguments.only != "thresholds":
        sweep(range(arguments.seed, arguments.seed + arguments.count))
    if arguments.only != "problems":
        thresholds(arguments.seed)
