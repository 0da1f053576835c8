"""Time Poisson and logistic maps against least squares and pyGAM, and measure their memory."""

from functools import partial

import numpy as np
from common import franke, isolated, peak_bytes, report, rmse, timed
from scipy import special

from skspline import AutoSpline, DuchonSpline
from skspline.functionals import Value

LOSSES = ("poisson", "log_loss")


def simulate(n: int, loss: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return sites, observations and the spline, which is Franke's function with ripples."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    f = 3 * franke(X) - 1 + 0.5 * np.sin(25 * X[:, 0]) * np.sin(20 * X[:, 1])
    if loss == "log_loss":
        return X, 1.0 * (rng.random(n) < special.expit(f)), f
    return X, rng.poisson(np.exp(f)) if loss == "poisson" else rng.normal(f), f


def fit(cls: type, n: int, loss: str) -> tuple[float, float]:
    """Return the seconds of a fit, and the error of its spline."""
    X, y, f = simulate(n, loss)
    seconds, model = timed(partial(cls(loss=loss).fit, X, y))
    return seconds, rmse(model.apply(Value(X[:5000])), f[:5000])


def large(loss: str) -> tuple[float, float]:
    return fit(DuchonSpline, 1_000_000, loss)[0], peak_bytes() / 1e9


def pygam(n: int, loss: str) -> tuple[float, float]:
    """Do the same for a tensor product of 20 by 20 B-splines, with a search for its smoothing."""
    from pygam import LogisticGAM, PoissonGAM, te

    X, y, f = simulate(n, loss)
    model = (PoissonGAM if loss == "poisson" else LogisticGAM)(te(0, 1, n_splines=20))
    seconds = timed(partial(model.gridsearch, X, y, progress=False))[0]
    mean = model.predict_mu(X[:5000])
    return seconds, rmse(np.log(mean) if loss == "poisson" else special.logit(mean), f[:5000])


if __name__ == "__main__":
    fit(AutoSpline, 20_000, "squared_error")
    for cls in (DuchonSpline, AutoSpline):
        plain = fit(cls, 150_000, "squared_error")[0]
        for loss in LOSSES:
            seconds, error = fit(cls, 150_000, loss)
            name = f"{cls.__name__}, {loss}: time / least squares'"
            report(name, seconds / plain, "<=", 5, f"{seconds:.0f} s, error {error:.3f}")
    for loss in LOSSES:
        (ours, error), (theirs, expected) = fit(DuchonSpline, 10_000, loss), pygam(10_000, loss)
        print(f"10,000 rows, {loss}: {ours:.1f} s, error {error:.3f}", end="; ")
        print(f"pyGAM {theirs:.1f} s, error {expected:.3f}")
    for loss in LOSSES:
        seconds, peak = isolated(large, loss)
        report(f"a million rows, {loss}: peak GB", peak, "<=", 2, f"{seconds:.0f} s")
