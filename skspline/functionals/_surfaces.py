"""Integrals on spheres and meshes, which need no refinement.

On a sphere they follow from the Funk-Hecke theorem. On a mesh the function is piecewise linear, so
the midpoint rule is exact.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from skspline.functionals._base import Functional, broadcast
from skspline.functionals._domain import Domain
from skspline.functionals._pointwise import AtPoints
from skspline.inputs._arrays import as_floats
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


class _AroundPoles(AtPoints):
    """Integrals over sets on a sphere that are each symmetric about a pole."""

    _radii: Array

    def __init__(self, poles: ArrayLike, *, average: bool = False) -> None:
        super().__init__(poles)
        self.average = average

    def _lower(self, domain: Domain) -> Rows:
        return domain.caps(self._points(domain), self._radii, self.average)


class Cap(_AroundPoles):
    """Integrals over spherical caps.

    Parameters
    ----------
    poles : array-like of shape (n, n_features)
        The centres, as longitude and latitude or as unit vectors.
    degrees : float or array-like of shape (n,)
        The angular radii, in degrees, above 0 and up to 180.
    average : bool, default=False
        Divide by the area.

    See Also
    --------
    GreatCircle : Integrals over great circles.
    Hemisphere : Caps of 90 degrees.

    Examples
    --------
    The mean of the height ``z`` over a cap of 60 degrees around the north pole is 3 / 4.

    >>> import numpy as np
    >>> from skspline import ManifoldSpline
    >>> from skspline.functionals import Cap
    >>> X = np.random.default_rng(0).uniform([-180, -90], [180, 90], (200, 2))
    >>> height = ManifoldSpline("sphere", smoothing=0).fit(X, np.sin(np.radians(X[:, 1])))
    >>> height.apply(Cap([[0, 90]], 60, average=True)).round(2)
    array([0.75])
    """

    def __init__(self, poles: ArrayLike, degrees: ArrayLike, *, average: bool = False) -> None:
        super().__init__(poles, average=average)
        self.degrees = broadcast(degrees, (len(self),), "degrees")
        if not ((self.degrees > 0) & (self.degrees <= 180)).all():
            raise ValueError("degrees must be above 0 and at most 180.")
        self._radii = np.radians(self.degrees)


class Hemisphere(Cap):
    """Integrals over hemispheres: the hemispherical transform.

    The data determine only the mean and the odd part of a function.

    Parameters
    ----------
    poles : array-like of shape (n, n_features)
        The centres, as longitude and latitude or as unit vectors.
    average : bool, default=False
        Divide by the area.

    See Also
    --------
    Cap : Integrals over caps of any radius.
    GreatCircle : Integrals that determine the even part.

    References
    ----------
    I. Pesenson, Variational splines on Riemannian manifolds with applications to integral geometry.
    *Advances in Applied Mathematics* 33, 2004.

    Examples
    --------
    The means over two opposite hemispheres determine the mean over the sphere.

    >>> from skspline import ManifoldSpline
    >>> from skspline.functionals import Cap, Hemisphere
    >>> halves = Hemisphere([[0, 90], [0, -90]], average=True)
    >>> spline = ManifoldSpline("sphere", smoothing=0).fit_functionals([(halves, [15, 13])])
    >>> spline.apply(Cap([[0, 90]], 180, average=True)).round(2)
    array([14.])
    """

    def __init__(self, poles: ArrayLike, *, average: bool = False) -> None:
        super().__init__(poles, 90.0, average=average)


class GreatCircle(_AroundPoles):
    """Integrals over great circles, or great subspheres: the Funk-Radon transform.

    The data determine only the even part of a function.

    Parameters
    ----------
    poles : array-like of shape (n, n_features)
        The normals, as longitude and latitude or as unit vectors.
    average : bool, default=False
        Divide by the circumference.

    See Also
    --------
    Hemisphere : Integrals that determine the odd part.
    SegmentIntegral : Integrals along straight segments in flat space.

    References
    ----------
    I. Pesenson, Variational splines on Riemannian manifolds with applications to integral geometry.
    *Advances in Applied Mathematics* 33, 2004.

    Examples
    --------
    The mean of the squared height ``z**2`` around a meridian is 1 / 2.

    >>> import numpy as np
    >>> from skspline import ManifoldSpline
    >>> from skspline.functionals import GreatCircle
    >>> X = np.random.default_rng(0).uniform([-180, -90], [180, 90], (200, 2))
    >>> spline = ManifoldSpline("sphere", smoothing=0).fit(X, np.sin(np.radians(X[:, 1])) ** 2)
    >>> spline.apply(GreatCircle([[0, 0]], average=True)).round(2)
    array([0.5])
    """

    def __init__(self, poles: ArrayLike, *, average: bool = False) -> None:
        super().__init__(poles, average=average)
        self._radii = np.zeros(len(self))


class _OnMesh(Functional):
    """Integrals that are each given by a list of indices into a mesh."""

    def __init__(self, lists: Sequence[ArrayLike], name: str, shortest: int, average: bool) -> None:
        self.average, self._indices = average, []
        for i, entry in enumerate(lists):
            if np.asarray(entry).dtype == bool:
                entry = np.flatnonzero(entry)
            index = np.atleast_1d(as_floats(entry, name))
            if index.ndim != 1 or len(index) < shortest or (index % 1).any() or index.min() < 0:
                raise ValueError(f"{name}[{i}] must be a list of at least {shortest} indices >= 0.")
            self._indices.append(index.astype(np.intp))
        if not self._indices:
            raise ValueError(f"{name} is empty.")

    def __len__(self) -> int:
        return len(self._indices)

    def _extent(self) -> None:
        return None


class FaceIntegral(_OnMesh):
    """Integrals over sets of triangles of a `~skspline.manifolds.Mesh`.

    Parameters
    ----------
    face_sets : sequence of array-like
        The faces of each integral, as indices into the mesh's faces or as a boolean mask.
    average : bool, default=False
        Divide by the area.

    See Also
    --------
    PathIntegral : Integrals along the edges of a mesh.
    PolygonIntegral : Integrals over polygons in the plane.

    Examples
    --------
    >>> from skspline import ManifoldSpline
    >>> from skspline.functionals import FaceIntegral
    >>> from skspline.manifolds import Mesh
    >>> corners = [[0, 0], [1, 0], [1, 1], [0, 1]]
    >>> square = Mesh(corners, [[0, 1, 2], [0, 2, 3]])
    >>> spline = ManifoldSpline(square, smoothing=0).fit(corners, [0, 1, 3, 2])
    >>> spline.apply(FaceIntegral([[0], [0, 1]])).round(3)
    array([0.667, 1.5  ])
    """

    def __init__(self, face_sets: Sequence[ArrayLike], *, average: bool = False) -> None:
        super().__init__(face_sets, "face_sets", 1, average)

    def _lower(self, domain: Domain) -> Rows:
        return domain.face_integrals(self._indices, self.average)


class PathIntegral(_OnMesh):
    """Integrals along paths of edges of a `~skspline.manifolds.Mesh`.

    Parameters
    ----------
    paths : sequence of array-like
        The indices of the vertices of each path, in the order in which it visits them.
    average : bool, default=False
        Divide by the length.

    See Also
    --------
    FaceIntegral : Integrals over the faces of a mesh.
    SegmentIntegral : Integrals along straight segments in flat space.

    Examples
    --------
    >>> from skspline import ManifoldSpline
    >>> from skspline.functionals import PathIntegral
    >>> from skspline.manifolds import Mesh
    >>> corners = [[0, 0], [1, 0], [1, 1], [0, 1]]
    >>> square = Mesh(corners, [[0, 1, 2], [0, 2, 3]])
    >>> spline = ManifoldSpline(square, smoothing=0).fit(corners, [0, 1, 3, 2])
    >>> spline.apply(PathIntegral([[0, 1, 2]])).round(3)
    array([2.5])
    """

    def __init__(self, paths: Sequence[ArrayLike], *, average: bool = False) -> None:
        super().__init__(paths, "paths", 2, average)

    def _lower(self, domain: Domain) -> Rows:
        return domain.path_integrals(self._indices, self.average)
