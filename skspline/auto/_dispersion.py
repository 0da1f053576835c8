"""Estimates the dispersion and the shape of a table's exponential family, before it is learned.

The learner needs them, and they need a space. So pilot fits on a sample alternate between the two.
"""

from dataclasses import replace

import numpy as np

from skspline.auto._tables import TableLearner
from skspline.data._dataset import Dataset
from skspline.data._pilot import PilotFit
from skspline.fitting._pilots import pilot_fit
from skspline.fitting._procedure import task_for
from skspline.likelihoods._exponential import ExponentialFamily
from skspline.selection._learning import EXACT_ROWS
from skspline.solvers._interface import Options

# The pilot fits end when the log of the rows' mean working weight changes by less than this.
_SETTLED, _MOST_FITS = 0.4, 5


def find_dispersion(dataset: Dataset, learner: TableLearner, options: Options) -> None:
    """Give the dataset a pilot likelihood for its one target, and fix any shape at the pilot's."""
    given, space = dataset.likelihood, learner.default.space_for(dataset)
    assert isinstance(given, ExponentialFamily)
    data = dataset.stream(space).data
    dataset.pilots[0] = PilotFit(data)
    if given.is_complete:
        return
    order = np.lexsort([*data.values.T, *data.groups[0].points.T])
    sample = np.random.default_rng(options.seed).permutation(order)[:EXACT_ROWS]
    sample = np.r_[sample, data.values.argmin(), data.values.argmax()]  # They cannot all be equal.
    precision = np.inf
    for count in range(_MOST_FITS):
        space = learner.pilot().space_for(dataset) if count else space
        task = task_for(space, dataset, "reml", options._replace(solver="auto"))
        some = pilot_fit(task.with_data(task.stream.data.subset(sample)[0])).data
        found, last = some.likelihood, precision
        dataset.pilots[0] = PilotFit(replace(data, likelihood=found.with_weights(data.weights)))
        precision = np.log(some.linearised().weights.mean() / (found.noise_std or 1.0) ** 2)
        if abs(precision - last) < _SETTLED:
            break
    # The learned smoothing holds only for the loss and the shape with which it was learned.
    dataset.likelihood = replace(found, weights=given.weights, noise_std=given.noise_std)
