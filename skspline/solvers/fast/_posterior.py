"""The error of a fast fit: exact while that is affordable, and then approximate."""

from functools import cached_property

import numpy as np

from skspline._typing import Array
from skspline.solvers._probed_posterior import ProbedPosterior
from skspline.solvers.fast._iteration import Iteration
from skspline.solvers.fast._variance import LocalVariance
from skspline.summation._rows import Rows

EXACT_VARIANCE_UP_TO = 6000  # equations, whose factorisation takes about a second


class FastPosterior(ProbedPosterior):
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
