"""Provide maps with held-out observations, and the scores of a predictive distribution."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import franke
from matplotlib.cbook import get_sample_data
from scipy import ndimage, stats
from sklearn.model_selection import GroupKFold, KFold


class Map(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    splits: list[tuple[np.ndarray, np.ndarray]]


class Scores(NamedTuple):
    mae: float
    rmse: float
    crps: float
    interval: float
    coverage: float


def scores(y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Scores:
    """Return the scores of Heaton et al. (2019) for normal predictions and 95% intervals."""
    error = np.abs(y - mean)
    z, half = error / std, stats.norm.ppf(0.975) * std
    crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    interval = 2 * half + 40 * np.maximum(error - half, 0)
    return Scores(
        error.mean(),
        np.sqrt(np.mean(error**2)),
        crps.mean(),
        interval.mean(),
        np.mean(error <= half),
    )


def _table(folder: Path, name: str) -> np.ndarray:
    return np.loadtxt(next(folder.glob(f"{name}.csv*")), delimiter=",", skiprows=1)


def _held_out(X: np.ndarray, y: np.ndarray, test: np.ndarray) -> Map:
    return Map(X, y, [(np.flatnonzero(~test), np.flatnonzero(test))])


def _folds(X: np.ndarray, y: np.ndarray, count: int = 5) -> Map:
    return Map(X, y, list(KFold(count, shuffle=True, random_state=0).split(X)))


def _sparse(X: np.ndarray, y: np.ndarray, n: int, repeats: int, rng: np.random.Generator) -> Map:
    orders = [rng.permutation(len(X)) for _ in range(repeats)]
    return Map(X, y, [(order[:n], order[n : n + 3000]) for order in orders])


def _nodes(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.indices(field.shape).reshape(field.ndim, -1).T * 1.0, field.ravel() * 1.0


def _under_gaps(field: np.ndarray, width: float, rng: np.random.Generator) -> Map:
    """Hold out a fifth of a grid, under blobs that are about `width` cells across."""
    clouds = ndimage.gaussian_filter(rng.standard_normal(field.shape), width / 3, mode="wrap")
    return _held_out(*_nodes(field), (clouds > np.quantile(clouds, 0.8)).ravel())


def _matern(
    shape: tuple[int, ...], nu: float, axes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Simulate a Matern field of unit variance, whose ranges in cells are the rows of `axes`."""
    waves = np.stack(
        np.meshgrid(*[2 * np.pi * np.fft.fftfreq(2 * n) for n in shape], indexing="ij"), -1
    )
    spectrum = (1 + ((waves @ axes.T) ** 2).sum(axis=-1)) ** -(nu + len(shape) / 2)
    field = np.fft.ifftn(np.fft.fftn(rng.standard_normal(spectrum.shape)) * np.sqrt(spectrum)).real
    return field[tuple(map(slice, shape))] / field.std()


def _noisy(
    field: np.ndarray, noise: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    return _nodes(rng.normal(field, noise))


def satellite(folder: Path) -> Map:
    table = _table(folder, "satellite")
    return _held_out(table[:, :2], table[:, 2], table[:, 3] == 1)


def other_maps(folder: Path) -> Iterator[tuple[str, Map]]:
    rain, topo, co2, volcano, gps, wind = (
        _table(folder, name)
        for name in ("rainfall", "topo", "co2", "volcano", "california_gps", "global_wind")
    )
    fault = get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    coast = get_sample_data("topobathy.npz")["topo"]
    stations = np.unique(gps[:, :2].round(3), axis=0, return_inverse=True)[1].ravel()
    pixels, cloud = _table(folder, "satellite"), np.zeros((300, 500), dtype=bool)
    lon, lat = (np.unique(column, return_inverse=True)[1] for column in pixels[:, :2].T)
    cloud[lat, lon] = pixels[:, 3] == 1
    turned = np.array([[40, 30], [-6, 8]])
    makers: dict[str, Callable[[np.random.Generator], Map]] = {
        "topo": lambda _: _folds(topo[:, :2], topo[:, 2], 13),
        "rainfall": lambda _: _folds(rain[:, :2], rain[:, 3]),
        "volcano, 300 sites": lambda rng: _sparse(volcano[:, :2], volcano[:, 2], 300, 3, rng),
        "volcano, gaps": lambda rng: _under_gaps(
            volcano[np.lexsort(volcano[:, 1::-1].T), 2].reshape(87, 61), 8, rng
        ),
        "co2": lambda rng: _sparse(co2[:, :2], co2[:, 2], 23000, 1, rng),
        "california_gps": lambda _: Map(
            gps[:, :2], gps[:, 2], list(GroupKFold(4).split(gps, groups=stations))
        ),
        "global_wind, 800 sites": lambda rng: _sparse(wind[:, :2], wind[:, 2], 800, 2, rng),
        "Jacksboro, cloud": lambda _: _held_out(*_nodes(fault[:300, :400]), cloud[:, :400].ravel()),
        "Jacksboro, 2,000 sites": lambda rng: _sparse(*_nodes(fault), 2000, 2, rng),
        "topobathy, gaps": lambda rng: _under_gaps(coast, 8, rng),
        "rotated Matern": lambda rng: _sparse(
            *_noisy(_matern((256, 256), 1.5, turned, rng), 0.05, rng), 1000, 2, rng
        ),
        "exponential, gaps": lambda rng: _under_gaps(
            _matern((150, 150), 0.5, 15 * np.eye(2), rng), 15, rng
        ),
        "noisy Franke": lambda rng: _sparse(
            X := rng.random((4000, 2)), rng.normal(franke(X), 0.05), 200, 5, rng
        ),
        "layers in 3-D": lambda rng: _sparse(
            *_noisy(_matern((48,) * 3, 1.0, np.diag([20, 12, 4]), rng), 0.1, rng), 4000, 1, rng
        ),
    }
    for seed, (name, make) in enumerate(makers.items()):
        yield name, make(np.random.default_rng(seed))
