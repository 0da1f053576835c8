"""Learns from leave-one-out errors how new observations scatter about an average of splines.

An error is the standard deviation that the fit states, times a scale that may depend on the row,
times a variable of a fixed shape. The scale is constant and the shape normal, unless the errors
give evidence against that.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skspline.fitting._left_out import LeftOutErrors, left_out_errors, usable_rows
from skspline.fitting._model import FittedModel
from skspline.likelihoods._log_scale import LogScale
from skspline.likelihoods._shapes import ErrorShape, fit_shape
from skspline.likelihoods._transform import LogTransform
from skspline.selection._learning import EVIDENCE
from skspline.selection._scales import fit_error_scale, scale_terms
from skspline.utils._tolerances import TINY
from skspline.utils._typing import Array, Plain

# Fewer errors than this can show neither a shape nor a scale.
_FEWEST_ROWS = 20
# A value limits y if this many rows were expected beyond it, and none is. Unless it is zero, as
# many must lie on it.
_LIMIT_ROWS = 5
# A prediction that passes zero by this many typical errors extrapolates, and may change its sign.
_FAR_BEYOND = 3.0


class ErrorModel(NamedTuple):
    """The default leaves the errors normal, with the standard deviation that the fit states."""

    scale: LogScale = LogScale()
    shape: ErrorShape = ErrorShape()
    limits: tuple[float, float] = (-math.inf, math.inf)
    """The least and the greatest value, if many rows lie on them and none beyond."""
    sign: float = 0.0
    """The sign of y, if it was found to keep one without ever reaching zero."""
    reach: float = 0.0
    """How far the spline may pass zero before that sign is given up."""
    noise_unit: float = 0.0
    """The root mean square of the scaled noise over the fitted rows, or 0 if none was learned."""
    usual_variance: float = math.inf
    """The variance of the function at a row that was left out, at unit amplitude."""

    def deviation(self, features: Array, std: Array, noise: Array, amplitudes: Any = 1.0) -> Array:
        """Return the standard deviation of new observations, given the fit's own two parts.

        Errors between close rows say little of those in a gap, so there the scale loses its say.
        """
        stated = std**2 + noise**2
        share = np.minimum(self.usual_variance * amplitudes**2 + noise**2, stated) / (stated + TINY)
        return np.sqrt(stated) * np.exp(share * self.scale(features))

    def to_plain(self) -> Plain:
        return self._asdict() | {"scale": self.scale.to_plain(), "shape": tuple(self.shape)}

    @classmethod
    def from_plain(cls, plain: Plain) -> "ErrorModel":
        scale, shape = LogScale.from_plain(plain["scale"]), ErrorShape(*plain["shape"])
        return cls(**plain)._replace(scale=scale, shape=shape)


def first_rows(model: FittedModel) -> Array:
    """Return, for each fitted item, the first of the user's rows that went into it."""
    positions, rows = np.unique(model.origins[0].position, return_index=True)
    return rows[positions >= 0]


def errors_of_average(
    weights: Sequence[float], models: Sequence[FittedModel], widening: float
) -> LeftOutErrors:
    """Return the errors at the first model's rows. The models' disagreement adds to its own."""
    rows = first_rows(models[0])
    each = np.array(
        [np.array(left_out_errors(own))[:, own.origins[0].position[rows]] for own in models]
    )
    errors, of_function, *of_noise = np.tensordot(weights, each, 1)
    disagreement = np.tensordot(weights, (each[:, 0] - errors) ** 2, 1)
    return LeftOutErrors(errors, widening**2 * of_function + disagreement, *of_noise)


def robust_error_models(model: FittedModel) -> list[ErrorModel]:
    """Return a model for each column of y, whose errors are symmetric about a robust fit."""
    assert model.data is not None
    found, out = left_out_errors(model), []
    for z in (found.errors / np.sqrt(found.of_function + found.of_noise)).T:
        z = z[usable_rows(z, z[:, None])]
        own = learn_errors(z, np.zeros((len(z), 1)), 1, is_robust=True)
        out += [own] * model.space.domain.n_components
    return out


def learn_errors(
    z: Array,
    features: Array,
    n_positions: int,
    is_robust: bool,
    optimism: float = 1.0,
    censored: Array | None = None,
) -> ErrorModel:
    """Return the model of some standardised errors, which understate new ones by `optimism`."""
    if len(z) < _FEWEST_ROWS or not z.any():
        return ErrorModel()
    found = fit_error_scale(scale_terms(features, n_positions, z), features, z)
    scale, varies = LogScale(), found.evidence > EVIDENCE
    if varies:
        scale = found.scale.normalised(features)
        z = z * np.exp(found.scale.intercept - scale.intercept - found.left_out)
    shape = fit_shape(z, is_robust, censored)
    if len(shape.shares) == 1 and not (varies or np.any(censored)):
        return ErrorModel()
    level = math.sqrt(np.mean(z**2) if np.any(censored) else shape.variance)
    return ErrorModel(scale.shifted(math.log(optimism * level)), shape.scaled(1 / level))


def find_limits(
    values: Array, errors: Array, transform: LogTransform | None
) -> tuple[ErrorModel, Array]:
    """Find the limits of y: zero, or an extreme that many rows share, if errors would pass it.

    They are returned with the side on which each row is censored, or 0 if it lies on neither.
    """
    size, limits, model = math.sqrt(np.mean(errors**2)), [-math.inf, math.inf], ErrorModel()
    y = transform.inverse(values) if transform else values
    if transform:  # The way there and back must not move a limit off its round number.
        y = y.round(11 - math.ceil(math.log10(np.abs(y).max())))
    for side, outwards in enumerate((-1, 1)):
        end = (outwards * y).max()
        is_shared = np.sum(outwards * y == end) >= _LIMIT_ROWS
        limit = float(outwards * end) if is_shared else 0.0
        spline = transform.forward(np.array(limit)) if transform else limit
        expected = special.ndtr(outwards * (values - errors - spline) / size).sum()
        if outwards * limit < end or expected < _LIMIT_ROWS:
            continue
        if end == 0 or is_shared or transform:
            limits[side] = limit + 0.0
        else:
            model = model._replace(sign=-outwards, reach=_FAR_BEYOND * size)
    return model._replace(limits=(limits[0], limits[1])), (y == limits[1]) - 1.0 * (y == limits[0])
