"""Reads the meshes of other libraries, and cleans vertices and faces into triangles."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from skspline.inputs._arrays import as_floats
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array

_COINCIDENT = 1e-6  # of the extent, which covers coordinates that were stored as float32
_OF_SHORTEST = 0.1  # of a vertex's shortest edge: no nearer is a different vertex taken for it
_FLAT = 1e-10  # an area over the squared longest edge
_VTK_SURFACES, _VTK_PIXEL, _VTK_LINES = (5, 7, 8, 9), 8, (1, 2, 3, 4)


def _padded(cells: Any) -> Array:
    """Triangles beside quadrilaterals repeat their last vertex."""
    if isinstance(cells, list | tuple) and {np.size(cell) for cell in cells} == {3, 4}:
        cells = [[*cell, cell[-1]][:4] for cell in cells]
    faces = as_floats(cells, "faces")
    if faces.ndim != 2 or faces.shape[1] not in (3, 4) or not len(faces):
        raise ValueError(
            f"faces must have shape (n_faces, 3) or (n_faces, 4); got {faces.shape}. Split other "
            "polygons into triangles."
        )
    return faces


def _vtk_cells(flat: Array) -> list[Array]:
    """From runs that each begin with their length."""
    if len(flat) % (flat[0] + 1) == 0 and (flat[:: flat[0] + 1] == flat[0]).all():
        return list(flat.reshape(-1, flat[0] + 1)[:, 1:])
    cells, at = [], 0
    while at < len(flat):
        cells.append(flat[at + 1 : at + 1 + flat[at]])
        at += 1 + flat[at]
    return cells


def from_library(mesh: Any) -> tuple[Array, Array]:
    """The vertices and faces of a trimesh, meshio or PyVista object."""
    if hasattr(mesh, "vertices") and hasattr(mesh, "faces"):
        return np.array(mesh.vertices), np.array(mesh.faces)
    cells: list[Array] = []
    if hasattr(mesh, "points") and hasattr(mesh, "faces"):
        cells = _vtk_cells(np.asarray(mesh.faces)) if np.size(mesh.faces) else []
    elif hasattr(mesh, "cast_to_unstructured_grid") and not hasattr(mesh, "celltypes"):
        return from_library(mesh.cast_to_unstructured_grid())
    elif hasattr(mesh, "celltypes"):
        if np.isin(mesh.celltypes, [*_VTK_SURFACES, *_VTK_LINES]).all():
            pairs = zip(_vtk_cells(np.asarray(mesh.cells)), mesh.celltypes)
            cells = [
                c[[0, 1, 3, 2]] if k == _VTK_PIXEL else c for c, k in pairs if k in _VTK_SURFACES
            ]
    elif hasattr(mesh, "points") and hasattr(mesh, "cells"):
        for block in mesh.cells:
            corners = {"triangle": 3, "quad": 4}.get(block.type.rstrip("0123456789"))
            cells += list(np.asarray(block.data)[:, :corners]) if corners else []
    if not cells or max(map(len, cells)) > 4:
        raise ValueError(
            "Mesh needs vertices and faces, or a trimesh, meshio or PyVista surface of triangles "
            f"or quadrilaterals; got {type(mesh).__name__}. Triangulate its surface."
        )
    return np.array(mesh.points), _padded(cells).astype(np.intp)


def edge_keys(one: Array, other: Array, count: int) -> Array:
    return np.minimum(one, other).astype(np.int64) * count + np.maximum(one, other)


def _sides(triangles: Array, count: int) -> Array:
    return edge_keys(triangles, np.roll(triangles, -1, axis=1), count).ravel()


def _wedge(corners: Array) -> Array:
    """Twice the oriented area of each triangle, as a flattened bivector."""
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    one, other = np.triu_indices(corners.shape[2], 1)
    return u[:, one] * v[:, other] - u[:, other] * v[:, one]


def _split_quads(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """Along the diagonal that makes the fatter pair of triangles. Also the face of each."""
    if faces.shape[1] == 3:
        return faces, np.arange(len(faces))
    options = np.stack([faces[:, [[0, 1, 2], [0, 2, 3]]], faces[:, [[1, 2, 3], [1, 3, 0]]]])
    fatness = [(_wedge(vertices[o[:, 0]]) * _wedge(vertices[o[:, 1]])).sum(axis=1) for o in options]
    diagonals = [((vertices[o[:, 0, 0]] - vertices[o[:, 0, 2]]) ** 2).sum(axis=1) for o in options]
    # Ties go to the first, so that the rounding of a regular grid does not decide.
    second = fatness[1] * diagonals[0] > fatness[0] * diagonals[1] * (1 + 1e-6)
    triangles = options[second.astype(np.intp), np.arange(len(faces))].reshape(-1, 3)
    is_proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return triangles[is_proper], np.arange(len(faces)).repeat(2)[is_proper]


def _first_coincident(vertices: Array, triangles: Array) -> Array:
    used = np.unique(triangles)
    lengths = np.linalg.norm(vertices[triangles] - vertices[np.roll(triangles, 1, axis=1)], axis=2)
    radius, shortest = (
        _COINCIDENT * np.ptp(vertices[used], axis=0).max(),
        np.full(len(vertices), np.inf),
    )
    rounding = 8 * np.spacing(np.abs(vertices[used]).max())
    lengths[lengths <= rounding] = np.inf
    np.minimum.at(shortest, triangles, np.minimum(lengths, np.roll(lengths, -1, axis=1)))
    pairs = used[cKDTree(vertices[used]).query_pairs(radius + rounding, output_type="ndarray")]
    gaps = np.linalg.norm(vertices[pairs[:, 0]] - vertices[pairs[:, 1]], axis=1)
    pairs = pairs[gaps <= _OF_SHORTEST * shortest[pairs].min(axis=1)]
    graph = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (len(vertices),) * 2)
    label = connected_components(graph, directed=False)[1]
    return np.unique(label, return_index=True)[1][label]


class Surface(NamedTuple):
    vertices: Array
    triangles: Array
    rim: Array
    """The vertices on the boundary."""
    vertex_of: Array
    """For each of the user's vertices, the one that it was welded to."""
    faces: Any
    """A sparse matrix, which marks the triangles of each of the user's faces."""

    @classmethod
    def of(cls, vertices: Array, cells: Any, weld: bool) -> "Surface":
        faces, count = _padded(cells), len(vertices)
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
        # A sliver still closes the gap between its neighbours, so that is no boundary.
        closed = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
        keys, uses = np.unique(_sides(closed, count), return_counts=True)
        rim, owner = np.unique(np.divmod(keys[uses == 1], count)), owner[has_area]
        shape = len(distinct), len(owner)
        own = sparse.csr_matrix((np.ones(len(owner)), (owner, np.arange(len(owner)))), shape)
        return cls(vertices, triangles[has_area], rim, vertex_of, own[face_of])

    @property
    def sides(self) -> Array:
        """The key of each edge of each triangle."""
        return _sides(self.triangles, len(self.vertices))
