"""Measure fits on a mesh of 100,000 vertices, and on regions meshed from their outlines."""

from functools import partial
from pathlib import Path

import numpy as np
from common import data_folder, fibonacci_sphere, peak_bytes, report, rmse, timed, unit_vectors
from scipy.spatial import ConvexHull

from skspline import DuchonSpline, ManifoldSpline
from skspline.manifolds import Mesh

# This is the RMSE of mgcv's soap film smoother on the horseshoe.
SOAP_FILM = 0.0710


def large_sphere(rng: np.random.Generator) -> None:
    def field(X: np.ndarray) -> np.ndarray:
        return np.sin(4 * X[:, 0]) * X[:, 2]

    vertices = fibonacci_sphere(100_000)
    spline = ManifoldSpline(Mesh(vertices, ConvexHull(vertices).simplices), t=2)
    for n in (200, 2000):
        X = unit_vectors(rng, n)
        y = field(X) + 0.05 * rng.standard_normal(n)
        seconds = timed(partial(spline.fit, X, y))[0]
        later, (found, _) = timed(lambda: spline.predict(vertices, return_std=True))
        error = rmse(found, field(vertices))
        report(f"1e5 vertices, {n:,} rows: seconds to fit", seconds, "<=", 60, f"error {error:.3f}")
        report("  error bars at all vertices / fit", later / seconds, "<=", 3)
    report("  peak GB", peak_bytes() / 1e9, "<=", 3)


def horseshoe(folder: Path) -> None:
    table, outline = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("horseshoe", "horseshoe_outline")
    )
    train, test = table[table[:, 3] == 0], table[table[:, 3] == 1]
    ours, plate = (
        rmse(spline.fit(train[:, :2], train[:, 2]).predict(test[:, :2]), test[:, 2]) / SOAP_FILM
        for spline in (ManifoldSpline(Mesh.from_polygon(outline)), DuchonSpline())
    )
    report("Horseshoe: error / soap film", ours, "<=", 1.05, f"thin plate {plate:.2f}")


def fault(rng: np.random.Generator) -> None:
    def height(X: np.ndarray) -> np.ndarray:
        offsets = (X - [0.6, 0.5]) @ [1, 1j]
        return np.abs(offsets) * np.angle(offsets)

    mesh = Mesh.from_polygon([(0, 0), (1, 0), (1, 1), (0, 1)], barriers=[[(0, 0.5), (0.6, 0.5)]])
    X, T = rng.random((500, 2)), rng.random((5000, 2))
    y = height(X) + 0.05 * rng.standard_normal(500)
    ours, plate = (
        rmse(s.fit(X, y).predict(T), height(T)) for s in (ManifoldSpline(mesh), DuchonSpline())
    )
    report("A fault that ends inside: error / thin plate", ours / plate, "<=", 0.3)


def lake(rng: np.random.Generator) -> None:
    turns, waves = np.exp(2j * np.pi * np.arange(10_000) / 10_000), np.arange(2, 3000)
    ripples = sum(0.08 / k * (turns**k * np.exp(2j * np.pi * rng.random())).real for k in waves)
    island = 0.025 * turns[::100] * (1 + 0.3 * (turns[::100] ** 5).real)
    centers = np.add.outer(np.linspace(-0.5, 0.5, 10), 1j * np.linspace(-0.4, 0.4, 5)).ravel()
    sites = 0.7 * np.sqrt(rng.random(4000)) * rng.choice(turns, 4000)
    sites = sites[np.abs(sites[:, None] - centers).min(axis=1) > 0.04][:2000]
    X, outline, *holes = (
        np.column_stack([z.real, z.imag])
        for z in (sites, (1 + ripples) * turns, *centers[:, None] + island)
    )
    y = np.sin(4 * X[:, 0]) + 0.1 * rng.standard_normal(len(X))
    seconds, spline = timed(lambda: ManifoldSpline(Mesh.from_polygon(outline, holes)).fit(X, y))
    count = len(spline.manifold.vertices)
    report("10,000 points and 50 islands: seconds", seconds, "<=", 60, f"{count:,} vertices")


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    horseshoe(data_folder(__doc__))
    fault(generator)
    lake(generator)
    large_sphere(generator)
