"""The geometry and kernel of a mesh, by linear finite elements with a lumped mass matrix.

Let A = mass^-1/2 stiffness mass^-1/2, and let the design matrix D apply rows to the unknowns. The
kernel matrix is then D (A + kappa^2)^-t D' (Lindgren, Rue and Lindstrom, 2011).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from skspline.functionals._integrals import stacked_rule
from skspline.manifolds._base import Geometry, Modes
from skspline.manifolds._cleaning import Surface, edge_keys
from skspline.manifolds._elements import Elements, InversePower
from skspline.manifolds._locate import TriangleLocator
from skspline.summation._kernel import PairKernel
from skspline.summation._rows import Rows, Term
from skspline.utils._reporting import name_rows
from skspline.utils._threads import slices
from skspline.utils._tolerances import NEGLIGIBLE, rounding_level
from skspline.utils._typing import Array

# This many right-hand sides share one pass over a sparse factor.
_SOLVE_WIDTH = 32


class MeshGeometry(Geometry):
    """A mesh, whose internal points are a triangle's index and three barycentric coordinates."""

    name, dim = "a mesh", 2

    def __init__(self, surface: Surface, dirichlet: bool, limit: float | None) -> None:
        vertices, faces, self._surface = surface.vertices, surface.triangles, surface
        super().__init__(vertices.shape[1])
        self._vertices, self._faces, self._limit = vertices, faces, limit
        self._measure_faces()
        count = len(vertices)
        self._edge_keys = surface.sides
        mass = np.bincount(faces.ravel(), np.repeat(self._areas / 3, 3), count)
        free = mass > 0
        graph = sparse.csr_matrix(
            (np.ones(faces.size), np.divmod(self._edge_keys, count)), (count, count)
        )
        self._component = component = connected_components(graph, directed=False)[1]
        floating = free.copy()
        if dirichlet:
            free[surface.rim] = False
            floating = free & ~np.isin(component, component[surface.rim])
        if not free.any():
            raise ValueError("Every vertex is on the Dirichlet boundary. Refine the mesh.")
        # The unknowns are scaled to make the operator symmetric. This maps them to vertex values.
        self._expand = sparse.diags(1 / np.sqrt(np.where(free, mass, 1.0))).tocsc()[:, free].tocsr()
        labels, label = np.unique(component[floating], return_inverse=True)
        share = mass[floating] / np.bincount(label, mass[floating])[label]
        self._zero_modes = sparse.csc_matrix(
            (np.sqrt(share), (np.flatnonzero(floating[free]), label)), (free.sum(), len(labels))
        )
        self.volume, self.n_zero_modes = float(self._areas.sum()), len(labels)
        self.n_modes, self.gap = int(free.sum()), 1 / self.volume
        self._free = free
        offsets = vertices[mass > 0] - mass @ vertices / mass.sum()
        self.default_kappa = 1 / float(np.linalg.norm(offsets, axis=1).max())

    def _measure_faces(self) -> None:
        """Compute each triangle's area, longest side and gradients of barycentric coordinates."""
        corners = self._vertices[self._faces]
        opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        squared = (opposite**2).sum(axis=2)
        self._sizes = np.sqrt(squared.max(axis=1))
        side = np.roll(opposite, -1, axis=1)
        overlap = (side * opposite).sum(axis=2) / np.where(squared > 0, squared, 1.0)
        heights = side - overlap[..., None] * opposite
        height_squared = (heights**2).sum(axis=2)
        self._areas = np.sqrt(height_squared[:, 0] * squared[:, 0]) / 2
        self._slopes = heights / height_squared[..., None]

    @cached_property
    def _locator(self) -> TriangleLocator:
        return TriangleLocator(self._vertices[self._faces], self._slopes)

    @cached_property
    def elements(self) -> Elements:
        """The discrete Laplacian, which is assembled when it is first needed."""
        local = np.einsum("f,fik,fjk->fij", self._areas, self._slopes, self._slopes)
        index = (np.repeat(self._faces, 3, axis=1).ravel(), np.tile(self._faces, 3).ravel())
        stiffness = sparse.csr_matrix((local.ravel(), index), (len(self._vertices),) * 2)
        # This goes through COO, since the CSR constructor of SciPy 1.13.0 keeps duplicates.
        pattern = sparse.coo_matrix((np.ones(local.size), index), stiffness.shape).tocsr()
        pattern = pattern[self._free][:, self._free].sorted_indices()
        operator = (self._expand.T @ stiffness @ self._expand).tocsr()
        return Elements(operator, self._zero_modes, pattern, self._vertices[self._free])

    def contains(self, X: Array) -> Array:
        limit = NEGLIGIBLE * self._sizes.max()
        if self.n_features > 2:
            # No node of a grid lies exactly on a curved surface, so the nearby ones count.
            face, _, distance = self._locator(X, self._limit or self._sizes.max() / 2)
            return distance <= (self._limit or self._sizes[face] / 2)
        return self._locator(X, limit)[2] <= limit

    def unseen_parts(self, groups: list[Rows]) -> str | None:
        part = self._component[self._faces[:, 0]]
        seen = part[np.concatenate([rows.points[:, 0] for rows in groups]).astype(np.intp)]
        unseen = ~np.isin(part, seen)
        if not unseen.any():
            return None
        faces = np.flatnonzero(self._surface.faces @ unseen)
        return (
            f"{len(np.unique(part[unseen])):,} of the {len(np.unique(part)):,} connected parts of "
            f"the mesh hold no data: {name_rows(faces, 'face')}, "
            f"{self._areas[unseen].sum() / self._areas.sum():.1%} of its area. The fit is 0 there, "
            "and its error bars mean nothing. Add data there, remove those parts, or join them."
        )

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
        last, own = max(faces.max() for faces in face_sets), self._surface.faces
        if last >= own.shape[0]:
            raise ValueError(f"There is no face {last}: the mesh has {own.shape[0]}.")
        face_sets = [np.unique(own[faces].indices) for faces in face_sets]
        if empty := [i for i, faces in enumerate(face_sets) if not len(faces)]:
            raise ValueError(f"The faces have no area in {name_rows(empty, 'set')}.")
        faces = np.concatenate(face_sets)
        points = np.column_stack([faces, np.full((len(faces), 3), 1 / 3)])
        return Rows(points, quadrature=stacked_rule([self._areas[f] for f in face_sets], average))

    def path_integrals(self, paths: list[Array], average: bool) -> Rows:
        count, by_key = len(self._vertices), np.argsort(self._edge_keys)
        points, lengths = [], []
        for i, given in enumerate(paths):
            path = np.r_[self._surface.vertex_of, count][np.minimum(given, count)]
            keys = edge_keys(path[:-1], path[1:], count)
            at = by_key[np.searchsorted(self._edge_keys, keys, sorter=by_key) % len(by_key)]
            broken = (self._edge_keys[at] != keys) | (np.maximum(path[:-1], path[1:]) >= count)
            if broken.any():
                a, b = given[broken.argmax() :][:2]
                raise ValueError(f"paths[{i}] steps from vertex {a} to {b}, which share no edge.")
            points.append(np.column_stack([at // 3, (1 - np.eye(3)[(at + 2) % 3]) / 2]))
            lengths.append(np.linalg.norm(np.diff(self._vertices[path], axis=0), axis=1))
        return Rows(np.vstack(points), quadrature=stacked_rule(lengths, average))

    def design(self, rows: Rows) -> Any:
        """Return the sparse matrix that applies the rows to the unknowns."""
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
            # The Lanczos method finds the largest eigenvalues of the inverse.
            solve, project = self.elements.inverse(0.0), self.elements.project
            inverse = LinearOperator(operator.shape, lambda x: solve(project(x.reshape(-1, 1))))
            start = np.random.default_rng(0).standard_normal(operator.shape[0])
            reciprocals, found = eigsh(inverse, count - zeros, v0=start)
            values[zeros:], vectors[:, zeros:] = 1 / reciprocals[::-1], found[:, ::-1]
        return values, lambda rows: self.design(rows) @ vectors


class _MeshKernel(PairKernel):
    """The kernel of a mesh. Each column costs a set of sparse solves, however many rows it has."""

    column_block = _SOLVE_WIDTH

    def __init__(self, mesh: MeshGeometry, power: InversePower, constant: float) -> None:
        self._design, self._zero_modes = mesh.design, mesh.elements.zero_modes
        self._power, self._constant = power, constant

    def _multiply(self, x: Array) -> Array:
        """Multiply vectors of unknowns by the kernel, including its part on the zero modes."""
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

    @cached_property
    def _local_entries(self) -> Any:
        return self._power.local_entries()

    def diagonal(self, a: Rows) -> Array:
        if a.quadrature is not None or a.size < self._power.local_cost:
            return super().diagonal(a)
        design = self._design(a)
        on_modes = design @ self._zero_modes
        total = (design @ self._local_entries).multiply(design).sum(axis=1)
        return np.ravel(total + self._constant * on_modes.multiply(on_modes).sum(axis=1))

    def operator(self, a: Rows, groups: list[Rows]) -> Callable[[Array], Array]:
        left, right = self._design(a), sparse.vstack([*map(self._design, groups)]).T.tocsr()
        return lambda coef: left @ self._multiply(right @ coef)

    def strips(self, a: Rows, b: Rows) -> list[slice]:
        few_columns = b.size < _SOLVE_WIDTH
        return slices(a.n_items, a.n_items if few_columns else _SOLVE_WIDTH / a.n_outputs)

    def matrix(self, a: Rows, b: Rows) -> Array:
        return super().matrix(a, b) if a.size <= b.size else super().matrix(b, a).T

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        return self._design(a) @ self._multiply(self._design(b).T @ coef)
