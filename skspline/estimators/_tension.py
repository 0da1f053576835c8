"""Splines under tension."""

import math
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
    scale_sites,
)
from skspline.families._settings import Plan, start, unknowns
from skspline.functionals._domain import Domain
from skspline.spaces._euclidean import tension_space
from skspline.spaces._frame import Frame
from skspline.spaces._space import NativeSpace
from skspline.utils._unknown import Unknown

# Beyond these, over the radius and times the default, the fit is a Duchon spline.
_SLACKEST, _TAUTEST = 1e-2, 30


@dataclass(frozen=True, eq=False)
class TensionSettings(ScaledSettings):
    m: int
    tau: float

    def space(self, domain: Domain) -> NativeSpace:
        return tension_space(self.frame, self.m, self.tau)


def tau_setting(tau: float | str | None, frame: Frame, dataset: Dataset) -> float | Unknown:
    if not (tau is None or isinstance(tau, str)):
        return float(tau)
    # As if the sites filled a cube of the same radius.
    dim = max(int(dataset.sites.varies.sum()), 1)
    default = dataset.n_samples ** (1 / dim) / (2 * frame.radius * math.sqrt(12 / dim))
    unknown = Unknown(default, _SLACKEST / frame.radius, _TAUTEST * default, logarithmic=True)
    return unknown if tau else default


@with_shared_docs
class TensionSpline(ScalarEuclideanSpline):
    """A spline under tension, which overshoots less than a thin plate.

    The squared seminorm is ``|D**(m + 1) f|**2 + tau**2 |D**m f|**2``. With more than
    three features the kernel is that of one dimension, as a function of the distance.

    Parameters
    ----------
    m : int, default=1
        Polynomials of degree below m are not penalised. From 1 to 10.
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
        self.tau = tau
        self.length_scale = length_scale

    def _plan(self, dataset: Dataset) -> Plan:
        m, scaled = check_m(self.m), scale_sites(dataset.sites, self.length_scale)
        tau = tau_setting(self.tau, scaled.frame, dataset)
        settings = TensionSettings(*scaled, m, start(tau))
        return Plan(settings, unknowns(tau=tau), self._stretch(absolute=False))
