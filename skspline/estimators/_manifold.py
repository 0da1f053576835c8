"""Splines on compact manifolds."""

import copy
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch
from sklearn.utils._param_validation import Interval, StrOptions

from skspline._reporting import warn
from skspline._threads import slices
from skspline._typing import Array
from skspline._unknown import Unknown, is_auto
from skspline._validation import check_number
from skspline.core._curved import manifold_space
from skspline.core._dataset import Dataset
from skspline.core._space import NativeSpace
from skspline.estimators._base import AUTO, BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._settings import Plan, Settings, start, unknowns
from skspline.exceptions import ScaleWarning
from skspline.functionals._domain import Domain
from skspline.manifolds import Manifold, Sphere, Torus
from skspline.manifolds._base import Geometry, Modes
from skspline.summation._rows import row_ranges

KAPPA = [Interval(Real, 0, None, closed="left"), AUTO]

_T_RANGE = (0.15, 4)  # above the least t: rougher is all but noise, smoother all but singular
_FIRST_KAPPA = 3  # over the size, which on the unit sphere is close to the default
_LEAST_KAPPA, _MOST_KAPPA = 0.3, 10  # over size and spacing; beyond them nothing changes
_LARGE_SIZE, _UNRELATED = 20, 3  # correlation lengths


def t_setting(t: float | str | None, dim: int, order: int) -> float | Unknown:
    """With "auto", t stays above what derivative data of this order need."""
    if isinstance(t, str):
        least = dim / 2 + order
        return Unknown(least + 1, least + _T_RANGE[0], least + _T_RANGE[1])
    return dim / 2 + 1 if t is None else float(t)


def kappa_setting(kappa: float | str, geometry: Geometry, n_samples: int) -> float | Unknown:
    """1 / kappa is a correlation length, so it is judged by the size of the manifold."""
    size = (geometry.volume or 1.0) ** (1 / geometry.dim)
    spacing = size / n_samples ** (1 / geometry.dim)
    if isinstance(kappa, str):
        return Unknown(_FIRST_KAPPA / size, _LEAST_KAPPA / size, _MOST_KAPPA / spacing, True)
    if kappa == 1 and size > _LARGE_SIZE and spacing > _UNRELATED:  # a default in the wrong unit
        warn(
            "With kappa=1, values are unrelated beyond a distance of about 1, but sites spread "
            f'over {geometry.name} are {spacing:.2g} apart. Use kappa=0 or "auto".',
            ScaleWarning,
        )
    return float(kappa)


@dataclass(frozen=True, eq=False)
class ManifoldSettings(Settings):
    manifold: Manifold
    n_features: int
    t: float
    kappa: float
    fit_intercept: bool

    def domain(self) -> Domain:
        return self.manifold._geometry(self.n_features)

    def space(self, domain: Domain) -> NativeSpace:
        assert isinstance(domain, Geometry)
        return manifold_space(domain, self.t, self.kappa, self.fit_intercept)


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
    _settings_type = ManifoldSettings
    _reported = ("t", "kappa", "fit_intercept")

    def __init__(
        self,
        manifold: str | Manifold = "sphere",
        t: float | str | None = None,
        *,
        kappa: float | str = 1.0,
        fit_intercept: bool | str = "auto",
        smoothing: float | str = "reml",
        covariates: ArrayLike | None = None,
        noise_std: float | None = None,
        loss: str = "squared_error",
        bounds: tuple[float | None, float | None] | None = None,
        monotonic_cst: ArrayLike | dict[str, int] | None = None,
        solver: str = "auto",
        tol: float = 1e-6,
        n_knots: int = 2000,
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
            n_jobs,
            verbose,
            random_state,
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

    def _plan(self, dataset: Dataset) -> Plan:
        geometry, free = dataset.domain, self.fit_intercept
        assert isinstance(geometry, Geometry)
        if is_auto(free):
            free = isinstance(self.smoothing, str)
        t = t_setting(self.t, geometry.dim, dataset.order)
        kappa = kappa_setting(self.kappa, geometry, dataset.n_samples)
        settings = ManifoldSettings(
            self._own_manifold(),
            geometry.n_features,
            start(t),
            start(kappa),
            bool(free or self.kappa == 0),
        )
        return Plan(settings, unknowns(t=t, kappa=kappa))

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
        expansion = self._model.expansion
        total = np.zeros((n_modes, expansion.coef.shape[1]))
        for rows, span in zip(expansion.centers, row_ranges(expansion.centers)):
            coef = expansion.coef[span].reshape(rows.n_items, rows.n_outputs, -1)
            for part in slices(rows.n_items, 2**22 / n_modes):
                total += apply(rows.take(part)).T @ coef[part].reshape(-1, total.shape[1])
        free = len(expansion.trend_coef)
        log_weights = -self.t_ * np.log(self.kappa_**2 + eigenvalues[free:])
        total[free:] *= np.exp(log_weights - expansion.space.log_green)[:, None]
        total[:free] = expansion.trend_coef[:n_modes] * math.sqrt(geometry.volume or 1.0)
        return Bunch(
            eigenvalues=eigenvalues, coefficients=total.reshape(n_modes, *self._fitted.target_shape)
        )
