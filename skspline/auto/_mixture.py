"""The mean and the errors of an average of splines, read as a mixture of their posteriors.

By the law of total variance, the splines' disagreement adds to their own errors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skspline.utils._typing import Array


class Mixture(NamedTuple):
    """Each method takes one result from each spline."""

    weights: Array
    widening: float
    """The factor on each spline's own error bars."""

    def average(self, values: Any) -> Array:
        return np.tensordot(self.weights, values, 1)

    def mean(self, predictions: Sequence[Array]) -> Array:
        """Return the average, which rounding must not take past a bound that all of them obey."""
        return self.average(predictions).clip(np.min(predictions, 0), np.max(predictions, 0))

    def with_std(self, results: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        mean = self.mean([own for own, _ in results])
        variances = [(self.widening * std) ** 2 + (own - mean) ** 2 for own, std in results]
        return mean, np.sqrt(self.average(variances))

    def with_cov(self, results: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        mean = self.mean([own for own, _ in results])
        each = [
            self.widening**2 * cov + (own - mean)[:, None] * (own - mean) for own, cov in results
        ]
        return mean, self.average(each)

    def of_blocks(self, *blocks: Array) -> Array:
        """Mix blocks whose last axis holds the mean, and perhaps the standard deviation."""
        if blocks[0].shape[-1] == 1:
            return self.mean(blocks)
        return np.stack(self.with_std([(b[..., 0], b[..., 1]) for b in blocks]), axis=-1)

    def draws(
        self, pairs: Sequence[tuple[Any, Array]], count: int, rng: np.random.RandomState
    ) -> Array:
        """Return draws along a last axis, each from a spline and its X, picked by weight."""
        picks = rng.choice(len(self.weights), count, p=self.weights)
        out = np.empty((len(pairs[0][1]), *pairs[0][0]._output_shape, count))
        for i, n in zip(*np.unique(picks, return_counts=True)):
            spline, X = pairs[i]
            own, draws = spline._latent(X)[..., None], spline._latent_draws(X, n, rng)
            out[..., picks == i] = own + self.widening * (draws - own)
        return out
