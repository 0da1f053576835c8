"""Warn if a few extreme entries of a covariate decide its coefficient.

Such an entry has so much leverage that the fit passes through its row, and so neither its residual
nor a robust loss gives it away. The check is by case deletion (Belsley, Kuh and Welsch, 1980): the
coefficient is estimated again without the extreme rows, and the two estimates are compared.
"""

import numpy as np

from skspline.data._dataset import Dataset, PointValues
from skspline.data._in_memory import MemoryDataset
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.functionals import Value
from skspline.solvers.dense._solver import solve_dense
from skspline.spaces._covariates import Covariate
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._typing import Array

# An entry is extreme at this many median absolute deviations, which normal ones never reach. One
# such entry among 300 takes an eighth off the coefficient.
_EXTREME = 10
# The second estimate is exact on up to this many rows, which takes a tenth of a second.
_REFIT_ROWS = 1000
# The estimates disagree if they differ by this many standard errors, and by this share.
_SIGMAS, _MATERIAL = 3.5, 0.2


def check_covariates(model: FittedModel, dataset: Dataset) -> None:
    """Warn of each numeric covariate whose extreme entries contradict its other rows."""
    numeric = [covariate for covariate in dataset.covariates if covariate.keys is None]
    given = dataset.point_values(SAMPLE_ROWS) if numeric else None
    if given is None or model.solution.dof <= 0:
        return
    entries = given.X[:, [covariate.column for covariate in numeric]]
    middle = np.median(entries, axis=0)
    # Entries at the median do not count, so that a rare flag or a rainy day is not extreme.
    offsets = np.abs(entries - middle)
    reach = np.array([_EXTREME * np.median(o[o > 0]) if o.any() else np.inf for o in offsets.T])
    ends = np.array([(covariate.low, covariate.high) for covariate in numeric]).T
    farthest = np.where(middle - ends[0] > ends[1] - middle, *ends)
    suspects = np.flatnonzero(np.abs(farthest - middle) > reach)
    usual = np.flatnonzero((offsets <= reach).all(axis=1))
    if not len(suspects) or not len(usual):
        return
    refit = _refit(model, dataset, given, np.random.default_rng(0).permutation(usual)[:_REFIT_ROWS])
    if refit is None:
        return
    own, other = _coefficients(model), _coefficients(refit)
    assert refit.space.covariates is not None
    errors = refit.space.covariates.by_name(refit.coefficient_std())
    excess = np.abs(own - other) - np.maximum(_SIGMAS * errors, _MATERIAL * np.abs(other))
    for j in suspects:
        k = refit.space.covariates.names.index(numeric[j].name)
        i = excess[:, k].argmax()
        if excess[i, k] > 0 and errors[i, k] > 0:
            # The entries that are nearly as far out as the farthest share the blame.
            is_far = (entries[:, j] - middle[j]) / (farthest[j] - middle[j]) > 0.5
            rows = None if given.rows is None else given.rows[is_far & (offsets[:, j] > reach[j])]
            _report(dataset, numeric[j], farthest[j], rows, own[i, k], other[i, k])


def _refit(
    model: FittedModel, dataset: Dataset, given: PointValues, rows: Array
) -> FittedModel | None:
    """Fit some of the rows by least squares, under the model's robust weights if it has any."""
    weights, width = given.weights[rows], dataset.domain.n_components
    if model.weight_factors is not None:
        weights = weights * model.weight_factors[width * rows].min(axis=1)
    values = given.values if model.responses is None else model.responses
    some = MemoryDataset(dataset.domain, "reml", dataset.covariates)
    some.duplicates = "keep"
    some.add(Value(given.X[rows]), values[rows].reshape(len(rows), width, -1), weights)
    space = model.settings.space_for(some)
    problem = Problem(space, some.stream(space).data)
    if problem.dof <= problem.determined.shape[1]:
        return None
    solution = solve_dense(problem, "reml")
    return FittedModel(model.settings, space, problem.data, model.tol, model.target_shape, solution)


def _coefficients(model: FittedModel) -> Array:
    """Return the covariates' coefficients in the user's units, before any constraints."""
    inputs = model.space.covariates
    assert inputs is not None
    return inputs.by_name(model.solution.trend_coef[model.space.trend.width - inputs.width :])


def _report(
    dataset: Dataset,
    covariate: Covariate,
    entry: float,
    rows: Array | None,
    own: float,
    other: float,
) -> None:
    if dataset.is_first_report(f"covariate {covariate.column}"):
        where = "" if rows is None else f" in {name_rows(rows)}"
        warn(
            f"The covariate {covariate.name!r} reaches {entry:g}{where}, which decides its "
            f"coefficient: that is {own:.2g}, but {other:.2g} without the extreme rows. If it "
            "is an error or a code for a missing value, drop or correct it, since no loss guards "
            "against it. Otherwise the effect is not linear: transform the covariate.",
            AccuracyWarning,
        )
