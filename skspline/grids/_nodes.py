"""Lay out the nodes of a grid, either regularly or as those of an xarray object."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skspline.grids import _geography as geography
from skspline.grids._estimator import Wanted
from skspline.grids._times import as_numbers, as_times
from skspline.inputs._arrays import as_floats
from skspline.inputs._types import ColumnType
from skspline.utils._memory import require_memory
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Plain

# The range of a lazy variable is judged from this many nodes along each axis, which cost as many
# chunks however large it is.
_SAMPLED_NODES = 3


def sampled(column: Any) -> Array:
    """Return all the values of an array in memory, or a few of a lazy one, as flat floats."""
    for axis, size in enumerate(column.shape if hasattr(column, "dask") else ()):
        index = np.unique(np.linspace(0, size - 1, _SAMPLED_NODES).astype(int))
        column = column[(*[slice(None)] * axis, index)]
    return as_numbers(np.asarray(column)).ravel()


def counted_axes(bounds: ArrayLike, shape: int | Sequence[int]) -> list[Array]:
    """Return for each feature a given number of evenly spaced nodes between its bounds."""
    limits = np.atleast_2d(as_floats(bounds, "bounds"))
    if limits.ndim != 2 or limits.shape[1] != 2 or np.shape(shape) not in ((), (len(limits),)):
        raise ValueError(
            "bounds must hold a pair (low, high) per feature, and shape a count for all or for "
            "each."
        )
    return [np.linspace(a, b, n) for (a, b), n in zip(limits, np.broadcast_to(shape, len(limits)))]


def spaced_axes(bounds: ArrayLike, spacing: ArrayLike, snap: bool) -> list[Array]:
    """Return for each feature the nodes at a given spacing that cover its bounds.

    They start at the lower bound, or with `snap` at a multiple of the spacing.
    """
    low, high = np.sort(counted_axes(bounds, 2), axis=1).T
    steps = as_floats(spacing, "spacing")
    if steps.shape not in ((), low.shape) or not (steps > 0).all():
        raise ValueError(f"spacing must be positive, for all features or for each; got {steps}.")
    steps = np.broadcast_to(steps, low.shape)
    # A bound that passes a node by a mere rounding error does not call for another node.
    low = np.floor(low / steps + SINGLE) * steps if snap else low
    counts = np.ceil((high - low) / steps - SINGLE) + 1
    require_memory(counts.sum(), "So fine a spacing", "It is in the units of X.")
    return [a + step * np.arange(n) for a, step, n in zip(low, steps, counts)]


def _in_utc(variable: Any) -> Any:
    """Return a variable without a time zone, which NumPy cannot hold."""
    # In older versions of xarray such a variable holds objects, and only its index has the zone.
    may_be_zoned = variable.ndim == 1 and variable.dtype.kind in "OM" and not variable.chunks
    if not may_be_zoned or getattr(index := variable.to_index(), "tz", None) is None:
        return variable
    return type(variable)(variable.dims, index.tz_convert(None).to_numpy())


@dataclass(frozen=True, eq=False)
class Grid:
    """The features at the nodes of a grid, and the labels that its results will carry."""

    columns: list[Any]
    """An array for each feature, which may be lazy, and which broadcasts to the grid."""
    sizes: dict[str, int]
    coords: Plain
    """The coordinates as xarray takes them, in tuples of dimensions, values and attributes."""
    names: list[str]
    """The name of each feature on the grid."""
    mapping: str | None = None
    """The coordinate that holds the CRS."""
    chunks: Plain = field(default_factory=dict)
    is_raster: bool = False
    spacing: Plain = field(default_factory=dict)
    """The step along each dimension, where it was given."""

    @classmethod
    def regular(cls, axes: list[Array], names: list[str]) -> "Grid":
        """Return the tensor product of these axes."""
        columns = list(np.meshgrid(*axes, indexing="ij", sparse=True))
        coords = {name: ((name,), axis, dict[str, Any]()) for name, axis in zip(names, axes)}
        return cls(columns, dict(zip(names, map(len, axes))), coords, names)

    @classmethod
    def following(cls, data: Any, features: Plain, order: Sequence[str]) -> "Grid":
        """Return the grid of an xarray dataset, with its dimensions in this `order`.

        `features` maps the name of each feature to the xarray variable of its values.
        """
        names, used = [*features], {dim for variable in features.values() for dim in variable.dims}
        sizes = {dim: data.sizes[dim] for dim in dict.fromkeys([*order, *data.dims]) if dim in used}
        columns = [_in_utc(variable).set_dims([*sizes]).data for variable in features.values()]
        mapping, mappings = geography.find_mapping(data, names), geography.mappings_in(data)
        coords = {
            name: (v.dims, v.data, {k: x for k, x in v.attrs.items() if k != "bounds"})
            for name, v in data.variables.items()
            if name in data.coords and used.issuperset(v.dims) and name not in mappings
        }
        if mapping:
            coords[mapping] = (), data[mapping].to_numpy().reshape(()), dict(data[mapping].attrs)
        chunks = {
            d: c for v in data.variables.values() for d, c in v.chunksizes.items() if d in used
        }
        return cls(columns, sizes, coords, names, mapping, chunks, is_raster=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def attrs(self, name: str | None) -> Plain:
        return self.coords[name][2] if name in self.coords else {}

    @property
    def directions(self) -> list[str | None]:
        return [geography.direction(name, self.attrs(name)) for name in self.names]

    def kind_of(self, feature: int) -> str | None:
        """Return whether a feature is "geographic", "rotated" or "projected", if that is known."""
        name = self.names[feature]
        return geography.kind_of_axis(name, self.attrs(name), self.attrs(self.mapping))

    def is_in_degrees(self, feature: int) -> bool:
        return self.kind_of(feature) in ("geographic", "rotated")

    def is_auxiliary(self, feature: int) -> bool:
        """Return whether a feature is the longitude of a grid whose own axes are something else."""
        return self.names[feature] not in self.sizes and self.kind_of(feature) == "geographic"

    def require_crs(self, east: int, crs: Any, what: str) -> None:
        """Raise unless the features can be in a CRS. `east` is the one that points east."""
        if crs is not None and not (
            self.is_auxiliary(east) and geography.read_crs(crs).is_geographic
        ):
            geography.require_same_crs(self.attrs(self.mapping), crs, what)

    def with_column(self, feature: int, values: Any) -> "Grid":
        return replace(
            self, columns=[values if j == feature else c for j, c in enumerate(self.columns)]
        )

    def with_times(self, types: Sequence[ColumnType]) -> "Grid":
        """Return a regular grid with dates and durations in place of their seconds."""
        grid = replace(self, coords=dict(self.coords))
        for j, (name, own) in enumerate(zip(self.names, types)):
            if own.is_time:
                grid = grid.with_column(j, as_times(self.columns[j], own))
                grid.coords[name] = (name,), grid.columns[j].ravel(), {}
        return grid

    def as_raster(self, plane: tuple[int, int], crs: Any, is_sphere: bool, flip: bool) -> "Grid":
        """Return the grid georeferenced, with north and east as its last dimensions.

        With `flip`, its rows run from north to south and its columns from west to east.
        """
        coords, columns, mapping = dict(self.coords), list(self.columns), self.mapping
        self.require_crs(plane[0], crs, "crs")
        if crs is not None and not (mapping and self.is_auxiliary(plane[0])):
            mapping = mapping or geography.MAPPING
            coords[mapping] = ((), 0, {**self.attrs(mapping), **geography.mapping_attrs(crs)})
        east, north = (self.names[j] for j in plane)
        if east not in self.sizes or north not in self.sizes:
            return replace(self, coords=coords, mapping=mapping)
        in_degrees = is_sphere or self.is_in_degrees(plane[0])
        for name, j, attrs in zip((east, north), plane, geography.axis_attrs(crs, in_degrees)):
            dims, values, own = coords[name]
            if flip and (values[-1] > values[0]) == (name == north):
                values, columns[j] = values[::-1], np.flip(columns[j])
            coords[name] = (dims, values, {**attrs, **own})
        if transform := self._transform(east, north, coords):
            mapping = mapping or geography.MAPPING
            attrs = coords[mapping][2] if mapping in coords else {}
            coords[mapping] = ((), 0, {**attrs, "GeoTransform": transform})
        dims = [*(dim for dim in self.sizes if dim not in (north, east)), north, east]
        columns = [column.transpose([*map([*self.sizes].index, dims)]) for column in columns]
        sizes = {dim: self.sizes[dim] for dim in dims}
        return Grid(columns, sizes, coords, self.names, mapping, self.chunks, True)

    def _transform(self, east: str, north: str, coords: Plain) -> str | None:
        """Return GDAL's transform if one row or column leaves the size of a cell untold.

        That size is the spacing, or else the one that the grid had, or else cells are square.
        """
        x, y = (coords[name][1] for name in (east, north))
        if min(len(x), len(y)) > 1:
            return None
        had = [*map(float, str(self.attrs(self.mapping).get("GeoTransform", "0 " * 6)).split())]
        dx = float(x[1] - x[0]) if len(x) > 1 else self.spacing.get(east, had[1])
        dy = float(y[1] - y[0]) if len(y) > 1 else -self.spacing.get(north, -had[5])
        dx, dy = dx or abs(dy), dy or -abs(dx)
        terms = x[0] - dx / 2, dx, 0, y[0] - dy / 2, 0, dy
        return " ".join(repr(float(term)) for term in terms) if dx else None

    def labelled(self, results: Any, wanted: Wanted) -> Any:
        """Wrap the array from `evaluate` in an xarray dataset, or in a Bunch without xarray."""
        dims = [*self.sizes, "output"][: results.ndim - 1]
        # Raster formats expect the bands first.
        if self.is_raster and len(dims) > len(self.sizes):
            results = results.transpose([len(dims) - 1, *range(len(dims) - 1), len(dims)])
            dims = [dims[-1], *dims[:-1]]
        fields = {name: (dims, values) for name, values in wanted.named(results).items()}
        coords = dict(self.coords)
        if "quantiles" in fields:
            fields["quantiles"] = ["quantile", *dims], np.moveaxis(fields["quantiles"][1], -1, 0)
            coords["quantile"] = ("quantile",), wanted.quantiles
        try:
            import xarray
        except ImportError:
            return Bunch(**{name: own[1] for name, own in (fields | coords).items()})
        out = xarray.Dataset(fields, coords)
        if wanted.threshold is not None:
            out["exceedance"].attrs["threshold"] = wanted.threshold
        for name in fields:
            if results.dtype.kind == "f":
                out[name].encoding["_FillValue"] = np.nan
            if self.mapping:
                out[name].encoding["grid_mapping"] = self.mapping
        return out
