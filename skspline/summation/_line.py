"""A kernel on a line that takes means over intervals exactly.

The function is the derivative of a potential that has a kernel of its own. By the fundamental
theorem of calculus, a mean is then a divided difference of the potential.
"""

from dataclasses import replace

from scipy import sparse

from skspline.summation._markov import Markov
from skspline.summation._profile import Profile
from skspline.summation._radial import RadialPairKernel
from skspline.summation._rows import Rows
from skspline.utils._typing import Array


def _on_potential(rows: Rows) -> Rows:
    """Rewrite rows on the function as rows on its potential, which is its antiderivative."""
    if rows.caps is None:
        terms = [
            t._replace(operator=tuple((c, (0, *a), w) for c, a, w in t.operator))
            for t in rows.terms
        ]
        return replace(rows, terms=tuple(terms))
    ends = (rows.points + rows.caps[:, None] * [-1, 1]).reshape(-1, 1)
    rule = sparse.kron(sparse.diags(rows.factors()[0] / (2 * rows.caps)), [[-1, 1]], format="csr")
    return Rows(ends, quadrature=rule)


class LineKernel(RadialPairKernel):
    """A radial kernel on a line that also knows the kernel of its antiderivative.

    The second derivative of `variance * potential` in the distance must be minus `profile`.
    """

    def __init__(
        self, profile: Profile, potential: Profile, variance: float, markov: Markov
    ) -> None:
        super().__init__(profile)
        self.markov = markov
        self._potential = RadialPairKernel(potential, (variance,))

    def pointwise(self, a: Rows, b: Rows) -> Array:
        if a.caps is None and b.caps is None:
            return super().pointwise(a, b)
        return self._potential.block(_on_potential(a), _on_potential(b))

    def apply(self, a: Rows, b: Rows, coef: Array) -> Array:
        if a.caps is None and b.caps is None:
            return super().apply(a, b, coef)
        return self._potential.apply(_on_potential(a), _on_potential(b), coef)
