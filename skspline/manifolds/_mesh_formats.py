"""Reads the meshes of trimesh, meshio and PyVista by their attributes, without importing them."""

from typing import Any

import numpy as np

from skspline.functionals._quadrature import signed_area
from skspline.manifolds._cleaning import as_faces
from skspline.utils._tolerances import NEGLIGIBLE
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


def _meshio_faces(block: Any) -> list[Array]:
    """Return the corners of each cell of a block, or nothing if its cells are no faces."""
    kind = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    corners: dict[str, Any] = {
        "triangle": slice(3),
        "quad": slice(4),
        "quadrilateral": slice(4),
        "pixel": [0, 1, 3, 2],
        "polygon": slice(None),
    }
    return [np.asarray(cell)[corners[kind]] for cell in block.data] if kind in corners else []


def _ears(points: Array, corners: Array) -> list[Array]:
    """Split a nearly plane polygon, convex or not, by clipping ears (Meisters, 1975)."""
    centred = points[corners] - points[corners].mean(axis=0)
    flat = centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T
    z = flat[:, 0] + 1j * flat[:, 1] * (-1 if signed_area(flat) < 0 else 1)
    slack, left, out = NEGLIGIBLE * np.abs(z).max() ** 2, [*range(len(z))], list[Array]()
    while len(left) > 2:
        for k in range(len(left)):
            ear = [left[k - 1], left[k], left[(k + 1) % len(left)]]
            sides = (np.roll(z[ear], -1) - z[ear]).conj()
            others = z[[i for i in left if z[i] not in z[ear]]]
            is_inside = ((sides * (others[:, None] - z[ear])).imag >= -slack).all(axis=1)
            if (sides[0] * sides[1].conj()).imag > slack and not is_inside.any():
                break
        else:
            if abs(signed_area(flat[left])) <= slack:
                return out
            raise ValueError(f"The face with the vertices {corners.tolist()} crosses itself.")
        out.append(corners[ear])
        del left[k]
    return out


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
            cells += _meshio_faces(block)
    cells = [
        face for c in cells for face in (_ears(np.asarray(mesh.points), c) if len(c) > 4 else [c])
    ]
    if not cells:
        raise ValueError(
            "Mesh needs vertices and faces, or a trimesh, meshio or PyVista surface; got "
            f"{type(mesh).__name__}. Triangulate its surface."
        )
    return np.array(mesh.points), as_faces(cells).astype(np.intp)
