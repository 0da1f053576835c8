"""Splines in the native space of any kernel."""

import copy
from collections.abc import Callable
from numbers import Integral
from typing import Any

from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel as ProcessKernel
from sklearn.utils._param_validation import Interval

from skspline.data._dataset import Dataset
from skspline.estimators._base import BaseSpline
from skspline.estimators._docs import with_shared_docs
from skspline.estimators._euclidean import LENGTH_SCALE, ScalarEuclideanSpline
from skspline.exceptions import SplineWarning
from skspline.families._euclidean import (
    KernelSettings,
    as_kernel,
    scale_sites,
    stretch_of,
)
from skspline.families._parametric import ParametricFamily, Stretch
from skspline.kernels import Kernel, Matern
from skspline.selection._learning import EXACT_ROWS
from skspline.utils._reporting import warn
from skspline.utils._tolerances import ACCUMULATED
from skspline.utils._typing import Array, Smoothing


@with_shared_docs
class KernelSpline(ScalarEuclideanSpline):
    """The spline of any conditionally positive definite kernel.

    Parameters
    ----------
    kernel : Kernel or callable, optional
        A kernel of :mod:`skspline.kernels`, a subclass of one of its base classes, or a positive
        definite function ``kernel(X, Y)`` that returns a matrix. The default is
        ``Matern(nu=2.5)``.
    degree : int, optional
        The degree of the unpenalised polynomial trend, or -1 for none. The default is the
        least that the kernel needs, but at least 0.
    {length_scale}
        By default the kernels with a closed form use the root mean square distance of
        the sites from their centre, and all others use 1. On a large map whose detail is far
        too fine for that distance, a criterion shortens it.
    {common_parameters}

    Attributes
    ----------
    kernel_ : Kernel
        A copy of the kernel, with its "auto" parameters learned.
    degree_ : int
        The degree used.
    length_scale_ : ndarray
        The length scales used.
    {common_attributes}

    See Also
    --------
    AutoSpline : It chooses the family and its parameters from the data.
    DuchonSpline : It has no length scale to choose.
    skspline.kernels.Kernel : It is the base class for kernels of your own.

    References
    ----------
    H. Wayne, *Towards a Theory of Multivariate Interpolation using Spaces of Distributions*. PhD
    thesis, University of Leicester, 1996.

    Examples
    --------
    >>> import numpy as np
    >>> from skspline import KernelSpline
    >>> from skspline.kernels import Gaussian
    >>> X = np.linspace(0, 3, 12)[:, None]
    >>> spline = KernelSpline(Gaussian(), length_scale=1.0, smoothing=0)
    >>> spline.fit(X, np.sin(X[:, 0])).predict([[np.pi / 6]]).round(3)
    array([0.5])
    """

    _parameter_constraints = {
        **BaseSpline._parameter_constraints,
        "kernel": [callable, None],
        "degree": [Interval(Integral, -1, None, closed="left"), None],
        "length_scale": LENGTH_SCALE,
    }
    _settings_type = KernelSettings
    _reported = ("kernel", "degree", "length_scale")

    def __init__(
        self,
        kernel: Kernel | Callable[[Array, Array], Array] | None = None,
        *,
        degree: int | None = None,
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
        self.kernel = kernel
        self.degree = degree
        self.length_scale = length_scale

    def _family(self, dataset: Dataset) -> ParametricFamily:
        if isinstance(self.kernel, type):
            raise ValueError(f"kernel must be an instance: write {self.kernel.__name__}().")
        kernel = Matern() if self.kernel is None else copy.deepcopy(self.kernel)
        unknowns = as_kernel(kernel)._unknowns(dataset.order)
        if unknowns:
            kernel = as_kernel(kernel).set_params(**{name: u.start for name, u in unknowns.items()})
        _check_white_noise(kernel, dataset.sites.mean[None], self.smoothing)
        least = as_kernel(kernel).order - 1
        degree = max(least, 0) if self.degree is None else int(self.degree)
        if not least <= degree <= 30:
            raise ValueError(f"degree must be from {least} to 30 for {kernel!r}; got {degree}.")
        scaled = scale_sites(dataset.sites, self.length_scale)
        if isinstance(self.length_scale, str) or (
            self.length_scale is None and as_kernel(kernel)._scaled_to_data
        ):
            scaled = scale_sites(dataset.sites, scaled.length_scale * scaled.frame.radius)
        stretch = stretch_of(self.length_scale, absolute=True)
        is_default = self.length_scale is None and as_kernel(kernel)._scaled_to_data
        is_large = dataset.groups and dataset.n_samples > EXACT_ROWS
        if is_default and is_large and not unknowns and isinstance(self.smoothing, str):
            stretch = Stretch(absolute=True, isotropic=True, only_if_needed=True)
        return ParametricFamily(KernelSettings(*scaled, kernel, degree), dataset, unknowns, stretch)


def _check_white_noise(kernel: Any, point: Array, smoothing: Smoothing) -> None:
    """Refuse a WhiteKernel, which is zero between two sets of points and so has no effect."""
    if not isinstance(kernel, ProcessKernel) or isinstance(smoothing, str):
        return
    alone, paired = kernel(point)[0, 0], kernel(point, point)[0, 0]
    if alone - paired <= ACCUMULATED * abs(alone):
        return
    message = (
        "The kernel includes a WhiteKernel, which has no effect here: a spline's noise is its "
        f'smoothing. Remove it, and use smoothing={alone - paired + smoothing:.3g} or "reml".'
    )
    if smoothing == 0:
        raise ValueError(message)
    warn(message, SplineWarning)
