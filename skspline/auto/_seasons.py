"""Detect that the splines learned for a series have taken a short season for noise.

The likelihood can prefer that reading, and the kernel that is learned under it may be unable to
follow the season at any smoothing. A spline that learns nothing then predicts far better.
"""

import math
from collections.abc import Sequence

import numpy as np

from skspline.data._dataset import Dataset
from skspline.families._settings import Settings
from skspline.fitting._model import FittedModel
from skspline.fitting._procedure import task_for
from skspline.selection._criteria import is_decisive
from skspline.solvers._choice import solve
from skspline.solvers._interface import Options
from skspline.solvers._registry import SOLVERS
from skspline.utils._tolerances import TINY, VISIBLE
from skspline.utils._typing import Array

# A patch of this many rows nearly always settles the question, and spares a fit to all of them.
_PATCH_ROWS = 500


def misses_a_season(
    models: Sequence[FittedModel], plain: Settings, dataset: Dataset, options: Options
) -> bool:
    """Return whether the `plain` spline predicts left-out rows better than a model fits them."""
    first = models[0]
    if dataset.domain.n_features > 1 or first.data is None or not first.by_criterion:
        return False
    # A constrained fit leaves the data on purpose, and one with a link is not in their units.
    if dataset.is_constrained or dataset.likelihood.has_link:
        return False
    space = plain.space_for(dataset)
    task = task_for(space, dataset, "reml", options._replace(solver="auto", guesses={}))
    for size in sorted({min(_PATCH_ROWS, first.data.size), first.data.size}):
        data = task.stream.data.patch(size)
        solution = solve(task.with_data(data))
        errors = SOLVERS[solution.solver].posterior(space, data, solution).leave_one_out()
        # Errors that no plot would show decide nothing.
        least = (VISIBLE * first.spread) ** 2 * data.weights.sum() + TINY
        own = data.weights @ np.nan_to_num(errors) ** 2 + least
        worst = np.max([_squares(model, dataset, size) for model in models], axis=0)
        if not is_decisive(math.log(np.max(worst / own) + TINY), max(solution.dof, 1)):
            return False
    return True


def _squares(model: FittedModel, dataset: Dataset, size: int) -> Array:
    """Return each target's weighted sum of squared residuals, on the central patch of that size."""
    data = dataset.stream(model.space).data.patch(size)
    return data.weights @ (data.values - model.evaluate(data.groups[0])) ** 2
