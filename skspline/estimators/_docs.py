"""Docstring sections that the estimators share."""

import inspect
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_SECTIONS = {
    "{length_scale}": """\
length_scale : float, array-like or {"auto", "full"}, optional
    Distances are measured between ``x / length_scale``, with one number or one per
    feature. With a square matrix they are measured between ``inv(length_scale) @ x``.
    "auto" learns one scale per feature. "full" learns the whole matrix, whose axes are
    then in ``anisotropy_``.""",
    "{common_parameters}": """\
smoothing : float or {"reml", "gcv", "loo"}, default="reml"
    The weight of the squared seminorm against the weighted sum of squared residuals.
    Zero interpolates. The name of a criterion has it chosen for each target, by restricted
    maximum likelihood, generalised cross-validation or leave-one-out cross-validation.
    Parameters that are "auto" are learned by the same criterion, except that "reml" takes its
    place if the noise is known, or for over 1,500 points in up to three dimensions.
{likelihood_and_constraints}
solver : {"auto", "dense", "banded", "fast", "iterative", "lowrank", "tiled"}, default="auto"
    "dense" is exact. "banded" is exact in linear time, for point values on a line. "fast" is
    exact to `tol` in near-linear time, in up to three dimensions. "iterative" is
    exact to `tol` in any dimension, in quadratic time. "lowrank" approximates.
    "auto" picks among those by estimated cost and memory. "tiled" blends exact fits on
    overlapping tiles, for maps that outgrow one machine; see :doc:`/large_data`.
tol : float, default=1e-6
    The error allowed to the iterations and to fast prediction, relative to the
    spread of the data.
n_knots : int, default=2000
    The number of knots of the low-rank solver.
tile_size : int, optional
    The rows in a tile of the tiled solver, before its overlap. The default is an eighth of
    all rows, but from 5,000 to 250,000.
n_jobs : int, optional
    The number of threads. None follows the OpenMP and BLAS limits, and -1 uses all cores.
verbose : int, default=0
    If it is positive, fits and long predictions show a progress bar. Details go to the
    logger "skspline" in any case.
random_state : int, RandomState instance or None, default=0
    The seed of the subsamples, knots and probes of large fits.""",
    "{common_attributes}": """\
smoothing_ : float or ndarray of shape (n_targets,)
    The smoothing used.
solver_ : str
    The solver used.
n_iter_ : int
    The number of iterations of the fast or iterative solver. It is 0 for the others.
n_merged_ : int
    The number of rows that were merged into others as their copies; see `duplicates`.
{optional_attributes}
n_features_in_ : int
    The number of features seen in `fit`.
feature_names_in_ : ndarray of shape (n_features,)
    The names of the features, if X had string column names.""",
    "{likelihood_and_constraints}": """\
covariates : list of int or str, optional
    The positions or names of columns of X that enter linearly, unpenalised. Strings and
    categorical columns get an offset for each level. See :doc:`/real_data`.
noise_std : float or "varying", optional
    The known standard deviation of the noise at unit weight. With 1 and
    ``sample_weight=1 / errors**2``, each row has its own. For a `loss` with a link, it is the
    root of the dispersion. "varying" learns its logarithm as a second spline, which gives the
    fit its weights; see `predict_noise_std`.
loss : str, default="squared_error"
    "huber" limits the influence of outliers, and "cauchy" all but ignores them. The noise
    and the smoothing then come from a fit without the outliers.

    "poisson" and "negative_binomial" are for counts, "gamma" for positive amounts, and
    "tweedie" for amounts with zeros. The spline is then the logarithm of the mean. With
    "log_loss" y is a proportion, and the spline is its log odds. `predict`, `gradient`,
    `sample_y` and `bounds` are on the scale of y; `apply` and ``covariate_coef_`` are on that of
    the spline. An exposure is ``y = count / exposure`` with ``sample_weight = exposure``. See
    :doc:`/likelihoods`.
outlier_width : float, optional
    The width, in the units of X, of the widest run or patch of rows that a robust `loss` is to
    take for outliers. By default, rows that agree with each other are signal, unless they form
    a short and abrupt run. With 0 they always are. See :doc:`/real_data`.
bounds : pair of float or None, optional
    The least and the greatest value of a scalar function, with None for no limit. They shape
    the fit where the data are, and predictions are clipped to them elsewhere. Error bars take no
    account of this or of `monotonic_cst`.
monotonic_cst : array-like of shape (n_features,) or dict, optional
    The direction of a scalar function along each feature: 1 if it may not fall, -1 if it may
    not rise, and otherwise 0. A dictionary gives the same by the names of columns.
duplicates : {"auto", "merge", "keep"}, default="auto"
    Whether rows that are equal in both X and y are one measurement listed again, and are merged,
    or are separate measurements, and are kept. "auto" keeps them if y is coarse, as counts and
    ratings are; see :doc:`/input`. An interpolant always merges them.""",
    "{optional_attributes}": """\
covariate_coef_ : ndarray of shape (n_coefficients,) or (n_columns, n_coefficients)
    The coefficients of the `covariates`, if there are any. A column of numbers has a slope,
    and each level of a category has an offset from the first. There is a row for each column
    of y.
covariate_names_ : ndarray of shape (n_coefficients,)
    The names of those coefficients.
n_tiles_ : int
    The number of tiles, after a fit with ``solver="tiled"``.
dispersion_ : float or ndarray of shape (n_targets,)
    The factor on the variance function, if the `loss` has a link. It is ``noise_std_**2``.
theta_ : float or ndarray of shape (n_targets,)
    The negative binomial's parameter, by which a count of mean m has the variance
    ``m + m**2 / theta_``.
power_ : float or ndarray of shape (n_targets,)
    Tweedie's power, by which the variance is ``dispersion_ * mean**power_``.
robust_weights_ : ndarray of shape (n_samples,) or (n_samples, n_targets)
    The factor, from 0 to 1, that a robust `loss` put on each row's weight.""",
}


def with_shared_docs(cls: _Class) -> _Class:
    """Fill in the placeholders of a class docstring."""
    if cls.__doc__:
        text = inspect.cleandoc(cls.__doc__)
        for placeholder, section in _SECTIONS.items():
            text = text.replace(placeholder, section)
        cls.__doc__ = text
    return cls
