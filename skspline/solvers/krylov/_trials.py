"""The search for the smoothing when every trial costs a solve. Here x is the log of the smoothing.

REML is stationary where the residuals and the fit imply the same scale of the process,

    log_ratio = log(smoothing c'c / weights / free) - log(c'Kc / (dof - free)) = 0.

A safeguarded secant method finds that root. A known noise gives the first scale outright. GCV is
bracketed by growing steps, and then minimised by Brent's method.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import optimize

# The secant method stops after this many trials.
_MOST_TRIALS = 14
# Near an optimum, the log ratio typically has this slope in x.
_FIRST_SLOPE = -0.7
# This limit keeps a noisy secant from pointing the wrong way.
_FLATTEST_SLOPE = -0.02
# The log ratio is far from linear over a longer step in x.
_LONGEST_STEP = 6.0
# So small an error in x changes no prediction noticeably.
_SETTLED = 0.1
# Once the residuals keep less than this share of the dof, less smoothing changes nothing.
_INTERPOLATES = 1e-3
# Once the fit has so few degrees of freedom beyond the trend, more smoothing changes nothing.
_ONLY_TREND = 1e-2
# The bracketing of GCV starts with this step in x, which grows by this factor.
_FIRST_GCV_STEP, _GCV_GROWTH = 1.5, 1.3
# GCV is flat, so its trials must be more accurate than those of REML.
_GCV_ACCURACY = 1e-4
# A gain in the log score of less than this, divided by n, is the noise of the solves.
_GCV_GAIN = 1e-3
# A few steps of Brent's method suffice within the bracket.
_GCV_POLISH = {"xatol": 2 * _SETTLED, "maxiter": 6}


class Trial(NamedTuple):
    """The statistics of a solve at one smoothing."""

    log_ratio: float
    log_gcv: float
    free: float
    """The residual degrees of freedom, n - edf."""


class TrialSearch(ABC):
    """A search that remembers its trials. A subclass says how a trial is solved."""

    def __init__(self, n_rows: int, dof: int, accuracy: float) -> None:
        self._n_rows, self._dof, self._accuracy = n_rows, dof, accuracy
        self.trials: dict[float, Trial] = {}

    @abstractmethod
    def _solve(self, x: float, accuracy: float) -> Trial:
        """Make a trial, in which the edf may have the relative error `accuracy`."""

    def trial(self, x: float, accuracy: float | None = None) -> Trial:
        if x not in self.trials:
            self.trials[x] = self._solve(x, accuracy or self._accuracy)
        return self.trials[x]

    def search(self, criterion: str, x: float, low: float, high: float) -> float:
        """Return the best x from `low` to `high`, starting from the given one."""
        return (self._reml if criterion == "reml" else self._gcv)(x, low, high)

    def _reml(self, x: float, low: float, high: float) -> float:
        """Find the root of the log ratio by secant steps, and bisect if a step repeats a trial."""
        dof, before = self._dof, None
        for _ in range(_MOST_TRIALS):
            log_ratio, _, free = self.trial(x)
            slope = _FIRST_SLOPE
            if before is not None:
                secant = (log_ratio - self.trial(before).log_ratio) / (x - before)
                slope = min(secant, _FLATTEST_SLOPE)
            step = float(np.clip(-log_ratio / slope, -_LONGEST_STEP, _LONGEST_STEP))
            if log_ratio > 0:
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
        """Bracket the minimum of GCV, refine it, and return the best of all trials."""

        def score(x: float) -> float:
            return self.trial(x, _GCV_ACCURACY).log_gcv

        step = _FIRST_GCV_STEP if score(x + _FIRST_GCV_STEP) < score(x) else -_FIRST_GCV_STEP
        while low <= x + step <= high and score(x + step) < score(x) - _GCV_GAIN / self._n_rows:
            x, step = x + step, _GCV_GROWTH * step
        bounds = (max(x - abs(step), low), min(x + abs(step), high))
        optimize.minimize_scalar(score, bounds=bounds, method="bounded", options=_GCV_POLISH)
        return min(self.trials, key=score)
