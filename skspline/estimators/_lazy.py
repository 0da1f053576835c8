"""Lazy prediction on Dask arrays."""

import copy
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from skspline._typing import Array
from skspline.core._distributed import by_rows


def _predict_block(block: Array, estimator: Any, shape: tuple[int, ...], return_std: bool) -> Array:
    if not len(block):
        return np.zeros((0, *shape, 1 + return_std))
    result = estimator.predict(block, return_std=return_std)
    return np.stack(result if return_std else [result], axis=-1)


def predict_lazily(
    estimator: Any, X: Any, shape: tuple[int, ...], return_std: bool, return_cov: bool
) -> Any:
    import dask
    import dask.array

    if return_cov:
        raise ValueError("return_cov couples all rows, so it cannot be lazy. Pass X.compute().")
    if X.ndim != 2 or X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has shape {X.shape}, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    # A copy keeps a later refit from changing what the graph computes.
    frozen = copy.copy(estimator)
    if hasattr(X, "columns"):
        validate_data(estimator, X._meta, reset=False, skip_check_array=True)
    vars(frozen).pop("feature_names_in_", None)
    frozen = dask.delayed(frozen, traverse=False)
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
