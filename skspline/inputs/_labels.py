"""Reads the labels and the weights of a classification."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from skspline.inputs._checks import check_weights
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import SINGLE
from skspline.utils._typing import Array


class Labels(NamedTuple):
    classes: Array
    codes: Array
    """The position of each row's label in `classes`. It is arbitrary for a row without weight."""
    weights: Array
    dispersion: float
    """The factor by which the weights overstate the information in the rows."""


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # This is pandas' NA, which is neither equal nor unequal to itself.
        return True


def _class_factors(class_weight: Any, classes: Array, totals: Array) -> Array:
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str):
        return totals.mean() / totals
    labels = classes.tolist()
    # A fold of a cross-validation may lack a class, so only a label that displaces one is an error.
    if (unknown := set(class_weight) - set(labels)) and set(labels) - set(class_weight):
        raise ValueError(f"class_weight names {[*unknown]}, but the classes are {labels}.")
    factors = np.array([class_weight.get(label, 1.0) for label in labels], dtype=float)
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise ValueError(
            f"class_weight must be positive; got {class_weight}. To omit a class, drop its rows."
        )
    return factors


def _are_frequencies(weights: Array, codes: Array) -> bool:
    """Return whether weights count rows: they are whole, and are not just those of the classes."""
    by_class = weights[np.unique(codes, return_index=True)[1]]
    is_by_class = np.ptp(by_class) > 0 and np.array_equal(weights, by_class[codes])
    return bool((np.abs(weights - np.round(weights)) <= SINGLE * weights).all() and not is_by_class)


def read_labels(y: Any, sample_weight: Any, class_weight: Any) -> Labels:
    """Check the labels, and combine the weights.

    Weights that are not frequencies have Kish's (1965) design effect as their dispersion.
    """
    labels = column_or_1d(y, warn=True)
    weights = check_weights(sample_weight, len(labels))
    used = np.flatnonzero(weights)
    is_missing = [*map(_is_missing, labels)] if labels.dtype == object else labels != labels
    if len(rows := used[np.asarray(is_missing, dtype=bool)[used]]):
        raise ValueError(f"y is NaN or missing in {name_rows(rows)}. Drop those rows.")
    given = labels[used]
    if given.dtype.kind in "fc":
        check_classification_targets(given)
    try:
        classes, own = np.unique(given, return_inverse=True)
    except TypeError:
        raise ValueError("y mixes labels of several types. Convert them all to strings.") from None
    if given.dtype == object and all(isinstance(label, float) for label in classes):
        check_classification_targets(given.astype(float))
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()[0]!r}, among the rows with weight. A "
            "classifier needs at least two."
        )
    frequencies = weights[used] if _are_frequencies(weights[used], own) else 1.0
    codes = np.zeros(len(labels), dtype=np.intp)
    codes[used] = own
    totals = np.bincount(own, weights[used])
    weights = weights * _class_factors(class_weight, classes, totals)[codes]
    dispersion = np.average(weights[used] / frequencies, weights=weights[used])
    return Labels(classes, codes, weights, float(dispersion))
