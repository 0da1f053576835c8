"""Predicts and scores lazily, on Dask collections."""

import copy
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline.data.dask._scheduling import compute, reference
from skspline.fitting._reading import dask_table
from skspline.inputs._dask import Block, by_rows
from skspline.utils._typing import Array


def _predict_block(block: Any, estimator: Any, return_std: bool) -> Array:
    if not len(block):
        return np.zeros((0, *estimator._output_shape, 1 + return_std))
    if hasattr(block, "columns"):  # The names were checked once, but the types are still needed.
        block = block.set_axis(range(block.shape[1]), axis=1)
    result = estimator.predict(block, return_std=return_std)
    return np.stack(result if return_std else [result], axis=-1)


def _check(estimator: Any, X: Any) -> None:
    check_is_fitted(estimator)
    if X.ndim != 2 or X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has shape {X.shape}, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, reset=False, skip_check_array=True)


def predict_blocks(estimator: Any, blocks: Sequence[Any], return_std: bool) -> list[Any]:
    """Return the mean and perhaps the error along a last axis, for each delayed block of X.

    The graph holds a copy, so a later refit does not change what it computes.
    """
    import dask

    if (held := estimator._predict_where_held(blocks, return_std)) is not None:
        return list(held)
    frozen = copy.copy(estimator)
    vars(frozen).pop("feature_names_in_", None)
    frozen.verbose, shared = 0, reference(frozen)
    return [dask.delayed(_predict_block)(block, shared, return_std) for block in blocks]


def _sums(block: Block, predicted: Array) -> Array:
    """Return each column's weight, its mean, the squares about that, and the squared errors."""
    y, weights = block.y, block.weights
    if not len(y):
        return np.zeros((4, y.shape[1]))
    mean, errors = y[0] + weights @ (y - y[0]) / weights.sum(), y - predicted.reshape(y.shape)
    return np.array(
        [0 * mean + weights.sum(), mean, weights @ (y - mean) ** 2, weights @ errors**2]
    )


def score_by_blocks(estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """Return R^2. y and its predictions come from one computation, and so in one order."""
    import dask

    _check(estimator, X)
    blocks = dask_table(X, y, sample_weight).blocks
    sites = [dask.delayed(operator.itemgetter(0))(block) for block in blocks]
    parts = map(dask.delayed(_sums), blocks, predict_blocks(estimator, sites, False))
    weights, means, squares, errors = np.stack(compute([*parts]), axis=1)
    means -= means[weights[:, 0].argmax()]
    between = weights * (means - np.average(means, axis=0, weights=weights)) ** 2
    total, error = (squares + between).sum(axis=0), errors.sum(axis=0)
    # As in scikit-learn, a constant column scores 1 if it is met and else 0.
    return float(np.mean(1 - np.divide(error, total, out=1.0 * (error > 0), where=total > 0)))


def predict_lazily(estimator: Any, X: Any, return_std: bool, return_cov: bool) -> Any:
    """Return Dask arrays, each block of which is predicted as the same rows in memory are."""
    import dask
    import dask.array

    _check(estimator, X)
    if return_cov:
        raise ValueError("return_cov couples all rows, so it cannot be lazy. Pass X.compute().")
    if hasattr(X, "columns"):
        parts = list(X.to_delayed())
        lengths = dask.compute(*map(dask.delayed(len), parts))
    else:
        X = X if X.numblocks[1] == 1 else by_rows(X)
        parts, lengths = list(X.to_delayed().ravel()), X.chunks[0]
    results = predict_blocks(estimator, parts, return_std)
    blocks = [
        dask.array.from_delayed(result, (n, *estimator._output_shape, 1 + return_std), float)
        for result, n in zip(results, lengths)
    ]
    both = dask.array.concatenate(blocks, allow_unknown_chunksizes=True)
    return (both[..., 0], both[..., 1]) if return_std else both[..., 0]
