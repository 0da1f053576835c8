"""Triangulates a planar region, and cuts it open along barriers.

The edges are first divided to the spacing, and an equilateral lattice fills the interior away from
them. Delaunay refinement (Ruppert, 1995) of the constrained Delaunay triangulation then grades the
mesh between the two. The lengths among the constants below are in units of the spacing.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from skspline.functionals._quadrature import signed_area
from skspline.functionals._rings import Rings, geometry_of, read_polygons, single_shapes
from skspline.inputs._arrays import as_points, check_number
from skspline.manifolds._cleaning import edge_keys, side_keys
from skspline.utils._memory import require_memory
from skspline.utils._typing import Array

# This many vertices resolve a few thousand sites, and cost a fit about a millisecond for each.
_DEFAULT_VERTICES = 10_000
# Refinement may never end if it asks for angles much beyond 26 degrees.
_LEAST_ANGLE = math.radians(24)
# Points of an outline that are closer than this are merged, and no finer detail is graded.
_FINEST = 2e-3
# The lattice keeps this distance from the edges, so that it forms no slivers with them.
_CLEARANCE = 0.8
# Larger triangles are refined. Those of the lattice have an area of 0.43, and are left alone.
_LARGEST_AREA = 0.65
# A function is steepest around the end of a barrier, so rings of these radii are added there.
_TIP_RINGS = (0.5, 0.2, 0.08)
# Refinement may add this many vertices for each given one, which is more than any grading needs.
_BUDGET = 40
# Meshing needs about this much memory for each vertex.
_DOUBLES_PER_VERTEX = 200


def _lines(shape: Any) -> Iterator[Any]:
    """Yield the polylines in an array of points, a list of shapes or a GeoJSON-like object."""
    geometry = {} if shape is None else geometry_of(shape)
    if geometry is None:
        items = [item for item in shape if item is not None]
        if items and geometry_of(items[0]) is None and np.ndim(items[0][0]) == 0:
            yield items
            return
    else:
        items = geometry.get("features", geometry.get("geometries", []))
        if geometry.get("type") in ("Point", "MultiPoint"):
            raise ValueError("barriers must be lines, not points.")
        if len(geometry.get("coordinates", ())):
            yield from (np.asarray(line)[:, :2] for line in _lines(geometry["coordinates"]))
    for item in items:
        yield from _lines(item)


def _is_rings(item: Any) -> bool:
    is_sequence = isinstance(item, list | tuple | np.ndarray)
    return is_sequence and len(item) > 0 and geometry_of(item[0]) is None and np.ndim(item[0]) == 2


def _polygons(shapes: Any, name: str) -> list[Rings]:
    """Return the rings of every polygon in one shape, or in a list of shapes."""
    # A list of rings within a list is one polygon with its holes.
    is_list = isinstance(shapes, list | tuple | np.ndarray) and any(map(_is_rings, shapes))
    groups = (
        [[s] if _is_rings(s) else single_shapes(s) for s in shapes]
        if is_list
        else [single_shapes(shapes)]
    )
    shapes = [shape for group in groups for shape in group]
    if not shapes:
        return []
    kinds = [(geometry_of(shape) or {}).get("type") for shape in shapes]
    lines = ("LineString", "LinearRing")
    shapes = [next(_lines(shape)) if kind in lines else shape for shape, kind in zip(shapes, kinds)]
    try:
        return [rings for parts in read_polygons(shapes) for rings in parts]
    except ValueError as error:
        raise ValueError(f"{name} must bound a region. {error}") from None


def _divided(line: Array, spacing: float) -> Array:
    """Return the same path with points added, so that no step is longer than the spacing."""
    counts = np.ceil(np.linalg.norm(np.diff(line, axis=0), axis=1) / spacing).astype(np.intp)
    step = np.arange(len(counts)).repeat(counts)
    along = (np.arange(len(step)) - (np.cumsum(counts) - counts)[step]) / counts[step]
    return np.vstack([line[step] + along[:, None] * (line[step + 1] - line[step]), line[-1]])


def _crossings(rings: list[Array], heights: Array) -> tuple[Array, Array]:
    """Intersect the rings with horizontal lines at sorted heights.

    Return the index of the height and the x coordinate of each crossing.
    """
    starts, ends = np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
    first, last = np.sort(np.searchsorted(heights, [starts[:, 1], ends[:, 1]]), axis=0)
    edge = np.arange(len(starts)).repeat(last - first)
    row = np.arange(len(edge)) - (np.cumsum(last - first) - last)[edge]
    (x, y), (dx, dy) = starts[edge].T, (ends - starts)[edge].T
    return row, x + (heights[row] - y) * dx / dy


def _lattice(rings: list[Array], spacing: float) -> Array:
    """Return the points of an equilateral lattice that lie inside the rings.

    They are found by scan lines, because the region may fill little of its bounding box.
    """
    low, high = np.quantile(np.vstack(rings)[:, 1], [0, 1])
    heights = np.arange(low, high, spacing * math.sqrt(3) / 2)
    row, x = _crossings(rings, heights)
    order = np.lexsort((x, row))
    row, x = row[order][::2], x[order].reshape(-1, 2)
    first, last = np.ceil(x.T / spacing - row % 2 / 2).astype(np.int64)
    run = np.arange(len(row)).repeat(last - first)
    column = np.arange(len(run)) - (np.cumsum(last - first) - last)[run]
    return np.column_stack([(column + row[run] % 2 / 2) * spacing, heights[row[run]]])


def _graph(lines: list[Array], finest: float) -> tuple[Array, list[Array]]:
    """Merge points that are closer than `finest`, and return the rest and each line's edges."""
    points = np.vstack(lines)
    first = np.arange(len(points))
    for one, other in sorted(cKDTree(points).query_pairs(finest)):
        if first[one] == one and first[other] == other:
            first[other] = one
    kept, index = np.unique(first, return_inverse=True)
    paths = np.split(index, np.cumsum([*map(len, lines)])[:-1])
    edges = [np.column_stack([path[:-1], path[1:]]) for path in paths]
    return points[kept], [pairs[pairs[:, 0] != pairs[:, 1]] for pairs in edges]


