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

# Each row of these is one scale that is fitted, and says whether it multiplies a and s.
APART, TOGETHER, AMPLITUDE_ALONE = np.eye(2), np.ones((1, 2)), np.eye(1, 2)


class LocalScales(NamedTuple):
    """The factors a and s. Each has a mean square of one over the sites."""

    amplitude: LogScale
    noise: LogScale
    evidence: float
    errors: Array
    """The innovations at the sites under these scales."""
    deviations: Array
    """Their standard deviations."""


class LocalInnovations:
    """The innovations of one target, as functions of log(s / a)."""

    def __init__(self, evaluation: VecchiaEvaluation, optimum: Iterate) -> None:
        self._points = evaluation.predicted_sites
        errors, variances = evaluation.at_other_noises(optimum, np.exp(2 * _LOG_RATIOS))
        self._cubics = CubicSpline(_LOG_RATIOS, np.stack([errors, np.log(variances) / 2], axis=1)).c
        self.stationary_errors, log_stds = self._at(np.zeros(len(self._points)))[0]
        # A flat sea or a floor of zeros has no error at all, and would drive its scales down.
        self._least = VISIBLE * np.exp(log_stds)

    def _at(self, log_ratios: Array) -> tuple[Array, Array]:
        """Return each site's error and log deviation at unit amplitude, and then their slopes."""
        inside = log_ratios.clip(*_LOG_RATIOS[[0, -1]])
        piece = np.searchsorted(_LOG_RATIOS[1:-1], inside)
        a, b, c, d = self._cubics[:, piece, :, np.arange(len(piece))].transpose(1, 2, 0)
        x = inside - _LOG_RATIOS[piece]
        values, slopes = ((a * x + b) * x + c) * x + d, (3 * a * x + 2 * b) * x + c
        # Beyond the ends the error stays as it is, and the deviation keeps its share of noise.
        slopes[0], slopes[1] = slopes[0] * (inside == log_ratios), slopes[1].clip(0, 1)
        return values + slopes * (log_ratios - inside), slopes

    def _derivatives(self, logs: Array, loadings: Array) -> ScaleDerivatives:
        log_amplitude, log_noise = loadings.T @ logs
        (error, log_std), (slope, share) = self._at(log_noise - log_amplitude)
        std = np.exp(log_std + log_amplitude)
        squares = (error**2 + self._least**2) / std**2
        deviances, discounts = student(squares)
        by_log_std, by_z = loadings @ [1 - share, share], loadings @ [-slope, slope] / std
        scores = by_log_std * (discounts * squares - 1) - by_z * discounts * error / std
        information = INFORMATION * by_log_std[:, None] * by_log_std
        information += discounts * by_z[:, None] * by_z
        return ScaleDerivatives(float(np.sum(deviances + 2 * np.log(std))), scores, information)

    def fit(self, loadings: Array, most_knots: int) -> LocalScales:
        """Fit the scales, with each site taking those of its nearest knot."""
        points = self._points
        if not (terms := surfaces(points, most_knots)):
            return LocalScales(LogScale(), LogScale(), -np.inf, self.stationary_errors, self._least)
        centres = cast(ScaleSurface, terms[-1].term).sites
        found = fit_scales(
            terms,
            centres,
            lambda logs: self._derivatives(logs, loadings),
            np.zeros(len(loadings)),
            cKDTree(centres).query(points)[1],
        )
        scales = [found.scales[own.argmax()] if own.any() else LogScale() for own in loadings.T]
        log_amplitude, log_noise = (scale(points) for scale in scales)
        errors, log_stds = self._at(log_noise - log_amplitude)[0]
        amplitude, noise = (scale.normalised(points) for scale in scales)
        return LocalScales(
            amplitude, noise, found.evidence, errors, np.exp(log_stds + log_amplitude)
        )
