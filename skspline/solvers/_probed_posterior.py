"""What the posteriors of the iterations share: exact results while the matrix is affordable."""

from abc import abstractmethod

from skspline._typing import Array
from skspline.solvers._descent import ConjugateGradients
from skspline.solvers._probes import estimate_edf
from skspline.solvers.dense._posterior import DensePosterior


class ProbedPosterior(DensePosterior):
    @property
    @abstractmethod
    def _is_large(self) -> bool: ...

    @property
    @abstractmethod
    def _iteration(self) -> ConjugateGradients: ...

    def edf(self) -> Array:
        if not self._is_large:
            return self._kriging.edf()
        if self.solution.edf is not None:
            return self.solution.edf
        return estimate_edf(self._iteration, self.solution.smoothing)