def _is_inside(rings: list[Array], point: Array) -> bool:
    """Return whether the rings enclose the point, by the even-odd rule."""
    return bool(np.count_nonzero(_crossings(rings, point[1:])[1] > point[0]) % 2)


def _parts(count: int, one: Array, other: Array) -> Array:
    """Label the connected components of the graph whose edges join `one` to `other`."""
    graph = sparse.coo_matrix((np.ones(len(one)), (one, other)), (count, count))
    return connected_components(graph, directed=False)[1]


def _shared_sides(triangles: Array, cuts: Array, count: int) -> tuple[Array, Array]:
    """Return the pairs of triangle sides that form one edge, unless that edge is cut.

    A side is numbered as three times its triangle, plus the corner at which it starts.
    """
    keys = side_keys(triangles, count)
    order = np.argsort(keys)
    same = np.flatnonzero((np.diff(keys[order]) == 0) & ~np.isin(keys[order[1:]], cuts))
    return order[same], order[same + 1]


def _arrays(triangulation: Any) -> tuple[Array, Array, Array]:
    """Return the vertices, the triangles and the keys of the constrained edges."""
    points = triangulation.vertices_array()
    fixed = np.array([(edge.v1, edge.v2) for edge in triangulation.fixed_edges_iter()])
    triangles = triangulation.triangles_array()["vertices"].astype(np.intp)
    return (
        np.column_stack([points["x"], points["y"]]),
        triangles,
        edge_keys(fixed[:, 0], fixed[:, 1], len(points)),
    )


