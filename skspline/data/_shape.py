"""Reads the parameters `bounds` and `monotonic_cst`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from skspline.data._dataset import ShapeConstraints
from skspline.spaces._covariates import Covariate


def _read_bounds(bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    if len(bounds) == 2 and all(x is None or isinstance(x, Real) for x in bounds):
        low, high = (sign * math.inf if x is None else float(x) for sign, x in zip((-1, 1), bounds))
        if low < high:
            return low, high
    raise ValueError(
        f"bounds must be a pair (low, high) with low < high, and None for no bound; got {bounds!r}."
    )


def read_shape(
    bounds: Any,
    monotonic_cst: Any,
    names: Sequence[str],
    width: int,
    covariates: Sequence[Covariate],
) -> ShapeConstraints:
    signs = [0] * width if monotonic_cst is None else monotonic_cst
    if isinstance(signs, Mapping) and set(signs) <= set(names):
        signs = [signs.get(name, 0) for name in names] or [0] * width
    if np.shape(signs) != (width,) or not all(sign in (-1, 0, 1) for sign in signs):
        raise ValueError(
            f"monotonic_cst must hold 1, 0 or -1 for each of the {width} features, or be a "
            f"dictionary of those by the names of columns; got {monotonic_cst!r}."
        )
    signs = tuple(int(sign) for sign in signs)
    for covariate in covariates:
        if covariate.keys is not None and signs[covariate.column]:
            raise ValueError(
                f"monotonic_cst has no meaning for the categories of {covariate.name!r}. Set that "
                "entry to 0."
            )
    return ShapeConstraints(*_read_bounds(bounds), signs if any(signs) else ())
