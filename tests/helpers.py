"""Data and comparisons that several test modules use."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist
from sklearn.preprocessing import PolynomialFeatures

from skspline.solvers import _registry

# These solvers take a single spline in the plane and give covariances, which most tests rely on.
# solvers/test_invariants.py runs every registered solver.
SOLVERS = {
    name: solver
    for name, solver in _registry.SOLVERS.items()
    if name not in ("banded", "additive", "tiled")
}
SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_table(name, skiprows=1):
    path = SHARED / "data" / name
    if not path.exists():
        pytest.skip("the shared data sets are absent")
    return np.loadtxt(path, delimiter=",", skiprows=skiprows)


def assert_close(found, expected, tol=1e-9):
    """Compare by the largest error relative to the largest expected value."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    error = np.abs(found - expected).max() / (np.abs(expected).max() or 1.0)
    assert error <= tol, f"relative error {error:.2g} exceeds {tol:g}"


def rmse(found, expected):
    return float(np.sqrt(np.mean((found - expected) ** 2)))


def smooth(X):
    return np.sin(3 * X[:, 0]) + np.cos(2 * X.sum(axis=1))


def flow(X):
    return np.sin(2 * np.roll(X, 1, axis=1)) + 0.5 * np.cos(3 * X)


def unit_vectors(rng, n, width=3):
    X = rng.standard_normal((n, width))
    return X / np.linalg.norm(X, axis=1, keepdims=True)


def to_lonlat(X):
    return np.degrees(np.column_stack([np.arctan2(X[:, 1], X[:, 0]), np.arcsin(X[:, 2])]))


def fibonacci_sphere(n):
    z = 1 - (2 * np.arange(n) + 1) / n
    angle, ring = np.pi * (3 - np.sqrt(5)) * np.arange(n), np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def sphere_mesh(n):
    vertices = fibonacci_sphere(n)
    return vertices, ConvexHull(vertices).simplices


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def grid_mesh(nx, ny):
    """The unit square; vertex (i, j) has the index i * ny + j."""
    corner = (np.arange(nx - 1)[:, None] * ny + np.arange(ny - 1)).ravel()
    faces = np.vstack([corner[:, None] + steps for steps in ([0, ny, ny + 1], [0, ny + 1, 1])])
    return grid(np.linspace(0, 1, nx), np.linspace(0, 1, ny)), faces


def central_differences(function, X, step=1e-5):
    shifts = step * np.eye(X.shape[1])
    return np.stack([function(X + h) - function(X - h) for h in shifts], axis=-1) / (2 * step)


def matern_field(rng, X, nu, axes):
    """A draw of unit variance by random waves, with Matern(nu) at the rows of `axes`."""
    waves = rng.standard_normal((1500, X.shape[1])) / np.sqrt(
        rng.chisquare(2 * nu, (1500, 1)) / (2 * nu)
    )
    waves, phases = np.linalg.solve(axes, waves.T), rng.uniform(0, 2 * np.pi, 1500)
    return np.concatenate(
        [np.cos(part @ waves + phases).sum(axis=1) for part in np.array_split(X, 20)]
    ) / np.sqrt(750)


def direct_fit(X, y, T, power, m, noise):
    """Universal kriging with +-r^power and polynomials below degree m, by the bordered matrix."""
    n, polynomials = len(X), PolynomialFeatures(m - 1).fit(X).transform

    def kernel(A, B):
        return (-1) ** np.ceil(power / 2) * cdist(A, B) ** power

    P, cross = polynomials(X), np.hstack([kernel(T, X), polynomials(T)])
    top = kernel(X, X) + noise * np.eye(n)
    inverse = np.linalg.inv(np.block([[top, P], [P.T, np.zeros((P.shape[1],) * 2)]]))
    coef, diagonal = inverse[:, :n] @ y, np.diag(inverse)[:n]
    scale = y @ coef[:n] / (n - P.shape[1])
    return SimpleNamespace(
        mean=cross @ coef,
        cov=scale * (kernel(T, T) - cross @ inverse @ cross.T),
        edf=n - np.sum(noise * diagonal),
        left_out=coef[:n] / diagonal,
    )


# For tests of other things, whose small noise a rough default space follows.
follows_noise = pytest.mark.filterwarnings("ignore:The spline is too rough to tell noise")
