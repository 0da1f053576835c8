"""The weights with which the predictions of several families are averaged.

A family's score is the mean log density that it gives its innovations. The likelihood is ruled
by the finest scale, which has the most sites, but a map is wanted in its gaps too. So here every
octave of ranks counts alike, and

    weight ~ exp(score / _TEMPERATURE).
"""

from collections.abc import Sequence

import numpy as np

from skspline._typing import Array
from skspline.selection._innovations import Innovations

_TEMPERATURE = 0.03  # error bars 3% narrower earn a family e times the weight
_FEW_SITES = 30  # octaves of fewer sites than this are noisy, and share the weight of one
_LEAST_WEIGHT = 0.1  # a smaller share is not worth its fit


def _score(innovations: Innovations, ranks: Array) -> float:
    variances = innovations.scale * innovations.variances
    log_density = -(np.log(variances) + innovations.errors**2 / variances) / 2
    return float(np.average(log_density, weights=innovations.weights / (ranks + _FEW_SITES)))


def blend_weights(families: Sequence[Sequence[Innovations]], ranks: Array) -> Array:
    """Each family has innovations for the same targets and sites, which are of these ranks."""
    scores = np.array([np.mean([_score(each, ranks) for each in targets]) for targets in families])
    weights = np.exp((scores - scores.max()) / _TEMPERATURE)
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()
