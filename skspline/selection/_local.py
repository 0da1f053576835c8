"""Finds how the amplitude of a map's function, and its noise, vary from place to place.

The function is taken to be locally stationary (Priestley, 1965). Near x its covariance is a(x)^2
times the kernel, and its noise is s(x) times the usual one. The error of predicting a site from its
neighbours then depends on a / s alone, and its standard deviation is a times a function of a / s.
So Vecchia's innovations are computed for a few ratios, and interpolated between those.

The fit at x depends on a / s alone too. A stationary spline whose rows have the weights (a / s)^2
is therefore about the fit of this model (Silverman, 1984), and a(x) is the factor on its errors.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from skspline.likelihoods._log_scale import LogScale, ScaleSurface
from skspline.selection._evaluation import Iterate
from skspline.selection._scales import (
    CLEAR_EVIDENCE,
    INFORMATION,
    ScaleDerivatives,
    fit_scales,
    student,
    surfaces,
)
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.utils._tolerances import VISIBLE
from skspline.utils._typing import Array

# Innovations are computed at these logarithms of s / a.
_LOG_RATIOS = np.linspace(-3.0, 4.5, 6)
# Each band of Vecchia's order gives this many sites. More would favour the finest scales.
_PER_BAND = 3000
# A first look has the first number of knots. A thousand gained under 1% over the second.
_FIRST_KNOTS, _KNOTS = 40, 400


class LocalScales(NamedTuple):
    """Factors on what an evaluation states. Each has a mean square of one over the sites."""

    amplitude: LogScale
    noise: LogScale
    errors: Array
    """The innovations at the sites under these scales."""
    before: Array
    """The innovations without them."""
    deviations: Array
    """The standard deviations of the `errors`."""


def local_scales(
    evaluation: VecchiaEvaluation, optimum: Iterate, is_noise_fixed: bool
) -> LocalScales | None:
    """Return the scales of a map with one target, if there is clear evidence that they vary."""
    if not np.ptp(evaluation.predicted_sites, axis=0).any():
        return None
    if _fit_scales(evaluation, optimum, is_noise_fixed, _FIRST_KNOTS)[0] < 0:
        return None
    larger = evaluation.resampled(optimum, _PER_BAND)
    evidence, found = _fit_scales(larger, optimum, is_noise_fixed, _KNOTS)
    return found if evidence > CLEAR_EVIDENCE else None


def _fit_scales(
    evaluation: VecchiaEvaluation, optimum: Iterate, is_noise_fixed: bool, most_knots: int
) -> tuple[float, LocalScales]:
    """Return the evidence that the scales vary, and the scales."""
    points = evaluation.predicted_sites
    errors, variances = evaluation.at_other_noises(optimum, np.exp(2 * _LOG_RATIOS))
    cubics = CubicSpline(_LOG_RATIOS, np.stack([errors, np.log(variances) / 2], axis=1)).c
    sites = np.arange(len(points))

    def interpolated(log_ratios: Array) -> tuple[Array, Array]:
        """Return each site's error and log deviation, and then their slopes."""
        inside = log_ratios.clip(*_LOG_RATIOS[[0, -1]])
        piece = np.searchsorted(_LOG_RATIOS[1:-1], inside)
        x, (a, b, c, d) = inside - _LOG_RATIOS[piece], cubics[:, piece, :, sites].transpose(1, 2, 0)
        values, slopes = ((a * x + b) * x + c) * x + d, (3 * a * x + 2 * b) * x + c
        # Beyond the ends the error stays as it is, and the deviation keeps its share of noise.
        slopes[0], slopes[1] = slopes[0] * (inside == log_ratios), slopes[1].clip(0, 1)
        return values + slopes * (log_ratios - inside), slopes

    # A flat sea or a floor of zeros has no error at all, and would drive its scales down for ever.
    least = VISIBLE * np.exp(interpolated(np.zeros(len(points)))[0][1])

    def derivatives(logs: Array) -> ScaleDerivatives:
        log_noise = 0.0 if is_noise_fixed else logs[1]
        (error, log_std), (slope, share) = interpolated(log_noise - logs[0])
        log_std = log_std + logs[0]
        squares = (error**2 + least**2) * np.exp(-2 * log_std)
        deviances, discounts = student(squares)
        by_log_std = np.array([1 - share, share])[: len(logs)]
        by_z = np.outer([-1, 1], slope * np.exp(-log_std))[: len(logs)]
        scores = by_log_std * (discounts * squares - 1)
        scores -= by_z * discounts * error * np.exp(-log_std)
        information = INFORMATION * by_log_std[:, None] * by_log_std
        information += discounts * by_z[:, None] * by_z
        return ScaleDerivatives(float(np.sum(deviances + 2 * log_std)), scores, information)

    # Each site takes the scales of its nearest knot.
    terms = surfaces(points, most_knots)
    centres = cast(ScaleSurface, terms[-1].term).sites
    cells = cKDTree(centres).query(points)[1]
    found = fit_scales(terms, centres, derivatives, np.zeros(2 - is_noise_fixed), cells)
    amplitude, noise = [*found.scales, LogScale()][:2]
    logs = amplitude(points), noise(points)
    (error, log_std), before = interpolated(logs[1] - logs[0])[0], interpolated(0 * logs[0])[0][0]
    scales = amplitude.normalised(points), noise.normalised(points)
    return found.evidence, LocalScales(*scales, error, before, np.exp(log_std + logs[0]))
