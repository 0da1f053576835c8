"""The family of spaces for a table, in coordinates whose priors are normal about zero.

    increments = base * exp(level + scale_std * scales + warp_std * warps)

This holds for the smooth and for the rough coordinates, and the latter have further warps of their
own. A scale for each column is known as automatic relevance determination (Neal, 1996). A category
has scales alone, which set its steps, and so has a column of the linear term.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from skspline.data._observations import Observations
from skspline.families._base import Family, Prior, Window
from skspline.families._settings import Settings
from skspline.functionals._domain import Domain, FlatDomain
from skspline.spaces._covariates import Covariate
from skspline.spaces._space import NativeSpace
from skspline.spaces._table import TableDomain, TableTerms, Warps, constants, table_space
from skspline.utils._typing import Array, Plain

_POWER = Prior(0.5, 0.4, -1.5, 0.97, 0.15)
_LOG_SHIFT = Prior(math.log(0.1), 2.0, -12, 5, 0.6)
_LOG_ROUGHNESS = Prior(0.0, 2.0, -10, 6, 0.5)
# A level scales all columns of a term. In many columns, a high one makes the rough term noise.
_LOG_LEVELS = Prior(0.0, 1.5, -6, 5, 0.3), Prior(0.0, 1.5, -6, 0.5, 0.3)
# The linear term may dwarf the others, but not so far that they would be lost in its rounding.
_LOG_LINEAR = Prior(0.0, 3.0, -6, 7, 0.5)
# The noise is expected to be this share of the function's variance, of which the linear term may
# hold any part. So the more a linear model explains, the less is expected of the other terms.
_NOISE_SHARE, _LOG_NOISE = 0.03, Prior(0.0, 3.0, -16, 5, 0.5)
# These are the first coordinates of x, in order.
_SCALARS = (_POWER, _LOG_SHIFT, _LOG_ROUGHNESS, *_LOG_LEVELS, _LOG_LINEAR)
# The other coordinates stay within this many standard deviations.
_MOST_DEVIATIONS = 8.0
# More columns than this have too many entries in their mixing matrix to learn.
_MOST_MIXED = 64
# A column that explains a tenth of the variance starts with the weight of all the others.
_SCREENING_GAIN = 10.0


@dataclass(frozen=True, eq=False)
class TableSettings(Settings):
    warps: Warps
    terms: TableTerms

    def domain(self) -> TableDomain:
        return TableDomain(self.warps, self.terms)

    def space(self, domain: Domain) -> NativeSpace:
        return table_space(self.warps, self.terms)

    def to_plain(self) -> Plain:
        return {"warps": self.warps._asdict(), "terms": self.terms._asdict()}

    @classmethod
    def from_plain(cls, plain: Plain) -> "TableSettings":
        return cls(Warps(**plain["warps"]), TableTerms(**plain["terms"]))


class ColumnPriors(NamedTuple):
    """The standard deviations of the priors on the columns. Zero holds a parameter fixed."""

    ranked: bool
    """Whether the priors are centred on the ranks of each column, rather than on its values."""
    scale_std: float
    warp_std: float = 0.0
    rough_warp_std: float = 0.0
    mixing_std: float = 0.0


def screen_columns(rows: Array, values: Array) -> Array:
    """Return a log scale for each column that grows with its marginal effect on some target.

    Among very many columns a search would not find the few that matter. This is a form of sure
    independence screening (Fan and Lv, 2008), by an analysis of variance between quartiles.
    """
    n, width = rows.shape
    quartiles = (4 * (stats.rankdata(rows, axis=0) - 0.5) / n).astype(int)
    centred = values - values.mean(axis=0)
    masks = [quartiles == q for q in range(4)]
    explained = np.sum([(centred.T @ m) ** 2 / m.sum(axis=0).clip(1) for m in masks], axis=0)
    excess = (explained.max(axis=0) - stats.chi2.isf(0.5 / width, 3)).clip(0) / n
    return np.log1p(_SCREENING_GAIN * width * min(width / n, 1) * excess) / 2


class TableFamily(Family):
    """The spaces for one choice of priors.

    `base` holds the increments that give each column of numbers a unit spread. `relevances` has an
    entry for each of those and then each category, by which its log scale is raised at the start.
    `ridge_ratio` is the variance of a slope over that of all else, as a linear model found it.
    """

    noise_prior: Prior

    def __init__(
        self,
        priors: ColumnPriors,
        base: Array,
        relevances: Array,
        ridge_ratio: float = 1.0,
        covariates: Sequence[Covariate] = (),
    ) -> None:
        self._priors, self._base, self._n_columns = priors, base, len(relevances)
        self._ridge_ratio, self._covariates = ridge_ratio, covariates
        expected = math.log(_NOISE_SHARE * (1 + ridge_ratio * len(base)))
        self.noise_prior = _LOG_NOISE._replace(mean=min(expected, _LOG_NOISE.high))
        mixed = len(base) if priors.mixing_std and 1 < len(base) <= _MOST_MIXED else 0
        self._mixing_std = priors.mixing_std / math.sqrt(mixed or 1)
        warps = [base.size * bool(std) for std in (priors.warp_std, priors.rough_warp_std)]
        sizes = [len(_SCALARS), 2 * self._n_columns, len(base), *warps, mixed**2]
        self._cuts, self.size = np.cumsum(sizes)[:-1], sum(sizes)
        others = self.size - len(_SCALARS)
        self.precision = np.r_[[prior.precision for prior in _SCALARS], np.ones(others)]
        self.bounds = np.r_[
            [prior.bounds for prior in _SCALARS],
            np.tile([-_MOST_DEVIATIONS, _MOST_DEVIATIONS], (others, 1)),
        ]
        # The levels are lowered so that distances are as long as they are without relevances.
        logs, start = relevances * priors.scale_std, np.zeros(self.size)
        levels = -np.log(np.mean(np.exp(2 * logs))) / 2, -np.log(np.mean(np.exp(logs)))
        start[self._cuts[0] - 3 : self._cuts[0] - 1] = [*map(Prior.coordinate, _LOG_LEVELS, levels)]
        start[self._cuts[0] : self._cuts[2]] = np.r_[
            relevances, relevances, relevances[: len(base)]
        ]
        self.start = start.clip(*self.bounds.T)
        self._last: tuple[Array, TableSettings] | None = None

    def start_with(self, x: Array, noise: float) -> Array:
        """Give the linear term the ratio to the noise that a linear model found."""
        scales = np.exp(self._priors.scale_std * x[self._cuts[1] : self._cuts[2]])
        variance = self._ridge_ratio * noise * len(scales) / np.mean(scales**2)
        x = x.copy()
        x[self._cuts[0] - 1] = _LOG_LINEAR.coordinate(math.log(variance) / 2)
        return x.clip(*self.bounds.T)

    def without_linear(self, x: Array) -> Array:
        """Return the coordinates with the linear term as small as it can be."""
        x = x.copy()
        x[self._cuts[0] - 1] = _LOG_LINEAR.bounds[0]
        return x

    def settings(self, x: Array) -> TableSettings:
        # One evaluation asks for the same member several times for each block.
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x.copy(), self._member(x)
        return self._last[1]

    def _member(self, x: Array) -> TableSettings:
        priors, base, width = self._priors, self._base, len(self._base)
        scalars, scales, slopes, warps, rough_warps, mixing = np.split(x[: self.size], self._cuts)
        power, *logs = (float(prior.value(at)) for prior, at in zip(_SCALARS, scalars))
        shift, roughness, *levels, size = np.exp(logs).tolist()
        linear = size / math.sqrt(width) * np.exp(priors.scale_std * slopes)
        # At the prior's mean, two rows are typically a unit apart in both distances.
        levels = np.divide(levels, [math.sqrt(2 * self._n_columns), self._n_columns])
        smooth, rough = levels[:, None] * np.exp(priors.scale_std * scales.reshape(2, -1))
        # Warps that the priors hold fixed have no coordinates, and np.resize gives them zeros.
        warped = base * np.exp(priors.warp_std * np.resize(warps, base.shape))
        further = np.exp(priors.rough_warp_std * np.resize(rough_warps, base.shape))
        matrix = None
        if len(mixing):
            matrix = np.eye(width) + self._mixing_std * mixing.reshape(width, width)
        return TableSettings(
            Warps(
                smooth[:width, None] * warped,
                rough[:width, None] * warped * further,
                matrix,
                linear,
            ),
            TableTerms(power, shift, roughness, 2 * smooth[width:] ** 2, rough[width:]),
        )

    def reference(self) -> NativeSpace:
        """Return a space whose points are the unwarped rows. Only its trend is evaluated."""
        width, settings = self._n_columns + len(self._base), self.settings(self.start)
        space, unwarped = (
            settings.space(settings.domain()),
            FlatDomain(np.zeros(width), np.ones(width)),
        )
        return replace(space, domain=unwarped, trend=constants(width)).with_covariates(
            self._covariates
        )

    def space(self, x: Array, window: Window | None = None) -> NativeSpace:
        settings = self.settings(x)
        return table_space(settings.warps, settings.terms)

    def moved(self, x: Array, data: Observations) -> Observations:
        (rows,) = data.groups
        return replace(
            data, groups=[replace(rows, points=self.settings(x).warps.points(rows.points))]
        )

    def penalty(self, x: Array) -> tuple[float, Array]:
        weighted = self.precision * x[: self.size]
        return float(x[: self.size] @ weighted), 2 * weighted

    def n_by_differences(self, space: NativeSpace, data: Observations) -> int:
        return 0

    def gradient(self, x: Array, space: NativeSpace, data: Observations, adjoint: Array) -> Array:
        settings, priors, rows = self.settings(x), self._priors, data.groups[0].points
        warps, terms = settings.warps, settings.terms
        points = warps.points(rows)
        smooth, rough = (
            kernel.derivatives(points.take(columns, axis=1), None, adjoint)
            for kernel, columns in zip(terms.kernels(), terms.columns(len(self._base)))
        )
        # Each point is both a target and a source.
        by_warps = warps.derivatives(rows, 2 * smooth.points, 2 * rough.points)
        by_smooth, by_rough = warps.smooth * by_warps.smooth, warps.rough * by_warps.rough
        by_scales = np.array(
            [
                np.r_[by_smooth.sum(axis=1), 2 * terms.smooth_steps * smooth.steps],
                np.r_[by_rough.sum(axis=1), terms.rough_steps * rough.steps],
            ]
        )
        linear = warps.parts(rows)[2] * warps.linear
        by_slopes = 2 * np.einsum("ij,ij->j", linear, adjoint @ linear)
        by_scalars = np.r_[
            np.multiply([1, terms.shift, terms.roughness], smooth.parameters + rough.parameters),
            by_scales.sum(axis=1),
            by_slopes.sum(),
        ]
        return np.r_[
            by_scalars * [prior.unit for prior in _SCALARS],
            priors.scale_std * by_scales.ravel(),
            priors.scale_std * by_slopes,
            priors.warp_std * (by_smooth + by_rough).ravel() if priors.warp_std else [],
            priors.rough_warp_std * by_rough.ravel() if priors.rough_warp_std else [],
            [] if by_warps.mixing is None else self._mixing_std * by_warps.mixing.ravel(),
        ]
