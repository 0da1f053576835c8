"""Cleans a user's vertices and faces into a surface of proper triangles.

Coincident vertices are welded, quadrilaterals are split, and repeated or degenerate faces are
dropped. The user's numbering is kept, because functionals refer to it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from skspline.geometry._coincidence import first_connected
from skspline.inputs._arrays import as_floats
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import SAME, SINGLE
from skspline.utils._typing import Array

# Vertices are welded only if their gap is below this share of their shortest edges, so that a
# finely graded part of a mesh does not collapse.
_WELD_SHARE = 0.1
# A triangle is degenerate if its area is below this share of the square of its longest edge.
_FLAT = 100 * SAME


def as_faces(cells: Any) -> Array:
    """Return the faces as one array, in which triangles among quadrilaterals repeat a vertex."""
    if isinstance(cells, list | tuple) and {np.size(cell) for cell in cells} == {3, 4}:
        cells = [[*cell, cell[-1]][:4] for cell in cells]
    faces = as_floats(cells, "faces")
    if faces.ndim != 2 or faces.shape[1] not in (3, 4) or not len(faces):
        raise ValueError(
            f"faces must have shape (n_faces, 3) or (n_faces, 4); got {faces.shape}. Split other "
            "polygons into triangles."
        )
    return faces


def edge_keys(one: Array, other: Array, count: int) -> Array:
    """Return an integer that identifies each undirected edge among `count` vertices."""
    return np.minimum(one, other).astype(np.int64) * count + np.maximum(one, other)


def side_keys(triangles: Array, count: int) -> Array:
    """Return the keys of the three sides of every triangle, in one flat array."""
    return edge_keys(triangles, np.roll(triangles, -1, axis=1), count).ravel()


def _wedge(corners: Array) -> Array:
    """Return twice the oriented area of each triangle, as the wedge product of two sides."""
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    one, other = np.triu_indices(corners.shape[2], 1)
    return u[:, one] * v[:, other] - u[:, other] * v[:, one]


def _split_quads(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """Return the triangles, and the index of the face that each came from.

    A quadrilateral is split along the diagonal that gives the better shaped pair of triangles.
    """
    if faces.shape[1] == 3:
        return faces, np.arange(len(faces))
    options = np.stack([faces[:, [[0, 1, 2], [0, 2, 3]]], faces[:, [[1, 2, 3], [1, 3, 0]]]])
    fatness = [(_wedge(vertices[o[:, 0]]) * _wedge(vertices[o[:, 1]])).sum(axis=1) for o in options]
    diagonals = [((vertices[o[:, 0, 0]] - vertices[o[:, 0, 2]]) ** 2).sum(axis=1) for o in options]
    # Ties go to the first, so that the rounding of a regular grid does not decide.
    second = fatness[1] * diagonals[0] > fatness[0] * diagonals[1] * (1 + SINGLE)
    triangles = options[second.astype(np.intp), np.arange(len(faces))].reshape(-1, 3)
    is_proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return triangles[is_proper], np.arange(len(faces)).repeat(2)[is_proper]


def _first_coincident(vertices: Array, triangles: Array) -> Array:
    """Return, for each vertex, the first vertex that coincides with it."""
    used = np.unique(triangles)
    lengths = np.linalg.norm(vertices[triangles] - vertices[np.roll(triangles, 1, axis=1)], axis=2)
    # The coordinates may have been stored in single precision, as they are in STL files.
    radius = SINGLE * np.ptp(vertices[used], axis=0).max()
    shortest = np.full(len(vertices), np.inf)
    rounding = 8 * np.spacing(np.abs(vertices[used]).max())
    lengths[lengths <= rounding] = np.inf
    np.minimum.at(shortest, triangles, np.minimum(lengths, np.roll(lengths, -1, axis=1)))
    pairs = used[cKDTree(vertices[used]).query_pairs(radius + rounding, output_type="ndarray")]
    gaps = np.linalg.norm(vertices[pairs[:, 0]] - vertices[pairs[:, 1]], axis=1)
    pairs = pairs[gaps <= _WELD_SHARE * shortest[pairs].min(axis=1)]
    return first_connected(len(vertices), *pairs.T)


class Surface(NamedTuple):
    """A cleaned triangulation, with the maps to it from the user's vertices and faces."""

    vertices: Array
    triangles: Array
    rim: Array
    """The vertices on the boundary."""
    vertex_of: Array
    """The index of the vertex to which each of the user's vertices was welded."""
    faces: Any
    """A sparse matrix that marks the triangles of each of the user's faces."""

    @classmethod
    def of(cls, vertices: Array, cells: Any, weld: bool) -> "Surface":
        """Check and clean the user's mesh. Without `weld`, degenerate faces are an error."""
        faces, count = as_faces(cells), len(vertices)
        invalid = ((faces < 0) | (faces >= count) | (faces % 1 != 0)).any(axis=1)
        if invalid.any():
            raise ValueError(
                f"faces must hold vertex indices from 0 to {count - 1}, but does not in "
                f"{name_rows(np.flatnonzero(invalid), 'face')}. Are they counted from one?"
            )
        faces, vertex_of = faces.astype(np.intp), np.arange(count)
        if weld:
            vertex_of = _first_coincident(vertices, faces)
            first = np.unique(
                np.sort(vertex_of[faces], axis=1), axis=0, return_index=True, return_inverse=True
            )
            distinct = np.sort(first[1])
            face_of = np.searchsorted(distinct, first[1][first[2].ravel()])
        else:
            distinct = face_of = np.arange(len(faces))
        triangles, owner = _split_quads(vertices, vertex_of[faces[distinct]])
        corners = vertices[triangles]
        longest = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=2).max(axis=1)
        has_area = np.linalg.norm(_wedge(corners), axis=1) / 2 > _FLAT * longest
        if not has_area.any() or not (weld or has_area.all()):
            raise ValueError(
                "The mesh has degenerate triangles, without area: "
                f"{name_rows(distinct[owner[~has_area]], 'face')}. Remove them, or use weld=True."
            )
        # A sliver still closes the gap between its neighbours, so its sides are no boundary.
        closed = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        keys, uses = np.unique(side_keys(closed, count), return_counts=True)
        rim, owner = np.unique(np.divmod(keys[uses == 1], count)), owner[has_area]
        shape = len(distinct), len(owner)
        own = sparse.csr_matrix((np.ones(len(owner)), (owner, np.arange(len(owner)))), shape)
        return cls(vertices, triangles[has_area], rim, vertex_of, own[face_of])

    @property
    def sides(self) -> Array:
        """The key of each edge of each triangle."""
        return side_keys(self.triangles, len(self.vertices))
