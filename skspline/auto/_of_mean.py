"""Applies a functional to the mean of y, for a map that was fitted on a transformed scale.

The mean is a function of the spline, so its derivatives follow from Faa di Bruno's formula. Error
bars come from the delta method, which for a derivative keeps the leading term alone.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from skspline.auto._on_globe import partitions
from skspline.exceptions import AccuracyWarning
from skspline.functionals import Derivative, Functional, Integral
from skspline.functionals._domain import FlatDomain
from skspline.likelihoods._transform import LogTransform
from skspline.summation._rows import Axes, Rows
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

# A rule is not refined beyond this many nodes, which take about a second.
_MOST_NODES = 2**20


class _Mean:
    """`apply` takes a functional and `return_std`, and applies it to the spline itself."""

    def __init__(self, apply: Callable[[Functional, bool], Any], transform: LogTransform) -> None:
        self._apply, self._transform = apply, transform

    def spline(self, points: Array, axes: Axes = ()) -> Array:
        orders = np.bincount(np.array(axes, dtype=int), minlength=points.shape[1])
        return self._apply(Derivative(points, orders), False).reshape(-1)

    def __call__(self, rows: Rows) -> Array:
        spline = cache(lambda axes: self.spline(rows.points, axes))

        def derivative(_: int, axes: Axes) -> Array:
            terms = [
                self._transform.of_mean(spline(()), len(groups))
                * np.prod([spline(group) for group in groups], axis=0)
                for groups in partitions(axes)
            ]
            return np.sum(terms, axis=0)[:, None]

        return rows.evaluate(derivative, 1)[:, 0]

    def converged(self, functional: Functional, chart: FlatDomain) -> tuple[Rows, Array]:
        """Refine any quadrature until two rules in a row have changed the result by little."""
        values, agreed = self(rows := functional._lower(chart)), 0
        while agreed < 2 and (finer := functional._refined()) is not None:
            if len(rows.points) > _MOST_NODES:
                warn(
                    f"The quadrature of {functional!r} reached its limit of nodes before "
                    f"rtol={functional.rtol:g}. Raise rtol, or fix order.",
                    AccuracyWarning,
                )
                break
            functional, before, values = finer, values, self(rows := finer._lower(chart))
            allowed = functional.rtol * abs(self._transform.reach) * rows.magnitudes()
            agreed = (agreed + 1) * bool((np.abs(values - before) <= allowed).all())
        return rows, values


def apply_to_mean(
    apply: Callable[[Functional, bool], Any],
    transform: LogTransform,
    functional: Functional,
    n_features: int,
    target_shape: tuple[int, ...],
    return_std: bool,
) -> Any:
    """Return what `apply` would, if it were the mean's."""
    mean, chart = _Mean(apply, transform), FlatDomain(np.zeros(n_features), np.ones(n_features))
    rows, values = mean.converged(functional, chart)
    shape = (rows.n_items, *target_shape, *[rows.n_outputs] * (rows.n_outputs > 1))
    if not return_std:
        return values.reshape(shape)
    slopes = transform.of_mean(mean.spline(rows.points), 1)
    if rows.quadrature is None:
        std = slopes.repeat(rows.n_outputs) * apply(functional, True)[1].reshape(-1)
    else:
        std = apply(Integral(rows.points, rows.quadrature.multiply(slopes)), True)[1]
    return values.reshape(shape), std.reshape(shape)
