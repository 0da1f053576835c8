"""The public class for triangulated surfaces and planar domains, which use finite elements."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skspline.inputs._arrays import as_points, check_number
from skspline.manifolds._base import BuiltinManifold, Geometry
from skspline.manifolds._cleaning import Surface
from skspline.manifolds._mesh_formats import from_library
from skspline.manifolds._mesh_geometry import MeshGeometry
from skspline.manifolds._meshing import mesh_polygon
from skspline.utils._typing import Plain


class Mesh(BuiltinManifold):
    """A triangulated surface or planar domain, across whose gaps a fit does not leak.

    A row of X is a point on or near the surface, and stands for the closest point of
    it. Fits are linear on each triangle. Unused vertices are ignored, and separate
    parts are fitted independently, with one smoothing.

    Parameters
    ----------
    vertices : array-like of shape (n_vertices, n_features), or a mesh
        The coordinates, in two or more dimensions. Without `faces`, this is a trimesh, meshio or
        PyVista surface, whose arrays are copied. A face of five or more corners becomes several
        triangles in `faces`. A flat mesh takes X with or without the third coordinate.
    faces : array-like of int, of shape (n_faces, 3) or (n_faces, 4), optional
        The vertices of each triangle or quadrilateral, counted from zero, in any orientation.
    boundary : {"neumann", "dirichlet"}, default="neumann"
        On the boundary, either the normal derivative or the function is zero.
    max_distance : float, optional
        Points farther than this from the surface are refused. The default is half the
        longest edge of the closest triangle.
    weld : bool, default=True
        Join vertices that coincide, as in an STL file or along a seam, and drop faces that are
        repeated or have no area. False keeps a deliberate cut. Either way, functionals number
        the vertices and faces as they were given.

    See Also
    --------
    Mesh.from_polygon : Mesh a planar region from its outline.
    skspline.functionals.FaceIntegral : Integrals over sets of faces.
    skspline.functionals.PathIntegral : Integrals along edges.

    References
    ----------
    F. Lindgren, H. Rue and J. Lindström, An explicit link between Gaussian fields and Gaussian
    Markov random fields: the stochastic partial differential equation approach. *Journal of the
    Royal Statistical Society B* 73, 2011.

    Examples
    --------
    >>> from skspline import ManifoldSpline
    >>> from skspline.manifolds import Mesh
    >>> corners = [[0, 0], [1, 0], [1, 1], [0, 1]]
    >>> square = Mesh(corners, [[0, 1, 2], [0, 2, 3]])
    >>> spline = ManifoldSpline(square, smoothing=0).fit(corners, [0, 1, 3, 2])
    >>> spline.predict([[0.5, 0.25]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        vertices: Any,
        faces: ArrayLike | None = None,
        boundary: str = "neumann",
        max_distance: float | None = None,
        *,
        weld: bool = True,
    ) -> None:
        if faces is None:
            vertices, faces = from_library(vertices)
        self.vertices = vertices
        self.faces = faces
        self.boundary = boundary
        self.max_distance = max_distance
        self.weld = weld

    def __setstate__(self, state: Plain) -> None:
        # A mesh of format 1 was never welded, and its model's points name its faces.
        super().__setstate__({"weld": False, **state})

    @classmethod
    def from_polygon(
        cls,
        outline: Any,
        holes: Any = (),
        barriers: Any = (),
        spacing: float | None = None,
        *,
        boundary: str = "neumann",
    ) -> "Mesh":
        """Mesh a planar region, such as a lake or a country. This needs the extra ``mesh``.

        Parameters
        ----------
        outline : array-like of shape (n_points, 2), a list of them, or a shape
            The shore, closed or not. A shape is anything with a ``__geo_interface__``: a
            polygon with its holes, a multipolygon, or a collection of features. Several
            polygons are joined.
        holes : list of outlines, default=()
            The islands, which may overlap each other and the shore.
        barriers : list of array-like of shape (n_points, 2), or shapes, default=()
            Lines that the function may jump across, such as faults. They may cross each other
            and the shore, or end anywhere.
        spacing : float, optional
            The side of a triangle far from the shore. Triangles shrink towards fine detail of the
            shore and the ends of barriers. The default gives about 10,000 vertices, and that
            grading adds more.
        boundary : {"neumann", "dirichlet"}, default="neumann"
            On the shore, the islands and the barriers, either the normal derivative or the function
            is zero. The depth of a lake is "dirichlet".

        Returns
        -------
        Mesh
            The mesh, which accepts points up to half a spacing outside the region.

        References
        ----------
        J. Ruppert, A Delaunay refinement algorithm for quality 2-dimensional mesh generation.
        *Journal of Algorithms* 18, 1995.

        Examples
        --------
        >>> from skspline import ManifoldSpline
        >>> from skspline.manifolds import Mesh
        >>> square, wall = [(0, 0), (1, 0), (1, 1), (0, 1)], [(0.5, 0), (0.5, 1)]
        >>> spline = ManifoldSpline(Mesh.from_polygon(square, barriers=[wall], spacing=0.1))
        >>> spline = spline.fit([[0.1, 0.2], [0.2, 0.9], [0.8, 0.1], [0.9, 0.7]], [1, 1, 5, 5])
        >>> spline.predict([[0.49, 0.5], [0.51, 0.5]]).round(2)
        array([1., 5.])
        """
        vertices, faces, spacing = mesh_polygon(outline, holes, barriers, spacing)
        return cls(vertices, faces, boundary, max_distance=spacing / 2, weld=False)

    def _n_features(self) -> int:
        return as_points(self.vertices, "vertices").shape[1]

    def _geometry(self, n_features: int) -> Geometry:
        vertices = as_points(self.vertices, "vertices")
        if n_features == 2 and not np.ptp(vertices[:, 2:], axis=0).any():
            vertices = vertices[:, :2]
        if vertices.shape[1] != n_features or n_features < 2:
            raise ValueError(
                f"X has {n_features} features and the vertices have {vertices.shape[1]}; "
                "both need the same number, at least two."
            )
        if self.boundary not in ("neumann", "dirichlet"):
            raise ValueError(f'boundary must be "neumann" or "dirichlet"; got {self.boundary!r}.')
        if self.max_distance is not None:
            check_number(self.max_distance, "max_distance", above=0)
        surface = Surface.of(vertices, self.faces, self.weld)
        return MeshGeometry(surface, self.boundary == "dirichlet", self.max_distance)
