"""Decides whether a map's roughness and noise vary from place to place, and learns again if so."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skspline.auto._comparison import is_better
from skspline.data._dataset import Dataset
from skspline.data._problem import Problem
from skspline.families._euclidean import KernelSettings
from skspline.fitting._model import FittedModel
from skspline.fitting._noise import are_weights_biased, with_varying_noise
from skspline.fitting._procedure import fit_settings, prepare, task_for
from skspline.fitting._variation import Variation
from skspline.likelihoods._log_scale import LogScale
from skspline.selection._evaluation import Iterate
from skspline.selection._learning import EVIDENCE
from skspline.selection._local import AMPLITUDE_ALONE, APART, TOGETHER, LocalInnovations
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.solvers._choice import posterior_of, solve
from skspline.solvers._interface import Options
from skspline.spaces._space import NativeSpace
from skspline.utils._reporting import holding_warnings
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Array, Smoothing

Learned = tuple[VecchiaEvaluation, Iterate]
"""A family's evaluation, and its optimum."""

# A first look has the first number of knots, and weights the last. Error bars alone get the second,
# since finer ones are too narrow in the gaps of a plain, and gained nothing.
_FIRST_KNOTS, _COARSE_KNOTS, _KNOTS = 40, 80, 400
# The second look takes this many sites from each band of Vecchia's order. More would favour the
# finest scales, which say least about gaps.
_PER_BAND = 3000
# Weights are tried on this many rows, each time in about a second.
_TRIAL_ROWS = 20_000
# Scales are trusted once they lower the deviance by this much.
_CLEAR_EVIDENCE = 2 * EVIDENCE
# Theory favours weights that follow the scales, so any gain will do, and a loss must be this clear.
_SIGMAS = 0.0, 2.0
# A trial steepens the log amplitude from this far below that of the rough regions, by this factor.
# It must lower the deviance by the third number. The last may raise it, since the amplitude was
# fitted to the same rows, and on a plain follows their noise.
_TRIALS = ((0.0, 1.5, EVIDENCE), (2.0, 4.0, -5 * EVIDENCE))
# None takes it further below than this. Rows of less weight no longer hold even a plane.
_DEEPEST = 4.0
# A trial is made only if the log amplitude falls this far below where it would start.
_PLAIN = 0.5


class LocalFit(NamedTuple):
    """What was learned, and the rows to fit, once the roughness and the noise may vary."""

    learned: list[Learned]
    dataset: Dataset
    scales: tuple[LogScale, LogScale] | None = None
    """The amplitude and the noise, in the coordinates of the learner's reference space."""
    is_weighted: bool = False
    errors: tuple[Array, Array] | None = None
    """The leave-one-out errors of the trial of any weights, and the factors on their noise."""
    level: float = 1.0
    """The factor on the learner's noise that gives it the mean square of the residuals."""

    @property
    def _reference(self) -> NativeSpace:
        return self.learned[0][0].family.reference()

    def fit(self, index: int, smoothing: Smoothing, options: Options) -> FittedModel:
        """Fit the member of one family."""
        evaluation, optimum = self.learned[index]
        settings = evaluation.family.settings(optimum.x)
        if self.is_weighted and smoothing == "reml":
            # A solver's REML knows nothing of the amplitude, so the learner's has the last word.
            smoothing = evaluation.smoothing(optimum)[0]
        fit = partial(fit_settings, settings, smoothing=smoothing, options=options)
        model = with_varying_noise(fit, self.dataset)[0]
        if self.is_weighted:
            model.fixed_noise = self.level * evaluation.noise_std(optimum)
        model.variation = self._variation(model)
        return model

    def _variation(self, model: FittedModel) -> Variation:
        """Return the scales as functions of a model's own coordinates."""
        if self.scales is None:
            return model.variation
        domain = self._reference.domain
        corners = np.eye(domain.n_features + 1, domain.n_features, -1)
        mapped = domain.embed(model.space.domain.restore(corners))
        amplitude, noise = (own.composed(mapped[1:] - mapped[0], mapped[0]) for own in self.scales)
        return Variation([noise], amplitude, self.is_weighted)


def _likeliest(learned: list[Learned]) -> Learned:
    return min(learned, key=lambda own: own[1].value)


def _learned_again(evaluation: VecchiaEvaluation, optimum: Iterate) -> Learned:
    with serial_blas:
        start = evaluation.with_best_noise(optimum.x[: evaluation.family.size])
        return evaluation, evaluation.descend(start)


class _TrialFit(NamedTuple):
    """What a least squares fit leaves."""

    residuals: Array
    left_out: Array
    """The leave-one-out errors at unit weight."""


def _trial(learned: Learned, sample: Dataset, factors: Array, options: Options) -> _TrialFit:
    """Fit a family's member at its learned smoothing, with these factors on the weights."""
    evaluation, optimum = learned
    space = evaluation.family.settings(optimum.x).space_for(sample)
    smoothing = evaluation.smoothing(optimum)[0]
    task = task_for(space, sample.reweighted(factors[:, None]), smoothing, options)
    with holding_warnings():
        solution = solve(task)
        errors = np.nan_to_num(posterior_of(task, solution).leave_one_out()[:, 0])
    root = np.sqrt(sample.batches[0].weights)
    return _TrialFit(solution.residuals(space, task.stream.data), root * errors)


def _sample(dataset: Dataset, points: Array, seed: int) -> tuple[Dataset, Array]:
    """Return the rows on which weights are tried, and their points. Their order has no say."""
    (batch,), other = dataset.batches, copy.copy(dataset)
    order = np.random.default_rng(seed).permutation(np.lexsort(points.T))
    rows = np.sort(order[:_TRIAL_ROWS])
    kept = {name: getattr(batch, name)[rows] for name in ("items", "values", "weights")}
    other.batches = [replace(batch, **kept, samples=np.arange(len(rows)))]
    return other, points[rows]


