"""Finds how the amplitude of a map's function, and its noise, vary from place to place.

The function is taken to be locally stationary (Priestley, 1965). Near x its covariance is a(x)^2
times the kernel, and its noise is s(x) times the usual one. The error of predicting a site from its
neighbours then depends on a / s alone, and its standard deviation is a times a function of a / s.
So Vecchia's innovations are computed for a few ratios, and interpolated between those.

The fit at x depends on a / s alone too. A stationary spline whose rows have the weights (a / s)^2
is therefore about the fit of this model (Silverman, 1984), and a(x) is the factor on its errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from skspline.likelihoods._log_scale import LogScale
from skspline.selection._evaluation import Iterate
from skspline.selection._scales import (
    CLEAR_EVIDENCE,
    INFORMATION,
    Derivatives,
    fit_error_scale,
    fit_scales,
    student,
    surfaces,
)
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.utils._tolerances import VISIBLE
from skspline.utils._typing import Array

# Innovations are computed at these logarithms of s / a, which no weight goes beyond.
LOG_RATIOS = np.linspace(-3.0, 4.5, 6)
# Each band of Vecchia's order gives this many sites. More would favour the finest scales.
_PER_BAND = 3000
# A first look has the first number of knots. A thousand gained under 1% over the second.
_FIRST_KNOTS, _KNOTS = 40, 400


class LocalScales(NamedTuple):
    """Both are functions of the points of the learner's problem, with a mean square of one."""

    amplitude: LogScale
    noise: LogScale
    errors: Array
    stationary_errors: Array
    """The innovations under these scales, and those without them."""
    deviations: Array
    """The standard deviations of the former."""


def _in_cells(points: Array, most_knots: int) -> tuple[list, Array, Array]:
    """Return the terms of a scale, a point for each of their knots, and each site's nearest."""
    terms = surfaces(points, most_knots)
    rough = terms[-1].term
    centres = rough.knots / np.diag(rough.metric)  # type: ignore[union-attr]
    return terms, centres, cKDTree(centres).query(points)[1]


def _seems_to_vary(evaluation: VecchiaEvaluation, optimum: Iterate) -> bool:
    """Take a first look, at the sizes of the innovations that the learner has already."""
    (errors,), (variances,) = evaluation.held_out(optimum)
    points = evaluation.predicted_sites
    if not (errors.any() and np.ptp(points, axis=0).any()):
        return False
    terms = surfaces(points, _FIRST_KNOTS)
    return fit_error_scale(terms, points, errors / np.sqrt(variances)).evidence > 0


def local_scales(
    evaluation: VecchiaEvaluation, optimum: Iterate, is_noise_fixed: bool
) -> LocalScales | None:
    """Return the scales of a map with one target, if there is clear evidence that they vary."""
    if not _seems_to_vary(evaluation, optimum):
        return None
    evaluation = evaluation.resampled(optimum, _PER_BAND)
    points = evaluation.predicted_sites
    errors, variances = evaluation.at_other_noises(
        Iterate(optimum.x, optimum.value), np.exp(2 * LOG_RATIOS)
    )
    cubics = CubicSpline(LOG_RATIOS, np.stack([errors, np.log(variances) / 2], axis=1)).c
    sites = np.arange(len(points))

    def interpolated(log_ratios: Array) -> tuple[Array, Array]:
        """Return each site's error and log deviation, and then their slopes."""
        inside = log_ratios.clip(*LOG_RATIOS[[0, -1]])
        piece = np.searchsorted(LOG_RATIOS[1:-1], inside)
        x, (a, b, c, d) = inside - LOG_RATIOS[piece], cubics[:, piece, :, sites].transpose(1, 2, 0)
        return ((a * x + b) * x + c) * x + d, (3 * a * x + 2 * b) * x + c

    # A flat sea or a floor of zeros has no error at all, and would drive its scales down for ever.
    least = VISIBLE * np.exp(interpolated(np.zeros(len(points)))[0][1])

    def derivatives(logs: Array) -> Derivatives:
        log_noise = 0.0 if is_noise_fixed else logs[1]
        (error, log_std), (slope, share) = interpolated(log_noise - logs[0])
        log_std, share = log_std + logs[0], share.clip(0, 1)
        squares = (error**2 + least**2) * np.exp(-2 * log_std)
        deviances, discounts = student(squares)
        by_log_std = np.array([1 - share, share])[: len(logs)]
        by_z = np.outer([-1, 1], slope * np.exp(-log_std))[: len(logs)]
        scores = by_log_std * (discounts * squares - 1)
        scores -= by_z * discounts * error * np.exp(-log_std)
        information = INFORMATION * by_log_std[:, None] * by_log_std
        information += discounts * by_z[:, None] * by_z
        return Derivatives(float(np.sum(deviances + 2 * log_std)), scores, information)

    terms, centres, cells = _in_cells(points, _KNOTS)
    found = fit_scales(terms, centres, derivatives, np.zeros(2 - is_noise_fixed), cells)
    if found.evidence < CLEAR_EVIDENCE:
        return None
    amplitude, noise = [*found.scales, LogScale()][:2]
    error, log_std = interpolated(noise(points) - amplitude(points))[0]
    deviations = np.exp(log_std + amplitude(points))
    before = interpolated(np.zeros(len(points)))[0][0]
    return LocalScales(
        amplitude.normalised(points), noise.normalised(points), error, before, deviations
    )
