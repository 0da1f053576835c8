"""Splits a fitted sum into its terms, each with its error.

The data fix only the sum of what several terms have in their trends, such as the constant. So each
term is made orthogonal, over the training rows, to the constant and to any other part of its trend
that an earlier term has, as in mgcv (Wood, 2017, section 5.6.3). That part goes to the intercept or
to the earlier term. A term is thus a *contrast*: its own value, less weighted sums over those rows.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skspline.fitting._model import FittedModel
from skspline.solvers._interface import Contrast
from skspline.spaces._space import TermSpace
from skspline.spaces._sum import by_priority
from skspline.summation._dispatch import kernel_sum
from skspline.summation._levels import distinct_points
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._progress import stage, tracked
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._threads import slices
from skspline.utils._tolerances import SINGLE, VISIBLE
from skspline.utils._typing import Array

# For the errors, this many rows stand for all. That adds a thousandth to a standard deviation.
_NODES = 500


class Overlap(NamedTuple):
    """The combinations of the terms' trends that add up to a constant at the sites."""

    changes: list[Array]
    """For each term, its coefficients in every combination, after that of the constant."""
    owners: Array
    """The last term that takes part in each."""
    sharing: list[int]
    """The terms that share more than the constant with another."""

    @classmethod
    def of(cls, terms: tuple[TermSpace, ...], sites: Rows) -> "Overlap":
        bases = [term.with_constant(sites) for term in terms]
        ends = np.cumsum([0, *(basis.shape[1] for basis in bases)])
        every: Any = np.linalg.qr(np.hstack([sites.on_one(), *bases]), mode="r")
        kept, found, owners = np.eye(every.shape[1])[:, :1], [], []
        for k in by_priority(terms):
            span = slice(1 + ends[k], 1 + ends[k + 1])
            _, singular, right = np.linalg.svd(every[:, span], full_matrices=False)
            rank = np.sum(singular > SINGLE * singular[0])
            own = np.zeros((every.shape[1], rank))
            own[span] = right[:rank].T / singular[:rank]
            own -= kept @ np.linalg.lstsq(every @ kept, every @ own, rcond=None)[0]
            _, singular, right = np.linalg.svd(every @ own, full_matrices=False)
            is_shared = singular < SINGLE
            found.append(own @ right[is_shared].T)
            owners += [k] * int(is_shared.sum())
            kept = np.hstack([kept, own @ right[~is_shared].T / singular[~is_shared]])
        changes = np.split(np.hstack(found)[1:], ends[1:-1])
        spreads = [np.ptp(basis @ own, axis=0).max() for basis, own in zip(bases, changes)]
        sharing = np.flatnonzero(np.multiply(spreads, np.sqrt(sites.size)) > VISIBLE).tolist()
        return cls(changes, np.array(owners), sharing)

    def ranks(self, terms: tuple[TermSpace, ...], sites: Rows) -> Array:
        """Return the number of functions of the trend that each term keeps."""
        each = [np.linalg.svd(term.with_constant(sites), compute_uv=False) for term in terms]
        own = [np.sum(singular > SINGLE * singular[0]) for singular in each]
        return own - np.bincount(self.owners, minlength=len(terms))

    def weights(self, terms: tuple[TermSpace, ...], sites: Rows, counts: Array) -> list[Array]:
        """Return each term's matrix from its values at the sites to the amounts to remove."""
        each = [term.with_constant(sites) @ own for term, own in zip(terms, self.changes)]
        conditions = [(x * (self.owners == k)).T * counts for k, x in enumerate(each)]
        inverse = np.linalg.pinv(sum(c @ x for c, x in zip(conditions, each)))
        return [inverse @ condition for condition in conditions]


