"""The low-rank spline basis as a transformer."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

from skspline.data._in_memory import MemoryDataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._euclidean import FIXED_SCALE
from skspline.estimators._regressor import AUTO
from skspline.exceptions import UndeterminedTrendWarning
from skspline.families._euclidean import (
    DuchonSettings,
    check_m,
    scale_sites,
)
from skspline.fitting._persistence import Versioned
from skspline.functionals import Value
from skspline.functionals._domain import FlatDomain
from skspline.inputs._checks import check_features
from skspline.solvers._knots import KnotBasis, choose_knots, knot_candidates
from skspline.spaces._euclidean import resolve_s
from skspline.utils._reporting import warn
from skspline.utils._sizes import CHUNK, ROWS_PER_KNOT, SAMPLE_ROWS
from skspline.utils._threads import slices
from skspline.utils._typing import Array, Plain


class _Features(NamedTuple):
    settings: DuchonSettings
    basis: KnotBasis
    trend: Array
    """The matrix that takes the polynomials to the trend's features."""
    overlap: Array
    """The matrix that takes the polynomials to their share in the knots' features."""

    def to_plain(self) -> Plain:
        parts = {"settings": self.settings.to_plain(), "basis": self.basis.to_plain()}
        return {**self._asdict(), **parts}


class SplineFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Versioned):
    """A Duchon spline basis in which a ridge penalty is the spline's penalty.

    ``Ridge(alpha)`` on these features is the low-rank `DuchonSpline` with
    ``smoothing=alpha``, and other linear models give classifiers or models of counts.
    The constant is left to their intercept. The rest of the polynomial trend comes
    first, enlarged so that the penalty hardly touches it.

    Parameters
    ----------
    m : int, default=2
        The order of the spline. Polynomials of degree below m are hardly penalised.
    s : float, optional
        The further smoothness, as in `DuchonSpline`.
    n_knots : int, default=100
        The number of knots, drawn from the rows of X. There is one feature fewer,
        and the polynomial trend is among them, so it must exceed the size of that.
    length_scale : float, array-like or "auto", optional
        The length scales, as in `DuchonSpline`. By default the features grow with the unit of X,
        and so the penalty that suits them depends on it. "auto" divides each column of X by its
        standard deviation, which makes them free of units.
    trend_scale : float, default=10.0
        The size of each trend feature over that of all the others together. More
        penalises the trend less, but slows iterative optimisers down.
    n_jobs : int, optional
        The number of threads. None follows the OpenMP and BLAS limits, and -1 uses all cores.
    random_state : int, RandomState instance or None, default=0
        The seed of the choice of knots.

    Attributes
    ----------
    knots_ : ndarray of shape (n_knots, n_features)
        The knots. There are fewer if X has fewer distinct rows.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the features, if X had string column names.

    See Also
    --------
    DuchonSpline : It fits the same spline by least squares, and chooses the penalty.

    References
    ----------
    J. Duchon, Splines minimizing rotation-invariant semi-norms in Sobolev spaces. In *Constructive
    Theory of Functions of Several Variables*, 85-100, 1977.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from skspline import SplineFeatures
    >>> X, y = make_moons(300, noise=0.1, random_state=0)
    >>> model = make_pipeline(SplineFeatures(), LogisticRegression(C=10, max_iter=500))
    >>> model.fit(X, y).score(X, y) > 0.98
    True
    """

    _parameter_constraints: dict[str, list[Any]] = {
        "m": [Interval(Integral, 1, None, closed="left")],
        "s": [Real, None],
        "length_scale": [*FIXED_SCALE, AUTO],
        "trend_scale": [Interval(Real, 0, None, closed="neither")],
        **{
            name: BaseSpline._parameter_constraints[name]
            for name in ("n_knots", "n_jobs", "random_state")
        },
    }

    def __init__(
        self,
        m: int = 2,
        s: float | None = None,
        *,
        n_knots: int = 100,
        length_scale: ArrayLike | None = None,
        trend_scale: float = 10.0,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.m = m
        self.s = s
        self.n_knots = n_knots
        self.length_scale = length_scale
        self.trend_scale = trend_scale
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None) -> "SplineFeatures":
        """Choose the knots.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The sites.
        y : None
            It is ignored.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            points = check_features(self, X, reset=True)
            n, dim = points.shape
            dataset = MemoryDataset(FlatDomain(np.zeros(dim), np.ones(dim)))
            dataset.add(Value(points), np.zeros((n, 1, 1)), np.ones(n))
            m, scaled = check_m(self.m), scale_sites(dataset.sites, self.length_scale)
            settings = DuchonSettings(*scaled, m, resolve_s(m, self.s, dim))
            space = settings.space(dataset.domain)
            stream = dataset.stream(space)
            sample = knot_candidates(space, stream, self.n_knots, seed)
            basis = KnotBasis.build(space, choose_knots(space, sample, self.n_knots, seed))
            if not basis.rank:
                warn(
                    f"All {basis.knots.n_items} knots are used up by the polynomial trend of "
                    f"{space.trend.dim} functions, so the features are purely "
                    f"{'linear' if m == 2 else 'polynomial'}. Raise n_knots well above that, if "
                    "there are the rows for it, or lower m.",
                    UndeterminedTrendWarning,
                )
            rows = stream.sample(max(ROWS_PER_KNOT * self.n_knots, SAMPLE_ROWS), seed).groups[0]

            # Features that are orthogonal to the trend keep the linear model well conditioned.
            polynomials, features = space.trend.basis(rows), basis.features(rows).T
            determined = space.trend.determined(polynomials, rows.size)
            q, r = np.linalg.qr(polynomials @ determined)
            trend, overlap = determined @ np.linalg.inv(r), q.T @ features
            unit = math.exp(space.log_unit / 2)
            size = self.trend_scale * (
                unit * np.linalg.norm(features - q @ overlap) or math.sqrt(rows.size)
            )
            # A lone site leaves nothing but the constant, which is then kept.
            shown = trend[:, 1:] if trend.shape[1] + basis.rank > 1 else trend
            self._fitted = _Features(settings, basis, size * shown, trend @ overlap)
            domain = space.domain
            assert isinstance(domain, FlatDomain)
            self.knots_ = domain.restore(basis.knots.points)
        return self

    @property
    def _n_features_out(self) -> int:
        return self._fitted.trend.shape[1] + self._fitted.basis.rank

    def transform(self, X: ArrayLike) -> Array:
        """Evaluate the basis.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples, n_features_out)
        """
        check_is_fitted(self)
        _, basis, trend, overlap = self._fitted
        rows = basis.space.domain.values(check_features(self, X, reset=False))
        out, unit = (
            np.empty((rows.size, self._n_features_out)),
            math.exp(basis.space.log_unit / 2),
        )
        with self._working():
            for part in slices(rows.size, CHUNK / out.shape[1]):
                some = rows.take(part)
                polynomials = basis.space.trend.basis(some)
                out[part] = np.hstack(
                    [polynomials @ trend, unit * (basis.features(some).T - polynomials @ overlap)]
                )
        return out

    def _fitted_from_plain(self, plain: Plain) -> _Features:
        settings = DuchonSettings.from_plain(plain["settings"])
        basis = KnotBasis.from_plain(settings.space(settings.domain()), plain["basis"])
        return _Features(settings, basis, plain["trend"], plain["overlap"])
