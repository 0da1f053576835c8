"""Exact integrals on spheres and meshes."""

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
    """

    def __init__(self, poles: ArrayLike, *, average: bool = False) -> None:
        super().__init__(poles, 90.0, average=average)


class GreatCircle(_AroundPoles):
    """Integrals over great circles, or great subspheres: the Radon transform.

    The data determine only the even part of a function.

    Parameters
    ----------
    poles : array-like of shape (n, n_features)
        The normals, as longitude and latitude or as unit vectors.
    average : bool, default=False
        Divide by the circumference.
    """

    def __init__(self, poles: ArrayLike, *, average: bool = False) -> None:
        super().__init__(poles, average=average)
        self._radii = np.zeros(len(self))


class _OnMesh(Functional):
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
        For each integral, indices into the mesh's faces, or a boolean mask over them.
    average : bool, default=False
        Divide by the area.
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
        For each integral, the indices of the vertices in the order visited.
    average : bool, default=False
        Divide by the length.
    """

    def __init__(self, paths: Sequence[ArrayLike], *, average: bool = False) -> None:
        super().__init__(paths, "paths", 2, average)

    def _lower(self, domain: Domain) -> Rows:
        return domain.path_integrals(self._indices, self.average)
