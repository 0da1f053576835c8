"""Splines on compact manifolds."""

import copy
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch
from sklearn.utils._param_validation import Interval, StrOptions

from skspline._reporting import warn
from skspline._threads import slices
from skspline._typing import Array
from skspline._validation import check_number
from skspline.core._curved import manifold_space
from skspline.core._sites import Sites
from skspline.core._space import NativeSpace
from skspline.estimators._base import AUTO, BaseSpline, is_auto
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._state import Settings
from skspline.exceptions import ScaleWarning
from skspline.functionals._domain import Domain
from skspline.manifolds import Manifold, Sphere, Torus
from skspline.manifolds._base import Geometry, Modes
from skspline.solvers._hyperparameters import Unknown
from skspline.summation._rows import row_ranges

KAPPA = [Interval(Real, 0, None, closed="left"), AUTO]


def t_setting(t: float | str | None, dim: int, order: int) -> float | Unknown:
    """With "auto", t stays above what derivative data of this order need."""
    if isinstance(t, str):
        least = dim / 2 + order
        return Unknown(least + 1, least + 0.15, least + 4)
    return dim / 2 + 1 if t is None else float(t)


def kappa_setting(kappa: float | str, geometry: Geometry, n_samples: int) -> float | Unknown:
    """1 / kappa is a correlation length, so it is judged by the size of the manifold."""
    size = (geometry.volume or 1.0) ** (1 / geometry.dim)
    spacing = size / n_samples ** (1 / geometry.dim)
    if isinstance(kappa, str):
        return Unknown(3 / size, 0.3 / size, 10 / spacing, logarithmic=True)
    if kappa == 1 and size > 20 and spacing > 3:  # the default, in unsuitable units
        warn(
            "With kappa=1, values are unrelated beyond a distance of about 1, but sites spread "
            f'over {geometry.name} are {spacing:.2g} apart. Use kappa=0 or "auto".',
            ScaleWarning,
        )
    return float(kappa)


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
    kappa : float or "auto", default=1.0
        The reciprocal of a correlation length, in the manifold's units. With 0 the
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
        "kappa": KAPPA,
        "fit_intercept": ["boolean", AUTO],
    }
    _reported = ("t", "kappa", "fit_intercept")

    def __init__(
        self,
        manifold: str | Manifold = "sphere",
        t: float | str | None = None,
        *,
        kappa: float | str = 1.0,
        fit_intercept: bool | str = "auto",
        smoothing: float | str = "reml",
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        super().__init__(smoothing, solver, tol, n_knots, n_jobs, verbose, random_state)
        self.manifold = manifold
        self.t = t
        self.kappa = kappa
        self.fit_intercept = fit_intercept

    def _n_features_without_points(self) -> int | None:
        return self.manifold._n_features() if isinstance(self.manifold, Manifold) else None

    def _fixed_settings(self, n_features: int) -> Settings:
        if isinstance(self.manifold, Manifold):
            return {"n_features": n_features, "manifold": copy.deepcopy(self.manifold)}
        if self.manifold == "circle" and n_features != 1:
            raise ValueError(
                f'"circle" takes one angle, but X has {n_features} features. Use "torus".'
            )
        return {
            "n_features": n_features,
            "manifold": Sphere() if self.manifold == "sphere" else Torus(),
        }

    def _domain(self, settings: Settings) -> Domain:
        return settings["manifold"]._geometry(settings["n_features"])

    def _resolve(
        self, domain: Domain, sites: Callable[[], Sites], n_samples: int, order: int
    ) -> Settings:
        assert isinstance(domain, Geometry)
        free = (
            isinstance(self.smoothing, str) if is_auto(self.fit_intercept) else self.fit_intercept
        )
        return {
            "t": t_setting(self.t, domain.dim, order),
            "kappa": kappa_setting(self.kappa, domain, n_samples),
            "fit_intercept": bool(free or self.kappa == 0),
        }

    def _space(self, domain: Domain, settings: Settings) -> NativeSpace:
        assert isinstance(domain, Geometry)
        return manifold_space(domain, settings["t"], settings["kappa"], settings["fit_intercept"])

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
            How many, by increasing eigenvalue.

        Returns
        -------
        ndarray of shape (n_samples, n_modes)
        """
        return self._modes(n_modes)[1][1](self._values_at(X))

    def spectral_coefficients(self, n_modes: int) -> Bunch:
        """Return the exact coefficients of the fit in `eigenfunctions`.

        Parameters
        ----------
        n_modes : int
            How many; ``(L + 1)**2`` gives the spherical harmonics up to degree L.

        Returns
        -------
        Bunch
            ``eigenvalues``, of shape (n_modes,), and ``coefficients``, of shape (n_modes,)
            or (n_modes, n_targets).
        """
        geometry, (eigenvalues, apply) = self._modes(n_modes)
        settings, expansion = self._fitted.settings, self._model.expansion
        total = np.zeros((n_modes, expansion.coef.shape[1]))
        for rows, span in zip(expansion.centers, row_ranges(expansion.centers)):
            coef = expansion.coef[span].reshape(rows.n_items, rows.n_outputs, -1)
            for part in slices(rows.n_items, 2**22 / n_modes):
                total += apply(rows.take(part)).T @ coef[part].reshape(-1, total.shape[1])
        free = len(expansion.trend_coef)
        log_weights = -settings["t"] * np.log(settings["kappa"] ** 2 + eigenvalues[free:])
        total[free:] *= np.exp(log_weights - expansion.space.log_green)[:, None]
        total[:free] = expansion.trend_coef[:n_modes] * math.sqrt(geometry.volume or 1.0)
        return Bunch(
            eigenvalues=eigenvalues, coefficients=total.reshape(n_modes, *self._fitted.target_shape)
        )