class FittedTerms:
    """The terms of a model. Its methods take rows for values, and return a column for each term."""

    def __init__(self, model: FittedModel) -> None:
        assert model.data is not None
        self._model, self._terms, first = model, model.space.terms, model.data.groups[0]
        self.sites, position = Rows(first.points), model.origins[0].position
        self.counts = np.ones(self.sites.size)
        """The number of the user's rows that each site stands for."""
        if first.quadrature is None:
            self.counts = np.bincount(position[position >= 0]).astype(float)

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap.of(self._terms, self.sites)

    def _unidentified(self, rows: Rows) -> Array:
        """Return each term's kernel sums, with the share of the trend that the solver gave it."""
        fit, first, each = self._model.expansion, 1, []
        tolerance = self._model.tol * self._model.spread / len(self._terms)
        for term in self._terms:
            own, trend = term.rows(rows), term.space.trend
            values = trend.basis(own) @ fit.trend_coef[first : first + trend.width]
            kernel, first = term.space.kernel.scaled(term.variance), first + trend.width
            for centers, span in zip(fit.centers, row_ranges(fit.centers)) if term.variance else ():
                values += kernel_sum(kernel, own, term.rows(centers), fit.coef[span], tolerance)
            each.append(values)
        return np.hstack(each)

    @cached_property
    def _at_sites(self) -> Array:
        return self._unidentified(self.sites)

    @cached_property
    def _amounts(self) -> Array:
        weights = self.overlap.weights(self._terms, self.sites, self.counts)
        return np.sum([own @ values for own, values in zip(weights, self._at_sites.T)], axis=0)

    def _removed(self, rows: Rows) -> Array:
        pairs = zip(self._terms, self.overlap.changes)
        return np.column_stack([t.with_constant(rows) @ own @ self._amounts for t, own in pairs])

    def values(self, rows: Rows) -> Array:
        return self._unidentified(rows) - self._removed(rows)

    @property
    def intercept(self) -> float:
        """The mean of the spline over the training rows."""
        constant = self._model.expansion.trend_coef[0].item()
        return constant + float(np.average(self._at_sites.sum(axis=1), weights=self.counts))

    def variances(self) -> Array:
        """Return the variance of each term over the training rows."""
        values = self._at_sites - self._removed(self.sites)
        return np.average(values**2, axis=0, weights=self.counts)

    def edf(self) -> Array:
        """Return the edf of each term, its trend included, but not the intercept."""
        return self._model.posterior.term_edf()[:, 0] + self.overlap.ranks(self._terms, self.sites)

    def _alone(self, k: int, points: Array) -> Array:
        """Return points at which all terms but one stay at the first site."""
        out, block = np.tile(self.sites.points[0], (len(points), 1)), self._terms[k].block
        out[:, block] = points[:, block]
        return out

    @cached_property
    def _nodes(self) -> tuple[Rows, list[Array]]:
        order = np.lexsort(self.sites.points.T)
        some = np.random.default_rng(0).permutation(order)[:_NODES]
        nodes = self.sites.take(some)
        return nodes, self.overlap.weights(self._terms, nodes, self.counts[some])

    def _contrast(self, k: int, rows: Rows) -> Contrast:
        (nodes, each), points, weights = self._nodes, [], []
        shared = self._terms[k].with_constant(rows) @ self.overlap.changes[k]
        for other, own in enumerate(each):
            part = shared @ own
            if np.abs(part).sum(axis=1).max() > SINGLE:
                points.append(self._alone(other, nodes.points))
                weights.append(part)
        return Contrast(self._alone(k, rows.points), np.vstack(points), np.hstack(weights))

    @stage("error bars")
    def std(self, k: int, rows: Rows) -> Array:
        """Return the standard deviation of one term."""
        first, which = distinct_points(rows.points[:, self._terms[k].block])
        parts = [rows.take(first[part]) for part in slices(len(first), SAMPLE_ROWS)]
        posterior = self._model.posterior
        each = [posterior.contrast_variance(self._contrast(k, part)) for part in tracked(parts)]
        return np.sqrt(np.vstack(each).clip(0) * self._model.error_scale())[which, 0]

    def _unit_steps(self, k: int) -> Rows:
        """Return the first site, and the points a unit from it in each column of a linear term."""
        block = self._terms[k].block
        points = self.sites.points[:1].repeat(1 + len(block), axis=0)
        points[1 + np.arange(len(block)), block] += 1
        return Rows(points)

    def coefficients(self, k: int) -> Array:
        """Return the coefficients of a linear term."""
        # The amounts that are removed cost a sum over all sites, and cancel unless it shares some.
        evaluate = self.values if k in self.overlap.sharing else self._unidentified
        values = evaluate(self._unit_steps(k))[:, k]
        return values[1:] - values[0]

    def coefficient_std(self, k: int) -> Array:
        points, nodes, weights = self._contrast(k, self._unit_steps(k))
        weights = np.c_[np.ones(len(points) - 1), weights[1:] - weights[0]]
        is_used = np.abs(weights).max(axis=0) > SINGLE / _NODES
        nodes = np.vstack([points[:1], nodes])[is_used]
        return self._model.std(Contrast(points[1:], nodes, weights[:, is_used]).rows())
