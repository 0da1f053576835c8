"""AutoSpline's fit: it reads X as a map or a table, and fits the candidates that suit it."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from skspline.auto._average import Average, Members
from skspline.auto._encoding import MAP_FEATURES, Cycle, Encoding
from skspline.auto._globe import Globe, find_globe, lonlat_columns, whole_degrees
from skspline.auto._groups import TargetGroup, group_targets
from skspline.auto._kind import obstacle_to_map, table_is_better, warn_of_strays
from skspline.auto._maps import average_for_map
from skspline.auto._plane import with_plane
from skspline.auto._share import with_sum
from skspline.auto._stacking import student_factor
from skspline.auto._structure import Structure, find_structure
from skspline.auto._sums import Terms, TermSplines, fit_sum, sum_terms
from skspline.auto._table_fit import TableInput, fit_table
from skspline.auto._transforms import better_scale, promising_transform
from skspline.auto._trials import Trials
from skspline.auto._views import better_view, views_of
from skspline.data._covariates import find_covariates, read_table
from skspline.data._dataset import Dataset, ShapeConstraints
from skspline.data._shape import read_shape
from skspline.data.dask._scheduling import compute
from skspline.fitting._reading import dask_table, read_arrays, read_dask, refuse_dask_categories
from skspline.inputs._arrays import as_raw_floats, as_weighted_floats, column_names
from skspline.inputs._checks import check_columns, check_target_shape, check_weights
from skspline.inputs._dask import Block, by_rows, is_dask
from skspline.inputs._entries import NUMBERS
from skspline.inputs._geography import wrapped
from skspline.inputs._levels import read_codes, table_levels
from skspline.likelihoods._registry import LIKELIHOODS
from skspline.likelihoods._transform import LogTransform
from skspline.solvers._refusals import refuse_combination
from skspline.spaces._covariates import Covariate, coordinate_columns
from skspline.utils._reporting import holding_warnings, log, warn
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._threads import serial_blas
from skspline.utils._typing import Plain

# The targets of a Dask collection are compared on some rows of this many blocks.
_SAMPLED_BLOCKS = 16
# No held-out rows calibrate a map, so its choices of kernel, start and weights use up rows too.
_SPENT_ROWS = 8
FOR_MAPS = (
    "is for maps, but X was taken for a table: it had more than three columns, categories or "
    'missing entries, or a table predicted it clearly better. Use kind="map" to insist on a map.'
)


class CandidateSplines(NamedTuple):
    """The unfitted estimators that may be chosen."""

    flexible: list[Any]
    """The splines for a map, of which the likeliest is averaged with `rough`."""
    rough: Any
    default: Any
    """The spline for a map that has too little to choose by."""
    high_dimensional: Any
    """The spline for a Dask collection with more columns than a map has."""
    plane: Callable[..., Any]
    """The constructor of a spline whose trend is linear."""
    table: Callable[..., Any]
    """The constructor of a table's spline, which takes what was learned."""
    terms: TermSplines
    """The constructors of a sum and of its terms."""


def _some_rows(block: Block, seed: int) -> Block:
    return block.take(np.random.default_rng(seed).permutation(len(block.X))[:SAMPLE_ROWS])


def _of_group(given: TableInput, group: TargetGroup) -> TableInput:
    return given._replace(y=given.y[:, group.targets]) if given.y.ndim > 1 else given


def _of_target(given: TableInput, target: int) -> TableInput:
    return given._replace(y=given.y.reshape(len(given.y), -1)[:, target])


def _by_position(covariates: Sequence[Covariate], signs: Sequence[int]) -> Plain:
    """Return the parameters that name columns, for splines that are given an array."""
    positions = [covariate.column for covariate in covariates]
    return {"covariates": positions or None, "monotonic_cst": [*signs] or None}


