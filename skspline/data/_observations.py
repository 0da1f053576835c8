"""Hold data in the form that solvers use: rows, their values and their likelihood.

This module also forms the Gram matrix of the kernel between the rows, and multiplies by that matrix
without storing it. Both operations use its symmetry to halve the work.
"""

from dataclasses import dataclass, replace

import numpy as np

from skspline.likelihoods._base import Likelihood, Working
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.likelihoods._normal import Normal
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.summation._kernel import PairKernel
from skspline.summation._proxies import Proxies
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._threads import run_tasks, slices
from skspline.utils._typing import Array, Plain

# A square block of this many rows has a million kernel values, which outweigh Python's overhead.
_BLOCK_ROWS = 1024
# More strips at once keep more threads busy, but each holds a vector of results in memory.
_STRIPS_AT_ONCE = 64


def choose_samples(n_samples: int, n_rows: int, size: int, seed: int) -> Array:
    """Return sorted random samples that hold about `size` of the rows."""
    count = min(max(size * n_samples // n_rows, 1), n_samples)
    return np.sort(np.random.default_rng(seed).choice(n_samples, count, replace=False))


@dataclass(frozen=True, eq=False)
class Observations:
    """Stacked groups of rows with their values. A sample is what cross-validation leaves out."""

    groups: list[Rows]
    values: Array
    """The observed values, of shape (size, targets)."""
    likelihood: Likelihood
    samples: Array
    """The number of the sample that each row belongs to, counted from zero."""
    latent: Array | None = None
    """An earlier fit of the one target at these rows, if its likelihood has a link."""

    @property
    def weights(self) -> Array:
        return self.likelihood.weights

    @property
    def noise_std(self) -> float | None:
        return self.likelihood.noise_std

    def with_weights(self, weights: Array) -> "Observations":
        return replace(self, likelihood=self.likelihood.with_weights(weights))

    def with_noise(self, noise_std: float | None) -> "Observations":
        return replace(self, likelihood=self.likelihood.with_noise(noise_std))

    def working(self, working: Working) -> "Observations":
        """Return the rows of a weighted least squares problem that stands for the one target."""
        normal = Normal(self.weights * working.weight_factors, self.noise_std)
        return Observations(self.groups, working.response[:, None], normal, self.samples)

    def linearised(self) -> "Observations":
        """Return rows for least squares: these, or if they have a link their working problem."""
        likelihood, values = self.likelihood, self.values[:, 0]
        if not isinstance(likelihood, ExponentialFamily):
            return self
        latent = likelihood.start(values) if self.latent is None else self.latent
        return self.working(likelihood.first().expected_working(values, latent))

    def reordered(self, order: Array) -> "Observations":
        """Return these rows of the one group, in this order. Each must be a sample."""
        (rows,), latent = self.groups, None if self.latent is None else self.latent[order]
        likelihood, samples = (
            self.likelihood.with_weights(self.weights[order]),
            np.arange(len(order)),
        )
        return Observations([rows.take(order)], self.values[order], likelihood, samples, latent)

    def items(self) -> Array:
        """Return the number of the item that each row belongs to."""
        widths = np.concatenate([np.full(rows.n_items, rows.n_outputs) for rows in self.groups])
        return np.arange(len(widths)).repeat(widths)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.values)

    @property
    def n_samples(self) -> int:
        return int(self.samples.max()) + 1

    def magnitudes(self) -> Array:
        """Return the rough size of each row's functional on a function of unit size."""
        return np.concatenate([rows.magnitudes() for rows in self.groups])

    def spread(self, robust_weights: Array | None = None) -> Array:
        """Return, for each target, the size of the data that errors are measured against.

        Each value is drawn towards the median by its robust weight, so that an outlier does not
        loosen a tolerance.
        """
        values = self.values / self.magnitudes()[:, None]
        if robust_weights is not None:
            middle = np.median(values, axis=0)
            values = middle + np.minimum(robust_weights, 1) * (values - middle)
        return np.minimum(np.ptp(values, axis=0), np.abs(values).max(axis=0))

    def subset(self, samples: Array) -> tuple["Observations", Array]:
        """Return the given samples, renumbered from zero, and the positions of their rows."""
        wanted = np.zeros(self.n_samples, dtype=bool)
        wanted[samples] = True
        chosen = wanted[self.samples]
        groups = [
            rows.take(np.flatnonzero(chosen[span][:: rows.n_outputs]))
            for rows, span in zip(self.groups, row_ranges(self.groups))
            if chosen[span].any()
        ]
        index = np.flatnonzero(chosen)
        numbers = np.unique(self.samples[index], return_inverse=True)[1]
        likelihood = self.likelihood.with_weights(self.weights[index])
        latent = None if self.latent is None else self.latent[index]
        return Observations(groups, self.values[index], likelihood, numbers, latent), index

    def target(self, index: int) -> "Observations":
        """Return the observations of one target."""
        return replace(self, values=self.values[:, [index]])

    def random_subset(self, size: int, seed: int) -> "Observations":
        """Return randomly chosen whole samples, with about `size` rows in all."""
        if self.size <= size:
            return self
        return self.subset(choose_samples(self.n_samples, self.size, size, seed))[0]

    def patch(self, size: int) -> "Observations":
        """Return the samples nearest to a central one, with about `size` rows in all.

        Unlike a random subset, a patch is as dense as the data, and shows their finest detail.
        """
        if self.size <= size:
            return self
        points, count = self.centers(), max(size * self.n_samples // self.size, 1)
        center = points[np.square(points - np.median(points, axis=0)).sum(axis=1).argmin()]
        return self.subset(np.square(points - center).sum(axis=1).argpartition(count - 1)[:count])[
            0
        ]

    def centers(self) -> Array:
        """Return a point for each sample, which is its site or the middle of its quadrature."""
        out = np.empty((self.n_samples, self.groups[0].points.shape[1]))
        for rows, span in zip(self.groups, row_ranges(self.groups)):
            out[self.samples[span][:: rows.n_outputs]] = rows.centers()
        return out

    def times(self, kernel: PairKernel, coef: Array) -> Array:
        """Return K coef by direct sums, using each block of the lower triangle twice."""
        blocks = [
            (rows.take(part), span.start + rows.rows_of(np.arange(part.start, part.stop)))
            for rows, span in zip(self.groups, row_ranges(self.groups))
            for part in slices(rows.n_items, _BLOCK_ROWS / rows.n_outputs)
        ]
        out, parts = np.zeros_like(coef), [coef[index] for _, index in blocks]

        def strip(i: int) -> Array:
            (rows, own), total = blocks[i], np.zeros_like(coef)
            for (others, index), part in zip(blocks[:i], parts):
                forth, total[index] = kernel.apply_both_ways(rows, others, parts[i], part)
                total[own] += forth
            total[own] += kernel.block(rows, rows) @ parts[i]
            return total

        for some in slices(len(blocks), _STRIPS_AT_ONCE):
            out += sum(run_tasks(strip, reversed(range(some.start, some.stop))))
        return out

    def blocks(self) -> Array:
        """Return a table with the rows of one sample on each line, padded with -1."""
        order, counts = np.argsort(self.samples, kind="stable"), np.bincount(self.samples)
        out = np.full((len(counts), counts.max()), -1)
        out[np.arange(counts.max()) < counts[:, None]] = order
        return out

    def gram(self, kernel: PairKernel, scale: Array, memory: Array | None = None) -> Array:
        """Return diag(scale) K diag(scale) in Fortran order. Only its lower triangle is valid.

        It is written into `memory`, if that is given, which must be an earlier result.
        """
        out = np.zeros((self.size, self.size)) if memory is None else memory.T
        spans = row_ranges(self.groups)

        proxies = {
            i: Proxies(g) for i, g in enumerate(self.groups) if Proxies.are_worthwhile(kernel, g)
        }

        def operands(i: int, j: int) -> tuple[Rows, Rows]:
            return (
                (proxies[i].rows,) * 2
                if i == j and i in proxies
                else (self.groups[i], self.groups[j])
            )

        def fill(task: tuple[int, int, slice]) -> None:
            i, j, items = task
            left, right = operands(i, j)
            left = left.take(items)
            start = spans[i].start + items.start * left.n_outputs
            rows, columns = slice(start, start + left.size), spans[j]
            if i == j:
                right, columns = right.take(slice(items.start, None)), slice(start, columns.stop)
            block = np.multiply(
                kernel.block(left, right), scale[rows, None], out=out[rows, columns]
            )
            block *= scale[columns]

        count = len(self.groups)
        pairs = [(i, j) for i in range(count) for j in range(i, count)]
        run_tasks(
            fill,
            [(i, j, s) for i, j in pairs for s in kernel.strips(*operands(i, j))],
        )
        for i, own in proxies.items():
            own.correct_near_pairs(kernel, out[spans[i], spans[i]], scale[spans[i]])
        return out.T

    def to_plain(self) -> Plain:
        return {
            "groups": [rows.to_plain() for rows in self.groups],
            "values": self.values,
            "samples": self.samples,
            "loss": self.likelihood.loss,
            "weights": self.weights,
            "noise_std": self.noise_std,
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> "Observations":
        groups = [Rows.from_plain(rows) for rows in plain["groups"]]
        likelihood = LIKELIHOODS[plain["loss"]](plain["weights"], plain["noise_std"])
        return cls(groups, plain["values"], likelihood, plain["samples"])