def _is_smaller(errors: Array, rival: Array, gain: float = EVIDENCE) -> bool:
    return bool(errors @ errors < rival @ rival * (1 - gain / len(errors)))


def _steeper(amplitude: LogScale, points: Array) -> list[tuple[LogScale, float]]:
    """Return amplitudes that are lower still on any plain, each with the gain that it must show.

    Innovations overstate the amplitude of a plain. At coarse scales they carry the errors of rough
    regions into it, and at fine ones so few neighbours cannot tell a faint signal from none.
    """
    squares = np.exp(2 * amplitude(points))
    rough = math.log(squares @ squares / squares.sum() / 2) / 2  # This is half a typical variance.
    return [
        (amplitude._replace(knee=rough - depth, steepness=factor, floor=rough - _DEEPEST), gain)
        for depth, factor, gain in _TRIALS
        if amplitude.low < rough - depth - _PLAIN
    ]


def _weighted(
    stationary: LocalFit, amplitude: LogScale, noise: LogScale, options: Options
) -> LocalFit | None:
    """Learn again with the scales as weights. Return None unless trial fits bear them out."""
    dataset = stationary.dataset
    points = dataset.batches[0].rows(stationary._reference.inputs).points
    noise = noise.normalised(points)
    amplitudes, noises = np.exp(amplitude(points)), np.exp(noise(points))
    learned = [
        _learned_again(evaluation.locally_scaled(amplitudes, (amplitudes / noises) ** 2), optimum)
        for evaluation, optimum in stationary.learned
    ]

    sample, some = _sample(dataset, points, options.seed)
    deviations = np.exp(noise(some))

    def trial(own: LogScale) -> _TrialFit:
        return _trial(_likeliest(learned), sample, (np.exp(own(some)) / deviations) ** 2, options)

    even = _trial(_likeliest(stationary.learned), sample, np.ones(len(some)), options)
    found, weights = trial(amplitude), sample.batches[0].weights
    if are_weights_biased(even.residuals, found.residuals, weights, deviations[:, None]):
        return None
    for steeper, gain in _steeper(amplitude, some):
        own = trial(steeper)
        if _is_smaller(own.left_out / deviations, found.left_out / deviations, gain):
            amplitude, found = steeper, own
    if not is_better(found.left_out, even.left_out, deviations, *_SIGMAS):
        return None
    weighted = dataset.reweighted((np.exp(amplitude(points)) / noises)[:, None] ** 2)
    # The scale follows the bulk of the errors, whose shape may differ from place to place. A
    # residual times its leave-one-out error has the variance of the noise as its mean in any case.
    variance = np.mean(np.sqrt(weights) * found.residuals[:, 0] * found.left_out)
    evaluation, optimum = _likeliest(learned)
    stated = evaluation.noise_std(optimum)[0] ** 2 * np.mean(deviations**2)
    level = math.sqrt(variance / stated) if variance > 0 and not dataset.likelihood.noise_std else 1
    return LocalFit(
        learned, weighted, (amplitude, noise), True, (found.left_out, deviations), level
    )


def localised(stationary: LocalFit, smoothing: Smoothing, options: Options) -> LocalFit:
    """Let the scales vary if there is evidence for it.

    They then scale the error bars, but become weights only if that improves the predictions.
    """
    dataset, (evaluation, optimum) = stationary.dataset, _likeliest(stationary.learned)
    is_fixed = smoothing == 0 or dataset.likelihood.noise_std is not None
    loadings = AMPLITUDE_ALONE if is_fixed else APART
    if LocalInnovations(evaluation, optimum).fit(loadings, _FIRST_KNOTS).evidence < 0:
        return stationary
    innovations = LocalInnovations(evaluation.resampled(optimum, _PER_BAND), optimum)
    amplitude, noise, evidence, errors, deviations = innovations.fit(loadings, _KNOTS)
    if evidence < _CLEAR_EVIDENCE:
        return stationary
    if smoothing != 0 and is_better(errors, innovations.stationary_errors, deviations, *_SIGMAS):
        with suppress(ValueError):  # A solver may have no leave-one-out errors.
            if weighted := _weighted(stationary, amplitude, noise, options):
                return weighted
    if dataset.has_varying_noise:  # The procedure for any spline is then to find it.
        return stationary
    # Without weights, the ratio of the two is the same everywhere, so they must vary alike.
    amplitude, noise, *_ = innovations.fit(loadings if is_fixed else TOGETHER, _COARSE_KNOTS)
    return stationary._replace(scales=(amplitude, noise))


def with_sloping_plain(
    stationary: Learned, local: LocalFit, dataset: Dataset, smoothing: Smoothing, options: Options
) -> LocalFit | None:
    """Return a kernel's fit with a linear trend, if the map has a plain and that is better.

    A kernel can follow the slope of a plain only with an amplitude that lets noise in as well.
    """
    (evaluation, optimum), first = stationary, stationary[0].family.first
    if local.errors is None or not local.scales or local.scales[0].steepness == 1:
        return None
    assert isinstance(first, KernelSettings)
    family = evaluation.family.starting_at(replace(first, degree=1))
    with suppress(ValueError):  # A covariate may be linear in the coordinates.
        prepare(family.first, dataset, smoothing)
        problem = Problem(space := family.reference(), dataset.stream(space).data)
        sloping = VecchiaEvaluation(family, problem, smoothing, options.seed, evaluation)
        found = localised(LocalFit([_learned_again(sloping, optimum)], dataset), smoothing, options)
        if found.errors and _is_smaller(
            found.errors[0] / local.errors[1], np.divide(*local.errors)
        ):
            return found
    return None
