"""The error of a fast fit: exact while that is affordable, and then approximate."""

from functools import cached_property

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspline._reporting import warn
from skspline._typing import Array
from skspline.solvers.dense._posterior import DensePosterior
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._probes import Probes, StalledError
from skspline.solvers.fast._variance import LocalVariance
from skspline.summation._rows import Rows

EXACT_VARIANCE_UP_TO = 6000  # equations, whose factorisation takes about a second
_EDF_ACCURACY = 0.05  # degrees of freedom; the probes' own scatter is larger


class FastPosterior(DensePosterior):
    @property
    def _is_large(self) -> bool:
        return self.data.size > EXACT_VARIANCE_UP_TO

    @cached_property
    def _iteration(self) -> Iteration:
        return Iteration(self.space, self.data, self.solution.determined, 0)

    @cached_property
    def _local_variance(self) -> LocalVariance:
        return LocalVariance(self._iteration)

    def variance(self, rows: Rows) -> Array:
        if not (self._is_large and self.space.domain.are_values(rows)):
            return super().variance(rows)
        found = {x: self._local_variance(rows, x) for x in np.unique(self.solution.smoothing)}
        return np.column_stack([found[x] for x in self.solution.smoothing])

    def edf(self) -> Array:
        if not self._is_large:
            return self._kriging.edf()
        if self.solution.edf is not None:
            return self.solution.edf
        probes, smoothing = Probes(self._iteration, 0), self.solution.smoothing
        nothing = np.zeros((self.data.size, 0))
        try:
            free = {x: probes.solve(nothing, x, _EDF_ACCURACY).free for x in np.unique(smoothing)}
        except StalledError:
            warn("The iteration for edf_ stalled; it is NaN.", ConvergenceWarning)
            return np.full(len(smoothing), np.nan)
        return self.data.size - np.array([free[x] for x in smoothing])
