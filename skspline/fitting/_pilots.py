"""Makes the pilot fits about which the learner expands the likelihood of an exponential family."""

from dataclasses import replace

import numpy as np

from skspline.data._observations import Observations
from skspline.data._pilot import PilotFit
from skspline.fitting._laplace import Mode, rough_mode
from skspline.likelihoods._counts import NegativeBinomial, Poisson
from skspline.likelihoods._dispersion import gain_over_poisson, may_be_negative_binomial
from skspline.selection._learning import EVIDENCE
from skspline.solvers._interface import Task
from skspline.utils._reporting import holding_warnings


def as_pilot(data: Observations, mode: Mode) -> PilotFit:
    """Return one target's rows with a fit, about which the learner expands the likelihood.

    A better space will find a smaller dispersion. So one that was estimated is left to the learner,
    unless there are zeros, whose deviance says little of it.
    """
    fit, likelihood, _ = mode
    edf = fit.solution.smoothing[0] * fit.energy / likelihood.dispersion
    has_zeros = np.isinf(likelihood.link.forward(data.values)).any()
    is_estimate = likelihood.dispersion != 1 or likelihood.shape is not None
    if data.noise_std is None and is_estimate and not has_zeros:
        likelihood = replace(likelihood, noise_std=None)
    return PilotFit(replace(data, likelihood=likelihood, latent=fit.fitted), float(edf))


def pilot_fit(task: Task) -> PilotFit:
    """Return one target's rows with a rough fit, whose faults are left for the real fit to report.

    If Poisson counts vary too much, a learned kernel would become rough enough to follow them. So
    their pilot is negative binomial, unless that is hardly likelier.
    """
    data, given = task.stream.data, task.stream.likelihood
    with holding_warnings():
        if isinstance(task.smoothing, str) and may_be_negative_binomial(given, data.values[:, 0]):
            wider = replace(data, likelihood=NegativeBinomial(data.weights))
            mode = rough_mode(task.with_data(wider))
            if gain_over_poisson(mode.likelihood, data.values[:, 0], mode.fit.fitted) < EVIDENCE:
                mode = mode._replace(likelihood=Poisson(data.weights, 1.0))
            return as_pilot(data, mode)
        return as_pilot(data, rough_mode(task))
