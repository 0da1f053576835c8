"""Find an estimator's features among the coordinates and variables of an xarray object."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skspline.exceptions import SplineWarning
from skspline.grids._geography import direction, find_mapping, kind_of_axis, mappings_in
from skspline.grids._nodes import Grid, sampled
from skspline.grids._packing import blanked, packing
from skspline.grids._sites import TrainingSites
from skspline.inputs._geography import (
    EAST,
    NORTH,
    TURN,
    can_be_degrees,
    named_lonlat,
    wrapped,
)
from skspline.utils._reporting import warn

_UNNAMED = "values"


class Plane(NamedTuple):
    """Two coordinates of a grid that point east and north."""

    east: str
    north: str
    kind: str | None
    """It is "geographic", "rotated" or "projected", if anything says so."""

    def name(self, axis: str | None) -> str | None:
        return {EAST: self.east, NORTH: self.north}.get(axis or "")


def as_dataset(data: Any) -> Any:
    if hasattr(data, "data_vars"):
        return data
    return data.to_dataset(name=_UNNAMED if data.name in (None, *data.coords) else data.name)


def planes_of(data: Any) -> list[Plane]:
    """Return the horizontal dimensions of a dataset, and then any other pair of coordinates."""
    held, found = mappings_in(data), []
    others = [name for name, v in data.data_vars.items() if "degree" in str(v.attrs.get("units"))]
    names = [name for name in [*data.coords, *others] if data[name].ndim and name not in held]
    for are_dims in (True, False):
        own = [name for name in names if (name in data.dims) == are_dims]
        own = [name for name in own if not {"bnds", "bounds"} & set(str(name).split("_"))]
        east, north = ([n for n in own if direction(n, data[n].attrs) == a] for a in (EAST, NORTH))
        if len(east) == len(north) == 1:
            mapping = find_mapping(data, east + north)
            attrs = data[mapping].attrs if mapping else {}
            kind = kind_of_axis(east[0], data[east[0]].attrs, attrs)
            found.append(Plane(east[0], north[0], kind))
    return found


def _overlaps(data: Any, plane: Plane, box: Any) -> bool:
    """Return whether the coordinates of a plane reach into a box, which is (east, north)."""
    east, north = (sampled(data[name].data) for name in plane[:2])
    if plane.kind in ("geographic", "rotated"):
        east = wrapped(east, box[0].mean() - TURN / 2)
    return all(np.nanmin(x) <= b and a <= np.nanmax(x) for x, (a, b) in zip((east, north), box))


def _matching_plane(data: Any, wanted: list[str], sites: TrainingSites) -> Plane | None:
    """Return the pair of coordinates that the sites of the fit were given in."""
    planes, columns = planes_of(data), sites.columns or range(len(wanted))
    if not planes or (wanted and set(wanted) <= set(data.variables)):
        return None
    box, lonlat = sites.plane_box(), named_lonlat(wanted, columns)
    is_geographic = bool(lonlat) and (box is None or can_be_degrees(*box))
    if is_geographic or (sites.longitude is not None and len(planes) > 1):
        fitting = [plane for plane in planes if plane.kind in ("geographic", None)]
        if not fitting:
            raise ValueError(
                f"The features are longitude and latitude, but the grid's {planes[0][:2]} are "
                f"{planes[0].kind}. Nothing is reprojected here: give the grid longitudes and "
                "latitudes as coordinates, or name the right ones in features."
            )
        return min(fitting, key=lambda plane: plane.kind is None)
    fitting = [p for p in planes if len(planes) == 1 or box is None or _overlaps(data, p, box)]
    if len(fitting) > 1 and fitting[0].kind == "rotated":
        raise ValueError(
            f"The features could be the grid's {fitting[0][:2]} or its {fitting[1][:2]}. Name "
            "them, in order, in features."
        )
    return (fitting or planes)[0]


def _guessed(data: Any, wanted: list[str], width: int, sites: TrainingSites) -> list[str | None]:
    """Return the name in `data` of each feature, or None where none is found.

    Features are matched by name, or else by direction. If there is one covariate and one variable,
    and either is unnamed, they are matched too.
    """
    known, plane = {*data.variables}, _matching_plane(data, wanted, sites)
    coordinates = sites.columns or [*range(width)]
    names = [
        name if name in known else plane and plane.name(direction(name))
        for name in wanted or [f"x{j}" for j in range(width)]
    ]
    if not wanted and not any(names):
        pair = [*plane[:2]][:: -1 if sites.metric.is_lat_first else 1] if plane else []
        taken = {dim for name in pair for dim in data[name].dims}
        dims = [dim for dim in data.coords if dim in data.dims and dim not in taken]
        dims = [dim for dim in dims if data.sizes[dim] > 1]
        axes = [*pair, *dims] if pair or len(dims) == 1 else []
        if len(coordinates) in (len(axes), len(pair)):
            for j, name in zip(coordinates, axes):
                names[j] = name
    covariates = [j for j in range(width) if j not in coordinates]
    variables = [name for name in data.data_vars if name not in mappings_in(data)]
    if len(covariates) == len(variables) == 1 and (not wanted or variables == [_UNNAMED]):
        names[covariates[0]] = names[covariates[0]] or variables[0]
    return names


def _unpacked(array: Any, seen: tuple[float, float] | None) -> Any:
    """Return a variable's true values, unless the range `seen` in fit is that of packed ones."""
    values = blanked(array).variable
    if not (found := packing(array)):
        return values
    some = sampled(values.data)
    if seen and np.isfinite(some).any():
        stored = np.array([np.nanmin(some), np.nanmax(some)])
        true = np.sort(stored * found[0] + found[1])
        if np.abs(stored - seen).sum() < np.abs(true - seen).sum():
            warn(
                f"{array.name!r} is packed by a scale and an offset, but the model seems to have "
                "been fitted to its packed values, so those are used. If it was not, open the "
                "file with mask_and_scale=True; if it was, drop those attributes.",
                SplineWarning,
            )
            return values
    return values.astype(float) * found[0] + found[1]


def follow(like: Any, estimator: Any, features: Sequence[str] | None, sites: TrainingSites) -> Grid:
    """Return the grid of `like`, with the features of the estimator at its nodes."""
    if not hasattr(like, "coords"):
        raise TypeError(f"like must be an xarray Dataset or DataArray; got {type(like).__name__}.")
    data = as_dataset(like)
    width, wanted = estimator.n_features_in_, list(getattr(estimator, "feature_names_in_", []))
    names: Any = _guessed(data, wanted, width, sites) if features is None else features
    if len(set(names)) != width or not set(names) <= set(data.variables):
        raise ValueError(
            f"The {width} features{f' {wanted}' * bool(wanted)} cannot be told among the "
            f"coordinates and variables {[*data.variables]}. Name them, in order, in features."
        )
    values = [_unpacked(data[name], sites.ranges.get(j)) for j, name in enumerate(names)]
    widest = max([*data.data_vars.values(), *data.coords.values()], key=lambda array: array.ndim)
    return Grid.following(data, dict(zip(names, values)), widest.dims if widest.ndim > 1 else [])
