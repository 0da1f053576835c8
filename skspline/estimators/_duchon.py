"""Duchon's rotation-invariant splines."""

from numbers import Integral, Real
from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._euclidean import LENGTH_SCALE, ScalarEuclideanSpline
from skspline.estimators._regressor import AUTO
from skspline.families._euclidean import DuchonSettings, check_m, s_setting, scale_sites, stretch_of
from skspline.families._parametric import ParametricFamily, start


@with_shared_docs
class DuchonSpline(ScalarEuclideanSpline):
    """Thin plate, polyharmonic and fractional splines in any dimension.

    The squared seminorm is ``(2 pi)**-d * int |w|**(2 (m + s)) |f^(w)|**2 dw``, and the
    kernel is ``r**(2 (m + s) - d)``, times ``log r`` if the exponent is even. A numeric
    smoothing is added to the diagonal of that bare kernel, as in SciPy's RBFInterpolator.

    Parameters
    ----------
    m : int, default=2
        The order, from 1 to 10. Polynomials of degree below m are not penalised.
    s : float or "auto", optional
        The further smoothness, with ``d/2 - m < s < d/2``. The default is 0 if d <= 3 and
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

    See Also
    --------
    AutoSpline : It chooses the family and its parameters from the data.
    TensionSpline : It overshoots less across gaps.
    KernelSpline : It takes any kernel.

    References
    ----------
    J. Duchon, Splines minimizing rotation-invariant semi-norms in Sobolev spaces. In *Constructive
    Theory of Functions of Several Variables*, 85-100, 1977.

    G. Wahba, *Spline Models for Observational Data*. SIAM, 1990.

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
        noise_std: float | str | None = None,
        loss: str = "squared_error",
        outlier_width: float | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        monotonic_cst: ArrayLike | dict[str, int] | None = None,
        duplicates: str = "auto",
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
        tile_size: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            smoothing=smoothing,
            covariates=covariates,
            noise_std=noise_std,
            loss=loss,
            outlier_width=outlier_width,
            bounds=bounds,
            monotonic_cst=monotonic_cst,
            duplicates=duplicates,
            solver=solver,
            tol=tol,
            n_knots=n_knots,
            tile_size=tile_size,
            n_jobs=n_jobs,
            verbose=verbose,
            random_state=random_state,
        )
        self.m = m
        self.s = s
        self.length_scale = length_scale

    def _family(self, dataset: Dataset) -> ParametricFamily:
        m = check_m(self.m)
        s = s_setting(m, self.s, dataset.domain.n_features, dataset.order)
        settings = DuchonSettings(*scale_sites(dataset.sites, self.length_scale), m, start(s))
        return ParametricFamily(settings, dataset, {"s": s}, stretch_of(self.length_scale))
