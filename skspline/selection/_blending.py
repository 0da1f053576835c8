"""The weights with which the predictions of several families are averaged.

A family's score is the mean log density that it gives its innovations, and

    weight ~ exp(score / _TEMPERATURE).

The likelihood is ruled by the finest scale, which has the most sites, but a map is wanted in its
gaps too. So a site counts by how much of the map is as far from the data as it was from its own
earlier neighbours, times that distance, with which errors grow.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from skspline.selection._innovations import Innovations, Neighborhoods
from skspline.utils._typing import Array

_TEMPERATURE = 0.03  # error bars 3% narrower earn a family e times the weight
_LEAST_WEIGHT = 0.1  # a smaller share is not worth its fit
_PROBES = 4000  # see a gap of a thousandth of the map
_FEWEST_SITES = 30  # in a class of distances; fewer would give a noisy score
_MOST_CLASSES = 40


def relevance(points: Array, neighborhoods: Neighborhoods, seed: int) -> Array:
    """A weight for each sampled site."""
    rng, members = np.random.default_rng(seed), neighborhoods.members
    reaches = np.linalg.norm(points[members[:, 0]] - points[members[:, -1]], axis=1)
    # Points between two sites sample the inside of the map, in any dimension.
    (one, other), along = (
        points[rng.integers(len(points), size=(2, _PROBES))],
        rng.random((_PROBES, 1)),
    )
    gaps = cKDTree(points, balanced_tree=False).query(one + along * (other - one))[0]
    ordered = np.sort(reaches[members[:, 0] >= 0])
    step = max(_FEWEST_SITES, len(ordered) // _MOST_CLASSES)
    edges = np.unique(ordered[step : 1 - step : step])
    # A gap belongs with the shortest reach that is no shorter.
    classes, wanted = np.searchsorted(edges, reaches * (1 - 1e-9)), np.searchsorted(edges, gaps)
    shares = np.bincount(wanted, gaps + 1e-300, len(edges) + 1)
    return shares[classes] / np.bincount(classes)[classes]


def _score(innovations: Innovations, weights: Array) -> float:
    variances = innovations.scale * innovations.variances
    log_density = -(np.log(variances) + innovations.errors**2 / variances) / 2
    return float(np.average(log_density, weights=weights * (innovations.weights > 0)))


def blend_weights(families: Sequence[Sequence[Innovations]], relevance: Array) -> Array:
    """Each family has innovations for the same targets and sites."""
    scores = np.array(
        [np.mean([_score(each, relevance) for each in targets]) for targets in families]
    )
    weights = np.exp((scores - scores.max()) / _TEMPERATURE)
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0.0
    return weights / weights.sum()
