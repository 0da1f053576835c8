"""Finds the closest point of a triangulated surface, by branch and bound over k-d trees.

A triangle is at least as far away as its centre less its radius. So the centres are visited in
order of distance, until that bound exceeds the best distance found.
"""

import numpy as np
from scipy.spatial import cKDTree

from skspline.utils._threads import slices
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...i,...i->...", a, b)


def _closest(points: Array, corners: Array, slopes: Array) -> tuple[Array, Array]:
    """Return each point's distance to its triangle, and the barycentric coordinates of its foot."""
    offsets = points[:, None] - corners
    inside = _dot(slopes, offsets[:, :1]) + np.array([1.0, 0.0, 0.0])
    edges = np.roll(corners, -1, axis=1) - corners
    along = np.clip(_dot(offsets, edges) / _dot(edges, edges), 0, 1)
    gaps = offsets - along[..., None] * edges
    side, every = _dot(gaps, gaps).argmin(axis=1), np.arange(len(points))
    on_edge = np.zeros_like(inside)
    on_edge[every, side] = 1 - along[every, side]
    on_edge[every, (side + 1) % 3] = along[every, side]
    weights = np.where((inside >= 0).all(axis=1, keepdims=True), inside, on_edge)
    return np.linalg.norm(np.einsum("ij,ijk->ik", weights, offsets), axis=1), weights


class TriangleLocator:
    """A search for closest triangles.

    Each octave of triangle size has a tree of its own, so that the bound stays tight on graded
    meshes. `slopes` holds the gradients of the barycentric coordinates of each triangle.
    """

    def __init__(self, corners: Array, slopes: Array) -> None:
        self._corners, self._slopes = corners, slopes
        centers = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
        size_class = np.floor(np.log2(radii.max() / radii))
        self._classes = []
        for value in np.unique(size_class):
            faces = np.flatnonzero(size_class == value)
            self._classes.append((faces, cKDTree(centers[faces]), radii[faces]))

    def __call__(self, points: Array, limit: float) -> tuple[Array, Array, Array]:
        """Return the closest triangle, the barycentric coordinates in it, and the distance.

        For a point that is farther away than `limit`, the triangle need not be the closest.
        """
        found = np.zeros(len(points), dtype=np.intp)
        weights, best = np.zeros((len(points), 3)), np.full(len(points), np.inf)
        for faces, tree, radii in self._classes:
            for part in slices(len(points), 8192):
                pending, seen = np.arange(part.start, part.stop), 0
                while len(pending) and seen < len(faces):
                    ranks = np.arange(seen, min(2 * seen + 6, len(faces)))
                    reach, nearest = tree.query(points[pending], ranks + 1)
                    for gap, local in zip(reach.T, nearest.T):
                        useful = gap - radii[local] < best[pending]
                        rows, face = pending[useful], faces[local[useful]]
                        distance, inner = _closest(
                            points[rows], self._corners[face], self._slopes[face]
                        )
                        better = distance < best[rows]
                        rows = rows[better]
                        best[rows], found[rows] = distance[better], face[better]
                        weights[rows] = inner[better]
                    enough = np.minimum(best[pending], limit)
                    # The search for a point that lies on the surface can stop at once.
                    open_ = (reach[:, -1] - radii.max() < enough) & (
                        enough > ACCUMULATED * radii.min()
                    )
                    pending, seen = pending[open_], ranks[-1] + 1
        return found, weights, best
