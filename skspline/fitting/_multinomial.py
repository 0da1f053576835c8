"""Turns the fits of each class against the rest into one fit of the multinomial likelihood.

The probabilities are the softmax of one spline for each class. Given the other splines, the
likelihood of one is binomial, with minus the log of the sum of their exponentials as an offset. So
the splines are refitted in turn, by one weighted least squares step each, which is block coordinate
descent (Friedman, Hastie and Tibshirani, 2010). Each keeps the space and the smoothing that it
learned against the rest. Anderson's extrapolation speeds up the sweeps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from skspline.data._stream import MemoryStream
from skspline.fitting._irls import extrapolated, least_squares
from skspline.fitting._laplace import to_accuracy
from skspline.fitting._model import FittedModel
from skspline.solvers._interface import Options, Task
from skspline.utils._progress import converge, stage
from skspline.utils._reporting import warn
from skspline.utils._typing import Array

_MOST_SWEEPS = 100
# Newton's method is safe for the logistic loss if no step moves the log odds by more than this.
_LONGEST_STEP = 2.0
# The extrapolation looks back on this many sweeps.
_MEMORY = 8
# Sweeps end when the probabilities change by this times the root of tol, in root mean square.
_ACCURACY = 0.3


class ClassSpline(NamedTuple):
    """One of the splines whose average is the function of a class."""

    label: int
    weight: float
    model: FittedModel


def _position(model: FittedModel) -> Array:
    """Return the fitted row that stands for each of the user's rows that had weight."""
    position = model.origins[0].position
    return position[position >= 0]


def _weights(model: FittedModel) -> Array:
    """Return the weight of each of those rows, with that of merged ones shared among them."""
    assert model.data is not None
    position = _position(model)
    return (model.data.weights / np.bincount(position))[position]


def _step(
    model: FittedModel, own: Array, offset: Array, options: Options
) -> tuple[FittedModel, Array]:
    """Return the model after one step of Newton's method from `own`, and its values at the rows."""
    assert model.data is not None
    data, position, solution = model.data, _position(model), model.solution
    latent, shift = np.zeros((2, data.size))
    latent[position], shift[position] = own, offset
    working = data.likelihood.working(data.values[:, 0], latent + shift, data.samples)
    problem = data.working(working._replace(response=working.response - shift))
    options = options._replace(solver=solution.solver, start=solution.coef)
    task = Task(model.space, MemoryStream(problem), solution.smoothing.item(), options)
    fit = least_squares(None, to_accuracy(task, options.tol))
    factors = working.weight_factors[:, None]
    model = replace(model, solution=fit.solution, weight_factors=factors, responses=problem.values)
    return model, fit.fitted[position]


@stage("joining the classes")
def fit_jointly(
    splines: Sequence[ClassSpline], factor: float, options: Options
) -> list[FittedModel]:
    """Return the model of each spline in the joint fit, with `factor` times its smoothing."""
    models = [
        replace(
            model, solution=replace(model.solution, smoothing=factor * model.solution.smoothing)
        )
        for _, _, model in splines
    ]
    shares = np.zeros((max(spline.label for spline in splines) + 1, len(splines)))
    for i, spline in enumerate(splines):
        shares[spline.label, i] = spline.weight
    latents = special.log_expit([model.fitted_splines[_position(model), 0] for model in models])
    latents -= (shares @ latents).mean(axis=0)
    given = _weights(models[0])
    history: list[tuple[Array, Array]] = []
    for _ in range(_MOST_SWEEPS):
        before, after = latents.copy(), latents.copy()
        for i, spline in enumerate(splines):
            others = np.delete(shares, spline.label, axis=0) @ latents
            offset = -special.logsumexp(others, axis=0)
            models[i], after[i] = _step(models[i], latents[i], offset, options)
            latents[i] += (after[i] - latents[i]).clip(-_LONGEST_STEP, _LONGEST_STEP)
        old, new = (special.softmax(shares @ each, axis=0) for each in (before, after))
        # The extrapolated sweeps converge so fast that the error is well below the last change.
        change = np.average(np.mean((new - old) ** 2, axis=0), weights=given)
        left = float(np.sqrt(change / options.tol) / _ACCURACY)
        converge("joining the classes", left)
        if left <= 1:
            break
        # What all classes have in common changes no probability, and may drift for ever.
        drift = (shares @ (latents - before)).mean(axis=0)
        history = [*history[-_MEMORY:], ((before + drift).ravel(), latents.flatten())]
        if len(history) > 1:
            weights = (given * new * (1 - new))[[spline.label for spline in splines]].ravel()
            further = extrapolated(history, weights).reshape(latents.shape) - latents
            latents += further / max(np.abs(further).max() / _LONGEST_STEP, 1.0)
    else:
        warn(
            f"The joint fit of the classes had not converged after {_MOST_SWEEPS} sweeps. Raise "
            "tol or the smoothing.",
            ConvergenceWarning,
        )
    return models
