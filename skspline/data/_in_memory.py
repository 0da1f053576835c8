"""Collect arrays and functionals that are held in memory into a dataset.

Data are added a group at a time, as values of any linear functional, as values with gradients
(Hermite data), or as inequalities. Copies of a point value are merged as they arrive.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from skspline.data._dataset import Batch, ClosePair, Dataset, Group, PointValues
from skspline.data._merging import Merged, merge_rows
from skspline.data._observations import Observations
from skspline.data._slopes import balanced_weights, check_slopes
from skspline.data._stream import MemoryStream
from skspline.functionals import Functional, Gradient, Value
from skspline.functionals._domain import Domain
from skspline.geometry._sites import Sites, bulk, closest_pair, wild_entries
from skspline.spaces._covariates import Covariate, coordinate_columns
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import EPS
from skspline.utils._typing import Array, Smoothing

# About one set of random sites in a thousand has a pair closer than this share of the usual least
# distance.
_CLOSE = 0.03
# The square of this value still leaves room for weights and sums before it overflows.
_LARGEST_Y = 1e120
# A row below this share of the median weight cannot move the fit, but its rounding error could.
_NEGLIGIBLE_WEIGHT = EPS / 2


class MemoryDataset(Dataset):
    """A dataset whose rows are all in memory."""

    def __init__(
        self, domain: Domain, smoothing: Smoothing = 0.0, covariates: Sequence[Covariate] = ()
    ) -> None:
        super().__init__(domain, covariates)
        self._smoothing = smoothing
        self._hermite: tuple[Array, Array, Array] | None = None

    def add(
        self,
        functional: Functional,
        values: Array,
        weights: Array,
        extra: Array | None = None,
        label: str = "",
    ) -> None:
        """Add values of shape (items, outputs, targets) as new samples.

        `extra` holds further columns that must agree for two rows to count as copies.
        """
        sizes = np.abs(values[weights > 0]).max(axis=(0, 1), initial=0)
        if sizes.max() > _LARGEST_Y or ((sizes > 0) & (sizes < 1 / _LARGEST_Y)).any():
            raise ValueError("y is too large or too small to be squared. Rescale it.")
        if self._smoothing != 0 and weights.any():
            least = _NEGLIGIBLE_WEIGHT * np.median(weights[weights > 0])
            weights = np.where(weights < least, 0.0, weights)
        if isinstance(functional, Value) and weights.any():
            X = functional._points(self.inputs)
            flat = values.reshape(len(X), -1)
            if (
                self.likelihood.has_link
                and np.isfinite(logs := self.likelihood.link.forward(flat)).all()
            ):
                flat = logs  # Small amounts would otherwise seem to be copies of each other.
            merged = merge_rows(
                self.inputs, X, flat, weights, self._smoothing, self.duplicates, extra
            )
            if self.likelihood.has_link:
                rows = X[merged.kept], values[merged.kept, 0], merged.weights
                self.likelihood = self.likelihood.for_rows(*rows)
        else:
            kept = np.flatnonzero(weights)
            position = np.where(weights > 0, np.cumsum(weights > 0) - 1, -1)
            merged = Merged(kept, weights[kept], position, None)
        if merged.conflict and not self.conflict:
            self.conflict = "rows {} and {}".format(*merged.conflict)
        if len(merged.kept):
            samples = self.n_samples + np.arange(len(merged.kept))
            flat = values[merged.kept].reshape(-1, values.shape[2])
            self.batches.append(
                Batch(functional, merged.kept, flat, merged.weights, samples, label=label)
            )
        self.groups.append(Group(functional, values, merged.kept, merged.position))

    @property
    def n_samples(self) -> int:
        return sum(len(group.kept) for group in self.groups) + self.n_pseudo_observations

    def n_merged(self, n_equations: int) -> int:
        return sum(int(np.sum(group.position >= 0)) - len(group.kept) for group in self.groups)

    def add_limits(self, functional: Functional, low: Array, high: Array, label: str) -> None:
        """Add the inequalities low <= functional <= high.

        Both limits have the shape (items, outputs, targets), where one column may serve all
        targets.
        """
        items, shape = np.arange(len(functional)), (*low.shape[:2], *(self.target_shape or (1,)))
        low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        if len(crossed := np.flatnonzero((low > high).any(axis=(1, 2)))):
            raise ValueError(
                f"Between is infeasible: low exceeds high in {name_rows(crossed)}{label}."
            )
        for output in range(low.shape[1]):
            limits, weights = np.hstack([low[:, output], high[:, output]]), np.ones(len(items))
            self.limits.append(Batch(functional, items, limits, weights, items, output, label))

    def complete_trend(self, space: NativeSpace) -> None:
        """Add just enough pseudo-observations to determine the trend together with the data.

        They are rows of the inequality data, chosen by pivoted QR, with values inside their limits.
        """
        data = [batch.rows(space.inputs) for batch in self.batches]
        limits = [batch.rows(space.inputs) for batch in self.limits]
        basis, free = space.trend.scaled_basis(limits), space.trend.free(data, limits)
        chosen = (
            linalg.qr((basis @ free).T, mode="r", pivoting=True)[1][: free.shape[1]]
            if free.size
            else np.zeros(0, dtype=np.intp)
        )
        if not self.batches and not len(chosen):
            raise ValueError(
                "Without a trend, Between needs some values beside it. Add a group of values, or "
                "use degree=0 or fit_intercept=True."
            )
        for batch, span in zip(self.limits, row_ranges(limits)):
            items = np.sort(chosen[(chosen >= span.start) & (chosen < span.stop)]) - span.start
            if len(items):
                values, samples = (
                    _inside(batch.values[items]),
                    self.n_samples + np.arange(len(items)),
                )
                self.batches.append(
                    replace(
                        batch,
                        items=items,
                        values=values,
                        weights=np.ones(len(items)),
                        samples=samples,
                    )
                )
                self.n_pseudo_observations += len(items)

    def add_hermite(
        self,
        X: Array,
        values: Array,
        weights: Array,
        gradients: Array,
        relative: Array | None,
        lengths: Callable[[Sites], Array],
    ) -> Array:
        """Add values with gradients of shape (items, outputs, targets), which are NaN if missing.

        `relative` is the weight of each feature's slopes relative to the values, and is returned.
        If it is None, weights are chosen that balance slopes against values, at the length scales
        that `lengths` gives for the sites.
        """
        missing = np.isnan(gradients)
        uneven = np.flatnonzero((missing.any(axis=2) != missing.all(axis=2)).any(axis=1))
        if len(uneven):
            raise ValueError(
                f"gradients is missing for some targets only in {name_rows(uneven)}. Fit the "
                "targets separately."
            )
        both = np.concatenate([np.nan_to_num(gradients), missing], axis=1)
        self.add(Value(X), values, weights, both.reshape(len(X), -1))
        base, functional = self.batches[-1], Gradient(X)
        n_features, (y, given) = X.shape[1], (values[base.items], gradients[base.items])
        self._hermite = None if self._covariates else (X[base.items], y, given)
        if relative is None:
            each = np.where(self.features.varies, self.features.high - self.features.low, 1.0)
            each[coordinate_columns(n_features, self._covariates)] = lengths(self.sites)
            by_output = np.resize(each, gradients.shape[1])
            relative = balanced_weights(y, given, by_output)[:n_features]
        for output in range(gradients.shape[1]):
            present = ~missing[base.items, output, 0]
            if present.any():
                items, scaled = (
                    base.items[present],
                    relative[output % n_features] * base.weights[present],
                )
                slopes, samples = gradients[items, output], base.samples[present]
                self.batches.append(Batch(functional, items, slopes, scaled, samples, output))
        return relative

    def check_agreement(self) -> None:
        if self._hermite:
            check_slopes(self.domain, *self._hermite)

    def _features(self) -> Sites:
        """Compute the statistics of where the samples lie, from functionals with coordinates."""
        parts = []
        whole = [b for b in self.batches if b.output is None] + [
            b for b in self.limits if not b.output
        ]
        for batch in whole:
            points = batch.functional._extent()
            if points is not None:
                self.inputs.check_width(points)
                one_each = len(points) == len(batch.functional)
                parts.append(Sites.of(points[batch.items] if one_each else points))
        if not parts:
            self.domain.refuse("An integral over a mesh")
        return sum(parts[1:], parts[0])

    def some_rows(self, count: int) -> list[Rows]:
        return [batch.rows(self.inputs) for batch in [*self.batches, *self.limits]]

    @property
    def typical_weight(self) -> float:
        return float(np.median((self.batches or self.limits)[0].weights))

    def stream(self, space: NativeSpace) -> MemoryStream:
        groups = [batch.rows(space.inputs) for batch in self.batches]
        for rows in groups:
            space.require_bounded(rows, "serve as data")
        pairs = list(zip(self.batches, groups))
        weights = [np.repeat(batch.weights, rows.n_outputs) for batch, rows in pairs]
        data = Observations(
            groups,
            np.vstack([batch.values for batch in self.batches]),
            self.likelihood.with_weights(np.concatenate(weights)),
            np.concatenate([np.repeat(batch.samples, rows.n_outputs) for batch, rows in pairs]),
        )
        return MemoryStream(data)

    def _value_sites(self) -> tuple[Array, Array]:
        """Return the rows of the first batch of several point values, and their sites' keys."""
        for batch in self.batches:
            if isinstance(batch.functional, Value) and len(batch.items) > 1:
                columns = coordinate_columns(self.inputs.n_features, self._covariates)
                sites = batch.functional.X[np.ix_(batch.items, columns)]
                return batch.items, self.domain.site_keys(sites)[0]
        return np.zeros(0, dtype=np.intp), np.zeros((0, 1))

    def point_values(self, count: int) -> PointValues | None:
        batch = self.batches[0]
        if not isinstance(batch.functional, Value) or batch.output is not None:
            return None
        X, values = batch.functional.X[batch.items], batch.values.reshape(len(batch.items), -1)
        return PointValues(X, values, batch.weights, batch.items)

    def close_pair(self) -> ClosePair | None:
        rows, keys = self._value_sites()
        if not len(rows):
            return None
        one, other, distance = closest_pair(keys)
        extent = float(np.ptp(keys, axis=0).max()) or 1.0
        # Among n random sites, the closest two are about n^(-2/d) of their range apart.
        usual = (bulk(keys).max() or extent) * len(keys) ** (-2 / max(keys.shape[1], 2))
        return (
            ClosePair((rows[one], rows[other]), distance, extent)
            if distance < _CLOSE * usual
            else None
        )

    def wild_rows(self) -> Array:
        rows, keys = self._value_sites()
        if not len(rows):
            return rows
        return rows[wild_entries(keys).any(axis=1)]


def _inside(limits: Array) -> Array:
    """Return a finite value between each pair of limits."""
    low, high = np.hsplit(limits, 2)
    low, high = np.where(np.isinf(low), high, low), np.where(np.isinf(high), low, high)
    return np.where(np.isinf(low), 0.0, low) / 2 + np.where(np.isinf(high), 0.0, high) / 2
