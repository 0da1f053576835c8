"""Lazy prediction and scoring on Dask collections."""

import copy
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils.validation import validate_data

from skspline._typing import Array
from skspline.core._partitions import Block, by_rows
from skspline.estimators._reading import dask_table


def _predict_block(block: Array, estimator: Any, shape: tuple[int, ...], return_std: bool) -> Array:
    if not len(block):
        return np.zeros((0, *shape, 1 + return_std))
    result = estimator.predict(block, return_std=return_std)
    return np.stack(result if return_std else [result], axis=-1)


def _shared_copy(estimator: Any, X: Any) -> Any:
    """A delayed copy, so that a later refit does not change what the graph computes."""
    import dask

    if X.ndim != 2 or X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has shape {X.shape}, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, reset=False, skip_check_array=True)
    frozen = copy.copy(estimator)
    vars(frozen).pop("feature_names_in_", None)
    frozen.verbose = 0
    return dask.delayed(frozen, traverse=False)


def _beside_predictions(block: Block, estimator: Any) -> tuple[Array, Array, Array]:
    predicted = estimator.predict(block.X).reshape(len(block.X), -1) if len(block.X) else block.y
    return block.y, predicted, block.weights


def score_by_blocks(estimator: Any, X: Any, y: Any, sample_weight: Any) -> float:
    """y and its predictions come from one computation, and so in one order."""
    import dask

    frozen, blocks = _shared_copy(estimator, X), dask_table(X, y, sample_weight).blocks
    parts = dask.compute(*(dask.delayed(_beside_predictions)(block, frozen) for block in blocks))
    truth, predicted, weights = map(np.concatenate, zip(*parts))
    return float(r2_score(truth, predicted, sample_weight=weights))


def predict_lazily(
    estimator: Any, X: Any, shape: tuple[int, ...], return_std: bool, return_cov: bool
) -> Any:
    import dask
    import dask.array

    if return_cov:
        raise ValueError("return_cov couples all rows, so it cannot be lazy. Pass X.compute().")
    frozen = _shared_copy(estimator, X)
    X = X.to_dask_array(lengths=True) if hasattr(X, "to_dask_array") else X
    X = X if X.numblocks[1] == 1 else by_rows(X)
    blocks = [
        dask.array.from_delayed(
            dask.delayed(_predict_block)(block, frozen, shape, return_std),
            (n, *shape, 1 + return_std),
            float,
        )
        for block, n in zip(X.to_delayed().ravel(), X.chunks[0])
    ]
    both = dask.array.concatenate(blocks, allow_unknown_chunksizes=True)
    return (both[..., 0], both[..., 1]) if return_std else both[..., 0]
