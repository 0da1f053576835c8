"""The edf of each term of a sum, which is the trace of its kernel times the system's inverse.

Hutchinson's estimate of a trace errs by the root of twice its value, which would swamp the few edf
of a curve. So a smooth term takes its edf from its basis, and only the others need probes. The
roughest takes what is left of their total, whose estimate needs the least accurate solve.
"""

import numpy as np

from skspline.solvers.additive._iteration import SumIteration
from skspline.solvers.krylov._hutchinson import Probed, Probes
from skspline.utils._tolerances import SAME, TINY
from skspline.utils._typing import Array

# A term's kernel magnifies the smooth errors of a solve, which must then be this much smaller.
_SHARPER = 1e-3


class TermProbes(Probes):
    _iteration: SumIteration
    edf: Array
    """The edf beyond the trend of each of the iteration's terms, at the last solve."""

    def solve(self, values: Array, smoothing: float, accuracy: float) -> Probed:
        iteration, count = self._iteration, values.shape[1]
        problem, edf = iteration.problem, iteration.use_bases(smoothing)
        rough = iteration.divide(smoothing).rough
        others = list(
            dict.fromkeys([*rough, *(k for k in range(len(iteration.terms)) if k not in edf)])
        )
        both = np.hstack([values, self._values]) if others else values
        coef = kernel_part = both
        if both.size:
            coef, kernel_part = self._descend(
                both, smoothing, accuracy * (_SHARPER if others[1:] else 1)
            )
        probed, duals = coef[:, count:], self._values * problem.data.weights[:, None]
        for k in others[1:]:
            edf[k] = max(
                float(np.vdot(probed, iteration.term_product(k, duals))) / duals.shape[1], TINY
            )
        for k in others[:1]:
            edf[k] = max(problem.dof - self._free(probed, smoothing) - sum(edf.values()), TINY)
        self.edf = np.array([edf[k] for k in range(len(edf))])
        free = np.clip(problem.dof - self.edf.sum(), SAME * problem.dof, (1 - SAME) * problem.dof)
        slope = (
            self._free_slope(probed, kernel_part[:, count:], smoothing)
            if others
            else iteration.preconditioner(smoothing).free_slope()
        )
        return Probed(coef[:, :count], kernel_part[:, :count], float(free), slope)
