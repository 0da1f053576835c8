"""Learns several families of splines for a map, and fits those that are worth averaging.

All are learned by Vecchia's approximation with the same neighbours, so that their likelihoods and
their errors can be compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from skspline.auto._local import LocalFit, localised, with_sloping_plain
from skspline.auto._seasons import misses_a_season
from skspline.auto._stacking import stacking_weights
from skspline.data._dataset import Dataset
from skspline.data._problem import Problem
from skspline.families._euclidean import ScaledSettings, scale_sites
from skspline.families._parametric import ParametricFamily
from skspline.families._settings import Settings
from skspline.fitting._diagnostics import meets_equations
from skspline.fitting._model import FittedModel
from skspline.fitting._procedure import check, learning_rows, prepare, task_for
from skspline.selection._evaluation import Iterate
from skspline.selection._learning import EVIDENCE, informative, minimize
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.solvers._choice import choose_solver
from skspline.solvers._interface import Options
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import NEGLIGIBLE, TINY
from skspline.utils._typing import Array, Smoothing

# More sites than this find any anisotropy from any start, and do not overfit it.
_FEW_SITES = 3000
# Features whose spreads are within this ratio need no second start in standardised units.
_ALIKE = 1.1
# Features whose spreads differ by more than this ratio cannot be in one unit.
_COMMON_UNIT = 1e3
# Beyond Matern's nu = 2.5, with less noise than this share of its variance, iterations stall.
_VERY_SMOOTH, _NOISELESS = 5.0, 1e-8
# Sites are put in classes by their distance, each large enough to give a steady score.
_FEWEST_SITES, _MOST_CLASSES = 30, 40
# By Akaike's final prediction error, k parameters of n rows hide a share k / n of the error. Those
# of an anisotropy hide about twice that, since they are the best of several optima.
_OPTIMISM = 2.0


class Member(NamedTuple):
    weight: float
    family: int
    """The position of its family among the flexible ones followed by the rough one."""
    model: FittedModel


class _Start(NamedTuple):
    """The length scales from which a search starts, and whether it keeps their ratios."""

    scales: Array
    isotropic: bool
    penalty: float
    """The deviance that it must save to be preferred."""
    axial: bool = False


class _MapCandidate(NamedTuple):
    targets: list[int]
    evaluation: VecchiaEvaluation
    optimum: Iterate

    @property
    def settings(self) -> Settings:
        return self.evaluation.family.settings(self.optimum.x)

    def with_guesses(self, options: Options) -> Options:
        guesses = dict(zip(self.targets, self.evaluation.smoothing(self.optimum)))
        return options._replace(guesses=guesses)


def _starts(dataset: Dataset, on_sphere: bool) -> list[_Start]:
    """Return the starts to try. Few sites need evidence for anisotropy, or for differing units."""
    spreads = scale_sites(dataset.sites, "auto").length_scale
    if on_sphere:  # Any other stretch would favour some meridians, and mostly fits the noise.
        isotropic, axial = (_Start(np.ones(3), x, EVIDENCE * (not x), not x) for x in (True, False))
        return [axial] if dataset.n_samples > _FEW_SITES else [isotropic, axial]
    if dataset.n_samples > _FEW_SITES or len(spreads) == 1:
        return [_Start(spreads, False, 0.0)]
    # A full matrix has d (d + 1) / 2 - 1 more parameters than one scale, at half of EVIDENCE each.
    ratio, extra = spreads.max() / spreads.min(), len(spreads) * (len(spreads) + 1) / 4 - 0.5
    units = [np.ones(len(spreads))] * bool(ratio < _COMMON_UNIT) + [spreads] * bool(ratio > _ALIKE)
    return [
        _Start(scales, isotropic, EVIDENCE * (i + (0 if isotropic else extra)))
        for i, scales in enumerate(units)
        for isotropic in (True, False)
    ]


def _candidates(
    families: Sequence[ParametricFamily],
    starts: Sequence[_Start],
    dataset: Dataset,
    smoothing: Smoothing,
    options: Options,
) -> list[_MapCandidate]:
    """Return a candidate of each family. The first decides the start and the neighbours of all."""

    def candidate(
        family: ParametricFamily, start: _Start, like: _MapCandidate | None = None
    ) -> _MapCandidate | None:
        assert isinstance(family.first, ScaledSettings)
        logs = np.log(family.first.length_scale / start.scales)
        family = family.rescaled(np.exp(logs - logs.mean()), start.isotropic, start.axial)
        space = family.reference()
        targets, problem = informative(
            Problem(space, learning_rows(space, dataset, smoothing, options))
        )
        if not targets:
            return None
        evaluation = VecchiaEvaluation(
            family, problem, smoothing, options.seed, like and like.evaluation
        )
        x = family.shaped_like(like.evaluation.family, like.optimum.x) if like else family.start
        return _MapCandidate(targets, *minimize(evaluation, x, explore=not like))

    trials = [(start, found) for start in starts if (found := candidate(families[0], start))]
    if not trials:
        return []
    start, first = min(trials, key=lambda trial: trial[0].penalty + trial[1].optimum.value)
    others = [found for family in families[1:] if (found := candidate(family, start, first))]
    return [first, *others] if len(others) == len(families) - 1 else []


def _importance(candidate: _MapCandidate, seed: int) -> Array:
    """Return an importance weight for each held-out site.

    Most sites are predicted from close by, but a map is wanted in its gaps too. So a site counts by
    how much of the map is as far from the data as it was from its own earlier neighbours, times
    that distance, with which errors grow.
    """
    evaluation, rng = candidate.evaluation, np.random.default_rng(seed)
    points, members = evaluation.points(candidate.optimum.x), evaluation.neighborhoods.members
    distances = np.linalg.norm(points[members[:, 0]] - points[members[:, -1]], axis=1)
    # Points between two sites sample the inside of the map, in any dimension.
    one, other = points[rng.integers(len(points), size=(2, SAMPLE_ROWS))]
    probes = one + rng.random((SAMPLE_ROWS, 1)) * (other - one)
    gaps = cKDTree(points, balanced_tree=False).query(probes)[0]
    ordered = np.sort(distances[members[:, 0] >= 0])
    step = max(_FEWEST_SITES, len(ordered) // _MOST_CLASSES)
    edges = np.unique(ordered[step : 1 - step : step])
    # A gap belongs with the shortest distance that is no shorter.
    classes = np.searchsorted(edges, distances * (1 - NEGLIGIBLE))
    shares = np.bincount(np.searchsorted(edges, gaps), gaps + TINY, len(edges) + 1)
    return (shares[classes] / np.bincount(classes)[classes])[evaluation.predicted]


def _would_stall(
    candidate: _MapCandidate, dataset: Dataset, smoothing: Smoothing, options: Options
) -> bool:
    """Return whether an iterative solver would all but interpolate with a very smooth kernel."""
    space = candidate.settings.space_for(dataset)
    if space.smoothness <= _VERY_SMOOTH or dataset.domain.n_features == 1:
        return False
    is_noiseless = min(candidate.evaluation.relative_noises(candidate.optimum)) < _NOISELESS
    return is_noiseless and choose_solver(task_for(space, dataset, smoothing, options)).is_iterative


def _anisotropy_factor(candidate: _MapCandidate, dataset: Dataset) -> float:
    """Return by how much new errors exceed those of the rows that shaped the length scales."""
    stretch, dim = candidate.evaluation.family.stretch, int(dataset.sites.varies.sum())
    count = 0 if stretch is None or stretch.isotropic else max(dim * (dim + 1) // 2 - 1, 0)
    count = min(count, 1) if stretch and stretch.axial else count
    return 1 + _OPTIMISM * count / (dataset.n_samples * len(candidate.targets))


def _is_sound(model: FittedModel) -> bool:
    return meets_equations(model) and not model.solution.stalled


def _stacked(
    local: LocalFit, targets: list[int], smoothing: Smoothing, options: Options
) -> list[Member]:
    """Fit the likeliest flexible candidate and the rough one, as far as each has any weight."""
    candidates = [_MapCandidate(targets, *own) for own in local.learned]
    last, importance = len(candidates) - 1, _importance(candidates[0], options.seed)

    def solve(i: int) -> FittedModel:
        return local.fit(i, smoothing, candidates[i].with_guesses(options))

    # A learned kernel may be too smooth for double precision. Then the next one takes its place.
    for i in sorted(range(last), key=lambda i: candidates[i].optimum.value):
        pair = [c.evaluation.held_out(c.optimum) for c in (candidates[i], candidates[last])]
        errors, variances = np.stack(pair, axis=1)
        weights = stacking_weights(errors, variances, importance)
        if not weights[0]:
            break
        if _would_stall(candidates[i], local.dataset, smoothing, options):
            continue
        if not _is_sound(model := solve(i)):
            continue
        if weights[1] and _is_sound(other := solve(last)):
            return [Member(weights[0], i, model), Member(weights[1], last, other)]
        return [Member(1.0, i, model)]
    return [Member(1.0, last, solve(last))]


def average_for_map(
    flexible: Sequence[ParametricFamily],
    rough: ParametricFamily,
    dataset: Dataset,
    smoothing: Smoothing,
    options: Options,
    on_sphere: bool,
    is_trial: bool,
) -> tuple[list[Member], float]:
    """Average the likeliest of the flexible families with the rough one, which is always solvable.

    There are no members if there is nothing to learn from, or if what was learned misses a season.
    They come with the factor on their error bars that allows for a learned anisotropy.
    """
    prepare(rough.first, dataset, smoothing)
    # Any space serves to find the outliers, and one with a Markov form does so in linear time.
    if dataset.likelihood.is_robust and (space := rough.reference()).kernel.markov:
        learning_rows(space, dataset, smoothing, options)
        if dataset.target_shape in ((), (1,)):
            options = options._replace(inliers=dataset.inliers)
    if dataset.likelihood.has_link:  # All candidates are compared on this one's working problem.
        learning_rows(rough.reference(), dataset, smoothing, options)
        dataset.adopt_pilot_loss()
    starts = _starts(dataset, on_sphere)
    candidates = _candidates([*flexible, rough], starts, dataset, smoothing, options)
    if not candidates:
        return [], 1.0
    local = stationary = LocalFit([(own.evaluation, own.optimum) for own in candidates], dataset)
    is_single = dataset.target_shape in ((), (1,))
    if dataset.likelihood.is_quadratic and dataset.batches and is_single and not is_trial:
        local = localised(stationary, smoothing, options)
    best = min(range(len(flexible)), key=lambda i: local.learned[i][1].value)
    sloping = with_sloping_plain(stationary.learned[best], local, dataset, smoothing, options)
    if sloping and _is_sound(model := sloping.fit(0, smoothing, options)):
        members, local = [Member(1.0, best, model)], sloping
    else:
        members = _stacked(local, candidates[0].targets, smoothing, options)
    if misses_a_season([member.model for member in members], rough.first, local.dataset, options):
        return [], 1.0
    for member in members:
        check(member.model, local.dataset, smoothing)
    return members, _anisotropy_factor(candidates[0], dataset)
