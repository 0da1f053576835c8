"""Splines on compact manifolds."""

import copy
import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch
from sklearn.utils._param_validation import Interval, StrOptions

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._regressor import AUTO
from skspline.exceptions import AccuracyWarning
from skspline.families._curved import (
    ManifoldSettings,
    highest,
    kappa_setting,
    region_of,
    t_setting,
)
from skspline.families._parametric import ParametricFamily, start
from skspline.functionals._domain import Domain
from skspline.inputs._arrays import check_number
from skspline.manifolds import Manifold, Mesh, Sphere, Torus
from skspline.manifolds._base import Geometry, Modes
from skspline.summation._rows import row_ranges
from skspline.utils._reporting import warn
from skspline.utils._sizes import CHUNK, SAMPLE_ROWS
from skspline.utils._threads import slices
from skspline.utils._tolerances import NEGLIGIBLE
from skspline.utils._typing import Array
from skspline.utils._unknown import is_auto

# Rounding error shows in a coefficient that is so small a share of its terms.
_CANCELLED = NEGLIGIBLE / 10


@with_shared_docs
class ManifoldSpline(BaseSpline):
    """A spline on a sphere, torus, box, mesh or any other compact manifold.

    The squared norm is ``||(kappa**2 - Laplacian)**(t / 2) f||**2``.

    Parameters
    ----------
    manifold : {"sphere", "circle", "torus"} or Manifold, default="sphere"
        On "sphere", two features are longitude and latitude in degrees and more are unit
        vectors. "circle" and "torus" take angles in radians. Others are in
        :mod:`skspline.manifolds`.
    t : float or "auto", optional
        The smoothness, above ``dim / 2``. The default is ``dim / 2 + 1``.
    kappa : float or "auto", optional
        The reciprocal of a correlation length, in the manifold's units. The default is about
        that of its radius: 1 on the unit sphere and on a torus in radians. With 0 the
        constants are not penalised; on the sphere with ``t=2`` that is Wahba's spline.
    fit_intercept : bool or "auto", default="auto"
        Whether the constants go unpenalised even though ``kappa > 0``. "auto" frees them
        when a criterion chooses the smoothing, so that the origin of y does not matter;
        with a numeric smoothing it minimises exactly the norm above. A manifold with a
        Dirichlet boundary has no constants.
    {common_parameters}

    Attributes
    ----------
    t_, kappa_ : float
        The values used.
    fit_intercept_ : bool
        Whether the constants were free.
    {common_attributes}

    See Also
    --------
    SphereVectorSpline : It fits tangent fields on the globe.
    skspline.manifolds.Mesh : It describes a surface, or a region with coasts.

    References
    ----------
    I. Pesenson, *Variational splines on Riemannian manifolds with applications to integral
    geometry*.

    G. Wahba, *Spline Models for Observational Data*. SIAM, 1990.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import ManifoldSpline
    >>> lonlat = np.random.default_rng(0).uniform([-180, -90], [180, 90], (300, 2))
    >>> spline = ManifoldSpline().fit(lonlat, np.sin(np.radians(lonlat[:, 1])))
    >>> spline.predict([[-180, 30], [180, 30]]).round(2)
    array([0.5, 0.5])
    """

    _parameter_constraints = {
        **BaseSpline._parameter_constraints,
        "manifold": [StrOptions({"sphere", "circle", "torus"}), Manifold],
        "t": [Interval(Real, 0, 50, closed="right"), AUTO, None],
        "kappa": [Interval(Real, 0, None, closed="left"), AUTO, None],
        "fit_intercept": ["boolean", AUTO],
    }
    _settings_type = ManifoldSettings
    _reported = ("t", "kappa", "fit_intercept")

    def __init__(
        self,
        manifold: str | Manifold = "sphere",
        t: float | str | None = None,
        *,
        kappa: float | str | None = None,
        fit_intercept: bool | str = "auto",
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
        self.manifold = manifold
        self.t = t
        self.kappa = kappa
        self.fit_intercept = fit_intercept

    def _n_features_without_points(self) -> int | None:
        return self.manifold._n_features() if isinstance(self.manifold, Manifold) else None

    def _own_manifold(self) -> Manifold:
        if isinstance(self.manifold, Manifold):
            return copy.deepcopy(self.manifold)
        return Sphere() if self.manifold == "sphere" else Torus()

    def _domain(self, n_features: int) -> Domain:
        if self.manifold == "circle" and n_features != 1:
            raise ValueError(
                f'"circle" takes one angle, but X has {n_features} features. Use "torus".'
            )
        return self._own_manifold()._geometry(n_features)

    def _family(self, dataset: Dataset) -> ParametricFamily:
        geometry, free = dataset.domain, self.fit_intercept
        assert isinstance(geometry, Geometry)
        if is_auto(free):
            free = isinstance(self.smoothing, str)
        t = t_setting(self.t, geometry.dim, dataset.order)
        region = region_of(geometry, dataset)
        kappa = kappa_setting(self.kappa, geometry, region, dataset.n_samples)
        settings = ManifoldSettings(
            manifold=self._own_manifold(),
            n_features=geometry.n_features,
            t=start(t),
            kappa=start(kappa),
            region=region,
            fit_intercept=bool(free or self.kappa == 0),
            highest_t=highest(t),
        ).for_learning(t, dataset, self.smoothing)
        return ParametricFamily(settings, dataset, {"t": t, "kappa": kappa})

    @property
    def _has_outside(self) -> bool:
        return isinstance(self.manifold, Mesh)

    def _contains(self, X: ArrayLike) -> Array:
        points, space = self._features(X), self._model.space
        return space.domain.contains(
            space.covariates.coordinates(points) if space.covariates else points
        )

    def _modes(self, n_modes: int) -> tuple[Geometry, Modes]:
        geometry = self._model.space.domain
        assert isinstance(geometry, Geometry)
        return geometry, geometry.modes(
            int(check_number(n_modes, "n_modes", at_least=1, whole=True))
        )

    def eigenfunctions(self, X: ArrayLike, n_modes: int) -> Array:
        """Evaluate the first orthonormal eigenfunctions of the manifold's Laplacian.

        On S^2 they are the real spherical harmonics without the Condon-Shortley sign:
        degree l and order m are at ``l**2 + l + m``, with sines for m < 0.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The points.
        n_modes : int
            The number of eigenfunctions, in order of increasing eigenvalue.

        Returns
        -------
        ndarray of shape (n_samples, n_modes)
        """
        return self._modes(n_modes)[1][1](self._values_at(X))

    def _trend_in_modes(self, geometry: Geometry, coef: Array) -> Array:
        settings = self._fitted.settings
        assert isinstance(settings, ManifoldSettings)
        if settings.patch is None:
            return coef * math.sqrt(geometry.volume or 1.0)
        if settings.patch.radius ** (settings.patch.degree + 1) < _CANCELLED:
            warn(
                "The sites cover so little of the sphere that rounding swamps the coefficients. "
                "Lower t.",
                AccuracyWarning,
            )
        rows = geometry.values_near(np.random.default_rng(0).standard_normal((SAMPLE_ROWS, 3)))
        values = self._model.space.trend.basis(rows)[:, : len(coef)] @ coef
        return np.linalg.lstsq(geometry.modes(len(coef))[1](rows), values, rcond=None)[0]

    def spectral_coefficients(self, n_modes: int) -> Bunch:
        """Return the exact coefficients of the fit in `eigenfunctions`.

        Parameters
        ----------
        n_modes : int
            Their number. ``(L + 1)**2`` gives the spherical harmonics up to degree L.

        Returns
        -------
        Bunch
            It holds ``eigenvalues``, of shape (n_modes,), and ``coefficients``, of shape
            (n_modes,) or (n_modes, n_targets).
        """
        geometry, (eigenvalues, apply) = self._modes(n_modes)
        expansion = self._model.expansion
        expansion.require_whole("spectral_coefficients")
        total = np.zeros((n_modes, expansion.coef.shape[1]))
        for rows, span in zip(expansion.centers, row_ranges(expansion.centers)):
            coef = expansion.coef[span].reshape(rows.n_items, rows.n_outputs, -1)
            for part in slices(rows.n_items, CHUNK / n_modes):
                total += apply(rows.take(part)).T @ coef[part].reshape(-1, total.shape[1])
        trend = expansion.trend_coef[
            : expansion.space.trend.width - expansion.space.trend.n_covariates
        ]
        free = min(len(trend), n_modes)
        log_weights = -self.t_ * np.log(self.kappa_**2 + eigenvalues[free:])
        total[free:] *= np.exp(log_weights - expansion.space.log_green)[:, None]
        total[:free] = self._trend_in_modes(geometry, trend)[:n_modes]
        return Bunch(
            eigenvalues=eigenvalues, coefficients=total.reshape(n_modes, *self._fitted.target_shape)
        )
