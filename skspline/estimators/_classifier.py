"""The classifier, whose log odds are splines."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import ClassifierMixin, clone
from sklearn.utils import get_tags
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline.estimators._auto import AutoSpline
from skspline.estimators._regressor import Regressor
from skspline.fitting._multinomial import ClassSpline, fit_jointly
from skspline.fitting._persistence import Versioned, costly_property
from skspline.inputs._checks import require_target
from skspline.inputs._dask import is_dask
from skspline.inputs._labels import read_labels
from skspline.likelihoods._binomial import Binomial
from skspline.likelihoods._links import LOGIT
from skspline.solvers._refusals import refuse_combination
from skspline.utils._typing import Array

_OF_INPUT = ("n_features_in_", "feature_names_in_")
# Where two classes compete, their log odds are the difference of two splines. So a spline needs
# only half of the prior variance that it learned against the rest.
_JOINT_SMOOTHING = 2.0


class SplineClassifier(ClassifierMixin, Versioned):
    """Logistic or multinomial regression, whose log odds are splines.

    The spline minimises the penalised log loss. Its smoothing and scales are chosen by the Laplace
    approximation to REML. With more than two classes, each class learns a spline against the rest,
    and all are then fitted together. Read more in :doc:`/likelihoods`.

    Parameters
    ----------
    estimator : spline, optional
        Any spline for scalar values, with its `loss` left at the default. None is
        ``AutoSpline()``, which takes a map or a raw table. With two classes, its `bounds` and
        `monotonic_cst` apply to the probability of ``classes_[1]``.
    class_weight : dict or "balanced", optional
        A factor on the weight of each class's rows. "balanced" gives all classes the same total
        weight. The probabilities are then those of the weighted classes.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in sorted order.
    estimators_ : list of fitted splines
        For two classes, the one spline, which has ``loss="log_loss"`` and predicts the probability
        of ``classes_[1]``. For more, the spline of each class, which is only to be looked at.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the features, if X had string column names.

    See Also
    --------
    AutoSpline : It is the default spline, and with a `loss` fits counts and positive amounts.
    predict_grid : It turns a fitted classifier into a raster of probabilities.

    References
    ----------
    S. N. Wood, Fast stable restricted maximum likelihood and marginal likelihood estimation of
    semiparametric generalized linear models. *Journal of the Royal Statistical Society B* 73,
    3-36, 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import DuchonSpline, SplineClassifier
    >>> X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    >>> y = np.where(np.hypot(*X.T) < 0.7, "island", "sea")
    >>> model = SplineClassifier(DuchonSpline()).fit(X, y)
    >>> model.predict([[0, 0], [0.9, 0.9]]).tolist()
    ['island', 'sea']
    >>> model.predict_proba([[0, 0]]).round(2)
    array([[1., 0.]])
    """

    _parameter_constraints: dict[str, list[Any]] = {
        "estimator": [Regressor, None],
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }

    def __init__(self, estimator: Any = None, *, class_weight: Any = None) -> None:
        self.estimator = estimator
        self.class_weight = class_weight

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if self.estimator is None or isinstance(self.estimator, Regressor):
            tags.input_tags = get_tags(self._template()).input_tags
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "estimators_" in vars(self)

    def _template(self) -> Any:
        return AutoSpline() if self.estimator is None else self.estimator

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "SplineClassifier":
        """Fit the log odds.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites or the table, as the spline takes them.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), optional
            The weight of each row in the loss. Whole numbers count as trials if the rows of a site
            differ in their class. Otherwise the smoothing and the error bars allow for the rows
            that there really are.

        Returns
        -------
        self
        """
        self._forget()
        self._validate_params()
        require_target(self, y)
        template = self._template()
        if template.loss not in ("squared_error", Binomial.loss):
            raise ValueError(
                f'The estimator has loss="{template.loss}", but classes have a loss of their own. '
                "Leave it out."
            )
        if is_dask(X) or is_dask(y):
            refuse_combination("dask_classes")
        classes, codes, weights, dispersion = read_labels(y, sample_weight, self.class_weight)
        count = len(classes)
        if count > 2 and (template.bounds is not None or _has_signs(template.monotonic_cst)):
            refuse_combination("multiclass_constraints", str(count))
        template = clone(template).set_params(loss=Binomial.loss)
        if dispersion != 1 and template.noise_std is None:
            template.set_params(noise_std=math.sqrt(dispersion))
        splines = [
            clone(template).fit(X, (codes == label).astype(float), weights)
            for label in (range(count) if count > 2 else [1])
        ]
        if count > 2:
            _join(splines)
        self.__dict__.update({k: v for k, v in vars(splines[0]).items() if k in _OF_INPUT})
        self.classes_, self.estimators_ = classes, splines
        return self

    @costly_property
    def edf_(self) -> Any:
        """The effective degrees of freedom, for each class if there are more than two."""
        check_is_fitted(self)
        each = [spline.edf_ for spline in self.estimators_]
        return np.array(each) if len(each) > 1 else each[0]

    @property
    def _output_shape(self) -> tuple[int, ...]:
        """The shape of the probabilities at one node of a grid."""
        return (len(self.classes_),) if len(self.classes_) > 2 else ()

    def decision_function(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Evaluate the splines.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        return_std : bool, default=False
            Whether to also return their standard deviations. With more than two classes, that of
            each spline takes the others as known.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            For two classes, the log odds of ``classes_[1]``. For more, the probabilities are the
            softmax of the scores.
        std : ndarray of the shape of `scores`
            The standard deviations, if `return_std` is set.
        """
        check_is_fitted(self)
        if is_dask(X):
            refuse_combination("dask_classes")
        each = [spline._latent(X, return_std) for spline in self.estimators_]
        if len(each) == 1:
            return each[0]
        scores = np.stack(each, axis=-1)
        return tuple(scores) if return_std else scores

    def _log_odds(self, scores: Array) -> Array:
        """Return the log odds of each class against the rest."""
        if scores.ndim == 1:
            return np.column_stack([-scores, scores])
        rests = [np.delete(scores, k, axis=1) for k in range(scores.shape[1])]
        return scores - special.logsumexp(rests, axis=2).T

    def predict_proba(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        return_std : bool, default=False
            Whether to also return the standard deviations of the probabilities, which come from
            those of `decision_function` by the delta method.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of ``classes_``.
        std : ndarray of the shape of `probabilities`
            The standard deviations, if `return_std` is set.
        """
        if not return_std:
            return LOGIT.inverse(self._log_odds(self.decision_function(X)))
        scores, std = self.decision_function(X, True)
        return LOGIT.response((self._log_odds(scores), std.reshape(len(std), -1)))

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """Return the logarithm of `predict_proba`, which is finite even where that is zero.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return special.log_expit(self._log_odds(self.decision_function(X)))

    def predict(self, X: ArrayLike) -> Array:
        """Return the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        likeliest = self._log_odds(self.decision_function(X)).argmax(axis=1)
        return self.classes_[likeliest]


def _has_signs(monotonic_cst: Any) -> bool:
    is_named = isinstance(monotonic_cst, dict)
    return bool(np.any([*monotonic_cst.values()] if is_named else monotonic_cst))


def _join(splines: list[Any]) -> None:
    """Replace the fit of each class against the rest by its part in the multinomial fit."""
    members = [
        (label, float(weight), member)
        for label, spline in enumerate(splines)
        for weight, member in zip(
            getattr(spline, "weights_", [1.0]), getattr(spline, "estimators_", [spline])
        )
    ]
    first = splines[0]
    factor = _JOINT_SMOOTHING if isinstance(first.smoothing, str) else 1.0
    with first._working(0.0):
        parts = [ClassSpline(label, weight, member._model) for label, weight, member in members]
        models = fit_jointly(parts, factor, first._options(0))
    for (_, _, member), model in zip(members, models):
        member._keep(model, factor * np.atleast_1d(member.smoothing_))
    for spline in splines:
        if isinstance(spline, AutoSpline):
            spline._average_attributes()
