"""Draw ordinary regression problems with a known truth, and with the options that users combine."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

N_TEST = 600


def _sites(rng: np.random.Generator, layout: str, shape: tuple[int, int]) -> np.ndarray:
    n, width = shape
    if layout == "uniform":
        return rng.random(shape)
    if layout == "correlated":
        return rng.normal(size=(n, 1)) + rng.choice([0.02, 0.4]) * rng.normal(size=shape)
    if layout == "clustered":
        return rng.normal(size=(15, width))[rng.integers(15, size=n)] + rng.normal(0, 0.15, shape)
    if layout == "counts":
        return rng.poisson(3, shape).astype(float)
    if layout == "amounts":
        return rng.lognormal(0, 0.8, shape)
    if layout == "sparse":
        return rng.gamma(2, size=shape) * (rng.random(shape) < 0.4)
    return rng.normal(size=shape)


def _function(rng: np.random.Generator, kind: str, Z: np.ndarray) -> np.ndarray:
    """Return a function of standardised columns. Those that are `RISING` rise in the first."""
    first, second, last = Z[:, 0], Z[:, min(1, Z.shape[1] - 1)], Z[:, -1]
    others = Z[:, 1:] @ rng.normal(size=Z.shape[1] - 1) / np.sqrt(Z.shape[1])
    values = {
        "linear": first + others,
        "saturating": np.tanh(first + others),
        "threshold": np.maximum(first - 0.3, 0) + (first > -0.2) + 0.3 * others,
        "trend and wave": first + 0.4 * np.sin(2 * last),
        "product": np.sin(1.5 * first) * np.tanh(last + 0.5),
        "hill": np.exp(-(first**2) - second**2),
        "difference": first - second * (Z.shape[1] > 1),
    }[kind]
    return values / (values.std() or 1.0)


LAYOUTS = ("uniform", "normal", "correlated", "clustered", "counts", "amounts", "sparse")
RISING = ("linear", "saturating", "threshold", "trend and wave")
FUNCTIONS = (*RISING, "product", "hill", "difference")
OPTIONS = ("weights", "targets", "missing", "outliers", "bounds", "monotone", "covariate", "copies")


@dataclass(frozen=True)
class Case:
    """The rows to fit, and new rows with their truth and a new observation of it."""

    story: str
    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray
    is_clean: np.ndarray
    """A mask of the rows that a peer gets: those that are not outliers or copies."""
    T: np.ndarray
    truth: np.ndarray
    observed: np.ndarray
    parameters: dict[str, Any] = field(default_factory=dict)

    def first(self, n: int) -> "Case":
        rows = {name: getattr(self, name)[:n] for name in ("X", "Y", "weights", "is_clean")}
        return replace(self, **rows)


def draw(seed: int, n: int = 0, width: int = 0, options: tuple[str, ...] | None = None) -> Case:
    """Return a random problem. Its size, width and options are drawn too, unless they are given."""
    rng = np.random.default_rng(seed)
    n = n or int(np.exp(rng.uniform(np.log(50), np.log(600))))
    width = width or int(rng.choice([1, 2, 2, 3, 4, 5, 8, 16]))
    if options is None:
        options = tuple(rng.choice(OPTIONS, rng.integers(1, 4), replace=False))
    layout, noise = rng.choice(LAYOUTS), rng.choice([0.05, 0.15, 0.4])
    count = rng.integers(2, 7) if "targets" in options else 1
    kinds = rng.choice(RISING if "monotone" in options else FUNCTIONS, count)

    X = _sites(rng, layout, (n + N_TEST, width))
    F = np.column_stack([_function(rng, kind, (X - X.mean(0)) / X.std(0)) for kind in kinds])
    X = X * 10.0 ** rng.integers(-2, 5, width if rng.random() < 0.5 else 1) + rng.choice([0, 1e4])
    parameters: dict[str, Any] = {}
    if "bounds" in options:  # The truth lies on its bound for a third of the rows.
        F, parameters["bounds"] = np.maximum(F - np.quantile(F, 1 / 3, axis=0), 0), (0, None)
    if "covariate" in options:
        X = np.column_stack([X, rng.uniform(0, 3, len(X))])
        F, parameters["covariates"] = F + 0.5 * X[:, -1:], [width]
    if "monotone" in options:
        parameters["monotonic_cst"] = [1] + [0] * (X.shape[1] - 1)

    weights = np.ones(len(X))
    if "weights" in options:
        weights[:n] = rng.lognormal(0, 1, n)
    Y = rng.normal(F, noise / np.sqrt(weights)[:, None])
    is_clean = np.ones(n, dtype=bool)
    if "missing" in options:
        X[:n, :width][rng.random((n, width)) < rng.choice([1 / n, 0.1 / width])] = np.nan
    if "outliers" in options:
        is_clean = rng.random(n) > rng.choice([0.0, 0.03, 0.15])
        Y[:n][~is_clean] += rng.choice([-1, 1]) * rng.uniform(5, 30, (np.sum(~is_clean), count))
        parameters["loss"] = str(rng.choice(["huber", "cauchy"]))
        options = (*options, parameters["loss"])
    rows = np.arange(n)
    if "copies" in options:
        rows = np.r_[rows, rng.choice(n, n // 4, replace=False)]
    is_clean = is_clean[rows] & (np.arange(len(rows)) < n)
    story = f"{n} x {width} {layout}, {' / '.join(kinds)}, noise {noise}, {' + '.join(options)}"
    return Case(story, X[rows], Y[rows], weights[rows], is_clean, X[n:], F[n:], Y[n:], parameters)
