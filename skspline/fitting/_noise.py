"""Fits a spline whose noise varies, by alternating between it and a spline of the log noise.

The second spline is fitted to the leave-one-out errors of the first, and then gives the first its
weights (Kersting et al., 2007). An error stands for the noise by the share that the noise has of
its variance, so a fit that follows its rows closely is not taken for a quiet one.
"""

from collections.abc import Callable

import numpy as np

from skspline.data._dataset import Dataset
from skspline.fitting._left_out import left_out_errors, usable_rows
from skspline.fitting._model import FittedModel
from skspline.fitting._variation import Variation, scale_features
from skspline.likelihoods._log_scale import LogScale
from skspline.selection._scales import fit_error_scale, scale_terms
from skspline.utils._reporting import holding_warnings, warn
from skspline.utils._typing import Array

# The rounds end once the log noise moves by this root mean square, or after this many.
_SETTLED, _MOST_ROUNDS = 0.1, 4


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


def with_varying_noise(
    fit: Callable[[Dataset], FittedModel], dataset: Dataset
) -> tuple[FittedModel, Dataset]:
    """Return the fit, and the dataset with the weights that it was given.

    Unless the noise is to vary, those are the first fit and the dataset itself.
    """
    if not dataset.has_varying_noise:
        return fit(dataset), dataset
    with holding_warnings() as held:
        model, weighted, before = fit(dataset), dataset, np.zeros(1)
    for _ in range(_MOST_ROUNDS):
        noises, logs = _log_noises(model, dataset.batches[0].weights)
        if model.variation.noises and np.sqrt(np.mean((logs - before) ** 2, 0)).max() < _SETTLED:
            break
        weighted, before = dataset.reweighted(np.exp(-2 * logs)), logs
        with holding_warnings() as held:
            model = fit(weighted)
        model.variation = Variation(noises, is_weighted=True)
    for warning in held:
        warn(*warning)
    return model, weighted
