"""Integrals over polygons, by moment fitting on a bounding rectangle of each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.functionals._domain import FlatDomain
from skspline.functionals._quadrature import polygon_rule
from skspline.functionals._regions import Outline, RegionIntegral, box_outline
from skspline.functionals._rings import read_polygons
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


class PolygonIntegral(RegionIntegral):
    """Integrals over polygons in the plane, convex or not.

    Parameters
    ----------
    polygons : sequence
        Each is an array of shape (n_vertices, 2), in either orientation; a list of such
        rings, the outline and then its holes; or a polygon or multipolygon from shapely,
        GeoJSON or anything else with ``__geo_interface__``. A GeoSeries or a feature
        collection serves as the sequence. Rings may touch, but not cross.
    average : bool, default=False
        Divide by the area.
    rtol : float, default=1e-5
        The relative tolerance of the quadrature, as in `SegmentIntegral`.
    order : int, optional
        A fixed number of nodes along each side of the bounding rectangle, instead of
        refinement.

    See Also
    --------
    BoxIntegral : Integrals over axis-parallel boxes.
    FaceIntegral : Integrals over parts of a mesh.

    References
    ----------
    P. C. Kyriakidis, A geostatistical framework for area-to-point spatial interpolation.
    *Geographical Analysis* 36, 2004.

    Examples
    --------
    The mean of the plane ``x + 2 y`` over a triangle is its value at the centroid.

    >>> from skspline import DuchonSpline
    >>> from skspline.functionals import PolygonIntegral
    >>> plane = DuchonSpline(smoothing=0).fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0, 1, 2, 3])
    >>> plane.apply(PolygonIntegral([[(0, 0), (1, 0), (0, 1)]], average=True)).round(3)
    array([1.])
    """

    _dim = 2

    def __init__(
        self,
        polygons: Sequence[Any],
        *,
        average: bool = False,
        rtol: float = 1e-5,
        order: int | None = None,
    ) -> None:
        regions = read_polygons(polygons)
        self.polygons = [[ring for rings in parts for ring in rings] for parts in regions]
        self._pieces = [rings for parts in regions for rings in parts]
        super().__init__(len(self._pieces), average, rtol, order)
        self._owners = np.repeat(np.arange(len(regions)), list(map(len, regions)))

    def __len__(self) -> int:
        return len(self.polygons)

    def _rule(self, pieces: Array, order: int) -> tuple[Array, Array]:
        nodes, weights = zip(*(polygon_rule(self._pieces[i], order) for i in pieces))
        return np.array(nodes), np.array(weights)

    def _outline(self, domain: FlatDomain) -> Outline:
        bounds = np.array([[rings[0].min(axis=0), rings[0].max(axis=0)] for rings in self._pieces])
        centers, radii, _ = box_outline(bounds[:, 0], bounds[:, 1], domain)
        # The rule's rectangle may lie at an angle, and reach beyond this one.
        return Outline(centers, np.sqrt(2) * radii, 2 * radii)

    def _values(self, domain: FlatDomain, nodes: Array) -> Rows:
        """Return the values at the nodes, which may leave the domain if the polygons do not."""
        for i, rings in zip(self._owners, self._pieces):
            try:
                domain.embed(rings[0])
            except ValueError as error:
                raise ValueError(f"Among the vertices of polygon {i}: {error}") from None
        return domain.values_near(domain.embed_steps(nodes - domain.center))
