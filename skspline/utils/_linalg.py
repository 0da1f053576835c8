"""Blocked dense factorisations, on the lower triangles of Fortran-ordered matrices.

They follow LAPACK's algorithms, but in short steps. Python sees Ctrl-C between the steps, and other
threads run during them. Short steps also avoid the threaded rank-k update of OpenBLAS 0.3.30, which
crashes from about 23,000 rows, as do dpotrf and NumPy's `a.T @ a`, which call it.
"""

from typing import NamedTuple

import numpy as np

from skspline.exceptions import TooLargeError
from skspline.utils._lapack import call, integers
from skspline.utils._progress import advance, stage, tracked
from skspline.utils._threads import interruptibly, slices
from skspline.utils._typing import Array

# A step of this many operations takes a fifth of a second on one core.
_STEP_FLOPS = 1e10
# A strip of this many columns is wide enough for matrix products to run at full speed.
_STRIP = 256
# A rank-k update has at most this many rows, which is far below the size that crashes.
_SAFE_UPDATE = 4096
# One panel of a tridiagonal reduction may read this many entries, which takes a third of a second.
_STEP_ENTRIES = 8e8
# A narrower panel than the first wastes passes over the matrix. The second is LAPACK's width.
_PANEL_WIDTHS = (8, 32)
# LAPACK applies this many Householder reflectors at once.
_REFLECTORS = 64
# Up to this many rows, any factorisation is one short step.
_QUICK = 1000
# For more rows than this, the size of LAPACK's workspace overflows its 32-bit integers.
_MOST_EIGENVECTORS = 46_000


def _steps(length: int, flops_each: float) -> list[slice]:
    """Cut a range into short steps, given the operations that each of its elements costs."""
    return slices(length, max(_STEP_FLOPS / max(flops_each, 1), _REFLECTORS))


def add_products(lower: Array, factor: float, a: Array, b: Array) -> None:
    """Add `factor * a @ b.T` to the lower triangle, and to blocks on its diagonal."""
    a, b, (n, k) = np.asfortranarray(a), np.asfortranarray(b), a.shape
    for strip in slices(n if k else 0, _STRIP):
        below = slice(strip.start, None)
        _add_product(lower[below, strip], factor, a[below], b[strip])


def add_square(lower: Array, factor: float, a: Array) -> None:
    """Add `factor * a @ a.T` to the lower triangle."""
    a = np.asfortranarray(a)
    for strip in slices(len(a), _SAFE_UPDATE):
        for part in _steps(a.shape[1], (strip.stop - strip.start) ** 2):
            some = a[strip, part]
            call("dsyrk", "L", "N", *some.shape, factor, some, 1.0, lower[strip, strip])
        _add_product(lower[strip.stop :, strip], factor, a[strip.stop :], a[strip])


def _add_product(out: Array, factor: float, a: Array, b: Array) -> None:
    """Add `factor * a @ b.T` to all of `out`."""
    for rows in _steps(len(out), 2.0 * b.size):
        part = out[rows]
        call("dgemm", "N", "T", *part.shape, b.shape[1], factor, a[rows], b, 1.0, part)


def cross_products(a: Array) -> Array:
    """Return `a.T @ a`."""
    out = np.zeros((a.shape[1],) * 2, order="F")
    add_square(out, 1.0, a.T)
    for strip in slices(len(out), _STRIP):
        out[strip, strip.start :] += np.tril(out[strip.start :, strip], -1).T
    return out


def times_symmetric(lower: Array, x: Array) -> Array:
    """Return the product of a symmetric matrix, given by its lower triangle, and x."""
    x, out, n = np.asfortranarray(x), np.zeros(x.shape, order="F"), len(x)
    for part in _steps(x.shape[1], 2.0 * n * n):
        call("dsymm", "L", "L", *x[:, part].shape, 1.0, lower, x[:, part], 0.0, out[:, part])
    return out


@stage("factorising")
def cholesky(lower: Array) -> bool:
    """Factorise in place by left-looking Cholesky, and return whether the matrix is definite."""
    info = integers(1)
    for strip in tracked(slices(len(lower), _STRIP)):
        done, rest, width = slice(strip.start), slice(strip.stop, None), strip.stop - strip.start
        corner, below, left = lower[strip, strip], lower[rest, strip], lower[strip, done]
        call("dsyrk", "L", "N", width, strip.start, -1.0, left, 1.0, corner)
        call("dpotrf", "L", width, corner, info)
        if info[0]:
            return False
        _add_product(below, -1.0, lower[rest, done], left)
        call("dtrsm", "R", "L", "T", "N", *below.shape, 1.0, corner, below)
    return True


class Pivoted(NamedTuple):
    """The order of the rows in a pivoted Cholesky factor, and its numerical rank."""

    order: Array
    rank: int


