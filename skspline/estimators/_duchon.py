"""Duchon's rotation-invariant splines."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import AUTO, BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._euclidean import (
    LENGTH_SCALE,
    ScalarEuclideanSpline,
    ScaledSettings,
    check_m,
    s_setting,
    scale_sites,
)
from skspline.families._settings import Plan, start, unknowns
from skspline.functionals._domain import Domain
from skspline.spaces._euclidean import duchon_space
from skspline.spaces._space import NativeSpace


@dataclass(frozen=True, eq=False)
class DuchonSettings(ScaledSettings):
    m: int
    s: float

    def space(self, domain: Domain) -> NativeSpace:
        return duchon_space(self.frame, self.m, self.s)


@with_shared_docs
class DuchonSpline(ScalarEuclideanSpline):
    """Thin plate, polyharmonic and fractional splines in any dimension.

    The squared seminorm is ``(2 pi)**-d * int |w|**(2 (m + s)) |f^(w)|**2 dw``, and the
    kernel is ``r**(2 (m + s) - d)``, times ``log r`` if the exponent is even. A numeric
    smoothing is added to the diagonal of that bare kernel, as in SciPy's RBFInterpolator.

    Parameters
    ----------
    m : int, default=2
        Polynomials of degree below m are not penalised. From 1 to 10.
    s : float or "auto", optional
        Further smoothness, with ``d/2 - m < s < d/2``. The default is 0 if d <= 3 and
        m > d/2, else ``(d - 1) / 2``, which gives the kernel ``r**(2 m - 1)``.
    {length_scale}
    {common_parameters}

    Attributes
    ----------
    s_ : float
        The s used.
    length_scale_ : ndarray
        The length scales used.
    {common_attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import DuchonSpline
    >>> X = np.random.default_rng(0).random((200, 2))
    >>> spline = DuchonSpline().fit(X, np.sin(3 * X[:, 0]) + X[:, 1])
    >>> spline.predict([[0.5, 0.25]]).round(2)
    array([1.25])
    """

    _parameter_constraints = {
        **BaseSpline._parameter_constraints,
        "m": [Interval(Integral, 1, None, closed="left")],
        "s": [Real, AUTO, None],
        "length_scale": LENGTH_SCALE,
    }
    _settings_type = DuchonSettings
    _reported = ("s", "length_scale")

    def __init__(
        self,
        m: int = 2,
        s: float | str | None = None,
        *,
        length_scale: ArrayLike | None = None,
        smoothing: float | str = "reml",
        covariates: ArrayLike | None = None,
        noise_std: float | None = None,
        loss: str = "squared_error",
        bounds: tuple[float | None, float | None] | None = None,
        monotonic_cst: ArrayLike | dict[str, int] | None = None,
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
        tile_size: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            smoothing,
            covariates,
            noise_std,
            loss,
            bounds,
            monotonic_cst,
            solver,
            tol,
            n_knots,
            tile_size,
            n_jobs,
            verbose,
            random_state,
        )
        self.m = m
        self.s = s
        self.length_scale = length_scale

    def _plan(self, dataset: Dataset) -> Plan:
        m = check_m(self.m)
        s = s_setting(m, self.s, dataset.domain.n_features, dataset.order)
        settings = DuchonSettings(*scale_sites(dataset.sites, self.length_scale), m, start(s))
        return Plan(settings, unknowns(s=s), self._stretch(absolute=False))
