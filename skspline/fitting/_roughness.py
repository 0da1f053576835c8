"""Warn if a space is too rough to tell the noise from the signal.

The functions of a rough space look like noise at the spacing of the sites, so a criterion may
follow the noise and report none. Exact data give the same report. The two cases are told apart by
likelihood ratios on a patch of the rows, against smoother kernels with the same trend. The data are
noisy if one of those, with a noise, is much likelier than the fitted kernel, and than any of them
without a noise.
"""

import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.kernels._standard import Matern
from skspline.selection._paths import Eigen, Tridiagonal
from skspline.spaces._space import NativeSpace
from skspline.summation._kernel import PairKernel
from skspline.summation._profile import Profile, Rescaled
from skspline.summation._radial import RadialPairKernel
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._threads import serial_blas
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array

# The rivals are Matern kernels, by their nu and their length scale in units of the patch's radius.
# The last is there to explain exact data with a kink, which the others take for noise.
_RIVALS = ((3.5, 0.5), (3.5, 1.5), (3.5, 5.0), (1.5, 5.0))
# Beyond three dimensions, a radial kernel takes an exact sum of functions of one feature each for
# noise, so sums of such kernels compete too.
_FEW_DIMENSIONS, _ADDITIVE_RIVALS = 3, ((3.5, 5.0), (1.5, 5.0))
# A patch of this many rows measures a noise within a tenth, in a few hundredths of a second.
_PATCH_ROWS = 400
# A difference in deviance of this much is not chance.
_DECISIVE = 10.0
# A noise is worth a warning if it is this many times that of the fit, and this share of the
# range of y.
_UNDERSTATED, _MATERIAL = 3.0, 0.003
# Noise is everywhere, so its median size is at least this share of its root mean square. The share
# is 0.67 for normal noise, and far less for the misfit at a peak or a cliff.
_EVEN = 0.4
# Errors of prediction are no smaller than the noise, but their estimate may be by this factor.
_UNPREDICTED = 0.9


class _Evidence(NamedTuple):
    """What REML finds with one kernel, for each target."""

    deviance: Array
    exact_deviance: Array
    """The deviance if there is no noise."""
    noise_std: Array
    evenness: Array
    """The median size of the residuals over their root mean square."""


def check_roughness(model: FittedModel, dataset: Dataset) -> None:
    """Warn if a criterion has the fit follow a noise that a smoother space plainly finds."""
    space, solution = model.space, model.solution
    if not model.by_criterion or dataset.likelihood.noise_std is not None or solution.dof <= 0:
        return
    if dataset.likelihood.has_link and (model.noise_std == 1).all():  # The loss fixed the noise.
        return
    targets = np.flatnonzero(solution.follows_data)
    if not len(targets) or space.kernel.radial is None or space.smoothness >= 2 * max(_RIVALS)[0]:
        return
    data = model.working_data or dataset.stream(space).for_learning(SAMPLE_ROWS, 0)
    if model.weight_factors is not None:
        data = data.with_weights(data.weights * model.weight_factors[:, targets].min(axis=1))
    data = replace(data, values=data.values[:, targets]).patch(_PATCH_ROWS)
    with serial_blas:
        noise = _evident_noise(space, data, dataset.order)
    spread = np.broadcast_to(model.spread, solution.smoothing.shape)[targets]
    visible = _MATERIAL * spread * math.sqrt(np.median(data.weights))
    own = model.noise_std[targets]
    if len(found := np.flatnonzero(noise > np.maximum(_UNDERSTATED * own, visible))):
        where = f" in {name_rows(targets[found], 'target')}" if model.target_shape else ""
        warn(
            f"The spline is too rough to tell noise from signal{where}: it follows the data and "
            f"reports a noise of {own[found[0]]:.2g}, where a smoother and far likelier one finds "
            f"{noise[found[0]]:.2g}. Give noise_std, or smoothing=0 if the data are exact, or make "
            f"the spline smoother. {space.remedy(space.smoothness + 1)}",
            AccuracyWarning,
        )


def _evident_noise(space: NativeSpace, data: Observations, order: int) -> Array:
    """Return the noise that a smooth kernel finds in each target, or 0 if it is in doubt.

    `order` is that of the highest derivative among the data.
    """
    points, kernel, count = data.centers(), space.kernel.require_radial(), data.values.shape[1]
    radius = float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1)))
    problem, dim = Problem(space, data), points.shape[1]
    # With fewer rows than a cube has corners, no two are close enough for a noise to show.
    if not radius or problem.dof < 2**dim:
        return np.zeros(count)

    def rival(nu: float, length: float) -> PairKernel:
        # The potentials of a vector field are smoother than the field.
        nu += order + round(kernel.profile.smoothness - space.smoothness) / 2
        profile = Rescaled(_matern(nu), (radius * length) ** -2)
        return RadialPairKernel(profile, kernel.variances, kernel.components)

    def evidence(other: PairKernel) -> _Evidence:
        return _evidence(Problem(replace(space, kernel=other), data))

    trials = _Evidence(*np.stack([evidence(rival(*each)) for each in _RIVALS], axis=1))
    best = _Evidence(*np.array(trials)[:, trials.deviance.argmin(axis=0), np.arange(count)])

    def others() -> Iterator[Array]:
        """Yield the deviances of the explanations without a noise, the cheapest first."""
        yield trials.exact_deviance.min(axis=0)
        yield _evidence(problem).deviance
        if dim > _FEW_DIMENSIONS and all(rows.is_plain for rows in data.groups):
            for nu, length in _ADDITIVE_RIVALS:
                term = rival(nu, length / math.sqrt(dim))
                terms = [term.on_columns(np.array([j])) for j in range(dim)]
                yield evidence(reduce(operator.add, terms)).exact_deviance

    noise = np.where(best.evenness > _EVEN, best.noise_std, 0.0)
    for deviance in others():
        noise[deviance < best.deviance + _DECISIVE] = 0.0
        if not noise.any():
            return noise
    # No fit predicts a noise. What the rough one predicts is a signal, such as a short wave.
    path = Eigen(problem)
    errors = [path.leave_one_out(np.array([x]), j)[0] for j, x in enumerate(path.choose("reml"))]
    return np.where(np.array(errors) > _UNPREDICTED * data.size * noise**2, noise, 0.0)


@cache
def _matern(nu: float) -> Profile:
    return Matern(nu)._profile(1, 1.0)


def _evidence(problem: Problem) -> _Evidence:
    path = Tridiagonal(problem)
    chosen = path.choose("reml")
    scores = [path.scores("reml", np.r_[x, path.bounds[0]], j) for j, x in enumerate(chosen)]
    coef = path.solve(problem.values, chosen)
    scale = np.abs((coef * problem.values).sum(axis=0)) / path.dof
    sizes = np.abs(coef) / np.sqrt(problem.data.weights)[:, None]
    evenness = np.median(sizes, axis=0) / np.sqrt(np.mean(sizes**2, axis=0) + TINY)
    deviance, exact_deviance = path.dof * np.transpose(scores)
    return _Evidence(deviance, exact_deviance, np.sqrt(chosen * scale), evenness)
