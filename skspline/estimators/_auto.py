"""The spline that chooses its own space."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import Bunch, check_random_state
from sklearn.utils._param_validation import Options, StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline._reporting import log
from skspline._typing import Array
from skspline._validation import check_column_order
from skspline.core._dataset import Dataset
from skspline.core._partitions import is_dask
from skspline.estimators._contest import Contest, Entrant
from skspline.estimators._diagnostics import meets_equations
from skspline.estimators._duchon import DuchonSpline
from skspline.estimators._euclidean import ScalarEuclideanSpline
from skspline.estimators._inputs import check_features
from skspline.estimators._kernel import KernelSpline
from skspline.estimators._lazy import predict_lazily
from skspline.estimators._model import Model
from skspline.estimators._procedure import check_model, fit_model, task_for
from skspline.estimators._reading import read_arrays, read_dask
from skspline.estimators._regressor import Regressor
from skspline.estimators._tension import TensionSpline
from skspline.functionals import Functional
from skspline.functionals._domain import Domain, FlatDomain
from skspline.kernels import Bridging, Matern
from skspline.selection._blending import blend_weights
from skspline.selection._criteria import CRITERIA
from skspline.solvers._choice import choose_solver

_MAP_FEATURES = 3
_SPENT_ROWS = 4  # on the mean, the smoothness, the range and the noise
# Beyond Matern's nu = 2.5, with less noise than this share of its variance, iterations stall.
_VERY_SMOOTH, _NOISELESS = 5.0, 1e-8


def _is_sound(model: Model) -> bool:
    return meets_equations(model) and not model.solution.stalled


def _widening(n_samples: int) -> float:
    """Student's 95% interval over the normal one, for a variance fitted beside some parameters."""
    free = max(n_samples - _SPENT_ROWS, 3)
    student = special.stdtrit(free, 0.975) / special.ndtri(0.975)
    return float(student * math.sqrt(1 + _SPENT_ROWS / free))