def pivoted_cholesky(lower: Array, least_pivot: float) -> Pivoted:
    """Factorise in place, as far as the squared pivots exceed `least_pivot`."""
    n = len(lower)
    order, rank, work = integers(n), integers(1), np.empty(2 * n)
    _long_call(n, "dpstrf", "L", n, lower, order, rank, float(least_pivot), work, integers(1))
    return Pivoted(order - 1, int(rank[0]))


def solve_lower(lower: Array, x: Array, transposed: bool = False, overwrite: bool = False) -> Array:
    """Return the solution of a system with a lower triangular matrix, or with its transpose."""
    out = np.asfortranarray(x) if overwrite else np.array(x, order="F")
    lower, flag = np.asfortranarray(lower), "T" if transposed else "N"
    for part in _steps(out.shape[1], lower.size):
        call("dtrsm", "L", "L", flag, "N", *out[:, part].shape, 1.0, lower, out[:, part])
    return out


def _long_call(size: int, name: str, *arguments: object) -> None:
    """Call a routine that cannot be cut into steps, on another thread if it will take long."""
    if size <= _QUICK:
        call(name, *arguments)
    else:
        interruptibly(lambda: call(name, *arguments))


class Reduction:
    """The Householder reduction of a symmetric matrix to Q T Q', with T tridiagonal.

    The reflectors that make up Q overwrite the matrix.
    """

    @stage("factorising")
    def __init__(self, lower: Array) -> None:
        n, start = len(lower), 0
        self._reflectors = lower
        self.diagonal, off, self._tau = np.empty(n), np.zeros(n), np.zeros(n)
        work = np.empty((n, _REFLECTORS), order="F")
        # This is the loop of LAPACK's dsytrd, with a return to Python after each panel.
        while (size := n - start) > _QUICK:
            width = int(np.clip(_STEP_ENTRIES / size**2, *_PANEL_WIDTHS))
            rest, panel = lower[start:, start:], np.arange(width)
            call("dlatrd", "L", size, width, rest, off[start:], self._tau[start:], work)
            vectors, others = rest[width:, :width], rest[width:, width:]
            call("dsyr2k", "L", "N", *vectors.shape, -1.0, vectors, work[width:], 1.0, others)
            rest[panel + 1, panel] = off[start + panel]
            self.diagonal[start + panel] = rest[panel, panel]
            start += width
            advance(1 - (1 - start / n) ** 3)
        tails = (vector[start:] for vector in (self.diagonal, off, self._tau))
        flat = work.ravel(order="F")
        call("dsytrd", "L", size, lower[start:, start:], *tails, flat, flat.size, integers(1))
        self.off = off[: n - 1]

    def rotate(self, x: Array, transposed: bool = False) -> Array:
        """Return Q x or Q' x, which overwrites x if that is in Fortran order."""
        x, flag = np.asfortranarray(x), "T" if transposed else "N"
        panels = slices(len(x) - 1, _REFLECTORS)
        work = np.empty(_REFLECTORS * (x.shape[1] + _REFLECTORS + 2))
        for panel in panels if transposed else reversed(panels):
            # LAPACK writes to the reflectors for a moment, and threads may share them.
            vectors = np.array(self._reflectors[panel.start + 1 :, panel], order="F")
            below, factors = x[panel.start + 1 :], (vectors.shape[1], vectors, self._tau[panel])
            call("dormqr", "L", flag, *below.shape, *factors, below, work, len(work), integers(1))
        return x

    def eigenvalues(self) -> Array:
        """Return the eigenvalues in increasing order."""
        values, info = self.diagonal.copy(), integers(1)
        _long_call(len(values), "dsterf", len(values), values, self.off.copy(), info)
        _require_converged(info)
        return values

    def eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of the original matrix, by divide and conquer."""
        n, values, info = len(self.diagonal), self.diagonal.copy(), integers(1)
        if n > _MOST_EIGENVECTORS:
            raise TooLargeError(
                f"This needs all eigenvectors of {n:,} equations, and LAPACK's limit is "
                f'{_MOST_EIGENVECTORS:,}. Use smoothing="gcv" or "reml", or fewer rows.'
            )
        vectors, work = np.empty((n, n), order="F"), np.empty(n * n + 4 * n + 1)
        spaces = (work, len(work), integers(5 * n + 3), 5 * n + 3)
        _long_call(n, "dstedc", "I", n, values, self.off.copy(), vectors, *spaces, info)
        _require_converged(info)
        del work, spaces
        return values, self.rotate(vectors)


def _require_converged(info: Array) -> None:
    if info[0]:
        raise np.linalg.LinAlgError("The eigenvalues did not converge. Is the kernel finite?")


def eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """Return what `numpy.linalg.eigh` does, in a way that Ctrl-C can interrupt."""
    if len(symmetric) <= _QUICK:
        return np.linalg.eigh(symmetric)
    return Reduction(np.array(symmetric, order="F")).eigenpairs()
