"""What the posteriors of the iterations share: exact results while the matrix is affordable."""

from abc import abstractmethod

from skspline.solvers.dense._posterior import DensePosterior
from skspline.solvers.krylov._conjugate_gradients import ConjugateGradients
from skspline.solvers.krylov._hutchinson import estimate_edf
from skspline.utils._typing import Array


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
