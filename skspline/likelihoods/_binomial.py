"""The likelihood of classes and proportions. Its spline is the logarithm of the odds."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from skspline.likelihoods._counts import are_whole
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.likelihoods._exponential import UNSEEN, Barrier, ExponentialFamily
from skspline.likelihoods._links import LOGIT
from skspline.likelihoods._predictive import BetaBinomial, beta_with
from skspline.utils._reporting import name_rows
from skspline.utils._tolerances import EPS
from skspline.utils._typing import Array

# Weights are trials if more than this share of the rarer outcome is at sites that have both.
_MIXED = 0.1


class Binomial(ExponentialFamily):
    """Each value is the share of successes in as many trials as its weight."""

    loss, link, is_quasi = "log_loss", LOGIT, True

    def check_values(self, values: Array, weights: Array) -> None:
        if len(rows := np.flatnonzero(((values < 0) | (values > 1)).any(axis=1) & (weights > 0))):
            raise ValueError(
                f'y is outside 0 to 1 in {name_rows(rows)}, but loss="log_loss" is for '
                "proportions. Pass y = successes / trials with sample_weight = trials, or use "
                "SplineClassifier for labels."
            )
        values = values[weights > 0]
        if not (values.any(axis=0) & (1 - values).any(axis=0)).all():
            raise ValueError(
                'y, or a column of it, is all 0 or all 1, so loss="log_loss" has no odds to fit. '
                "Include rows with both outcomes."
            )

    def for_rows(self, X: Array, values: Array, weights: Array) -> "Binomial":
        """Fix the dispersion if all values are 0 or 1, since those cannot show it.

        Several trials at a site would often differ. If they hardly ever do, a row is one outcome
        that was weighted or listed again, and the typical weight overstates what it tells.
        """
        if self.noise_std or not np.isin(values, (0, 1)).all():
            return self
        order = np.argsort(weights)
        typical = weights[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
        if typical != 1:
            site = np.unique(np.nan_to_num(X), axis=0, return_inverse=True)[1].ravel()
            is_rare = values[:, 0] == (weights @ values[:, 0] < weights.sum() / 2)
            is_mixed = np.isin(site[is_rare], site[~is_rare])
            if np.average(is_mixed, weights=weights[is_rare]) > _MIXED:
                typical = 1.0
        return replace(self, noise_std=math.sqrt(typical))

    def n_informative(self, values: Array, fitted: Array) -> float:
        mean = special.expit(fitted).clip(EPS, 1 - EPS)
        return float(np.sum(np.where(mean < 0.5, values / mean, (1 - values) / (1 - mean))))

    def unit_deviance(self, values: Array, fitted: Array) -> Array:
        entropy = special.entr(values) + special.entr(1 - values)
        loss = values * special.log_expit(fitted) + (1 - values) * special.log_expit(-fitted)
        return -2 * (loss + entropy)

    def score(self, values: Array, fitted: Array) -> Array:
        return values * special.expit(-fitted) - (1 - values) * special.expit(fitted)

    def curvature(self, values: Array, fitted: Array) -> Array:
        return LOGIT.slope(fitted)

    def are_counts(self, values: Array) -> bool:
        are_trials = are_whole(self.weights) and are_whole(self.weights * values)
        return are_trials or are_whole(values)

    def predictive(self, mean: Array, of_mean: Array, is_counted: bool) -> PredictiveDistribution:
        mean = mean.clip(EPS, 1 - EPS)
        noise = self.dispersion * np.maximum(mean * (1 - mean) - of_mean, 0.0) / self.weights
        if not is_counted:
            return beta_with(mean, noise + of_mean)
        if not are_whole(self.weights):
            raise ValueError(
                'With loss="log_loss", the sample_weight of a new row is its number of trials, '
                "and must be whole. Leave it out for one trial."
            )
        return BetaBinomial(mean, noise + of_mean, self.weights.round())

    def start(self, values: Array) -> Array:
        """Return the log odds of all rows, or of the row itself as far as it has many trials."""
        least = self.weights.min()
        mean = (self.weights @ values + least / 2) / (self.weights.sum() + least)
        trials = self.weights * ((values > 0) & (values < 1))
        return special.logit((trials * values + mean) / (trials + 1))

    def barrier(self, values: Array) -> Barrier:
        trial = min(float(np.median(self.weights)), 1.0)
        limit = math.log(UNSEEN * self.weights.sum() / trial)
        return Barrier(-limit, limit, trial)
