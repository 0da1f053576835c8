"""Minimises a robust loss for one target, at a fixed noise and smoothing.

    noise^2 sum loss(sqrt(weight) |residual| / noise) + smoothing |f|^2

Each step is a least-squares fit with the loss's weights at the last residuals, which cannot raise
that sum. Anderson's extrapolation of the residuals is tried first, and kept if it lowers it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline.data._stream import MemoryStream
from skspline.fitting._outliers import Screened, item_sizes
from skspline.likelihoods._robust import Loss
from skspline.solvers._interface import Task
from skspline.solvers._solution import Solution
from skspline.utils._progress import converge, stage
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

_MOST_STEPS = 200
_CONVEX_STEPS = 30  # spent on reaching tol when the noise or smoothing is only an estimate
_PATIENCE = 6
_FAR = 30.0  # spreads of the fit, which no outlier moves it by
_BLUR = 100.0  # times tol: the relative error of an objective
_MEMORY = 5  # steps that the extrapolation looks back on
_IMMATERIAL = 0.02  # of the fit's own variance: a smaller squared step changes no conclusion


class WeightedFit(Protocol):
    @property
    def solution(self) -> Solution: ...

    @property
    def residuals(self) -> Array: ...

    @property
    def energy(self) -> float: ...


_Fit = TypeVar("_Fit", bound=WeightedFit)


class Step(NamedTuple):
    given: Array
    """The residuals that set the weights."""
    found: Array
    objective: float
    """Over the variance of the noise."""


def _extrapolated(history: list[Step], root: Array) -> Array:
    found = np.column_stack([step.found for step in history])
    changes = root[:, None] * (found - np.column_stack([step.given for step in history]))
    mix = np.linalg.lstsq(np.diff(changes), changes[:, -1], rcond=1e-10)[0]
    return found[:, -1] - np.diff(found) @ mix


class Reweighting(Generic[_Fit]):
    """`fit` and `trust`, the robust weight of each row, are those of the minimum."""

    fit: _Fit
    trust: Array

    def __init__(
        self,
        task: Task,
        screened: Screened,
        smoothing: float,
        loss: Loss,
        least_squares: Callable[[Task], _Fit],
    ) -> None:
        self._loss, self._least_squares, data = loss, least_squares, task.stream.data
        self.screened, self.noise_std, self._smoothing = screened, screened.noise_std, smoothing
        self._root, self._magnitudes = np.sqrt(data.weights), data.magnitudes()
        spread = np.ptp((screened.fitted / self._magnitudes)[screened.inliers])
        spread = max(spread, self.noise_std / np.median(self._root * self._magnitudes))
        self._goal, self.n_iter = task.options.tol * spread, 0
        # Far out, a row pulls alike wherever it is. Drawn in, it costs the others no digits.
        residuals = data.values[:, 0] - screened.fitted
        far = np.maximum(self.noise_std / self._root, spread * self._magnitudes) * _FAR
        nearer = 1 / np.maximum(item_sizes(data, residuals / far / self._root), 1.0)
        values = np.where(nearer < 1, screened.fitted + nearer * residuals, data.values[:, 0])
        self._data = replace(data, values=values[:, None])
        tol = self._goal / max(self._data.spread()[0], spread)
        options = task.options._replace(solver=screened.solution.solver, tol=tol)
        self._task = task._replace(smoothing=self._smoothing, options=options)
        is_stated = data.noise_std is not None and not isinstance(task.smoothing, str)
        self._descend(
            nearer * residuals, _MOST_STEPS if is_stated else _CONVEX_STEPS * loss.is_convex
        )
        self.trust = self.trust * nearer

    def _sizes(self, residuals: Array) -> Array:
        return item_sizes(self._data, residuals) / self.noise_std

    def _step(self, residuals: Array, start: Array | None) -> tuple[Step, _Fit, Array]:
        trust = self._loss.weight(self._sizes(residuals))
        data = replace(self._data, weights=self._data.weights * trust)
        options = self._task.options._replace(start=start)
        fit = self._least_squares(self._task._replace(stream=MemoryStream(data), options=options))
        self.n_iter += fit.solution.n_iter
        objective = self._loss.value(self._sizes(fit.residuals)).sum()
        objective += self._smoothing * fit.energy / self.noise_std**2
        return Step(residuals, fit.residuals, float(objective)), fit, trust

    def _excess(self, step: Step, exactly: bool) -> float:
        """The change that a step made, over what counts as none."""
        change = step.found - step.given
        if exactly:
            return float(np.abs(change / self._magnitudes).max() / self._goal)
        edf = self._smoothing * self.fit.energy / self.noise_std**2 + 1
        return float(np.sum(self.trust * self._sizes(change) ** 2) / (_IMMATERIAL * edf))

    @stage("robust weights")
    def _descend(self, residuals: Array, exact_steps: int) -> None:
        step, self.fit, self.trust = self._step(residuals, None)
        history, least, idle = [step], np.inf, 0
        for count in range(_MOST_STEPS):
            last = history[-1]
            excess = self._excess(last, count < exact_steps)
            converge("robust weights", excess)
            if excess <= 1 or idle > _PATIENCE:
                return
            is_plain = len(history) == 1
            residuals = last.found if is_plain else _extrapolated(history, self._root)
            step, fit, trust = self._step(residuals, self.fit.solution.coef)
            gain = (last.objective - step.objective) / (last.objective or 1.0)
            is_blurred = abs(gain) < _BLUR * self._task.options.tol
            # Neither gaining nor settling, it has met the error of the solver or the constraints.
            idle = 0 if excess < least or (gain > 0 and not is_blurred) else idle + 1
            least = min(least, excess)
            if gain > 0 or is_blurred or is_plain:
                history, self.fit, self.trust = [*history[-_MEMORY:], step], fit, trust
            else:
                history = [last]
        warn(
            f"The robust weights had not settled after {_MOST_STEPS} fits. Raise tol or the "
            "smoothing.",
            ConvergenceWarning,
        )
