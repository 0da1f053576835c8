"""The leave-one-out errors of a fit without a link, and the variances that it expects of them."""

from typing import NamedTuple

import numpy as np

from skspline.fitting._model import FittedModel
from skspline.utils._reporting import holding_warnings
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# A sample of this many rows gives a scale to a few percent, at each of some hundred places.
_MOST_ROWS = 20_000
# In a row with a smaller robust weight, the function's variance is lost in that of the noise.
_OUTLYING = 0.1


class LeftOutErrors(NamedTuple):
    """Each array has the shape (rows, targets). An error that cannot be found is NaN."""

    errors: Array
    of_function: Array
    of_noise: Array
    """The variance of the noise, at the row's weight as the user gave it."""
    of_unit_noise: Array
    """The same at unit weight."""


def left_out_errors(model: FittedModel) -> LeftOutErrors:
    """Return the errors, and their variances from the closed form of Dubrule (1983)."""
    data, solution, variation = model.data, model.solution, model.variation
    assert data is not None
    with holding_warnings():
        errors = model.left_out
    factors = np.ones(errors.shape) if model.weight_factors is None else model.weight_factors
    noise = solution.smoothing * model.scale / (data.weights[:, None] * factors)
    with np.errstate(divide="ignore", invalid="ignore"):
        if solution.knots is None:
            total = model.scale * errors / solution.coef
        else:
            total = noise * errors / (solution.residuals(model.space, data))
    robust = model.robust_factors()
    is_known = np.isfinite(total) & (robust > _OUTLYING)
    of_function = np.where(is_known, np.maximum(total - noise, 0.0), 0.0)
    typical = of_function.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    of_function = np.where(is_known, of_function, typical)
    of_noise = model.noise_std**2 * robust / (data.weights[:, None] * factors)
    of_unit_noise = np.broadcast_to(model.noise_std**2, errors.shape)
    if variation.noises:
        (rows,) = data.groups
        amplitudes, noises = (
            own.repeat(rows.n_outputs, axis=0) ** 2
            for own in (
                variation.amplitudes(rows)[:, None],
                variation.noise_factors(model.space, rows),
            )
        )
        of_function, of_unit_noise = of_function * amplitudes, of_unit_noise * noises
        of_noise = of_noise * (amplitudes if variation.is_weighted else noises)
    return LeftOutErrors(errors, of_function + TINY, of_noise, of_unit_noise)


def usable_rows(errors: Array, keys: Array) -> Array:
    """Return rows whose errors are known: all, or a sample, in an order that only `keys` decide."""
    order = np.lexsort(keys.T)
    order = order[np.isfinite(errors[order])]
    return order[np.sort(np.random.default_rng(0).permutation(len(order))[:_MOST_ROWS])]
