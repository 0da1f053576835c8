"""Find an estimator's features among the coordinates and variables of an xarray object."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skspline.grids._geography import EAST, NORTH, direction, find_mapping
from skspline.grids._nodes import Grid

_UNNAMED = "values"
NO_DATA_KEYS = "_FillValue", "missing_value", "nodata"


def blanked(array: Any) -> Any:
    """Return the array with NaN in place of the value that its attributes say marks no data."""
    for key in NO_DATA_KEYS:
        if array.attrs.get(key) is not None and array.dtype.kind in "iuf":
            array = array.where(array != np.asarray(array.attrs[key]).astype(array.dtype))
    return array


def horizontal(data: Any) -> dict[str, str]:
    """Map EAST and NORTH to the coordinates that point that way, where only one does.

    A coordinate that is a dimension takes precedence over one that is not.
    """
    found = {}
    for axis in (EAST, NORTH):
        own = [n for n, c in data.coords.items() if c.ndim and direction(n, c.attrs) == axis]
        own = [name for name in own if name in data.dims] or own
        if len(own) == 1:
            found[axis] = own[0]
    return found


def _guessed(data: Any, wanted: list[str], width: int, coordinates: list[int]) -> list[str | None]:
    """Return the name in `data` of each feature, or None where none is found.

    Features are matched by name, or else by direction. If there is one covariate and one variable,
    and either is unnamed, they are matched too.
    """
    known, plane = {*data.variables}, horizontal(data)
    names = [
        name if name in known else plane.get(direction(name) or "")
        for name in wanted or [f"x{j}" for j in range(width)]
    ]
    if not wanted and not any(names):
        dims = [dim for dim in data.coords if dim in data.dims and dim not in plane.values()]
        dims = [dim for dim in dims if data.sizes[dim] > 1]
        axes = [*plane.values(), *dims] if len(plane) == 2 or len(dims) == 1 else []
        if len(coordinates) in (len(axes), len(plane) // 2 * 2):
            for j, name in zip(coordinates, axes):
                names[j] = name
    covariates = [j for j in range(width) if j not in coordinates]
    variables = [name for name in data.data_vars if name != find_mapping(data)]
    if len(covariates) == len(variables) == 1 and (not wanted or variables == [_UNNAMED]):
        names[covariates[0]] = names[covariates[0]] or variables[0]
    return names


def follow(
    like: Any, estimator: Any, features: Sequence[str] | None, coordinates: list[int] | None
) -> Grid:
    """Return the grid of `like`, with the features of the estimator at its nodes."""
    if not hasattr(like, "coords"):
        raise TypeError(f"like must be an xarray Dataset or DataArray; got {type(like).__name__}.")
    data = like
    if not hasattr(like, "data_vars"):
        data = like.to_dataset(name=_UNNAMED if like.name in (None, *like.coords) else like.name)
    width, wanted = estimator.n_features_in_, list(getattr(estimator, "feature_names_in_", []))
    names: Any = features
    if features is None:
        names = _guessed(data, wanted, width, coordinates or [*range(width)])
    if len(set(names)) != width or not set(names) <= set(data.variables):
        raise ValueError(
            f"The {width} features{f' {wanted}' * bool(wanted)} cannot be told among the "
            f"coordinates and variables {[*data.variables]}. Name them, in order, in features."
        )
    data = data.assign({name: blanked(data[name]) for name in names if name in data.data_vars})
    widest = max([*data.data_vars.values(), *data.coords.values()], key=lambda array: array.ndim)
    return Grid.following(data, list(names), widest.dims if widest.ndim > 1 else [])
