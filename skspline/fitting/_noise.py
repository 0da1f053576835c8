"""Fits a spline whose noise varies, by alternating between it and a spline of the log noise.

The second spline is fitted to the leave-one-out errors of the first, and then gives the first its
weights (Kersting et al., 2007). An error stands for the noise by the share that the noise has of
its variance, so a fit that follows its rows closely is not taken for a quiet one.

If errors are skewed, rows with large ones seem noisy and lose their weight, and the fit sinks from
the mean towards the bulk of y. Weights that do so are not used.
"""

from collections.abc import Callable

import numpy as np

from skspline.data._dataset import Dataset
from skspline.fitting._left_out import left_out_errors, usable_rows
from skspline.fitting._model import FittedModel
from skspline.fitting._variation import Variation, scale_features
from skspline.likelihoods._log_scale import LogScale
from skspline.selection._scales import fit_error_scale, scale_terms
from skspline.utils._reporting import holding_warnings, log, warn
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The rounds end once the log noise moves by this root mean square, or after this many.
_SETTLED, _MOST_ROUNDS = 0.1, 4
# Weights are biased if they move the mean of the fit by the first number of its standard errors.
# The second is enough if the signs of the errors lean that way too, by the third number of theirs.
_LARGE_SHIFT, _SMALL_SHIFT, _LEANING = 2.0, 0.5, 1.5


def _log_noises(model: FittedModel, weights: Array) -> tuple[list[LogScale], Array]:
    """Return each target's log noise, and its values at the items, which have these weights."""
    assert model.data is not None
    (rows,), out = model.data.groups, []
    features, n_positions = scale_features(model.space, rows)
    items = np.arange(rows.n_items).repeat(rows.n_outputs)
    for values, *found in zip(model.data.values.T, *(x.T for x in left_out_errors(model))):
        errors, of_function, of_noise, _ = found
        shares = of_noise / (of_noise + of_function)
        sizes = errors * np.sqrt(shares * weights[items])
        used = usable_rows(sizes, np.c_[features[items, :1], values])
        if not sizes[used].any():
            out.append(LogScale())
            continue
        terms = scale_terms(own := features[items[used]], n_positions, sizes[used])
        out.append(
            fit_error_scale(terms, own, sizes[used], shares[used]).scale.normalised(features)
        )
    return out, np.column_stack([noise(features) for noise in out])


def are_weights_biased(even: Array, weighted: Array, weights: Array, noises: Array) -> bool:
    """Compare the residuals of two fits to some columns, at the weights that the user gave.

    `noises` are the factors on the noise. The signs of quiet rows show the fit's error, not a skew.
    """
    shifts = weights @ (weighted - even) / (np.linalg.norm(weights[:, None] * even, axis=0) + TINY)
    votes = np.minimum(2 * noises, 1.0)
    leanings = (votes * np.sign(even)).sum(axis=0) / np.linalg.norm(votes, axis=0)
    is_skewed = -np.sign(shifts) * leanings > _LEANING
    return bool((np.abs(shifts) > np.where(is_skewed, _SMALL_SHIFT, _LARGE_SHIFT)).any())


def _residuals(model: FittedModel) -> Array:
    """Return the residuals before any constraints, with a line for each item."""
    assert model.data is not None
    residuals = model.solution.residuals(model.space, model.data)
    if model.weight_factors is not None and model.solution.knots is None:
        residuals = residuals / model.weight_factors
    return residuals.reshape(model.data.groups[0].n_items, -1)


def with_varying_noise(
    fit: Callable[[Dataset], FittedModel], dataset: Dataset
) -> tuple[FittedModel, Dataset]:
    """Return the fit, and the dataset with the weights that it was given.

    Unless the noise is to vary, those are the first fit and the dataset itself.
    """
    if not dataset.has_varying_noise:
        return fit(dataset), dataset
    with holding_warnings() as of_even:
        model = even = fit(dataset)
    weights = dataset.batches[0].weights
    noises, logs = _log_noises(even, weights)
    even.variation = Variation(noises)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        weighted = dataset.reweighted(np.exp(-2 * logs))
        with holding_warnings() as held:
            model = fit(weighted)
        model.variation = Variation(noises, is_weighted=True)
        if are_weights_biased(_residuals(even), _residuals(model), weights, np.exp(logs)):
            log("the errors are skewed, so their scale would bias the fit and gives it no weights")
            model, weighted, held = even, dataset, of_even
            break
        if not rounds_left:
            break
        before, (noises, logs) = logs, _log_noises(model, weights)
        if np.sqrt(np.mean((logs - before) ** 2, axis=0)).max() < _SETTLED:
            break
    for warning in held:
        warn(*warning)
    return model, weighted
