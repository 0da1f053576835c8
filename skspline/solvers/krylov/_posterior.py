"""The common part of the posteriors of the two solvers by conjugate gradients."""

from abc import abstractmethod

from skspline.solvers.dense._posterior import DensePosterior
from skspline.solvers.krylov._conjugate_gradients import ConjugateGradients
from skspline.solvers.krylov._hutchinson import estimate_edf
from skspline.utils._typing import Array


class ProbedPosterior(DensePosterior):
    """A posterior that is exact while the matrix is affordable, and then estimates the edf."""

    @property
    @abstractmethod
    def _is_large(self) -> bool:
        """This is true if the dense matrix is too costly, so that results are approximated."""

    @property
    @abstractmethod
    def _iteration(self) -> ConjugateGradients:
        """The iteration that solves for the probes."""

    def edf(self) -> Array:
        if not self._is_large:
            return self._kriging.edf()
        if self.solution.edf is not None:
            return self.solution.edf
        return estimate_edf(self._iteration, self.solution.smoothing)
