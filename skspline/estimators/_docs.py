"""Docstring sections that the estimators share."""

import inspect
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_SECTIONS = {
    "{length_scale}": """\
length_scale : float, array-like or {"auto", "full"}, optional
    Distances are measured between ``x / length_scale``, with one number or one per
    feature; or between ``inv(length_scale) @ x``, with a square matrix. "auto" learns
    one per feature, and "full" the whole matrix, whose axes are then in ``anisotropy_``.""",
    "{common_parameters}": """\
smoothing : float or {"reml", "gcv", "loo"}, default="reml"
    The weight of the squared seminorm against the weighted sum of squared residuals;
    0 interpolates. A criterion chooses it, for each target.
solver : {"auto", "dense", "fast", "iterative", "lowrank"}, default="auto"
    "dense" is exact. "fast" is exact to `tol` in near-linear time, for point values
    in up to three dimensions. "iterative" is exact to `tol` in any dimension, in quadratic
    time. "lowrank" approximates. "auto" picks by estimated cost and memory.
tol : float, default=1e-6
    The error allowed to the iterations and to fast prediction, relative to the
    spread of the data.
n_knots : int, default=2000
    The number of knots of the low-rank solver.
n_jobs : int, optional
    Threads for kernel sums. None follows the OpenMP and BLAS limits; -1 uses all.
verbose : int, default=0
    If positive, print a progress log.
random_state : int, RandomState instance or None, default=0
    Seeds the subsamples, knots and probes of large fits.""",
    "{common_attributes}": """\
smoothing_ : float or ndarray of shape (n_targets,)
    The smoothing used.
solver_ : str
    The solver used.
n_iter_ : int
    Iterations of the fast or iterative solver; 0 for the others.
n_features_in_ : int
    The number of features seen in `fit`.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if X had string column names.""",
}


def with_shared_docs(cls: _Class) -> _Class:
    """Fill in the placeholders of a class docstring."""
    if cls.__doc__:
        text = inspect.cleandoc(cls.__doc__)
        for placeholder, section in _SECTIONS.items():
            text = text.replace(placeholder, section)
        cls.__doc__ = text
    return cls
