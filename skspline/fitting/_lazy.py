"""Predicts and scores lazily, on Dask collections."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from skspline.data.dask._scheduling import compute, reference
from skspline.fitting._reading import dask_table
from skspline.inputs._arrays import column_names
from skspline.inputs._checks import column_types
from skspline.inputs._columns import Column, split_columns
from skspline.inputs._dask import Block, by_rows, delayed_partitions
from skspline.inputs._types import conform
from skspline.utils._typing import Array


def _unnamed(block: Any) -> Any:
    """Drop the names of a block, which were checked once. Its types are still needed."""
    return block.set_axis(range(block.shape[1]), axis=1) if hasattr(block, "columns") else block


def _predict_block(block: Any, estimator: Any, return_std: bool) -> Array:
    if not len(block):
        return np.zeros((0, *estimator._output_shape, 1 + return_std))
    result = estimator.predict(_unnamed(block), return_std=return_std)
    return np.stack(result if return_std else [result], axis=-1)


def _block_quantiles(block: Any, estimator: Any, levels: Array) -> Array:
    if not len(block):
        return np.zeros((0, *estimator._output_shape, len(levels)))
    return estimator.predict(_unnamed(block), quantiles=levels)


def _frozen(estimator: Any) -> Any:
    """Return a copy for a graph to hold, so that a later refit does not change what it computes."""
    frozen = copy.copy(estimator)
    vars(frozen).pop("feature_names_in_", None)
    frozen.verbose = 0
    return reference(frozen)


def _check(estimator: Any, X: Any) -> None:
    check_is_fitted(estimator)
    if X.ndim != 2 or X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has shape {X.shape}, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, reset=False, skip_check_array=True)


def _read_block(types: Any, read: Callable[[list[Column]], Array], block: Any) -> Array:
    if not len(block):
        return np.zeros(block.shape)
    return read(conform(split_columns(block), types, column_names(block)))


def read_blocks(
    estimator: Any, blocks: Sequence[Any], read: Callable[[list[Column]], Array]
) -> list[Any]:
    """Return delayed blocks of X as `read` makes floats of them, without sending the estimator."""
    shared = reference(partial(_read_block, column_types(estimator), read))
    return [shared(block) for block in blocks]


def predict_blocks(estimator: Any, blocks: Sequence[Any], return_std: bool) -> list[Any]:
    """Return the mean and perhaps the error along a last axis, for each delayed block of X."""
    import dask

    if (held := estimator._predict_where_held(blocks, return_std)) is not None:
        return list(held)
    shared = _frozen(estimator)
    return [dask.delayed(_predict_block)(block, shared, return_std) for block in blocks]


def _sums(block: Block) -> Array:
    """Return each column's weight, its mean, the squares about that, and the squared errors.

    The block holds the predictions in place of X.
    """
    predicted, y, weights = block
    if not len(y):
        return np.zeros((4, y.shape[1]))
    mean, errors = y[0] + weights @ (y - y[0]) / weights.sum(), y - predicted.reshape(y.shape)
    return np.array(
        [0 * mean + weights.sum(), mean, weights @ (y - mean) ** 2, weights @ errors**2]
    )


def score_by_blocks(estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """Return R^2. y and its predictions come from one computation, and so in one order."""
    import dask

    predicted = predict_lazily(estimator, X if hasattr(X, "columns") else by_rows(X), False, False)
    columns = predicted if predicted.ndim == 2 else predicted[:, None]
    parts = map(dask.delayed(_sums), dask_table(columns, y, sample_weight).blocks)
    weights, means, squares, errors = np.stack(compute([*parts]), axis=1)
    means -= means[weights[:, 0].argmax()]
    between = weights * (means - np.average(means, axis=0, weights=weights)) ** 2
    total, error = (squares + between).sum(axis=0), errors.sum(axis=0)
    # As in scikit-learn, a constant column scores 1 if it is met and else 0.
    return float(np.mean(1 - np.divide(error, total, out=1.0 * (error > 0), where=total > 0)))


def _by_blocks(
    estimator: Any, X: Any, predict: Callable[[list[Any]], list[Any]], width: int
) -> Any:
    """Return a Dask array of what `predict` makes of the blocks of X, with a last axis so wide."""
    import dask
    import dask.array

    if hasattr(X, "columns"):
        parts = delayed_partitions(X)
        lengths = dask.compute(*map(dask.delayed(len), parts))
    else:
        X = X if X.numblocks[1] == 1 else by_rows(X)
        parts, lengths = list(X.to_delayed(optimize_graph=False).ravel()), X.chunks[0]
    blocks = [
        dask.array.from_delayed(result, (n, *estimator._output_shape, width), float)
        for result, n in zip(predict(parts), lengths)
    ]
    return dask.array.concatenate(blocks, allow_unknown_chunksizes=True)


def predict_lazily(estimator: Any, X: Any, return_std: bool, return_cov: bool) -> Any:
    """Return Dask arrays, each block of which is predicted as the same rows in memory are."""
    _check(estimator, X)
    if return_cov:
        raise ValueError("return_cov couples all rows, so it cannot be lazy. Pass X.compute().")
    predict = partial(predict_blocks, estimator, return_std=return_std)
    both = _by_blocks(estimator, X, predict, 1 + return_std)
    return (both[..., 0], both[..., 1]) if return_std else both[..., 0]


def quantiles_lazily(estimator: Any, X: Any, levels: Array) -> Any:
    import dask

    _check(estimator, X)
    estimator._prepare_distributions()
    task, shared = dask.delayed(_block_quantiles), _frozen(estimator)
    return _by_blocks(
        estimator, X, lambda parts: [task(x, shared, levels) for x in parts], len(levels)
    )
