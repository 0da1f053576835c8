"""Warn if a space is too rough to tell the noise from the signal.

The functions of a rough space look like noise at the spacing of the sites, so a criterion may
follow the noise and report none. Exact data give the same report. The two cases are told apart by
likelihood ratios on a patch of the rows, against a smooth kernel with the same trend. The data are
noisy if that kernel is much likelier than the fitted one, and is so only with a noise.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Dataset
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.kernels._standard import Matern
from skspline.selection._paths import Tridiagonal
from skspline.spaces._space import NativeSpace
from skspline.summation._profile import Rescaled
from skspline.summation._radial import RadialPairKernel
from skspline.utils._reporting import name_rows, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._threads import serial_blas
from skspline.utils._tolerances import TINY, VISIBLE
from skspline.utils._typing import Array

_SMOOTH = Matern(3.5)
# The smooth kernel is tried at these length scales, in units of the patch's radius.
_LENGTHS = (0.5, 1.5, 5.0)
# A patch of this many rows measures a noise within a tenth, in a few hundredths of a second.
_PATCH_ROWS = 400
# A fit that leaves more than this share of its dof to the residuals has measured the noise.
_FREE_SHARE = 0.5
# A difference in deviance of this much is not chance.
_DECISIVE = 10.0
# A noise is worth a warning if it is this many times that of the fit.
_UNDERSTATED = 1.5


class _Evidence(NamedTuple):
    """What REML finds with one kernel, for each target."""

    deviance: Array
    exact_deviance: Array
    """The deviance if there is no noise."""
    noise_std: Array


def check_roughness(model: FittedModel, dataset: Dataset) -> None:
    """Warn if a criterion has the fit follow a noise that a smoother space plainly finds."""
    space, solution, kernel = model.space, model.solution, model.space.kernel.radial
    if not model.by_criterion or dataset.likelihood.noise_std is not None or solution.dof <= 0:
        return
    # At REML's optimum, the energy's share of the objective is the fit's share of the dof.
    follows = solution.energy > (1 - _FREE_SHARE) * solution.objective
    if kernel is None or kernel.profile.smoothness >= _SMOOTH.smoothness or not follows.any():
        return
    targets = np.flatnonzero(follows)
    data, radius = _patch(dataset.stream(space).for_learning(SAMPLE_ROWS, 0))
    data = replace(data, values=data.values[:, targets])
    if not radius or not Problem(space, data).dof:
        return

    def smooth(length: float) -> _Evidence:
        profile = Rescaled(_SMOOTH._profile(space.domain.n_features, 1.0), length**-2)
        other = RadialPairKernel(profile, kernel.variances, kernel.components)
        return _evidence(replace(space, kernel=other), data)

    with serial_blas:
        own, trials = _evidence(space, data), [smooth(radius * length) for length in _LENGTHS]
    deviances, exact, noises = np.stack(trials, axis=1)
    noise = np.take_along_axis(noises, deviances.argmin(axis=0)[None], axis=0)[0]
    is_noisy = deviances.min(axis=0) + _DECISIVE < np.minimum(own.deviance, exact.min(axis=0))
    visible = VISIBLE * np.broadcast_to(model.spread, follows.shape)[targets]
    least = np.maximum(
        _UNDERSTATED * model.noise_std[targets], visible * np.median(data.weights) ** 0.5
    )
    found = np.flatnonzero(is_noisy & (noise > least))
    if len(found):
        where = f" in {name_rows(targets[found], 'target')}" if model.target_shape else ""
        warn(
            f"The spline is too rough to tell noise from signal{where}. It follows the data and "
            f"reports a noise of {model.noise_std[targets[found[0]]]:.2g}, but a smoother one is far "
            f"likelier, and finds about {noise[found[0]]:.2g}. "
            f"{space.remedy(space.smoothness + 1)} Or give noise_std, or use AutoSpline.",
            AccuracyWarning,
        )


def _patch(data: Observations) -> tuple[Observations, float]:
    """Return the samples that are nearest to a central one, and their radius.

    A random subset would be sparser than the data, and take their finest detail for noise.
    """
    points = data.centers()
    center = points[np.square(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    distances = np.linalg.norm(points - center, axis=1)
    nearest = np.argsort(distances)[: math.ceil(_PATCH_ROWS * data.n_samples / data.size)]
    return data.subset(nearest)[0], float(np.median(distances[nearest]))


def _evidence(space: NativeSpace, data: Observations) -> _Evidence:
    path = Tridiagonal(Problem(space, data))
    found = []
    for target, x in enumerate(path.choose("reml")):
        deviances = path.dof * path.scores("reml", np.array([x, path.bounds[0]]), target)
        found.append(
            [*deviances, math.sqrt(x * path.statistics(x, target).objective / path.dof + TINY)]
        )
    return _Evidence(*np.transpose(found))
