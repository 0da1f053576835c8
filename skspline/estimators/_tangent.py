"""Div-curl splines of tangent fields on the sphere."""

from numbers import Real
from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._fields import RHO, FieldSpline
from skspline.estimators._regressor import AUTO
from skspline.families._curved import TangentSettings, kappa_setting, region_of, t_setting
from skspline.families._euclidean import rho_setting
from skspline.families._parametric import ParametricFamily, start
from skspline.functionals._domain import Domain
from skspline.manifolds._sphere import TangentDomain


@with_shared_docs
class SphereVectorSpline(FieldSpline):
    """A tangent vector field on the globe, such as the wind, without seams or poles.

    X is (longitude, latitude) in degrees and y is (east, north). The field is
    ``grad chi + n x grad psi``. With ``kappa=0`` its squared norm is
    ``rho |div f|**2 + |curl f|**2``, each after ``(-Laplacian)**((t - 1) / 2)``.

    Parameters
    ----------
    t : float or "auto", optional
        The smoothness, above 1. The default is 2.
    rho : float or "auto", default=1.0
        Large values suppress divergence and small ones curl. ``numpy.inf`` is exactly
        divergence-free and 0 exactly curl-free.
    kappa : float or "auto", default=0.0
        The reciprocal of a correlation length: chi and psi have the norm of a
        `ManifoldSpline` with this kappa and exponent ``t + 1``.
    radius : float, default=1.0
        The radius of the sphere, which sets the unit of length for the divergence, the curl and
        ``1 / kappa``.
    {common_parameters}

    Attributes
    ----------
    t_, rho_, kappa_ : float
        The values used.
    {common_attributes}

    See Also
    --------
    VectorSpline : It fits vector fields in the plane or in space.
    ManifoldSpline : It fits scalar functions on the globe.

    References
    ----------
    F. Dodu and C. Rabut, Vectorial interpolation using radial-basis-like functions. *Computers and
    Mathematics with Applications* 43, 393-411, 2002.

    I. Pesenson, *Variational splines on Riemannian manifolds with applications to integral
    geometry*.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import SphereVectorSpline
    >>> lonlat = np.random.default_rng(0).uniform([-180, -90], [180, 90], (200, 2))
    >>> wind = np.column_stack([np.cos(np.radians(lonlat[:, 1])), np.zeros(200)])
    >>> SphereVectorSpline(rho=np.inf).fit(lonlat, wind).curl([[0, 30]]).round(1)
    array([1.])
    """

    _parameter_constraints = {
        **BaseSpline._parameter_constraints,
        "t": [Interval(Real, 1, 50, closed="right"), AUTO, None],
        "rho": RHO,
        "kappa": [Interval(Real, 0, None, closed="left"), AUTO],
        "radius": [Interval(Real, 0, None, closed="neither")],
    }
    _settings_type = TangentSettings
    _reported = ("t", "rho", "kappa")

    def __init__(
        self,
        t: float | str | None = None,
        rho: float | str = 1.0,
        *,
        kappa: float | str = 0.0,
        radius: float = 1.0,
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
        self.t = t
        self.rho = rho
        self.kappa = kappa
        self.radius = radius

    def _domain(self, n_features: int) -> Domain:
        return TangentDomain(n_features, float(self.radius))

    def _family(self, dataset: Dataset) -> ParametricFamily:
        domain = dataset.domain
        assert isinstance(domain, TangentDomain)
        t, rho = t_setting(self.t, 2, dataset.order), rho_setting(self.rho)
        region = region_of(domain.sphere, dataset)
        kappa = kappa_setting(self.kappa, domain.sphere, region, dataset.n_samples)
        settings = TangentSettings(
            n_features=domain.n_features,
            radius=domain.sphere.radius,
            t=start(t),
            rho=start(rho),
            kappa=start(kappa),
            region=region,
        ).for_learning(t, dataset, self.smoothing)
        return ParametricFamily(settings, dataset, {"t": t, "rho": rho, "kappa": kappa})
