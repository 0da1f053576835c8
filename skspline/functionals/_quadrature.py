"""Gaussian quadrature rules for cubes, balls and polygons (Stroud, 1971).

Each function returns nodes and weights, with `order` nodes along each direction.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from skspline.utils._threads import slices
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array

# The edges of a polygon are taken in batches, whose temporary arrays have this many entries.
BATCH_ENTRIES = 2**20
# The tightest bounding rectangle is sought along this many of the longest edges.
_FRAMES = 32


def cube_rule(dim: int, order: int) -> tuple[Array, Array]:
    """Return the tensor product Gauss-Legendre rule on [0, 1]^dim."""
    nodes, weights = special.roots_legendre(order)
    index = np.indices((order,) * dim).reshape(dim, -1).T
    return (nodes[index] + 1) / 2, (weights[index] / 2).prod(axis=1)


def panel_rule(edges: Array, order: int = 16) -> tuple[Array, Array]:
    """Return the composite Gauss-Legendre rule on the panels between consecutive edges."""
    nodes, weights = cube_rule(1, order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes.T).ravel(), (widths * weights).ravel()


def ball_rule(dim: int, order: int) -> tuple[Array, Array]:
    """Return a spherical product rule on the unit ball, for dim > 1.

    It is the midpoint rule around the circle, and Gauss-Jacobi in the radius and the other angles.
    """
    angles = np.pi * (np.arange(2 * order) + 0.5) / order
    nodes = np.column_stack([np.cos(angles), np.sin(angles)])
    weights = np.full(2 * order, np.pi / order)
    for width in range(2, dim):
        heights, layer = special.roots_gegenbauer(order, (width - 1) / 2)
        rings = np.kron(np.sqrt(1 - heights**2)[:, None], nodes)
        nodes = np.column_stack([rings, np.repeat(heights, len(nodes))])
        weights = np.kron(layer, weights)
    radii, shell = special.roots_sh_jacobi(order, dim, dim)
    return np.kron(radii[:, None], nodes), np.kron(shell, weights)


def signed_area(ring: Array) -> float:
    """Return the area of a ring by the shoelace formula, positive if it runs anticlockwise."""
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def polygon_rule(rings: list[Array], order: int) -> tuple[Array, Array]:
    """Return a rule for a polygon, whose first ring is its outline and whose others are holes.

    This is moment fitting. The nodes are the Gauss nodes of a tight bounding rectangle, and the
    weights make the rule exact for polynomials on the polygon. The moments come from Green's
    theorem, so the number of nodes does not depend on the number of vertices.
    """
    origin = rings[0][0]
    edges = np.roll(rings[0], -1, axis=0) - rings[0]
    lengths = np.linalg.norm(edges, axis=1)
    longest = np.argsort(-lengths, kind="stable")[: min(_FRAMES, np.count_nonzero(lengths))]
    frames = [np.array([[x, -y], [y, x]]) for x, y in edges[longest] / lengths[longest, None]]
    areas = np.array([np.ptp((rings[0] - origin) @ f, axis=0).prod() for f in frames])
    frame = frames[np.argmax(areas <= areas.min() * (1 + SINGLE))]
    outline = (rings[0] - origin) @ frame
    middle, half = (outline.max(0) + outline.min(0)) / 2, np.ptp(outline, axis=0) / 2

    along, edge_weights = cube_rule(1, order + 1)
    moments = np.zeros((order + 1, order))
    for i, ring in enumerate(rings):
        local = ((ring - origin) @ frame - middle) / half
        step = np.roll(local, -1, axis=0) - local
        sign = np.sign(signed_area(local)) * (-1 if i else 1)
        for part in slices(len(ring), BATCH_ENTRIES / (order + 1) ** 2):
            x, y = (local[part, None] + along * step[part, None]).reshape(-1, 2).T
            dy = sign * np.outer(step[part, 1], edge_weights).ravel()
            moments += legendre.legvander(x, order).T @ (
                dy[:, None] * legendre.legvander(y, order - 1)
            )
    moments = legendre.legint(np.eye(order)).T @ moments
    nodes, weights = special.roots_legendre(order)
    lagrange = weights[:, None] * legendre.legvander(nodes, order - 1) * (np.arange(order) + 0.5)
    grid = 2 * cube_rule(2, order)[0] - 1
    return (
        (middle + half * grid) @ frame.T + origin,
        half.prod() * (lagrange @ moments @ lagrange.T).ravel(),
    )
