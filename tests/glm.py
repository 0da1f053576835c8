"""Simulated data for each loss with a link, and a dense fit that uses only SciPy's densities."""

import numpy as np
from scipy import linalg, optimize, special, stats
from scipy.spatial.distance import cdist

LOSSES = ["poisson", "negative_binomial", "gamma", "tweedie", "log_loss"]
THETA, DISPERSION, POWER = 3.0, 0.5, 1.4


def latent(X):
    return np.sin(5 * X[:, 0]) + X[:, -1]


def mean_of(loss, f):
    return special.expit(f) if loss == "log_loss" else np.exp(f)


def draw(loss, f, rng):
    mean = mean_of(loss, f)
    if loss == "log_loss":
        return 1.0 * (rng.random(len(f)) < mean)
    if loss == "tweedie":
        events = rng.poisson(mean ** (2 - POWER) / (DISPERSION * (2 - POWER)))
        scale = DISPERSION * (POWER - 1) * mean ** (POWER - 1)
        return rng.gamma(events * (2 - POWER) / (POWER - 1), scale)
    if loss == "gamma":
        return rng.gamma(1 / DISPERSION, mean * DISPERSION)
    return 1.0 * rng.poisson(mean if loss == "poisson" else rng.gamma(THETA, mean / THETA))


def tweedie_log_density(y, mean, dispersion, power, terms=400):
    """Sum over the number of gamma variables, one term at a time."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale, count = dispersion * (power - 1) * mean ** (power - 1), np.arange(1, terms)[:, None]
    shapes = count * (2 - power) / (power - 1)
    each = stats.poisson.logpmf(count, rate) + stats.gamma.logpdf(y + (y == 0), shapes, scale=scale)
    return np.where(y > 0, special.logsumexp(each, axis=0), -rate)


def log_density(loss, y, f, w, dispersion=1.0, shape=None):
    mean = mean_of(loss, f)
    if loss == "log_loss":
        return w * (y * f - np.logaddexp(0, f))
    if loss == "poisson":
        return stats.poisson.logpmf(np.round(w * y), w * mean)
    if loss == "negative_binomial":
        return stats.nbinom.logpmf(np.round(w * y), shape, shape / (shape + w * mean))
    if loss == "gamma":
        return stats.gamma.logpdf(y, w / dispersion, scale=mean * dispersion / w)
    return tweedie_log_density(y, mean, dispersion / w, shape, 120)


def cubic_penalty(X):
    """Return the matrix of the squared seminorm of the kernel r^3, in the values at the sites."""
    contrasts = linalg.null_space(np.c_[np.ones(len(X)), X].T)
    return contrasts @ np.linalg.solve(contrasts.T @ cdist(X, X) ** 3 @ contrasts, contrasts.T)


def mode(density, precision, start):
    """Return the maximiser of sum(density(f)) - f' precision f / 2, and its negative Hessian."""

    def slopes(f, h=1e-3):
        low, middle, high = (density(f + step) for step in (-h, 0, h))
        hessian = np.diag((2 * middle - low - high) / h**2) + precision
        return precision @ f - (high - low) / (2 * h), hessian

    f = optimize.root(slopes, start, jac=True).x
    return f, slopes(f)[1]


def restricted_deviance(density, penalty, precision, start):
    """Return the Laplace approximation for the prior precision * penalty, which has two zeros."""
    f, hessian = mode(density, precision * penalty, start)
    fit = -2 * density(f).sum() + precision * f @ penalty @ f
    return fit + np.linalg.slogdet(hessian)[1] - (len(f) - 2) * np.log(precision)
