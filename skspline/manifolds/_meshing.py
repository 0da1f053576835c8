"""Triangulates a planar region, and cuts it open along barriers.

Edges are first divided to the spacing, and a lattice fills the interior, away from them. Ruppert's
refinement of the constrained Delaunay triangulation then grades the one into the other.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from skspline.functionals._quadrature import signed_area
from skspline.functionals._rings import Rings, geometry_of, read_polygons
from skspline.inputs._arrays import as_points, check_number
from skspline.manifolds._cleaning import edge_keys
from skspline.utils._memory import require_memory
from skspline.utils._typing import Array

_DEFAULT_VERTICES = 10_000  # follow a few thousand sites, and cost a fit about a millisecond each
_LEAST_ANGLE = math.radians(24)  # much beyond 26 degrees, refinement may never end
_FINEST = 2e-3  # of the spacing: closer points of an outline are one, and no finer detail is graded
_CLEARANCE = 0.8  # of the spacing, between the lattice and the edges
_LARGEST_AREA = 0.65  # squared spacings; a triangle of the lattice has 0.43
_TIP_RINGS = (0.5, 0.2, 0.08)  # of the spacing; a function is steepest around the end of a barrier
_BUDGET = 40  # added vertices for each given one, far more than any grading needs
_DOUBLES_PER_VERTEX = 200


def _lines(shape: Any) -> Iterator[Any]:
    """Of an array of points, a list of shapes, or anything with a __geo_interface__."""
    geometry = geometry_of(shape)
    if geometry is None:
        items = list(shape)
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


def _polygons(shapes: Any, name: str) -> list[Rings]:
    """Of one shape, or several."""
    geometry = geometry_of(shapes)
    if geometry is None and not len(shapes):
        return []
    if geometry is not None:
        shapes = geometry.get("features", [geometry])
    elif geometry_of(shapes[0]) is None and np.ndim(shapes[0][0]) == 0:
        shapes = [shapes]
    kinds = [(geometry_of(shape) or {}).get("type") for shape in shapes]
    lines = ("LineString", "LinearRing")
    shapes = [next(_lines(shape)) if kind in lines else shape for shape, kind in zip(shapes, kinds)]
    try:
        return [rings for parts in read_polygons(shapes) for rings in parts]
    except ValueError as error:
        raise ValueError(f"{name} must bound a region. {error}") from None


def _divided(line: Array, spacing: float) -> Array:
    """The same path, with no step longer than the spacing."""
    counts = np.ceil(np.linalg.norm(np.diff(line, axis=0), axis=1) / spacing).astype(np.intp)
    step = np.arange(len(counts)).repeat(counts)
    along = (np.arange(len(step)) - (np.cumsum(counts) - counts)[step]) / counts[step]
    return np.vstack([line[step] + along[:, None] * (line[step + 1] - line[step]), line[-1]])


def _crossings(rings: list[Array], heights: Array) -> tuple[Array, Array]:
    """Where the rings cross each of some sorted heights: the height's position, and x."""
    starts, ends = np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])
    first, last = np.sort(np.searchsorted(heights, [starts[:, 1], ends[:, 1]]), axis=0)
    edge = np.arange(len(starts)).repeat(last - first)
    row = np.arange(len(edge)) - (np.cumsum(last - first) - last)[edge]
    (x, y), (dx, dy) = starts[edge].T, (ends - starts)[edge].T
    return row, x + (heights[row] - y) * dx / dy


def _lattice(rings: list[Array], spacing: float) -> Array:
    """Equilateral, inside the rings; found row by row, as the region may fill little of its box."""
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
    """Points no two of which are closer than `finest`, and the edges of each line."""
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
    return bool(np.count_nonzero(_crossings(rings, point[1:])[1] > point[0]) % 2)


def _parts(count: int, one: Array, other: Array) -> Array:
    graph = sparse.coo_matrix((np.ones(len(one)), (one, other)), (count, count))
    return connected_components(graph, directed=False)[1]


def _shared_sides(triangles: Array, cuts: Array, count: int) -> tuple[Array, Array]:
    """The pairs of sides, as 3 * triangle + start, that are one edge, and not a cut."""
    keys = edge_keys(triangles, np.roll(triangles, -1, axis=1), count).ravel()
    order = np.argsort(keys)
    same = np.flatnonzero((np.diff(keys[order]) == 0) & ~np.isin(keys[order[1:]], cuts))
    return order[same], order[same + 1]


def _arrays(triangulation: Any) -> tuple[Array, Array, Array]:
    """Vertices, triangles, and the keys of the edges that were given."""
    points = triangulation.vertices_array()
    fixed = np.array([(edge.v1, edge.v2) for edge in triangulation.fixed_edges_iter()])
    triangles = triangulation.triangles_array()["vertices"].astype(np.intp)
    return (
        np.column_stack([points["x"], points["y"]]),
        triangles,
        edge_keys(fixed[:, 0], fixed[:, 1], len(points)),
    )


def _outside(triangulation: Any, parts: list[Rings], holes: list[Rings]) -> set[int]:
    """Whole regions between the given edges are in or out, so one triangle speaks for each."""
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
    """Corners are one vertex only if a fan of triangles joins them without crossing a cut."""
    one, other = _shared_sides(triangles, cuts, len(vertices))
    after = [side - side % 3 + (side + 1) % 3 for side in (one, other)]
    label = _parts(triangles.size, np.r_[one, after[0]], np.r_[after[1], other])
    return vertices[triangles.ravel()[np.unique(label, return_index=True)[1]]], label.reshape(-1, 3)


def _along(paths: list[Array], vertices: Array, fixed: Array, finest: float) -> Array:
    """The keys of those fixed edges whose middles lie on the paths."""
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
    """Rings of points around each lone end of a barrier, which leave the barrier itself clear."""
    turns = np.exp(2j * np.pi * np.arange(1, 6) / 6)
    tips, before = np.array([b[i] @ [1, 1j] for b in barriers for i in ([0, 1], [-1, -2])]).T
    points = np.column_stack([tips.real, tips.imag])
    is_alone = cKDTree(points).query(points, [2])[0][:, 0] > spacing
    steps = spacing * np.exp(1j * np.angle(before - tips))[is_alone, None]
    rings = (tips[is_alone, None] + steps * np.outer(_TIP_RINGS, turns).ravel()).ravel()
    return np.column_stack([rings.real, rings.imag])


def _mesher() -> Any:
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
    """Vertices, triangles and their spacing."""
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
    # In units of the spacing, and near the origin, so that neither matters.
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
