"""What the scalar estimators on R^d share: their length scales."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted

from skspline.estimators._base import BaseSpline
from skspline.families._euclidean import scale_sites
from skspline.functionals._domain import Domain, FlatDomain
from skspline.geometry._sites import Sites
from skspline.utils._typing import Array

FIXED_SCALE = [None, "array-like", float, int, np.floating, np.integer]
LENGTH_SCALE = [*FIXED_SCALE, StrOptions({"auto", "full"})]


def principal_axes(length_scale: Array) -> Bunch:
    """Return the ``anisotropy_`` of a matrix of length scales."""
    left, lengths, _ = np.linalg.svd(length_scale)
    axes = left.T * np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(left))])[:, None]
    found = Bunch(axes=axes, lengths=lengths, ratio=float(lengths[0] / lengths[-1]))
    if len(axes) == 2:
        found.angle = float(np.degrees(np.arctan2(axes[0, 1], axes[0, 0])) % 180)
    return found


class ScalarEuclideanSpline(BaseSpline):
    length_scale: Any
    length_scale_: Array

    def _domain(self, n_features: int) -> Domain:
        return FlatDomain(np.zeros(n_features), np.ones(n_features))

    def _length_scales(self, sites: Sites) -> Array:
        if self.length_scale is None:
            return super()._length_scales(sites)
        scale = scale_sites(sites, self.length_scale).length_scale
        return scale if scale.ndim == 1 else np.linalg.norm(scale, axis=1)

    @property
    def anisotropy_(self) -> Bunch:
        """The principal axes of ``length_scale_``, where that is a matrix.

        ``axes`` are unit vectors, one per row, and ``lengths`` the length scales along them,
        longest first. ``ratio`` is the longest over the shortest. With two features, ``angle``
        is that of the longest axis, in degrees from the first feature towards the second.
        """
        check_is_fitted(self)
        if self.length_scale_.ndim == 1:
            raise AttributeError('anisotropy_ needs length_scale="full", or a matrix.')
        return principal_axes(self.length_scale_)
