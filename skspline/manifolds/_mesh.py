"""Triangulated surfaces, with linear finite elements and a lumped mass matrix.

With A = mass^-1/2 stiffness mass^-1/2, and `design` applying rows to the unknowns, the kernel
is design (A + kappa^2)^-t design'.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from skspline._reporting import name_rows
from skspline._threads import slices
from skspline._typing import Array
from skspline._validation import as_floats, as_points, check_number
from skspline.functionals._domain import rounding_level
from skspline.functionals._integrals import stacked_rule
from skspline.manifolds._base import BuiltinManifold, Geometry, Modes
from skspline.manifolds._elements import Elements, InversePower
from skspline.manifolds._locate import Locator
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows, Term

_SOLVE_WIDTH = 32  # columns that share one pass over a sparse factor


class Mesh(BuiltinManifold):
    """A triangulated surface or planar domain, across whose gaps a fit does not leak.

    A row of X is a point on or near the surface, and stands for the closest point of
    it. Fits are linear on each triangle. Unused vertices are ignored, and separate
    components are fitted independently, with one smoothing.

    Parameters
    ----------
    vertices : array-like of shape (n_vertices, n_features)
        Coordinates, in two or more dimensions.
    faces : array-like of int, of shape (n_faces, 3)
        The vertices of each triangle, counted from zero, in any orientation.
    boundary : {"neumann", "dirichlet"}, default="neumann"
        On the boundary, either the normal derivative or the function is zero.
    max_distance : float, optional
        Points farther than this from the surface are refused. The default is half the
        longest edge of the closest triangle.
    """

    def __init__(
        self,
        vertices: ArrayLike,
        faces: ArrayLike,
        boundary: str = "neumann",
        max_distance: float | None = None,
    ) -> None:
        self.vertices = vertices
        self.faces = faces
        self.boundary = boundary
        self.max_distance = max_distance

    def _n_features(self) -> int:
        return as_points(self.vertices, "vertices").shape[1]

    def _geometry(self, n_features: int) -> Geometry:
        vertices, faces = as_points(self.vertices, "vertices"), as_floats(self.faces, "faces")
        if vertices.shape[1] != n_features or n_features < 2:
            raise ValueError(
                f"X has {n_features} features and the vertices have {vertices.shape[1]}; "
                "both need the same number, at least two."
            )
        if faces.ndim != 2 or faces.shape[1] != 3 or not len(faces):
            raise ValueError(
                f"faces must have shape (n_faces, 3); got {faces.shape}. Split other "
                "polygons into triangles."
            )
        invalid = ((faces < 0) | (faces >= len(vertices)) | (faces % 1 != 0)).any(axis=1)
        if invalid.any():
            raise ValueError(
                f"faces must hold vertex indices from 0 to {len(vertices) - 1}, but does not in "
                f"{name_rows(np.flatnonzero(invalid), 'face')}. Are they counted from one?"
            )
        if self.boundary not in ("neumann", "dirichlet"):
            raise ValueError(f'boundary must be "neumann" or "dirichlet"; got {self.boundary!r}.')
        if self.max_distance is not None:
            check_number(self.max_distance, "max_distance", above=0)
        dirichlet = self.boundary == "dirichlet"
        return _MeshGeometry(vertices, faces.astype(np.intp), dirichlet, self.max_distance)


class _MeshGeometry(Geometry):
    """An internal point is a face index followed by three barycentric coordinates."""

    name, dim = "a mesh", 2

    def __init__(self, vertices: Array, faces: Array, dirichlet: bool, limit: float | None) -> None:
        super().__init__(vertices.shape[1])
        self._vertices, self._faces, self._limit = vertices, faces, limit
        self._measure_faces()
        count = len(vertices)
        self._edge_keys = _edge_key(faces, np.roll(faces, -1, axis=1), count).ravel()
        mass = np.bincount(faces.ravel(), np.repeat(self._areas / 3, 3), count)
        free = mass > 0
        graph = sparse.csr_matrix(
            (np.ones(faces.size), np.divmod(self._edge_keys, count)), (count, count)
        )
        component = connected_components(graph, directed=False)[1]
        floating = free.copy()
        if dirichlet:
            keys, uses = np.unique(self._edge_keys, return_counts=True)
            rim = np.concatenate(np.divmod(keys[uses == 1], count))
            free[rim] = False
            floating = free & ~np.isin(component, component[rim])
        if not free.any():
            raise ValueError("Every vertex is on the Dirichlet boundary. Refine the mesh.")
        # Vertex values from the unknowns, which are scaled to make the operator symmetric.
        self._expand = sparse.diags(1 / np.sqrt(np.where(free, mass, 1.0))).tocsc()[:, free].tocsr()
        labels, label = np.unique(component[floating], return_inverse=True)
        share = mass[floating] / np.bincount(label, mass[floating])[label]
        self._zero_modes = sparse.csc_matrix(
            (np.sqrt(share), (np.flatnonzero(floating[free]), label)), (free.sum(), len(labels))
        )
        self.volume, self.n_zero_modes = float(self._areas.sum()), len(labels)
        self.n_modes, self.gap = int(free.sum()), 1 / self.volume

    def _measure_faces(self) -> None:
        """Areas, sizes, and the gradient of each barycentric coordinate."""
        corners = self._vertices[self._faces]
        opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        squared = (opposite**2).sum(axis=2)
        self._sizes = np.sqrt(squared.max(axis=1))
        side = np.roll(opposite, -1, axis=1)
        overlap = (side * opposite).sum(axis=2) / np.where(squared > 0, squared, 1.0)
        heights = side - overlap[..., None] * opposite
        height_squared = (heights**2).sum(axis=2)
        self._areas = np.sqrt(height_squared[:, 0] * squared[:, 0]) / 2
        flat = np.flatnonzero(self._areas <= 1e-10 * self._sizes**2)
        if len(flat):
            raise ValueError(
                f"The mesh has degenerate triangles, without area: {name_rows(flat, 'face')}. "
                "Remove them, merging any vertices that coincide."
            )
        self._slopes = heights / height_squared[..., None]

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._vertices[self._faces], self._slopes)

    @cached_property
    def elements(self) -> Elements:
        local = np.einsum("f,fik,fjk->fij", self._areas, self._slopes, self._slopes)
        index = (np.repeat(self._faces, 3, axis=1).ravel(), np.tile(self._faces, 3).ravel())
        stiffness = sparse.csr_matrix((local.ravel(), index), (len(self._vertices),) * 2)
        return Elements(self._expand.T @ stiffness @ self._expand, self._zero_modes)

    def embed(self, X: Array) -> Array:
        self.check_width(X)
        face, weights, distance = self._locator(X, self._limit or self._sizes.max() / 2)
        far = np.flatnonzero(distance > (self._limit or self._sizes[face] / 2))
        if len(far):
            raise ValueError(
                f"X is far from the mesh in {name_rows(far)} (by about {distance[far[0]]:.3g}). "
                "Check its units, drop those rows, or raise the mesh's max_distance."
            )
        return np.column_stack([face, weights])

    def positions(self, points: Array) -> Array:
        corners = self._vertices[self._faces[points[:, 0].astype(np.intp)]]
        return np.einsum("ij,ijk->ik", points[:, 1:], corners)

    def site_keys(self, X: Array) -> tuple[Array, Array]:
        level = np.full(self.n_features, rounding_level(self._vertices).max())
        return self.positions(self.embed(X)), level

    def nodes(self) -> Rows:
        corners = np.unique(self._faces, return_index=True)[1]
        return Rows(np.column_stack([corners // 3, np.eye(3)[corners % 3]]))

    def gradient(self, X: Array) -> Rows:
        terms = tuple(Term(a, ((0, (a,), 1.0),)) for a in range(self.n_features))
        return Rows(self.embed(X), terms, self.n_features)

    def face_integrals(self, face_sets: list[Array], average: bool) -> Rows:
        faces = np.concatenate(face_sets)
        if faces.max() >= len(self._faces):
            raise ValueError(f"There is no face {faces.max()}: the mesh has {len(self._faces)}.")
        points = np.column_stack([faces, np.full((len(faces), 3), 1 / 3)])
        return Rows(points, quadrature=stacked_rule([self._areas[f] for f in face_sets], average))

    def path_integrals(self, paths: list[Array], average: bool) -> Rows:
        count, by_key = len(self._vertices), np.argsort(self._edge_keys)
        points, lengths = [], []
        for i, path in enumerate(paths):
            keys = _edge_key(path[:-1], path[1:], count)
            at = by_key[np.searchsorted(self._edge_keys, keys, sorter=by_key) % len(by_key)]
            broken = (self._edge_keys[at] != keys) | (np.maximum(path[:-1], path[1:]) >= count)
            if broken.any():
                a, b = path[broken.argmax() :][:2]
                raise ValueError(f"paths[{i}] steps from vertex {a} to {b}, which share no edge.")
            points.append(np.column_stack([at // 3, (1 - np.eye(3)[(at + 2) % 3]) / 2]))
            lengths.append(np.linalg.norm(np.diff(self._vertices[path], axis=0), axis=1))
        return Rows(np.vstack(points), quadrature=stacked_rule(lengths, average))

    def design(self, rows: Rows) -> Any:
        """The sparse matrix that applies the rows to the unknowns."""
        face, width = rows.points[:, 0].astype(np.intp), rows.n_outputs
        entries = np.zeros((len(face), width, 3))
        for term, factor in zip(rows.terms, rows.factors()):
            for _, axes, weight in term.operator:
                basis = self._slopes[face, :, axes[0]] if axes else rows.points[:, 1:]
                entries[:, term.output] += weight * factor[:, None] * basis
        columns = np.repeat(self._faces[face], width, axis=0).ravel()
        matrix = sparse.csr_matrix(
            (entries.ravel(), columns, np.arange(0, entries.size + 1, 3)),
            (len(face) * width, len(self._vertices)),
        )
        if rows.quadrature is not None:
            matrix = sparse.kron(rows.quadrature, sparse.identity(width), format="csr") @ matrix
        return matrix @ self._expand

    def zero_modes(self, rows: Rows) -> Array:
        return (self.design(rows) @ self._zero_modes).toarray()

    def kernel(self, t: float, kappa: float, with_zero_modes: bool) -> tuple[PairKernel, float]:
        reference = kappa**2 + self.gap
        constant = (reference / kappa**2) ** t if with_zero_modes and kappa else 0.0
        power = InversePower(self.elements, t, kappa, reference)
        return _MeshKernel(self, power, constant), -t * math.log(reference)

    def modes(self, count: int) -> Modes:
        if count > self.n_modes:
            raise ValueError(f"n_modes is {count}, but the mesh has only {self.n_modes}.")
        operator, zeros = self.elements.operator, min(self.n_zero_modes, count)
        values, vectors = np.zeros(count), np.zeros((operator.shape[0], count))
        vectors[:, :zeros] = self._zero_modes[:, :zeros].toarray()
        if count > zeros and self.n_modes <= max(2 * count, 500):
            values[zeros:], vectors[:, zeros:] = linalg.eigh(
                operator.toarray(), subset_by_index=(zeros, count - 1)
            )
        elif count > zeros:
            solve, project = self.elements.inverse(0.0), self.elements.project
            inverse = LinearOperator(operator.shape, lambda x: solve(project(x.reshape(-1, 1))))
            start = np.random.default_rng(0).standard_normal(operator.shape[0])
            reciprocals, found = eigsh(inverse, count - zeros, v0=start)
            values[zeros:], vectors[:, zeros:] = 1 / reciprocals[::-1], found[:, ::-1]
        return values, lambda rows: self.design(rows) @ vectors


def _edge_key(one: Array, other: Array, count: int) -> Array:
    return np.minimum(one, other).astype(np.int64) * count + np.maximum(one, other)


class _MeshKernel(PairKernel):
    """Every column costs a set of sparse solves, whatever the number of rows."""

    def __init__(self, mesh: _MeshGeometry, power: InversePower, constant: float) -> None:
        self._design, self._zero_modes = mesh.design, mesh.elements.zero_modes
        self._power, self._constant = power, constant

    def _multiply(self, x: Array) -> Array:
        out = self._power(x)
        if self._constant:
            out += self._constant * (self._zero_modes @ (self._zero_modes.T @ x))
        return out

    def pointwise(self, a: Rows, b: Rows) -> Array:
        if b.size < a.size:
            return self.pointwise(b, a).T
        left, right = self._design(a), self._design(b)
        parts = slices(a.size, _SOLVE_WIDTH)
        return np.hstack([right @ self._multiply(left[p].T.toarray("C")) for p in parts]).T

    block = pointwise

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        few_columns = b.size < _SOLVE_WIDTH
        return slices(a.n_items, a.n_items if few_columns else _SOLVE_WIDTH / a.n_outputs)

    def matrix(self, a: Rows, b: Rows) -> Array:
        return super().matrix(a, b) if a.size <= b.size else super().matrix(b, a).T

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        return self._design(a) @ self._multiply(self._design(b).T @ coef)
