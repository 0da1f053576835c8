"""AutoSpline's fit to a table: it encodes the columns, and fits the splines that are averaged."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skspline.auto._average import Average, Members
from skspline.auto._dispersion import find_dispersion
from skspline.auto._encoding import Cycle, Encoding, phase_columns
from skspline.auto._gaps import GapVariances, variance_components
from skspline.auto._globe import Globe
from skspline.auto._linear import LinearEncoder
from skspline.auto._monotone import Lattices
from skspline.auto._stacking import student_factor
from skspline.auto._table_average import TableAverage
from skspline.auto._tables import TableLearner
from skspline.data._dataset import Dataset, ShapeConstraints
from skspline.data._problem import Problem
from skspline.exceptions import AccuracyWarning
from skspline.families._table import TableSettings
from skspline.fitting._procedure import learning_rows, prepare
from skspline.fitting._reading import read_arrays
from skspline.geometry._sites import bulk
from skspline.inputs._columns import Column
from skspline.inputs._entries import FLAGS, NUMBERS, Level
from skspline.inputs._levels import read_codes
from skspline.selection._learning import EVIDENCE, EXACT_ROWS
from skspline.selection._ridge import gains_by_rivals, likeliest_ridge
from skspline.solvers._interface import Options
from skspline.solvers._refusals import refuse_combination
from skspline.solvers._registry import SOLVERS
from skspline.solvers.dense._solver import solve_dense
from skspline.spaces._covariates import Covariate
from skspline.utils._reporting import warn
from skspline.utils._tolerances import SINGLE, TINY
from skspline.utils._typing import Array

# The first pilot fit is disturbed by the rows that it is to find, and the second no longer is.
_PILOT_FITS = 2
# A monotone fit has left the data if it moved by both these multiples of the noise and the spread.
_FAR_NOISES, _FAR_SPREADS = 3.0, 0.1


class TableInput(NamedTuple):
    """The arguments of a fit, once the columns have been read."""

    columns: list[Column]
    levels: list[list[Level] | None]
    covariates: list[Covariate]
    shape: ShapeConstraints
    y: Any
    weights: Array
    globe: Globe | None = None
    """The longitudes and latitudes, if there are any. `columns` has them on its chart."""


def _with_phases(given: TableInput, cycles: Sequence[Cycle]) -> TableInput:
    phases = phase_columns(read_codes(given.columns, given.levels), cycles).T
    signs = given.shape.signs and (*given.shape.signs, *[0] * len(phases))
    return given._replace(
        columns=[*given.columns, *(Column(own, NUMBERS) for own in phases)],
        levels=[*given.levels, *[None] * len(phases)],
        shape=given.shape._replace(signs=signs),
    )


def fit_table(
    make: Callable[..., Any], given: TableInput, cycles: Sequence[Cycle], options: Options
) -> Average:
    """Fit the splines of a table, which `make` constructs from what was learned."""
    given = _with_phases(given, cycles) if cycles else given
    if make().outlier_width:
        refuse_combination("table_outlier_width")
    for j, (levels, sign) in enumerate(zip(given.levels, given.shape.signs)):
        if sign and levels is not None and given.columns[j].kind != FLAGS:
            raise ValueError(
                f"monotonic_cst has no meaning for the categories of column {j} of X. Set that "
                "entry to 0, or convert the column to numbers."
            )
    # A boolean that must be monotone is a number.
    signs = given.shape.signs or [0] * len(given.levels)
    given = given._replace(levels=[None if s else own for s, own in zip(signs, given.levels)])
    table, used = read_codes(given.columns, given.levels), given.weights > 0
    table = np.where(used[:, None], table, table[used.argmax()]) if given.covariates else table
    positions = [covariate.column for covariate in given.covariates]
    encoding = Encoding.for_table(given.levels, table[used], options.seed, positions)
    encoding = replace(encoding, globe=given.globe, cycles=cycles)
    assert encoding.quantiles is not None
    quantiles, width = encoding.quantiles, encoding.rows(table[:1]).shape[1]
    covariates, of_covariates = _encoded_covariates(given, width)
    make = partial(
        make, covariates=[c.column for c in covariates] or None, monotonic_cst=of_covariates
    )
    smoothing = make().smoothing

    def read(encoding: Encoding) -> tuple[Dataset, TableLearner]:
        rows = encoding.rows(table)
        dataset = read_arrays(make(), rows, given.y, given.weights, None, None, covariates)
        return dataset, TableLearner(quantiles, dataset, smoothing, options)

    dataset, learner = read(encoding)
    prepare(learner.default, dataset, smoothing)
    if linear := _better_linear_term(encoding, table, dataset, learner.default, options.seed):
        # A lattice spans combinations of entries that no row has, and must stay linear across them.
        encoding = replace(encoding, linear=linear._replace(limits=None) if any(signs) else linear)
        dataset, learner = read(encoding)
    gaps = encoding.find_gaps(table[dataset.batches[0].items])
    if dataset.likelihood.has_link:
        find_dispersion(dataset, learner, options)
    elif found := _weigh_rows(dataset, learner, gaps, smoothing, options):
        encoding = replace(encoding, gaps=found)

    chosen, factor = learner.average()
    members = Members()
    for weight, settings, own in chosen:
        # A smoothing that was learned for an even noise does not suit one that varies.
        spline = make(
            settings.to_plain(), smoothing=smoothing if dataset.has_varying_noise else own
        )
        spline._fit(dataset, options.seed)
        spline.n_features_in_ = dataset.inputs.n_features
        members.append((weight, spline))
    widening = factor * student_factor(dataset.n_samples)
    if any(signs):
        shares, models = zip(*[(weight, spline._model) for weight, spline in members])
        average = TableAverage(encoding, models, np.array(shares))
        encoding = _made_monotone(average, signs, table[used], dataset, widening)
    return Average(encoding, members, widening)


def _made_monotone(
    free: TableAverage, signs: Sequence[int], table: Array, dataset: Dataset, widening: float
) -> Encoding:
    """Return the encoding with its lattices, and warn if they move the fit off the data."""
    encoding, sample = free.encoding, free.encoding.sample
    assert encoding.quantiles is not None
    lattices = Lattices.of(encoding.quantiles.axes, signs, table, sample, free.unconstrained)
    if not lattices.groups:
        return encoding
    # A wild entry is as far out to a lattice as it claims to be, which says nothing of the signs.
    is_tame = ~(encoding.find_gaps(sample) & ~np.isnan(sample))[:, np.array(signs) != 0].any(axis=1)
    sample = sample[is_tame] if is_tame.any() else sample
    before = free.unconstrained(sample)
    moved = np.sqrt(np.mean((lattices(sample, free.unconstrained) - before) ** 2, axis=0))
    first = free.models[0]
    factors = first.weight_factors if dataset.likelihood.has_link else None
    weight = dataset.typical_weight * (1.0 if factors is None else factors.mean())
    noise = widening * first.noise_std / math.sqrt(weight)
    if (moved > np.maximum(_FAR_NOISES * noise, _FAR_SPREADS * before.std(axis=0))).any():
        warn(
            f"monotonic_cst moves the fit by {moved.max():.2g}, which is far more than the noise. "
            "Either the data go against it, and its signs should be checked, or its columns "
            "interact more closely than it can follow, and fewer should be named.",
            AccuracyWarning,
        )
    return replace(encoding, lattices=lattices)


def _encoded_covariates(given: TableInput, width: int) -> tuple[list[Covariate], list[int] | None]:
    """Return the covariates as the last columns of the encoded rows, and their `monotonic_cst`."""
    first, signs, out = width - len(given.covariates), [0] * width, []
    for column, covariate in enumerate(given.covariates, first):
        out.append(covariate.with_codes()._replace(column=column))
        signs[column] = given.shape.signs[covariate.column] if given.shape.signs else 0
    return out, signs if any(signs) else None


def _better_linear_term(
    encoding: Encoding, table: Array, dataset: Dataset, settings: TableSettings, seed: int
) -> LinearEncoder | None:
    """Return other columns for the linear term, if a linear model gives evidence for them.

    They are whitened, or else quantile coordinates take the place of the columns whose effect they
    describe better. Such an effect levels off, and its values would overshoot it in the tails.
    """
    linear, table = encoding.linear, table[dataset.batches[0].items]
    assert encoding.quantiles is not None and linear is not None
    numbers = encoding.quantiles.numbers(table, linear.is_ranked)
    # The rows are sorted before they are sampled, so that their order does not matter.
    order = np.lexsort([*dataset.batches[0].values.T, *numbers.T])
    sample = np.sort(np.random.default_rng(seed).permutation(order)[:EXACT_ROWS])
    numbers, ranks = numbers[sample], encoding.quantiles.rows(table[sample])[:, : numbers.shape[1]]
    space = settings.space_for(dataset)
    data = dataset.stream(space).data.subset(sample)[0].linearised()
    if dataset.likelihood.is_robust:  # Outliers must not hide the evidence.
        middle, reach = np.median(data.values, axis=0), bulk(data.values)
        data = replace(data, values=data.values.clip(middle - reach, middle + reach))
    problem, columns = Problem(space, data), linear.columns(numbers)
    plain = likeliest_ridge(columns, problem)
    # The learner magnifies rounding errors, so not even those may depend on the rows' order.
    by_value = np.lexsort([*data.values.T, *numbers.T])
    if 1 < numbers.shape[1] < problem.dof:
        whitened = linear.whitened(numbers[by_value])
        if plain.deviance - likeliest_ridge(whitened.columns(numbers), problem).deviance > EVIDENCE:
            return whitened
    levels_off = gains_by_rivals(columns, ranks, plain, problem) > 2 * EVIDENCE
    if not levels_off.any():
        return None
    return LinearEncoder.of(np.where(levels_off, ranks, numbers)[by_value], levels_off)


def _weigh_rows(
    dataset: Dataset, learner: TableLearner, gaps: Array, smoothing: Any, options: Options
) -> GapVariances | None:
    """Find a dataset's outliers, and lower the weights of its rows that have gaps."""
    (batch,), is_robust, found = dataset.batches, dataset.likelihood.is_robust, None
    has_gaps = gaps.any() and smoothing != 0

    def find_outliers(settings: TableSettings) -> None:
        if is_robust:
            dataset.inliers = None
            learning_rows(settings.space_for(dataset), dataset, smoothing, options)

    find_outliers(learner.default)
    for _ in range(_PILOT_FITS * (has_gaps or is_robust)):
        settings = learner.pilot()
        if has_gaps:
            errors = _pilot_errors(settings, dataset, smoothing, options.seed)
            counted = np.isfinite(errors).all(axis=1)
            components = variance_components(errors[counted], batch.weights[counted], gaps[counted])
            found = GapVariances(gaps[counted].sum(axis=0), components[1:])
            added = gaps @ (components[1:] / (components[0] + TINY)).mean(axis=1)
            factors = np.maximum(1 / (1 + batch.weights * added), SINGLE)
            dataset.batches = [replace(batch, weights=batch.weights * factors)]
        find_outliers(settings)
    return found


def _pilot_errors(settings: TableSettings, dataset: Dataset, smoothing: Any, seed: int) -> Array:
    """Return each row's error as a sample of the other rows predicts it, or NaN for outliers."""
    space = settings.space_for(dataset)
    data = dataset.stream(space).data
    inliers = np.arange(data.size) if dataset.inliers is None else dataset.inliers
    order = np.lexsort([*data.values[inliers].T, *data.groups[0].points[inliers].T])
    sample, rows = data.subset(np.random.default_rng(seed).permutation(inliers[order])[:EXACT_ROWS])
    # The learner magnifies rounding errors, so the rows are fitted and predicted in sorted order.
    within = np.lexsort([*sample.values.T, *sample.groups[0].points.T])
    sample, rows = sample.reordered(within), rows[within]
    solution = solve_dense(Problem(space, sample), smoothing)
    errors = np.full(data.values.shape, np.nan)
    predicted = solution.expansion(space, sample)(data.groups[0].take(inliers[order]))
    errors[inliers[order]] = data.values[inliers[order]] - predicted
    errors[rows] = SOLVERS[solution.solver].posterior(space, sample, solution).leave_one_out()
    return errors