def _outside(triangulation: Any, parts: list[Rings], holes: list[Rings]) -> set[int]:
    """Return the indices of the triangles that lie outside the region.

    The constrained edges divide the plane into pieces that are wholly inside or outside. So only
    the largest triangle of each piece is tested.
    """
    vertices, triangles, fixed = _arrays(triangulation)
    one, other = _shared_sides(triangles, fixed, len(vertices))
    label, corners = _parts(len(triangles), one // 3, other // 3), vertices[triangles]
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    by_size = np.argsort(u[:, 1] * v[:, 0] - u[:, 0] * v[:, 1])
    centers = corners[by_size[np.unique(label[by_size], return_index=True)[1]]].mean(axis=1)

    def covered(shapes: list[Rings]) -> Array:
        out = np.zeros(len(centers), dtype=bool)
        for rings in shapes:
            near = (centers > rings[0].min(axis=0)) & (centers < rings[0].max(axis=0))
            for i in np.flatnonzero(near.all(axis=1) & ~out):
                out[i] = _is_inside(rings, centers[i])
        return out

    return set(np.flatnonzero(~(covered(parts) & ~covered(holes))[label]).tolist())


def _cut_open(vertices: Array, triangles: Array, cuts: Array) -> tuple[Array, Array]:
    """Duplicate the vertices along the cuts, and return the new vertices and triangles.

    Two corners remain one vertex only if a fan of triangles joins them without crossing a cut.
    """
    one, other = _shared_sides(triangles, cuts, len(vertices))
    after = [side - side % 3 + (side + 1) % 3 for side in (one, other)]
    label = _parts(triangles.size, np.r_[one, after[0]], np.r_[after[1], other])
    return vertices[triangles.ravel()[np.unique(label, return_index=True)[1]]], label.reshape(-1, 3)


def _along(paths: list[Array], vertices: Array, fixed: Array, finest: float) -> Array:
    """Return the keys of those constrained edges whose midpoints lie on the paths."""
    starts, ends = np.vstack([p[:-1] for p in paths]), np.vstack([p[1:] for p in paths])
    middles = vertices[np.array(np.divmod(fixed, len(vertices)))].mean(axis=0)
    steps = ends - starts
    reach = np.linalg.norm(steps, axis=1) / 2 + finest
    near = cKDTree(middles).query_ball_point((starts + ends) / 2, reach)
    step = np.arange(len(near)).repeat([*map(len, near)])
    edge = np.concatenate(near).astype(np.intp)
    offsets, steps = middles[edge] - starts[step], steps[step]
    along = ((offsets * steps).sum(axis=1) / (steps**2).sum(axis=1)).clip(0, 1)
    return fixed[edge[np.linalg.norm(offsets - along[:, None] * steps, axis=1) <= 1.5 * finest]]


def _around_tips(barriers: list[Array], spacing: float) -> Array:
    """Return rings of points around each free end of a barrier, with none on the barrier."""
    turns = np.exp(2j * np.pi * np.arange(1, 6) / 6)
    tips, before = np.array([b[i] @ [1, 1j] for b in barriers for i in ([0, 1], [-1, -2])]).T
    points = np.column_stack([tips.real, tips.imag])
    is_alone = cKDTree(points).query(points, [2])[0][:, 0] > spacing
    steps = spacing * np.exp(1j * np.angle(before - tips))[is_alone, None]
    rings = (tips[is_alone, None] + steps * np.outer(_TIP_RINGS, turns).ravel()).ravel()
    return np.column_stack([rings.real, rings.imag])


def _mesher() -> Any:
    """Import the optional library for constrained Delaunay triangulations."""
    try:
        import pythoncdt
    except ImportError as error:
        raise ImportError(
            'Mesh.from_polygon needs pythoncdt: install it, or the extra "mesh".'
        ) from error
    return pythoncdt


def mesh_polygon(
    outline: Any, holes: Any, barriers: Any, spacing: float | None
) -> tuple[Array, Array, float]:
    """Return the vertices, triangles and spacing for the arguments of `Mesh.from_polygon`."""
    cdt, parts, gaps = _mesher(), _polygons(outline, "outline"), _polygons(holes, "holes")
    lines = [as_points(line, "A barrier") for line in _lines(barriers)]
    if not parts or any(line.shape[1] != 2 or not np.ptp(line, axis=0).any() for line in lines):
        raise ValueError("outline needs a polygon, and each barrier two different points (x, y).")
    area = sum(
        abs(signed_area(r)) * (-1 if j else 1) for rings in parts for j, r in enumerate(rings)
    )
    if spacing is None:
        spacing = math.sqrt(2 * area / math.sqrt(3) / _DEFAULT_VERTICES)
    count = area / check_number(spacing, "spacing", above=0) ** 2
    require_memory(
        _DOUBLES_PER_VERTEX * count, f"A mesh of {count:,.0f} vertices", "Raise spacing."
    )
    # The region is shifted and scaled, so that its position and units do not affect the mesh.
    origin, unit = parts[0][0].min(axis=0), min(spacing, math.sqrt(area))
    parts, gaps = ([[(r - origin) / unit for r in rings] for rings in s] for s in (parts, gaps))
    step = spacing / unit
    shores = [_divided(np.vstack([r, r[0]]), step) for rings in [*parts, *gaps] for r in rings]
    faults = [_divided((line - origin) / unit, step) for line in lines]
    points, edges = _graph([*shores, *faults], _FINEST)
    fine = cKDTree(np.vstack([_divided(line, step / 16) for line in [*shores, *faults]]))
    inner = np.vstack([_lattice(rings, step) for rings in parts])
    inner = inner[fine.query(inner, distance_upper_bound=_CLEARANCE * step)[0] == np.inf]
    if faults:
        tips = _around_tips(faults, min(step, 1.0))
        radii = np.resize(np.repeat(_TIP_RINGS, 5), len(tips)) * min(step, 1.0)
        inner = np.vstack([inner, tips[fine.query(tips)[0] > 0.8 * radii]])

    order, crossing = cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE
    triangulation = cdt.Triangulation(order, crossing, _FINEST / 2)
    triangulation.insert_vertices(np.vstack([points, np.unique(inner.round(9), axis=0)]))
    triangulation.insert_edges(np.vstack(edges).astype(np.uintc))
    outside, budget = _outside(triangulation, parts, gaps), _BUDGET * (len(points) + len(inner))
    criteria = cdt.RefinementCriterion
    for criterion in (
        (criteria.LARGEST_AREA, _LARGEST_AREA * step**2),
        (criteria.SMALLEST_ANGLE, _LEAST_ANGLE),
    ):
        triangulation.refine_triangles(budget, *criterion, outside, _FINEST)
    triangulation.finalize_triangulation(_outside(triangulation, parts, gaps))
    if not triangulation.triangles_count():
        raise ValueError("The holes cover the whole outline.")
    vertices, triangles, fixed = _arrays(triangulation)
    cuts = _along(faults, vertices, fixed, _FINEST) if faults else fixed[:0]
    vertices, triangles = _cut_open(vertices, triangles, cuts)
    return origin + unit * vertices, triangles, unit
