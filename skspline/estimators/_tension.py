"""Splines under tension."""

from numbers import Integral, Real
from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._euclidean import LENGTH_SCALE, ScalarEuclideanSpline
from skspline.estimators._regressor import AUTO
from skspline.families._euclidean import (
    TensionSettings,
    check_m,
    scale_sites,
    stretch_of,
    tau_setting,
)
from skspline.families._parametric import ParametricFamily, start


@with_shared_docs
class TensionSpline(ScalarEuclideanSpline):
    """A spline under tension, which overshoots less than a thin plate.

    The squared seminorm is ``|D**(m + 1) f|**2 + tau**2 |D**m f|**2``. With more than
    three features the kernel is that of one dimension, as a function of the distance.

    Parameters
    ----------
    m : int, default=1
        The order, from 1 to 10. Polynomials of degree below m are not penalised.
    tau : float or "auto", optional
        The tension, positive, in units of 1 / X (after `length_scale`). The default is
        the reciprocal of twice the mean spacing of the sites.
    {length_scale}
    {common_parameters}

    Attributes
    ----------
    tau_ : float
        The tension used.
    length_scale_ : ndarray
        The length scales used.
    {common_attributes}

    See Also
    --------
    AutoSpline : It chooses the family and its parameters from the data.
    DuchonSpline : It is the limit of no tension, and of infinite tension.

    References
    ----------
    A. Bouhamidi, Error estimates for interpolating thin plate splines under tension. *C. R. Acad.
    Sci. Paris, Ser. I* 342, 2006.

    Examples
    --------
    >>> from skspline import TensionSpline
    >>> X, y = [[0], [1], [2], [3]], [0, 0, 1, 1]
    >>> TensionSpline(tau=100.0, smoothing=0).fit(X, y).predict([[1.25], [2.5]]).round(2)
    array([0.25, 1.  ])
    """

    _parameter_constraints = {
        **BaseSpline._parameter_constraints,
        "m": [Interval(Integral, 1, None, closed="left")],
        "tau": [Interval(Real, 0, None, closed="neither"), AUTO, None],
        "length_scale": LENGTH_SCALE,
    }
    _settings_type = TensionSettings
    _reported = ("tau", "length_scale")

    def __init__(
        self,
        m: int = 1,
        tau: float | str | None = None,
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
        self.tau = tau
        self.length_scale = length_scale

    def _family(self, dataset: Dataset) -> ParametricFamily:
        m, scaled = check_m(self.m), scale_sites(dataset.sites, self.length_scale)
        tau = tau_setting(self.tau, scaled.frame, dataset)
        settings = TensionSettings(*scaled, m, start(tau))
        return ParametricFamily(settings, dataset, {"tau": tau}, stretch_of(self.length_scale))
