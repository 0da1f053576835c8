"""What may be a term of an AdditiveSpline, and the family that each kind of term states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from skspline.data._dataset import Dataset
from skspline.data._shape import read_shape
from skspline.estimators._duchon import DuchonSpline
from skspline.estimators._euclidean import ScalarEuclideanSpline
from skspline.estimators._kernel import KernelSpline
from skspline.estimators._manifold import ManifoldSpline
from skspline.estimators._regressor import Regressor
from skspline.families._effects import LevelSettings, LinearSettings
from skspline.families._parametric import ParametricFamily
from skspline.families._settings import Settings
from skspline.families._sum import TermFamily
from skspline.fitting._formula import LINEAR, RANDOM, NamedTerm, TermDataset, term_name
from skspline.functionals._domain import FlatDomain
from skspline.inputs._columns import Column
from skspline.inputs._levels import category_mask
from skspline.kernels import Matern
from skspline.spaces._covariates import Covariate
from skspline.utils._typing import Smoothing

# These parameters belong to the whole model, so a term must leave them at these defaults.
_OF_THE_SUM: dict[str, Any] = {
    "loss": "squared_error",
    "noise_std": None,
    "outlier_width": None,
    "bounds": None,
    "covariates": None,
}


def default_terms(
    columns: Sequence[Column], names: Sequence[str], others: Sequence[int], reserved: Sequence[str]
) -> list[NamedTerm]:
    """Return a curve for each column of numbers, and a random effect for each category."""
    terms = []
    for j, is_category in enumerate(category_mask(columns, names, "from_dtype")):
        if j not in others:
            # Two values fix no more than a line, which a constant column must not warn of.
            is_linear = not is_category and len(np.unique(columns[j].values)) <= 2
            spline = RANDOM if is_category else LINEAR if is_linear else DuchonSpline()
            terms.append(NamedTerm(term_name(j, names, reserved), spline, [j]))
    return terms


def checked(term: NamedTerm, smoothing: Smoothing) -> NamedTerm:
    """Return a term with a copy of its spline, after checking its parameters."""
    name, spline, features = term
    if term.is_a(LINEAR) or term.is_a(RANDOM):
        return term
    is_auto = isinstance(spline, Regressor) and "kind" in spline.get_params()
    if not (is_auto or isinstance(spline, ScalarEuclideanSpline | ManifoldSpline)):
        raise ValueError(
            f'The term {name!r} must be a scalar spline, "{LINEAR}" or "{RANDOM}"; got {spline!r}.'
        )
    spline._validate_params()
    for parameter, default in _OF_THE_SUM.items():
        if not np.array_equal(getattr(spline, parameter), default):
            raise ValueError(
                f"The term {name!r} sets {parameter}, which belongs to the whole model. Give it to "
                "AdditiveSpline instead."
            )
    is_criterion = isinstance(spline.smoothing, str)
    if spline.smoothing not in ("reml", smoothing) and (is_criterion or spline.smoothing == 0):
        raise ValueError(
            f"The term {name!r} has smoothing={spline.smoothing!r}, which applies to all terms or "
            "to none. Give it to AdditiveSpline instead."
        )
    if is_auto:
        scales = "full" if len(features) <= 3 else "auto"
        spline = KernelSpline(
            Matern("auto"), length_scale=scales, monotonic_cst=spline.monotonic_cst
        )
    return term._replace(spline=clone(spline))


def signs_of(term: NamedTerm, of_sum: Sequence[int], names: Sequence[str]) -> tuple[int, ...]:
    """Return the direction of a term along each of its columns, as it or the sum asks for one."""
    given = getattr(term.spline, "monotonic_cst", None)
    own_names, width = [names[j] for j in term.features if len(names)], len(term.features)
    own = read_shape(None, given, own_names, width, ()).signs or (0,) * width
    shared = [of_sum[j] if of_sum else 0 for j in term.features]
    if any(one * other < 0 for one, other in zip(own, shared)):
        raise ValueError(
            f"The monotonic_cst of the term {term.name!r} contradicts that of the sum."
        )
    return tuple(one or other for one, other in zip(own, shared))


def _effect_settings(term: NamedTerm, own: Dataset, covariates: Sequence[Covariate]) -> Settings:
    sites = own.sites
    if term.is_a(RANDOM):
        return LevelSettings(sites.mean, 1 / np.where(sites.varies, sites.high - sites.low, 1.0))
    by_column = {covariate.column: covariate for covariate in covariates}
    return LinearSettings(
        [
            by_column[j]._replace(column=i, low=sites.low.item(i), high=sites.high.item(i))
            for i, j in enumerate(term.features)
        ]
    )


def family_of(
    term: NamedTerm, dataset: Dataset, covariates: Sequence[Covariate], smoothing: Smoothing
) -> TermFamily:
    """Return the spaces that a term ranges over. `smoothing` is the parameter of the sum."""
    features, width = np.array(term.features), len(term.features)
    given: Any = getattr(term.spline, "smoothing", "reml")
    given = smoothing if isinstance(given, str) else given
    given = None if isinstance(given, str) or given == 0 else float(given)
    if isinstance(term.spline, str):
        own = TermDataset(dataset, FlatDomain(np.zeros(width), np.ones(width)), features)
        family = ParametricFamily(_effect_settings(term, own, covariates), own, {})
    else:
        own = TermDataset(dataset, term.spline._domain(width), features)
        family = term.spline._family(own)
        # The variance of a term is learned, so its default length scale need not give way.
        if family.stretch and family.stretch.only_if_needed:
            family = ParametricFamily(family.first, own, {})
    sites = own.site_rows(family.reference().domain)
    return TermFamily(family, features, sites, 0.0 if term.is_a(LINEAR) else given)
