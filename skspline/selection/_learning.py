"""Learns kernel parameters and length scales jointly with the smoothing.

The search minimises half a deviance plus weak normal priors, over

    x = (coordinates of the unknowns, log stretches of the axes, log noise of each target).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skspline._reporting import log
from skspline._threads import serial_blas
from skspline._typing import Array, Smoothing
from skspline.core._observations import Observations
from skspline.core._problem import Problem
from skspline.core._space import NativeSpace
from skspline.selection._likelihood import Objective
from skspline.selection._unknowns import Stretch, Unknown

LEARNING_ROWS = 1500  # an evaluation then takes about a third of a second
_MOST_TARGETS = 4  # each costs a factorisation
_EVIDENCE = 2.5  # the gain in log likelihood below which the defaults are kept
_SEARCH = {"maxiter": 80, "maxcor": 30, "ftol": 1e-7, "gtol": 1e-2}  # far finer than _EVIDENCE


class Learned(NamedTuple):
    values: dict[str, float]
    factors: Array | float
    """By which to multiply each coordinate."""


def learn(
    make_space: Callable[[dict[str, float]], NativeSpace],
    unknowns: Mapping[str, Unknown],
    stretch: Stretch | None,
    data: Observations,
    smoothing: Smoothing,
    verbose: int,
) -> Learned:
    starts = {name: unknown.start for name, unknown in unknowns.items()}
    problem = Problem(make_space(starts), data)
    targets = np.flatnonzero(problem.values.any(axis=0))
    if problem.dof < 3 or not len(targets):
        return Learned(starts, 1.0)
    targets = targets[:: math.ceil(len(targets) / _MOST_TARGETS)]
    data = replace(data, values=data.values[:, targets])
    problem = Problem(problem.space, data, problem.determined)
    objective = Objective(make_space, unknowns, stretch, problem, smoothing)
    # At this size, NumPy's and SciPy's BLAS threads cost each other more than they gain.
    with serial_blas:
        result = optimize.minimize(
            objective,
            objective.start,
            jac=True,
            method="L-BFGS-B",
            bounds=objective.bounds,
            options=_SEARCH,
        )
        gain = objective(objective.start)[0] - result.fun
    values, log_stretch = objective.unpack(result.x)
    if gain < _EVIDENCE:
        values, log_stretch = starts, 0 * log_stretch
    log(verbose, f"learned {values} on {data.size:,} rows in {result.nfev} evaluations")
    return Learned(values, np.exp(log_stretch) if stretch else 1.0)
