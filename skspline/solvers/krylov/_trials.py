"""The search for the smoothing when every trial costs a solve. Here x is the log of the smoothing.

With H the hat matrix, the residuals and the fit give two quadratic forms whose means are linear in
the variance of the noise and in the scale of the process times the smoothing:

    E[smoothing^2 c'c / weights] = noise tr (I - H)^2 + process tr H (I - H)
    E[smoothing c'Kc]            = noise tr H (I - H) + process tr H^2.

Solving these is a step of Fisher scoring, which is also known as MINQUE. REML is stationary where

    log_ratio = log(noise / process) = 0,

which is nearly linear in x, so that a safeguarded secant method needs about two trials. GCV is
bracketed by growing steps, and then minimised by Brent's method.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skspline.utils._tolerances import TINY

# Far from the root, the estimate of a variance is a difference that sampling error can make
# negative. It is held above this share of its first term.
_CANCELLED = 0.05
# The secant method stops after this many trials.
_MOST_TRIALS = 14
# The log ratio has the slope -1 for draws from the prior, and up to -1.5 for smoother maps.
_FIRST_SLOPE = -1.3
# This limit keeps a noisy secant from pointing the wrong way.
_FLATTEST_SLOPE = -0.02
# The log ratio is far from linear over a longer step in x.
_LONGEST_STEP = 6.0
# So small an error in x changes no prediction noticeably.
_SETTLED = 0.1
# A secant step is accurate to `_SETTLED` if it is shorter than the first of these, and than the
# second times the step before it. The search then takes it and ends, without another trial.
_LAST_STEP, _SHRINKING = 0.4, 0.25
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
    free_slope: float
    """Their derivative in x, which is tr H (I - H)."""

    def moved(self, step: float, dof: int) -> "Trial":
        """Extrapolate to a nearby root of the log ratio, taking log(free / edf) to be linear."""
        edf = dof - self.free
        odds = self.free / edf * math.exp(step * self.free_slope * dof / (self.free * edf))
        return self._replace(log_ratio=0.0, free=dof * odds / (1 + odds))


def scoring_ratio(
    squares: float, penalty: float, edf: float, free: float, slope: float, known: float | None
) -> float:
    """Return the log ratio from the quadratic forms, the traces, and any known noise variance."""

    def difference(first: float, second: float) -> float:
        return max(first - second, _CANCELLED * first, TINY)

    slope = min(max(slope, 0.0), (1 - 2 * _CANCELLED) * edf * free / (edf + free))
    if known is None:
        noise = difference(squares * (edf - slope), penalty * slope)
        process = difference(penalty * (free - slope), squares * slope)
    else:
        noise, process = known * (edf - slope), difference(penalty, known * slope)
    return math.log(noise) - math.log(process)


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
            log_ratio, _, free, _ = self.trial(x)
            slope, trusted = _FIRST_SLOPE, _SETTLED
            if before is not None:
                secant = (log_ratio - self.trial(before).log_ratio) / (x - before)
                slope = min(secant, _FLATTEST_SLOPE)
                trusted = np.clip(_SHRINKING * abs(x - before), _SETTLED, _LAST_STEP)
            step = float(np.clip(-log_ratio / slope, -_LONGEST_STEP, _LONGEST_STEP))
            if log_ratio > 0:
                low, flat = x, dof - free < _ONLY_TREND
            else:
                high, flat = x, free < _INTERPOLATES * dof
            if abs(step) < trusted and low < x + step < high:
                self.trials[x + step] = self.trial(x).moved(step, dof)
                return x + step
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
