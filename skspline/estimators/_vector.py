"""Div-curl splines of vector fields on R^d."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._fields import RHO, FieldSpline
from skspline.estimators._regressor import AUTO
from skspline.families._euclidean import (
    VectorSettings,
    check_feature_ranges,
    check_m,
    rho_setting,
    s_setting,
)
from skspline.families._parametric import ParametricFamily, start
from skspline.fitting._model import FittedModel
from skspline.fitting._reading import read_arrays
from skspline.functionals._domain import Domain, FlatDomain
from skspline.inputs._arrays import check_number
from skspline.inputs._dask import is_dask
from skspline.solvers.quasi._solver import QuasiInterpolation, check_misses
from skspline.spaces._frame import Frame


@with_shared_docs
class VectorSpline(FieldSpline):
    """A vector field that weighs its divergence against its curl.

    The squared seminorm is ``rho |div f|**2 + |curl f|**2``, each of Duchon's order
    ``m - 1 + s``. y has as many columns as X, and all share one smoothing.

    Parameters
    ----------
    m : int, default=2
        The order, from 1 to 10. Polynomials of degree below m are not penalised.
    rho : float or "auto", default=1.0
        Large values suppress divergence and small ones curl; 1 treats the components
        separately. ``numpy.inf`` is exactly divergence-free and 0 exactly curl-free.
    s : float or "auto", optional
        The further smoothness, as in `DuchonSpline`.
    shift : float, default=0.0
        A length in the units of X. The kernel has ``r**2 + shift**2`` in place of ``r**2``,
        which makes the field infinitely smooth. Seminorms are then those of that kernel.
    {common_parameters}

    Attributes
    ----------
    rho_, s_ : float
        The values used.
    {common_attributes}

    See Also
    --------
    SphereVectorSpline : It fits tangent fields on the globe.
    DuchonSpline : It fits the columns of y separately.

    References
    ----------
    F. Dodu and C. Rabut, Vectorial interpolation using radial-basis-like functions. *Computers and
    Mathematics with Applications* 43, 393-411, 2002.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import VectorSpline
    >>> X = np.random.default_rng(0).random((50, 2))
    >>> flow = np.column_stack([-np.sin(X[:, 1]), np.sin(X[:, 0])])
    >>> spline = VectorSpline(rho=np.inf).fit(X, flow)
    >>> bool(np.abs(spline.divergence(X + 0.01)).max() < 1e-12)
    True
    """

    _parameter_constraints = {
        **BaseSpline._parameter_constraints,
        "m": [Interval(Integral, 1, None, closed="left")],
        "rho": RHO,
        "s": [Real, AUTO, None],
        "shift": [Interval(Real, 0, None, closed="left")],
    }
    _settings_type = VectorSettings
    _reported = ("rho", "s")

    def __init__(
        self,
        m: int = 2,
        rho: float | str = 1.0,
        *,
        s: float | str | None = None,
        shift: float = 0.0,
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
        self.rho = rho
        self.s = s
        self.shift = shift

    def _domain(self, n_features: int) -> Domain:
        if n_features < 2:
            raise ValueError(
                "VectorSpline needs at least two features; got n_features = 1. Use DuchonSpline."
            )
        return FlatDomain(np.zeros(n_features), np.ones(n_features), n_features)

    def _family(self, dataset: Dataset) -> ParametricFamily:
        check_feature_ranges(
            dataset.sites,
            "A vector field has no length_scale: give the coordinates one unit, as a scaler would.",
        )
        m, frame, rho = check_m(self.m), Frame.around(dataset.sites, None), rho_setting(self.rho)
        s = s_setting(m, self.s, dataset.domain.n_features, 0 if self.shift else dataset.order)
        settings = VectorSettings(frame, m, start(s), start(rho), float(self.shift))
        return ParametricFamily(settings, dataset, {"s": s, "rho": rho})

    def quasi_interpolate(self, X: ArrayLike, y: ArrayLike, k: int | None = None) -> "VectorSpline":
        """Turn a field on a regular grid into a spline, by differences in place of a solve.

        This is the quasi-interpolant of Dodu and Rabut; see :ref:`quasi-interpolation`. It
        passes near the values, not through them, and ignores `smoothing` and `solver`.

        Parameters
        ----------
        X : array-like of shape (n_nodes, n_features)
            Every node of the grid, in any order. Each feature may have its own step.
        y : array-like of shape (n_nodes, n_features)
            The vectors.
        k : int, optional
            The differences are of order 2 k + 2. Away from the edge the error is of that order in
            the step, up to 2 m. The default is m, which leaves only the spline's own error.

        Returns
        -------
        self
        """
        with self._fitting() as seed:
            order = int(
                check_number(self.m if k is None else k, "k", at_least=0, at_most=20, whole=True)
            )
            stated = self.covariates, self.noise_std
            if is_dask(X) or any(x is not None for x in stated) or self.loss != "squared_error":
                raise ValueError(
                    "A quasi-interpolant takes no Dask arrays, covariates, noise_std or robust "
                    "loss. Use fit."
                )
            dataset = read_arrays(self, X, y, None, None, None)
            settings = self._family(dataset).first
            assert isinstance(settings, VectorSettings)
            m, rho, dim = settings.m, settings.rho, self.n_features_in_
            if "auto" in (self.rho, self.s) or settings.s or settings.shift or rho in (0, math.inf):
                raise ValueError(
                    f"A quasi-interpolant needs s=0, shift=0, m > {dim / 2:g} and a number for rho "
                    "that is neither 0 nor infinite. Set those, or use fit."
                )
            space = settings.space(settings.domain())
            data = dataset.stream(space).data
            log_green = space.log_green - (2 * m - dim) * math.log(settings.frame.radius)
            solution = QuasiInterpolation().interpolate(space, data, m, rho, order, log_green)
            model = FittedModel(settings, space, None, float(self.tol), (), solution)
            check_misses(model.evaluate, data, seed)
            self._store(model, dataset)
            self.smoothing_ = 0.0
        return self
