"""Compare AutoSpline on the globe with a spline on the sphere, and time a chunk of a lazy grid."""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import report, rmse, timed

from skspline import AutoSpline, DuchonSpline, ManifoldSpline, predict_grid

# Each place has a range of longitudes, one of latitudes, and the wave number of its fields.
PLACES = {
    "date line": ((160, 200), (-25, 5), 10),
    "Canada": ((-140, -55), (45, 78), 10),
    "Arctic": ((-180, 180), (65, 90), 8),
    "world": ((-180, 180), (-90, 90), 3),
}
# Each kind of values is a function of a smooth field, and has this noise.
VALUES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "exact": (np.positive, 0.0),
    "noisy": (np.positive, 0.1),
    "mostly zero": (lambda f: np.maximum(f - 0.8, 0), 0.0),
}


def sites(rng: np.random.Generator, place: str, n: int) -> np.ndarray:
    lons, lats, _ = PLACES[place]
    heights = rng.uniform(*np.sin(np.radians(lats)), n)
    return np.c_[(rng.uniform(*lons, n) + 180) % 360 - 180, np.degrees(np.arcsin(heights))]


def field(rng: np.random.Generator, place: str, X: np.ndarray) -> np.ndarray:
    """Return a random isotropic field of unit variance."""
    lon, lat = np.radians(X.T)
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    phases = PLACES[place][2] * points @ rng.normal(size=(3, 200)) + rng.uniform(0, 2 * np.pi, 200)
    return np.cos(phases).sum(axis=1) / 10


def accuracy(rng: np.random.Generator) -> None:
    for name, (function, noise) in VALUES.items():
        ratios = []
        for place in [*PLACES] * 3:
            X = sites(rng, place, 2300)
            truth = function(field(rng, place, X))
            y = rng.normal(truth[:300], noise)
            ours, theirs = (
                rmse(model.fit(X[:300], y).predict(X[300:]), truth[300:])
                for model in (AutoSpline(kind="globe"), ManifoldSpline(t="auto", kappa="auto"))
            )
            ratios.append(ours / theirs)
        mean = f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}"
        report(f"{name}: largest RMSE / the sphere's", max(ratios), "<=", 1.15, mean)


def speed(rng: np.random.Generator) -> None:
    X = sites(rng, "date line", 5000)
    X[:, 0] %= 360
    y = rng.normal(field(rng, "date line", X), 0.1)
    fits = [partial(AutoSpline(kind=kind).fit, X, y) for kind in ("globe", "map")]
    globe, flat = (min(timed(fit)[0] for _ in range(2)) for fit in fits)
    report("a region: time / a flat map's", globe / flat, "<=", 1.15)

    tiled = DuchonSpline(solver="tiled", tile_size=500).fit(X, y)

    def first_chunk(side: int) -> None:
        bounds = [(160, 160 + side / 100), (-25, -25 + side / 100)]
        predict_grid(tiled, bounds, side, chunks=500)["prediction"][:500, :500].compute()

    small, large = (min(timed(partial(first_chunk, n))[0] for _ in range(2)) for n in (500, 3000))
    report("one chunk of 36: time / that of a lone chunk", large / small, "<=", 1.3)


if __name__ == "__main__":
    accuracy(np.random.default_rng(0))
    speed(np.random.default_rng(0))