class Chooser:
    """One fit of the estimator `auto`, on which it records the width and the names of X.

    `parameters` are those that every spline takes, and `candidates` makes the splines from them.
    A fit that `is_trial` only compares maps and tables, and so tries no sums.
    """

    def __init__(
        self,
        auto: Any,
        parameters: Plain,
        candidates: Callable[[Plain], CandidateSplines],
        seed: int,
        is_trial: bool,
    ) -> None:
        self._auto, self._parameters, self._candidates = auto, parameters, candidates
        self._seed, self._options, self._is_trial = seed, auto._options(seed), is_trial
        self._kind = auto.kind

    def read(self, X: Any, y: Any, sample_weight: Any) -> TableInput:
        """Read the arguments of a fit in memory."""
        auto, columns, names = self._auto, check_columns(self._auto, X, reset=True), column_names(X)
        weights = check_weights(sample_weight, len(columns[0].values))
        used, width, categorical = weights > 0, len(columns), auto.categorical_features
        levels = table_levels(columns, names, used, categorical)
        covariates = find_covariates(auto.covariates, names, width, columns, used, categorical)
        shape = read_shape(auto.bounds, auto.monotonic_cst, names, width, covariates)
        values = as_weighted_floats(y, "y", weights)
        check_target_shape(values.shape, len(weights), 1)
        LIKELIHOODS[auto.loss]().check_values(values.reshape(len(weights), -1), weights)
        among = [j for j in coordinate_columns(width, covariates).tolist() if levels[j] is None]
        among = [j for j in among if columns[j].kind == NUMBERS]
        globe = None
        if lonlat_columns(auto.kind, names, among):
            globe = find_globe(auto.kind, names, among, read_codes(columns, levels)[used])
        if globe:
            lon = columns[globe.lon]
            columns[globe.lon] = lon._replace(values=wrapped(lon.numbers(), globe.west))
        return TableInput(columns, levels, covariates, shape, values, weights, globe)

    def _trials(self, given: TableInput) -> Trials:
        table, Y = read_codes(given.columns, given.levels), given.y.reshape(len(given.y), -1)
        return Trials.of(
            self._auto, table, given.levels, given.covariates, Y, given.weights, self._seed
        )

    def groups(self, given: TableInput) -> list[TargetGroup]:
        """Return the groups that can share their splines. Targets with cycles each need a sum."""
        out = []
        for group in self._alike(given):
            if len(group.targets) > 1 and self._structure(given, group.leader).cycles:
                out += [TargetGroup(np.array([j]), j) for j in group.targets.tolist()]
            else:
                out.append(group)
        return sorted(out, key=lambda group: group.targets[0])

    def _alike(self, given: TableInput) -> list[TargetGroup]:
        targets = np.arange(given.y[0].size)
        if LIKELIHOODS[self._auto.loss]().has_link or self._auto.noise_std == "varying":
            # Each target then has weights of its own.
            return [TargetGroup(targets[[j]], j) for j in targets.tolist()]
        if len(targets) > 1:
            # What is wrong with the input is best said by the real fit, which has all the rows.
            with suppress(ValueError):
                return group_targets(self._trials(given))
        return [TargetGroup(targets, 0)]

    @property
    def _names(self) -> list[str]:
        return [*getattr(self._auto, "feature_names_in_", [])]

    def _structure(self, given: TableInput, target: int) -> Structure:
        if self._is_trial:
            return Structure()
        own = _of_target(given, target)
        with serial_blas:
            return find_structure(own, self._names, LIKELIHOODS[self._auto.loss](), self._seed)

    def choose(self, given: TableInput, group: TargetGroup) -> Average:
        """Fit one group of targets, and again on a logarithmic scale if that promises a gain."""
        with holding_warnings() as held:
            found = plain = self._on_one_scale(given, group)
        own = _of_group(given, group)
        if self._may_transform(own) and (transform := promising_transform(plain, own)):
            with holding_warnings() as of_transformed, suppress(ValueError):
                found = better_scale(
                    plain, self._transformed(own, transform, plain), transform, own
                )
            held = held if found is plain else of_transformed
        for warning in held:
            warn(*warning)
        return found

    def _may_transform(self, given: TableInput) -> bool:
        """Return whether there is one target, of which nothing has been stated on its own scale."""
        auto = self._auto
        is_stated = given.covariates or any(given.shape.signs) or auto.smoothing == 0
        is_plain = LIKELIHOODS[auto.loss].is_quadratic and auto.noise_std in (None, "varying")
        return is_plain and given.y[0].size == 1 and not (is_stated or self._is_trial)

    def _transformed(self, given: TableInput, transform: LogTransform, plain: Average) -> Average:
        """Fit the transformed y as the same kind. The way back obeys any bounds by itself."""
        other, y = copy.copy(self), transform.forward(given.y)
        other._parameters = self._parameters | {"bounds": None}
        other._kind = "table" if plain.encoding.quantiles else "map"
        given = given._replace(y=np.where(np.isfinite(y), y, np.nan), shape=ShapeConstraints())
        return other._on_one_scale(given, TargetGroup(np.arange(1), 0))

    def _on_one_scale(self, given: TableInput, group: TargetGroup) -> Average:
        """Fit one group of targets as a map or a table, and as a sum if it has the structure."""
        structure = self._structure(given, group.leader) if len(group.targets) == 1 else Structure()
        if not structure.columns:
            return self._map_or_table(given, group, ())
        # A series is a map in all but its cycles, and those are for the sum to follow.
        is_series = len(given.columns) - len(given.covariates) == 1
        with holding_warnings() as of_plain:
            group = group._replace(is_map=group.is_map or is_series)
            plain = self._map_or_table(given, group, structure.cycles)
        with holding_warnings() as of_sum:
            found = self._with_sum(plain, _of_group(given, group), structure)
        is_alone = found is not plain and len(found.members) == 1
        for warning in dict.fromkeys(of_plain * (not is_alone) + of_sum * (found is not plain)):
            warn(*warning)
        return found

    def _with_sum(self, plain: Average, given: TableInput, structure: Structure) -> Average:
        """Return the average in which a sum has its share, or `plain` itself if it has none."""
        encoding, used = replace(plain.encoding, unbounded=structure.columns), given.weights > 0
        if not (structure.times or encoding.quantiles):  # A map has its plane already.
            return plain
        table = read_codes(given.columns, encoding.levels[: encoding.n_features])
        covariates = [own.with_codes() for own in given.covariates]
        if given.covariates and not encoding.quantiles:
            table, covariates = read_table(given.columns, given.covariates, used), given.covariates
        X = encoding.rows_of_sum(np.where(used[:, None], table, table[used.argmax()]))
        # The map or the table has found out whether the counts are overdispersed.
        loss = (
            "negative_binomial" if hasattr(plain.first_without_sum, "theta_") else self._auto.loss
        )
        parameters = self._parameters | _by_position(covariates, given.shape.signs) | {"loss": loss}
        make = self._candidates(parameters).terms

        def fit(terms: Terms) -> Any:
            model = make.sum([(name, *term) for name, term in terms.items()])
            model._fit(model._read_table(X, given.y, given.weights, covariates), self._seed)
            return model

        try:
            terms = sum_terms(make, structure, encoding, given, X, self._names)
            model = fit_sum(fit, terms, structure)
            return with_sum(plain, model, encoding, given, X, structure) if model else plain
        except ValueError as error:  # An option is not for sums, or these rows cannot be fitted.
            log(f"a sum of terms could not be fitted: {error}")
            return plain

    def _map_or_table(
        self, given: TableInput, group: TargetGroup, cycles: Sequence[Cycle]
    ) -> Average:
        """Fit one group of targets, as a map unless X cannot be one or a table is better."""
        kind, used, own = self._kind, given.weights > 0, _of_group(given, group)
        table = read_codes(given.columns, given.levels)
        columns = coordinate_columns(table.shape[1], given.covariates)
        obstacle = obstacle_to_map(table, given.levels, columns, used)
        if obstacle and kind in ("map", "globe"):
            raise ValueError(f'X cannot be a map: {obstacle}. Correct that, or use kind="table".')
        if obstacle or kind == "table":
            return self._as_table(own, cycles)
        is_open = kind == "auto" and not (given.globe and len(columns) == 2)
        has_strays = warn_of_strays(table[:, columns], used, is_open)
        if not is_open or (group.is_map and not has_strays):
            return self._as_map(own)
        with holding_warnings() as held:
            try:
                found = self._as_map(own)
            except ValueError:
                if not has_strays:
                    raise
                found = None
        leader = _of_target(given, group.leader)
        if found is None or table_is_better(found.members, self._trials(leader), has_strays):
            return self._as_table(own, cycles)
        for warning in held:
            warn(*warning)
        return found

    def _as_table(self, given: TableInput, cycles: Sequence[Cycle]) -> Average:
        return fit_table(self._candidates(self._parameters).table, given, cycles, self._options)

    def _as_map(self, given: TableInput) -> Average:
        columns, levels, covariates, shape, y, weights, globe = given
        used = weights > 0
        table = read_table(columns, covariates, used) if covariates else read_codes(columns, levels)
        filled = np.where(used[:, None], table, table[used.argmax()])
        encoding = Encoding.for_map(levels, table[used], self._seed)

        def fit(view: Globe | None) -> Average:
            sites = view.sites(filled) if view else filled
            found = self._map(sites, y, weights, covariates, shape, view)
            return Average(replace(encoding, globe=view), *found)

        views = views_of(globe, table.shape[1] - len(covariates), shape.signs)
        return better_view(fit, views, weights)

    def groups_on_dask(self, X: Any, y: Any, sample_weight: Any) -> list[TargetGroup]:
        """Return the groups of a map's targets, as some rows of a few blocks show them."""
        import dask

        targets = np.arange(np.shape(y)[1] if np.ndim(y) == 2 else 1)
        if len(targets) > 1:
            with suppress(ValueError):
                blocks, width, _ = dask_table(X, y, sample_weight)
                some = blocks[:: math.ceil(len(blocks) / _SAMPLED_BLOCKS)]
                parts = compute([dask.delayed(_some_rows)(block, self._seed) for block in some])
                table, Y, weights = map(np.concatenate, zip(*parts))
                covariates = find_covariates(self._auto.covariates, column_names(X), width)
                auto = clone(self._auto).set_params(kind="map")
                levels = [None] * width
                return group_targets(
                    Trials.of(auto, table, levels, covariates, Y, weights, self._seed)
                )
        return [TargetGroup(targets, 0)]

    def on_dask(self, X: Any, y: Any, sample_weight: Any, group: TargetGroup) -> Average:
        auto = self._auto
        if auto.kind == "table":
            raise ValueError('kind="table" needs the rows in memory. Pass X.compute().')
        if np.size(auto.categorical_features) and np.ndim(auto.categorical_features):
            refuse_combination("dask_categories", "categorical_features needs")
        if hasattr(X, "columns"):
            validate_data(auto, X._meta, skip_check_array=True)
        if np.ndim(y) == 2 and len(group.targets) < np.shape(y)[1]:
            y = (by_rows(y, "y") if is_dask(y) else as_raw_floats(y, "y")[0])[:, group.targets]
        refuse_dask_categories(auto, X)
        names, X = column_names(X), by_rows(X)
        auto.n_features_in_ = width = X.shape[-1]
        covariates = find_covariates(auto.covariates, names, width)
        shape = read_shape(auto.bounds, auto.monotonic_cst, names, width, covariates)
        among, globe = coordinate_columns(width, covariates).tolist(), None
        if pair := lonlat_columns(auto.kind, names, among):
            globe = find_globe(auto.kind, names, among, whole_degrees(X, pair))
        # There are no leave-one-out errors to compare, and the sphere is never far off.
        if view := views_of(globe, len(among), shape.signs)[0]:
            X = X.map_blocks(view.sites, chunks=(X.chunks[0], width + view.on_sphere), dtype=float)
        members, widening = self._map(X, y, sample_weight, covariates, shape, view)
        return Average(Encoding.for_dask(members[0][1]._model, view, self._seed), members, widening)

    def _map(
        self,
        X: Any,
        y: Any,
        weights: Any,
        covariates: Sequence[Covariate],
        shape: ShapeConstraints,
        view: Globe | None,
    ) -> tuple[Members, float]:
        """Return the fitted splines of a map, and the factor on their error bars."""
        on_sphere = bool(view and view.on_sphere)
        signs = [*shape.signs, *[0] * on_sphere] if shape.signs else []
        candidates = self._candidates(self._parameters | _by_position(covariates, signs))
        read = read_dask if is_dask(X) else partial(read_arrays, covariates=covariates)
        dataset = read(candidates.default, X, y, weights, None, None)
        is_low = dataset.domain.n_features <= MAP_FEATURES
        splines = [*candidates.flexible, candidates.rough]
        members, widening = self._averaged(splines, dataset, on_sphere) if is_low else ([], 1.0)
        if members:
            members = with_plane(members, candidates.plane, dataset, self._seed)
        else:
            alone = candidates.default if is_low else candidates.high_dimensional
            alone._fit(dataset, self._seed)
            members = [(1.0, alone)]
        for _, spline in members:
            spline.n_features_in_ = dataset.inputs.n_features
            spline.__dict__.pop("feature_names_in_", None)
        return members, widening * student_factor(dataset.n_samples, _SPENT_ROWS)

    def _averaged(
        self, splines: list[Any], dataset: Dataset, on_sphere: bool
    ) -> tuple[Members, float]:
        *flexible, rough = (spline._family(dataset) for spline in splines)
        found, widening = average_for_map(
            flexible, rough, dataset, self._auto.smoothing, self._options, on_sphere, self._is_trial
        )
        # The models are solved already, so each estimator is handed its own and the learned values.
        for _, i, model in found:
            learned = {name: getattr(model.settings, name) for name in splines[i]._reported}
            learned |= {"degree": 1} if getattr(model.settings, "degree", 0) else {}
            splines[i].set_params(**learned)._store(model, dataset)
        return [(weight, splines[i]) for weight, i, _ in found], widening