class AutoSpline(Regressor):
    """A spline that chooses its own family, smoothness, range, rotation and noise.

    With up to three features it learns a `~skspline.kernels.Bridging` kernel, a
    `~skspline.kernels.Matern` kernel and a spline under tension, each with a full matrix of
    length scales, from all scales of all rows. The likelier of the first two is averaged with
    the third, by how well each predicts across the scales. With more features it is
    ``DuchonSpline(s="auto", length_scale="auto")``.

    Parameters
    ----------
    smoothing : {"reml", "gcv", "loo"} or 0, default="reml"
        The criterion for the noise, for each target; 0 interpolates.
    solver : {"auto", "dense", "fast", "lowrank"}, default="auto"
        As in `DuchonSpline`.
    tol : float, default=1e-6
        As in `DuchonSpline`.
    n_knots : int, default=2000
        As in `DuchonSpline`.
    n_jobs : int, optional
        Threads for kernel sums. None follows the OpenMP and BLAS limits; -1 uses all.
    verbose : int, default=0
        If positive, print a progress log, and what was chosen.
    random_state : int, RandomState instance or None, default=0
        Seeds the subsamples, knots and probes of large fits.

    Attributes
    ----------
    estimators_ : list of fitted splines
        What was chosen, with the learned values as their parameters; the heaviest first.
    weights_ : ndarray of shape (len(estimators_),)
        Their shares in the average.
    noise_std_ : float or ndarray of shape (n_targets,)
        The estimated standard deviation of the noise at unit weight.
    widening_ : float
        The factor on their error bars that allows for what was learned from few rows.
    length_scale_ : ndarray
        That of the first estimator.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import AutoSpline
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 2))
    >>> ridges = np.sin(9 * (X[:, 0] - X[:, 1])) + 0.1 * rng.standard_normal(300)
    >>> model = AutoSpline().fit(X, ridges)
    >>> round(model.anisotropy_.angle), round(model.noise_std_, 1)
    (45, 0.1)
    """

    _parameter_constraints = {
        **Regressor._parameter_constraints,
        "smoothing": [StrOptions({*CRITERIA}), Options(Real, {0})],
    }

    def __init__(
        self,
        *,
        smoothing: float | str = "reml",
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        super().__init__(smoothing, solver, tol, n_knots, n_jobs, verbose, random_state)

    def _domain(self, n_features: int) -> Domain:
        return FlatDomain(np.zeros(n_features), np.ones(n_features))

    def __sklearn_is_fitted__(self) -> bool:
        return "estimators_" in vars(self)

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "AutoSpline":
        """Choose the spline, and fit it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites, in any units.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The values. Targets share the choice, but not the noise.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions, not normalised. Zero removes a row, whose y may then be NaN.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            read = read_dask if is_dask(X) else read_arrays
            dataset = read(self, X, y, sample_weight, None, None)
            chosen, self.widening_ = self._choose(dataset, seed), _widening(dataset.n_samples)
            chosen.sort(key=lambda pair: -pair[0])
            self.weights_ = np.array([weight for weight, _ in chosen])
            self.estimators_ = [estimator for _, estimator in chosen]
            for weight, estimator in chosen:
                estimator.n_features_in_ = self.n_features_in_
                log(self.verbose, f"chose {estimator!r} with the weight {weight:.2f}")
            self.length_scale_ = self.estimators_[0].length_scale_
            noise = np.sqrt(self._average([np.square(e.noise_std_) for e in self.estimators_]))
            self.noise_std_ = noise if np.ndim(noise) else float(noise)
        return self

    def _choose(self, dataset: Dataset, seed: int) -> list[tuple[float, ScalarEuclideanSpline]]:
        shared, entrants = (
            {name: getattr(self, name) for name in Regressor._parameter_constraints},
            [],
        )
        lone: ScalarEuclideanSpline = DuchonSpline(s="auto", length_scale="auto", **shared)
        if dataset.domain.n_features <= _MAP_FEATURES:
            lone = TensionSpline(length_scale="full", **shared)
            families = [
                KernelSpline(Bridging("auto", "auto"), length_scale="full", **shared),
                KernelSpline(Matern("auto"), length_scale="full", **shared),
                TensionSpline(tau="auto", length_scale="full", **shared),
            ]
            entrants = Contest(dataset, self.smoothing, self._options(seed)).run(families)
        if not entrants:
            lone._fit(dataset, seed)
            return [(1.0, lone)]
        *flexible, tension = entrants
        # A learned kernel may be too smooth for double precision; then the next takes its place.
        for rival in sorted(flexible, key=lambda entrant: entrant.scored.value):
            pair = [rival, tension]
            weights = blend_weights(
                [entrant.scored.innovations for entrant in pair], rival.relevance
            )
            if not weights[0]:
                break
            if self._would_stall(rival, dataset):
                continue
            if _is_sound(model := self._solve(rival, dataset)):
                chosen = [(weights[0], self._adopt(rival, model, dataset))]
                if weights[1] and _is_sound(model := self._solve(tension, dataset)):
                    return [*chosen, (weights[1], self._adopt(tension, model, dataset))]
                return [(1.0, chosen[0][1])]
        return [(1.0, self._adopt(tension, self._solve(tension, dataset), dataset))]

    def _would_stall(self, entrant: Entrant, dataset: Dataset) -> bool:
        """Whether an iteration would all but interpolate with a very smooth kernel."""
        space = entrant.settings.space(dataset.domain)
        if space.smoothness <= _VERY_SMOOTH or dataset.domain.n_features == 1:
            return False
        noise = min(each.noise for each in entrant.scored.innovations)
        return (
            noise < _NOISELESS
            and choose_solver(
                task_for(space, dataset, self.smoothing, entrant.options)
            ).is_iterative
        )

    def _solve(self, entrant: Entrant, dataset: Dataset) -> Model:
        space = entrant.settings.space(dataset.domain)
        return fit_model(space, dataset, self.smoothing, entrant.options)

    def _adopt(self, entrant: Entrant, model: Model, dataset: Dataset) -> ScalarEuclideanSpline:
        estimator, settings = entrant.estimator, entrant.settings
        check_model(model, dataset, self.smoothing)
        estimator.set_params(**{name: getattr(settings, name) for name in estimator._reported})
        estimator._store(settings, model, dataset)
        return estimator

    @property
    def anisotropy_(self) -> Bunch:
        """That of the first estimator: its ``axes``, ``lengths``, ``ratio`` and ``angle``."""
        check_is_fitted(self)
        return self.estimators_[0].anisotropy_

    def _features(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        return check_features(self, X, reset=False)

    def _average(self, values: Any) -> Array:
        return np.tensordot(self.weights_, values, 1)

    def _with_std(self, results: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Of the mixture, in which the estimators' disagreement adds to their own errors."""
        mean = self._average([own for own, _ in results])
        variances = [(self.widening_ * std) ** 2 + (own - mean) ** 2 for own, std in results]
        return mean, np.sqrt(self._average(variances))

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Evaluate the average of the chosen splines.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points. For a Dask array the results are lazy Dask arrays.
        return_std : bool, default=False
            Also return the standard deviation of the function, without the noise. It includes
            the disagreement between the splines.
        return_cov : bool, default=False
            Also return its covariance.

        Returns
        -------
        y, std, cov : ndarray
            As from `DuchonSpline.predict`.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        if is_dask(X):
            check_is_fitted(self)
            return predict_lazily(self, X, np.shape(self.noise_std_), return_std, return_cov)
        points = self._features(X)
        results = [e.predict(points, return_std, return_cov) for e in self.estimators_]
        if return_cov:
            mean = self._average([own for own, _ in results])
            spreads = [
                self.widening_**2 * cov + (own - mean)[:, None] * (own - mean)
                for own, cov in results
            ]
            return mean, self._average(spreads)
        return self._with_std(results) if return_std else self._average(results)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions, each from the posterior of a spline picked by its weight.

        Parameters
        ----------
        X : array-like of shape (n_points, n_features)
            The points.
        n_samples : int, default=1
            The number of draws.
        random_state : int, RandomState instance or None, default=0
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_points, n_samples) or (n_points, n_targets, n_samples)
        """
        points, rng = self._features(X), check_random_state(random_state)
        picks = rng.choice(len(self.weights_), n_samples, p=self.weights_)
        out = np.empty((len(points), *np.shape(self.noise_std_), n_samples))
        for i, count in zip(*np.unique(picks, return_counts=True)):
            estimator = self.estimators_[i]
            own, draws = (
                estimator.predict(points)[..., None],
                estimator.sample_y(points, count, rng),
            )
            out[..., picks == i] = own + self.widening_ * (draws - own)
        return out

    def gradient(self, X: ArrayLike) -> Array:
        """Evaluate the analytic gradient.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples, n_features) or (n_samples, n_targets, n_features)
        """
        points = self._features(X)
        return self._average([estimator.gradient(points) for estimator in self.estimators_])

    def apply(self, functional: Functional, return_std: bool = False) -> Any:
        """Apply linear functionals, such as integrals.

        Parameters
        ----------
        functional : Functional
            From :mod:`skspline.functionals`.
        return_std : bool, default=False
            Also return the standard deviations.

        Returns
        -------
        values, std : ndarray
            As from `DuchonSpline.apply`.
        """
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", [])
        check_column_order(getattr(functional, "_names", ()), names)
        results = [estimator.apply(functional, return_std) for estimator in self.estimators_]
        return self._with_std(results) if return_std else self._average(results)
