"""Arrays and functionals as a dataset."""

import numpy as np

from skspline._reporting import name_rows
from skspline._typing import Array
from skspline.core._dataset import Batch, ClosestPair, Dataset, Group
from skspline.core._observations import Observations
from skspline.core._sites import Merged, Sites, closest_pair, merge_rows
from skspline.core._space import NativeSpace
from skspline.core._stream import MemoryStream
from skspline.functionals import Functional, Gradient, Value
from skspline.functionals._domain import Domain

_LARGEST_Y = 1e120  # its square must leave room for weights and sums
_NEGLIGIBLE_WEIGHT = 1e-16  # such a row cannot move the fit, but its rounding error could


class MemoryDataset(Dataset):
    def __init__(self, domain: Domain, smoothed: bool = False) -> None:
        super().__init__(domain)
        self._smoothed = smoothed

    def add(
        self, functional: Functional, values: Array, weights: Array, extra: Array | None = None
    ) -> None:
        """Add values of shape (items, outputs, targets) as new samples."""
        sizes = np.abs(values).max(axis=(0, 1))
        if sizes.max() > _LARGEST_Y or ((sizes > 0) & (sizes < 1 / _LARGEST_Y)).any():
            raise ValueError("y is too large or too small to be squared. Rescale it.")
        if self._smoothed and weights.any():
            least = _NEGLIGIBLE_WEIGHT * np.median(weights[weights > 0])
            weights = np.where(weights < least, 0.0, weights)
        if isinstance(functional, Value) and weights.any():
            X = functional._points(self.domain)
            comparable = self.domain.value_keys(X, values.reshape(len(X), -1))
            merged = merge_rows(
                *self.domain.site_keys(X), comparable, weights, extra, self._smoothed
            )
        else:
            kept = np.flatnonzero(weights)
            position = np.where(weights > 0, np.cumsum(weights > 0) - 1, -1)
            merged = Merged(kept, weights[kept], position, None)
        if merged.conflict and not self.conflict:
            self.conflict = "rows {} and {}".format(*merged.conflict)
        if len(merged.kept):
            samples = self.n_samples + np.arange(len(merged.kept))
            flat = values[merged.kept].reshape(-1, values.shape[2])
            self.batches.append(Batch(functional, merged.kept, flat, merged.weights, samples))
        self.groups.append(Group(functional, values, merged.kept, merged.position))

    @property
    def n_samples(self) -> int:
        return sum(len(group.kept) for group in self.groups)

    def add_hermite(
        self, X: Array, values: Array, weights: Array, gradients: Array, weight: float | None
    ) -> float:
        """Add values with (items, outputs, targets) gradients, NaN where missing.

        Returns the relative `weight` of the gradients, which by default balances them.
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
        weight = weight or _balanced_weight(values[base.items], gradients[base.items])
        for output in range(gradients.shape[1]):
            present = ~missing[base.items, output, 0]
            if present.any():
                items, scaled = base.items[present], weight * base.weights[present]
                slopes, samples = gradients[items, output], base.samples[present]
                self.batches.append(Batch(functional, items, slopes, scaled, samples, output))
        return weight

    def _sites(self) -> Sites:
        """Statistics of where the samples lie; only for functionals with coordinates."""
        parts = []
        for batch in self.batches:
            points = batch.functional._extent()
            if points is not None and batch.output is None:
                self.domain.check_width(points)
                one_each = len(points) == len(batch.functional)
                parts.append(Sites.of(points[batch.items] if one_each else points))
        if not parts:
            self.domain.refuse("An integral over a mesh")
        return sum(parts[1:], parts[0])

    def stream(self, space: NativeSpace) -> MemoryStream:
        groups = [batch.rows(space.domain) for batch in self.batches]
        for rows in groups:
            space.require_bounded(rows, "serve as data")
        pairs = list(zip(self.batches, groups))
        data = Observations(
            groups,
            np.vstack([batch.values for batch in self.batches]),
            np.concatenate([np.repeat(batch.weights, rows.n_outputs) for batch, rows in pairs]),
            np.concatenate([np.repeat(batch.samples, rows.n_outputs) for batch, rows in pairs]),
        )
        return MemoryStream(data)

    def closest_sites(self) -> ClosestPair:
        for batch in self.batches:
            if isinstance(batch.functional, Value) and len(batch.items) > 1:
                keys = self.domain.site_keys(batch.functional.X[batch.items])[0]
                one, other, distance = closest_pair(keys)
                rows = f"rows {batch.items[one]} and {batch.items[other]}"
                extent = np.ptp(keys, axis=0).max() or 1.0
                return ClosestPair(
                    f" The closest pair of sites is {rows}, {distance:.2g} apart.",
                    distance / extent,
                )
        return super().closest_sites()


def _balanced_weight(y: Array, gradients: Array) -> float:
    """The weight that gives values and slopes the same noise relative to their sizes."""
    present = ~np.isnan(gradients)
    slopes = (np.where(present, gradients, 0.0) ** 2).sum(axis=(0, 1)) / max(
        present[..., 0].sum(), 1
    )
    spread = y.var(axis=0).mean(axis=0)
    both = (slopes > 0) & (spread > 0)
    return float(np.exp(np.log(spread[both] / slopes[both]).mean())) if both.any() else 1.0
