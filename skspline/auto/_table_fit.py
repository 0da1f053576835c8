"""AutoSpline's fit to a table: it encodes the columns, and fits the splines that are averaged."""

from collections.abc import Callable
from typing import Any, NamedTuple

from skspline.auto._average import Average, Members
from skspline.auto._encoding import Encoding
from skspline.auto._stacking import student_factor
from skspline.auto._tables import average_for_table
from skspline.data._dataset import ShapeConstraints
from skspline.fitting._reading import read_arrays
from skspline.inputs._columns import Column, Level, read_codes
from skspline.solvers._interface import Options
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import Covariate
from skspline.utils._typing import Array


class TableInput(NamedTuple):
    """The arguments of a fit, once the columns have been read."""

    columns: list[Column]
    levels: list[list[Level] | None]
    covariates: list[Covariate]
    shape: ShapeConstraints
    y: Any
    weights: Array


def fit_table(make: Callable[..., Any], given: TableInput, options: Options) -> Average:
    """Fit the splines of a table, which `make` constructs from what was learned."""
    template, table = make(), read_codes(given.columns, given.levels)
    is_given = {
        "covariates": bool(given.covariates),
        "noise_std": template.noise_std is not None,
        "loss": template.loss != "squared_error",
        "bounds": given.shape[:2] != ShapeConstraints()[:2],
        "monotonic_cst": bool(given.shape.signs),
    }
    for name in filter(is_given.get, is_given):
        refuse_combination("table_options", f"{name} is for maps, but X was a table.")
    encoding = Encoding.for_table(given.levels, table[given.weights > 0], options.seed)
    assert encoding.quantiles is not None
    dataset = read_arrays(template, encoding.rows(table), given.y, given.weights, None, None)
    found, factor = average_for_table(encoding.quantiles, dataset, template.smoothing, options)
    members = Members()
    for weight, settings, smoothing in found:
        spline = make(settings.to_plain(), smoothing=smoothing)
        spline._fit(dataset, options.seed)
        spline.n_features_in_ = dataset.inputs.n_features
        members.append((weight, spline))
    return Average(encoding, members, factor * student_factor(dataset.n_samples))
