"""Estimates the dispersion and the shape of an exponential family, given a fitted spline.

They minimise the Laplace approximation to the restricted deviance (Wood, 2011). If they change the
mean log precision of the rows by `growth`, and the precision of the prior follows, that is

    -2 log likelihood + penalty exp(growth) + unpenalised growth.

With a smoothing that GCV has chosen, the edf count as unpenalised and the penalty as zero,
which is the adjusted profile likelihood of Cox and Reid (1987).

The Poisson and the binomial likelihood have no dispersion of their own. Yet counts often scatter
more than they allow, and a spline would then follow the noise. So they become quasi-likelihoods if
Fletcher's (2012) estimate of the dispersion is decisively above one. Values that are not counts may
be in any unit, so their dispersion may also be below one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from skspline.likelihoods._base import Likelihood
from skspline.likelihoods._counts import NegativeBinomial, Poisson, Tweedie, are_whole
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import EPS, NEGLIGIBLE, SINGLE, TINY
from skspline.utils._typing import Array

# A dispersion is decisively other than one at this many standard errors and this factor.
_SIGMAS, _MATERIAL = 3.0, 1.15
# The variance at a negative binomial's largest theta exceeds Poisson's by its reciprocal share.
_THETA_RANGE = 1e3
# Nearer to 1, Tweedie's density has a spike at each multiple of the dispersion, and rounded values
# would choose it for that alone.
_POWERS = (1.1, 1.99)
_POWERS_OF_COUNTS = (1.25, 1.99)


class Complexity(NamedTuple):
    """What a fit spends of its rows."""

    penalty: float
    """The smoothing times the squared seminorm, over the dispersion."""
    unpenalised: float


def _representatives(values: Array, deviances: Array) -> tuple[Array, Array]:
    """Return rows at even ranks of the deviance, for zeros and others, and what each stands for."""
    rows, counts = [], []
    for part in (np.flatnonzero(values == 0), np.flatnonzero(values != 0)):
        size = min(len(part), SAMPLE_ROWS)
        ranks = ((np.arange(size) + 0.5) * len(part) / max(size, 1)).astype(int)
        rows.append(part[np.argsort(deviances[part])[ranks]])
        counts.append(np.full(size, len(part) / max(size, 1)))
    return np.concatenate(rows), np.concatenate(counts)


def _pearson(
    last: ExponentialFamily, values: Array, fitted: Array, spent: Complexity
) -> tuple[float, float]:
    """Return Fletcher's estimate of the dispersion, and the number of rows that it rests on."""
    squares = last.weights @ (last.score(values, fitted) ** 2 / last.information(fitted))
    free = max(last.n_informative(values, fitted) - spent.unpenalised, 1.0)
    least = NEGLIGIBLE**2 * float(np.mean(last.weights * last.information(fitted)))
    dispersion = max((squares + spent.penalty * last.dispersion) / free, least)
    return dispersion, free - spent.penalty * last.dispersion / dispersion


def _likeliest(
    given: ExponentialFamily,
    last: ExponentialFamily,
    values: Array,
    fitted: Array,
    spent: Complexity,
) -> ExponentialFamily:
    guess = _pearson(last, values, fitted, spent)[0]
    rows, counts = _representatives(values, last.weights * last.unit_deviance(values, fitted))
    some, values, fitted = replace(last, weights=last.weights[rows]), values[rows], fitted[rows]
    # A row's leverage grows about as the root of its working weight.
    shares = counts * np.sqrt(some.weights * some.information(fitted))

    def log_information(trial: ExponentialFamily) -> float:
        return float(shares @ np.log(trial.information(fitted) + TINY) / shares.sum())

    base, start, bounds = log_information(some), [], []
    fits_dispersion = given.has_dispersion and given.noise_std is None
    if fits_dispersion:
        # Tweedie's dispersion has the units of y to a power, so it is taken over the information.
        least = math.log(SINGLE**2 * np.median(some.weights))
        start.append(max(math.log(guess) - base, least))
        bounds.append((least, start[0] - math.log(SINGLE)))
    if given.shape is None and last.shape is not None:
        thetas = 1 / _THETA_RANGE, _THETA_RANGE * max((some.weights * values).max(), 1.0)
        start.append(math.log(last.shape))
        powers = _POWERS_OF_COUNTS if are_whole(some.weights * values) else _POWERS
        bounds.append(tuple(np.log(powers if isinstance(last, Tweedie) else thetas)))

    def member(x: Array) -> ExponentialFamily:
        trial = replace(some, shape=math.exp(x[-1])) if len(x) > fits_dispersion else some
        if not fits_dispersion:
            return trial
        return replace(trial, noise_std=math.exp((x[0] + log_information(trial)) / 2))

    def criterion(x: Array) -> float:
        trial = member(x)
        each = trial.weights * trial.unit_deviance(values, fitted) / trial.dispersion
        growth = log_information(trial) - base - math.log(trial.dispersion / last.dispersion)
        total = counts @ (each - 2 * trial.saturated(values)) + spent.penalty * math.exp(growth)
        return float(total + spent.unpenalised * growth) / counts[values > 0].sum()

    if isinstance(last, NegativeBinomial):  # A descent could not leave the flat end of its range.
        best = [optimize.minimize_scalar(lambda x: criterion(np.r_[x]), bounds=bounds[0]).x]
    else:
        best = optimize.minimize(criterion, start, bounds=bounds, options={"eps": SINGLE}).x
    return replace(member(np.array(best)), weights=last.weights)


def estimate(
    given: ExponentialFamily,
    last: ExponentialFamily,
    values: Array,
    fitted: Array,
    spent: Complexity,
) -> ExponentialFamily:
    """Return the likelihood of the `last` fit, with new values for what was not `given`."""
    if given.is_complete:
        return last
    if not last.is_quasi:
        return _likeliest(given, last, values, fitted, spent)
    dispersion, free = _pearson(last, values, fitted, spent)
    least = max(_SIGMAS * math.sqrt(2 / max(free, NEGLIGIBLE)), math.log(_MATERIAL))
    excess = (
        math.log(dispersion) if _are_counts(last.weights * values) else abs(math.log(dispersion))
    )
    return replace(last, noise_std=math.sqrt(dispersion) if excess > least else 1.0)


def _are_counts(values: Array) -> bool:
    """Return whether the values are whole, and have no common factor that would be their unit."""
    divisor = np.gcd.reduce(np.round(values.clip(0, 1 / EPS)).astype(np.int64))
    return are_whole(values) and (divisor == 1 or np.ptp(values) == 0)


def may_be_negative_binomial(given: Likelihood, values: Array) -> bool:
    """Return whether these are Poisson counts whose dispersion was left open."""
    is_open = isinstance(given, Poisson) and given.noise_std is None
    return is_open and _are_counts(given.weights * values)


def gain_over_poisson(wider: ExponentialFamily, values: Array, fitted: Array) -> float:
    """Return how much lower -2 log likelihood is for a negative binomial than for Poisson's."""
    poisson = Poisson(wider.weights)
    saturated = 2 * float(np.sum(wider.saturated(values) - poisson.saturated(values)))
    return poisson.deviance(values, fitted) - wider.deviance(values, fitted) + saturated
