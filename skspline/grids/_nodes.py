"""Lay out the nodes of a grid, either regularly or as those of an xarray object."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from skspline.grids import _geography as geography
from skspline.inputs._arrays import as_floats
from skspline.utils._memory import require_memory
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array, Plain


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

    @classmethod
    def regular(cls, axes: list[Array], names: list[str]) -> "Grid":
        """Return the tensor product of these axes."""
        columns = list(np.meshgrid(*axes, indexing="ij", sparse=True))
        coords = {name: ((name,), axis, dict[str, Any]()) for name, axis in zip(names, axes)}
        return cls(columns, dict(zip(names, map(len, axes))), coords, names)

    @classmethod
    def following(cls, data: Any, names: list[str], order: Sequence[str]) -> "Grid":
        """Return the grid of an xarray dataset, with its dimensions in this `order`."""
        used = {dim for name in names for dim in data[name].dims}
        sizes = {dim: data.sizes[dim] for dim in dict.fromkeys([*order, *data.dims]) if dim in used}
        columns = [data[name].variable.set_dims([*sizes]).data for name in names]
        mapping = geography.find_mapping(data)
        coords = {
            name: (v.dims, v.data, {k: x for k, x in v.attrs.items() if k != "bounds"})
            for name, v in data.variables.items()
            if name == mapping or (name in data.coords and used.issuperset(v.dims))
        }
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

    def as_raster(self, plane: tuple[int, int], crs: Any, is_sphere: bool, flip: bool) -> "Grid":
        """Return the grid georeferenced, with north and east as its last dimensions.

        With `flip`, its rows run from north to south and its columns from west to east.
        """
        coords, columns, mapping = dict(self.coords), list(self.columns), self.mapping
        if crs is not None:
            geography.require_same_crs(self.attrs(mapping), crs, "crs")
            mapping = mapping or geography.MAPPING
            coords[mapping] = ((), 0, {**self.attrs(mapping), **geography.mapping_attrs(crs)})
        east, north = (self.names[j] for j in plane)
        if east not in self.sizes or north not in self.sizes:
            return replace(self, coords=coords, mapping=mapping)
        in_degrees = is_sphere or geography.is_in_degrees(east, self.attrs(east))
        in_degrees |= self.attrs(mapping).get("grid_mapping_name") == "latitude_longitude"
        for name, j, attrs in zip((east, north), plane, geography.axis_attrs(crs, in_degrees)):
            dims, values, own = coords[name]
            if flip and (values[-1] > values[0]) == (name == north):
                values, columns[j] = values[::-1], np.flip(columns[j])
            coords[name] = (dims, values, {**attrs, **own})
        dims = [*(dim for dim in self.sizes if dim not in (north, east)), north, east]
        columns = [column.transpose([*map([*self.sizes].index, dims)]) for column in columns]
        sizes = {dim: self.sizes[dim] for dim in dims}
        return Grid(columns, sizes, coords, self.names, mapping, self.chunks, True)

    def labelled(self, results: Any) -> Any:
        """Wrap the array from `evaluate` in an xarray dataset, or in a Bunch without xarray."""
        dims = [*self.sizes, "output"][: results.ndim - 1]
        # Raster formats expect the bands first.
        if self.is_raster and len(dims) > len(self.sizes):
            results = results.transpose([len(dims) - 1, *range(len(dims) - 1), len(dims)])
            dims = [dims[-1], *dims[:-1]]
        names = ("prediction", "uncertainty")[: results.shape[-1]]
        fields = {name: results[..., i] for i, name in enumerate(names)}
        try:
            import xarray
        except ImportError:
            return Bunch(**fields, **{name: coord[1] for name, coord in self.coords.items()})
        out = xarray.Dataset({name: (dims, values) for name, values in fields.items()}, self.coords)
        for name in names:
            if results.dtype.kind == "f":
                out[name].encoding["_FillValue"] = np.nan
            if self.mapping:
                out[name].encoding["grid_mapping"] = self.mapping
        return out
