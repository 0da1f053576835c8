"""Represent and evaluate a function of a native space.

By the representer theorem (Kimeldorf and Wahba, 1971), a fit has the form

    f(x) = sum_j coef[j] K(x, centers[j]) + trend(x) trend_coef,

where each centre is a row, and so may be a derivative or an integral as well as a point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from skspline.functionals._regions import RegionIntegral
from skspline.spaces._space import NativeSpace
from skspline.summation._dispatch import kernel_sum
from skspline.summation._rows import Rows, row_ranges
from skspline.utils._sizes import BLOCK
from skspline.utils._threads import slices
from skspline.utils._typing import Array, Plain


@dataclass(frozen=True, eq=False)
class Expansion:
    """A sum of kernels plus a trend, with a column of coefficients for each target.

    A solver that has a better way to evaluate its fit returns a subclass.
    """

    space: NativeSpace
    centers: list[Rows]
    coef: Array
    trend_coef: Array

    sums_kernels = True
    """Whether the function is evaluated by summing its kernels."""

    def __call__(self, rows: Rows, tolerance: Array | float = 0.0) -> Array:
        """Apply the rows to the function. Fast summation may err by `tolerance`."""
        parts = slices(rows.n_items, BLOCK / (rows.n_outputs * max(self.space.trend.width, 1)))
        out = np.vstack([self.space.trend.basis(rows.take(p)) @ self.trend_coef for p in parts])
        share = 1 / len(self.centers)
        for centers, span in zip(self.centers, row_ranges(self.centers)):
            out += kernel_sum(self.space.kernel, rows, centers, self.coef[span], share * tolerance)
        return out

    def require_whole(self, what: str) -> None:
        """Raise unless `coef` describes the whole function. `what` names what needs that."""

    def lazily(
        self, blocks: Sequence[Any], shape: tuple[int, ...], tolerance: Any, scale: Array | None
    ) -> list[Any] | None:
        """Return lazy predictions for delayed blocks of X, if the function is itself distributed.

        None means that the caller can send the whole model to each block instead.
        """
        return None

    def exact_rule(self, integral: RegionIntegral) -> Rows | None:
        """Return rows that integrate this function exactly, or None if no such rule is known."""
        return None

    def joined(self) -> "Expansion":
        """Return the same function with its point centres in one group, for a single sum."""
        parts = [(c, self.coef[span]) for c, span in zip(self.centers, row_ranges(self.centers))]
        plain = [(c.points, c.spread(coef)) for c, coef in parts if c.nodes().is_plain]
        parts = [(c, coef) for c, coef in parts if not c.nodes().is_plain]
        if plain:
            points, coef = map(np.vstack, zip(*plain))
            parts.insert(0, (Rows(points), coef))
        return replace(self, centers=[c for c, _ in parts], coef=np.vstack([c for _, c in parts]))

    def energy(self, tolerance: Array | float = 0.0) -> Array:
        """Return the squared seminorm c'Kc of each target."""
        kernels = replace(self, trend_coef=0 * self.trend_coef)
        at_centers = np.vstack([kernels(rows, tolerance) for rows in self.centers])
        return np.maximum((self.coef * at_centers).sum(axis=0), 0.0)

    def target(self, index: int) -> "Expansion":
        """Return the function of one target."""
        return replace(self, coef=self.coef[:, [index]], trend_coef=self.trend_coef[:, [index]])

    @classmethod
    def stacked(cls, parts: Sequence["Expansion"], n_shared: int) -> "Expansion":
        """Join functions of one target each, whose first `n_shared` groups of centres agree."""
        shared = parts[0].centers[:n_shared]
        size = sum(rows.size for rows in shared)
        own = linalg.block_diag(*[part.coef[size:] for part in parts])
        return cls(
            parts[0].space,
            shared + [rows for part in parts for rows in part.centers[n_shared:]],
            np.vstack([np.hstack([part.coef[:size] for part in parts]), own]),
            np.hstack([part.trend_coef for part in parts]),
        )

    def to_plain(self) -> Plain:
        centers = [rows.to_plain() for rows in self.centers]
        return {"centers": centers, "coef": self.coef, "trend_coef": self.trend_coef}

    @classmethod
    def from_plain(cls, space: NativeSpace, plain: Plain) -> "Expansion":
        centers = [Rows.from_plain(rows) for rows in plain["centers"]]
        return cls(space, centers, plain["coef"], plain["trend_coef"])
