"""Searches for the smoothing when every trial of it costs a solve. x is its logarithm.

REML is stationary where the residuals and the fit imply the same scale of the process,

    imbalance = log(smoothing c'c / weights / free) - log(c'Kc / (dof - free)) = 0,

which a secant iteration finds; a known noise gives the first scale outright. GCV is bracketed by
growing steps, and then minimised.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import optimize

_MOST_TRIALS = 14
_FIRST_SLOPE = -0.7  # of the imbalance in x, as is typical near an optimum
_FLATTEST_SLOPE = -0.02  # keeps a noisy secant from pointing the wrong way
_LONGEST_STEP = 6.0
_SETTLED = 0.1  # so small an error in x changes no prediction noticeably
_INTERPOLATES = 1e-3  # the share of dof left free, below which less smoothing changes nothing
_ONLY_TREND = 1e-2  # degrees of freedom beyond the trend, likewise for more smoothing
_FIRST_GCV_STEP, _GCV_GROWTH = 1.5, 1.3
_GCV_ACCURACY = 1e-4  # GCV is flat, so its trials must be sharper than REML's
_GCV_GAIN = 1e-3  # over n: a smaller gain in the score is the noise of the solves
_GCV_POLISH = {"xatol": 2 * _SETTLED, "maxiter": 6}


class Trial(NamedTuple):
    imbalance: float
    log_gcv: float
    free: float
    """n - edf."""


class TrialSearch(ABC):
    def __init__(self, n_rows: int, dof: int, accuracy: float) -> None:
        self._n_rows, self._dof, self._accuracy = n_rows, dof, accuracy
        self.trials: dict[float, Trial] = {}

    @abstractmethod
    def _solve(self, x: float, accuracy: float) -> Trial:
        """`accuracy` is the error allowed to the edf, relative to itself."""

    def trial(self, x: float, accuracy: float | None = None) -> Trial:
        if x not in self.trials:
            self.trials[x] = self._solve(x, accuracy or self._accuracy)
        return self.trials[x]

    def search(self, criterion: str, x: float, low: float, high: float) -> float:
        return (self._reml if criterion == "reml" else self._gcv)(x, low, high)

    def _reml(self, x: float, low: float, high: float) -> float:
        dof, before = self._dof, None
        for _ in range(_MOST_TRIALS):
            imbalance, _, free = self.trial(x)
            slope = _FIRST_SLOPE
            if before is not None:
                secant = (imbalance - self.trial(before).imbalance) / (x - before)
                slope = min(secant, _FLATTEST_SLOPE)
            step = float(np.clip(-imbalance / slope, -_LONGEST_STEP, _LONGEST_STEP))
            if imbalance > 0:
                low, flat = x, dof - free < _ONLY_TREND
            else:
                high, flat = x, free < _INTERPOLATES * dof
            if abs(step) < _SETTLED or flat or high - low < _SETTLED:
                break
            before, x = x, min(max(x + step, low), high)
            if x in self.trials:
                x = (low + high) / 2
        self.trial(x)
        return x

    def _gcv(self, x: float, low: float, high: float) -> float:
        def score(x: float) -> float:
            return self.trial(x, _GCV_ACCURACY).log_gcv

        step = _FIRST_GCV_STEP if score(x + _FIRST_GCV_STEP) < score(x) else -_FIRST_GCV_STEP
        while low <= x + step <= high and score(x + step) < score(x) - _GCV_GAIN / self._n_rows:
            x, step = x + step, _GCV_GROWTH * step
        bounds = (max(x - abs(step), low), min(x + abs(step), high))
        optimize.minimize_scalar(score, bounds=bounds, method="bounded", options=_GCV_POLISH)
        return min(self.trials, key=score)
