"""The exact criterion, from one dense factorisation of all rows."""

import numpy as np

from skspline.data._problem import Problem
from skspline.families._base import Family
from skspline.selection._dense import DenseEvaluation, Search
from skspline.selection._evaluation import Iterate
from skspline.selection._paths import dense_path
from skspline.utils._typing import Array, Smoothing


class ExactEvaluation(DenseEvaluation):
    # The search sees the negative log likelihood, and is ended by its tolerances.
    _search = Search(steps=80, evaluations=15_000, unit=2.0)

    def __init__(self, family: Family, problem: Problem, smoothing: Smoothing) -> None:
        super().__init__(family, problem, [problem], smoothing)
        self._starts: dict[bytes, Iterate] = {}

    def start(self, x: Array) -> Iterate:
        # The default is usually the start too, and a path costs several evaluations.
        if (key := x.tobytes()) not in self._starts:
            self._starts[key] = self._along_path(x)
        return self._starts[key]

    def _along_path(self, x: Array) -> Iterate:
        """Return x with the best noise for it, from a search along the whole path."""
        if not isinstance(self._smoothing, str):
            return self.at(x)
        space, data = self.family.space(x, self._window), self.family.moved(x, self._problem.data)
        path = dense_path(
            Problem(space, data.linearised(), self._problem.determined), self._smoothing
        )
        size = self._systems(x).size if data.likelihood.has_link else path.system.shift
        noises = np.log(path.choose(self._smoothing) / size)
        noises = noises.clip(*self.family.first_noise_limits)
        return self.at(np.r_[x, self._noise_prior.coordinate(noises)])
