"""The spaces for a table, in coordinates whose priors are normal about zero.

    increments = base * exp(level + scale_prior scales + warp_prior warps)

for the smooth and for the rough coordinates; the latter have further warps of their own. A
category has scales alone, which set its steps.
"""

import math
from typing import NamedTuple

import numpy as np

from skspline.spaces._table import Warps
from skspline.summation._table_kernel import Shape
from skspline.utils._typing import Array


class Style(NamedTuple):
    """Priors are standard deviations, of logarithms except for the mixing."""

    ranked: bool
    """Whether the base is even in the ranks of a column, rather than in its values."""
    scale_prior: float
    warp_prior: float
    rough_warp_prior: float
    mixing_prior: float


# They err differently, so their average is better than any. Chosen on half the benchmark's tables.
STYLES = (
    Style(False, 1.0, 0.0, 0.7, 0.5),
    Style(False, 0.6, 0.5, 0.0, 0.0),
    Style(True, 0.7, 0.25, 0.0, 0.5),
)
# With many columns, warps could fit anything. Either a few columns matter, or all alike.
WIDE_STYLES = (
    Style(False, 1.0, 0.0, 0.0, 0.0),
    Style(True, 0.6, 0.0, 0.0, 0.0),
    Style(False, 0.05, 0.0, 0.0, 0.0),
)


class _Scalar(NamedTuple):
    start: float
    prior: float
    low: float
    high: float
    unit: float
    """Of its coordinate. Many rows inform it, so the search takes shorter steps in it."""


_POWER = _Scalar(0.5, 0.4, -1.5, 0.97, 0.15)
_LOG_SHIFT = _Scalar(math.log(0.1), 2.0, -12, 5, 0.6)
_LOG_ROUGHNESS = _Scalar(0.0, 2.0, -10, 6, 0.5)
_LOG_LEVEL = _Scalar(0.0, 1.5, -6, 5, 0.3)
_LOG_ROUGH_LEVEL = _LOG_LEVEL._replace(high=0.5)  # in many columns, more would be white noise
_LOG_NOISE = _Scalar(math.log(0.03), 3.0, -16, 5, 0.5)
_MOST_DEVIATIONS = 8.0
_MOST_MIXED = 64  # columns; more have too many entries of the mixing to learn
_MOST_PER_PARAMETER = 2.0  # of `n_learned`: one that went far from its prior is still but one
_NO_NOISE = 1e-9


class Learned(NamedTuple):
    """Or a derivative in each."""

    warps: Warps
    shape: Shape
    noises: Array
    """Per target, that of a row of the typical weight."""
    n_learned: float = 0.0
    """The effective number of parameters, which is about their squared distance from the prior."""


class TableFamily:
    def __init__(
        self, style: Style, base: Array, n_categories: int, n_targets: int, is_noisy: bool
    ) -> None:
        """`base` holds increments that give each column a unit spread."""
        self._style, self._base, self._is_noisy = style, base, is_noisy
        self._n_columns = len(base) + n_categories
        mixed = len(base) if style.mixing_prior and 1 < len(base) <= _MOST_MIXED else 0
        self._mixing_prior = style.mixing_prior / math.sqrt(mixed or 1)
        scalars = [_POWER, _LOG_SHIFT, _LOG_ROUGHNESS, _LOG_LEVEL, _LOG_ROUGH_LEVEL]
        scalars += [_LOG_NOISE] * n_targets
        self._start, prior, low, high, self._units = np.array(scalars).T
        warps = [base.size * bool(prior) for prior in (style.warp_prior, style.rough_warp_prior)]
        sizes = [len(scalars), 2 * self._n_columns, *warps, mixed**2]
        self._cuts, self.size = np.cumsum(sizes)[:-1], sum(sizes)
        others = self.size - len(scalars)
        self.precision = np.r_[(self._units / prior) ** 2, np.ones(others)]
        self.bounds = np.r_[
            (np.c_[low, high] - self._start[:, None]) / self._units[:, None],
            np.tile([-_MOST_DEVIATIONS, _MOST_DEVIATIONS], (others, 1)),
        ]

    def start(self, emphases: Array, log_noise: float) -> Array:
        """With the columns' log scales raised by `emphases`, and distances as long as before."""
        emphases = emphases * self._style.scale_prior
        x, n_scalars = np.zeros(self.size), self._cuts[0]
        x[n_scalars : self._cuts[1]] = np.tile(emphases / self._style.scale_prior, 2)
        levels = -np.log([np.mean(np.exp(2 * emphases)) ** 0.5, np.mean(np.exp(emphases))])
        x[3:5] = levels / _LOG_LEVEL.unit
        x[5:n_scalars] = (log_noise - _LOG_NOISE.start) / _LOG_NOISE.unit
        return x.clip(*self.bounds.T)

    def at(self, x: Array) -> Learned:
        style, base, width = self._style, self._base, len(self._base)
        scalars, scales, warps, rough_warps, mixing = np.split(x, self._cuts)
        scalars = self._start + self._units * scalars
        shift, roughness, *levels = np.exp(scalars[1:5])
        # At the start, two rows are typically a unit apart in both distances.
        levels = np.divide(levels, [math.sqrt(2 * self._n_columns), self._n_columns])
        smooth, rough = levels[:, None] * np.exp(style.scale_prior * scales.reshape(2, -1))
        warped = base * np.exp(style.warp_prior * np.resize(warps, base.shape))
        further = np.exp(style.rough_warp_prior * np.resize(rough_warps, base.shape))
        matrix = None
        if len(mixing):
            matrix = np.eye(width) + self._mixing_prior * mixing.reshape(width, width)
        return Learned(
            Warps(smooth[:width, None] * warped, rough[:width, None] * warped * further, matrix),
            Shape(scalars[0], shift, roughness, 2 * smooth[width:] ** 2, rough[width:]),
            np.exp(scalars[5:]) if self._is_noisy else np.full(len(scalars) - 5, _NO_NOISE),
            float(np.minimum(self.precision * x**2, _MOST_PER_PARAMETER).sum()),
        )

    def gradient(self, here: Learned, by: Learned) -> Array:
        style, shape = self._style, here.shape
        smooth, rough = here.warps.smooth * by.warps.smooth, here.warps.rough * by.warps.rough
        scales = np.array(
            [
                np.r_[smooth.sum(axis=1), 2 * shape.smooth_steps * by.shape.smooth_steps],
                np.r_[rough.sum(axis=1), shape.rough_steps * by.shape.rough_steps],
            ]
        )
        scalars = np.r_[
            by.shape.power,
            shape.shift * by.shape.shift,
            shape.roughness * by.shape.roughness,
            scales.sum(axis=1),
            here.noises * by.noises * self._is_noisy,
        ]
        return np.r_[
            self._units * scalars,
            style.scale_prior * scales.ravel(),
            style.warp_prior * (smooth + rough).ravel() if style.warp_prior else [],
            style.rough_warp_prior * rough.ravel() if style.rough_warp_prior else [],
            [] if by.warps.mixing is None else self._mixing_prior * by.warps.mixing.ravel(),
        ]
