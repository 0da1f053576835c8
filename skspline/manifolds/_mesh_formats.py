"""Reads the meshes of trimesh, meshio and PyVista by their attributes, without importing them."""

from typing import Any

import numpy as np

from skspline.manifolds._cleaning import as_faces
from skspline.utils._typing import Array

# These are VTK's codes for the cells that are surfaces, for the one whose corners are not in cyclic
# order, and for the points and lines, which are ignored.
_VTK_SURFACES, _VTK_PIXEL, _VTK_LINES = (5, 7, 8, 9), 8, (1, 2, 3, 4)


def _vtk_cells(flat: Array) -> list[Array]:
    """Split VTK's flat array, in which each cell begins with its number of vertices."""
    if len(flat) % (flat[0] + 1) == 0 and (flat[:: flat[0] + 1] == flat[0]).all():
        return list(flat.reshape(-1, flat[0] + 1)[:, 1:])
    cells, at = [], 0
    while at < len(flat):
        cells.append(flat[at + 1 : at + 1 + flat[at]])
        at += 1 + flat[at]
    return cells


def from_library(mesh: Any) -> tuple[Array, Array]:
    """Return the vertices and faces of a trimesh, meshio or PyVista object."""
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
    return np.array(mesh.points), as_faces(cells).astype(np.intp)
