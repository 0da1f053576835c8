"""What a fitted model keeps of a noise, or an amplitude of its function, that varies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.likelihoods._log_scale import LogScale
from skspline.spaces._space import NativeSpace
from skspline.summation._rows import Rows
from skspline.utils._typing import Array, Plain


def scale_features(space: NativeSpace, rows: Rows) -> tuple[Array, int]:
    """Return what a scale may depend on at some points, and how many first columns are a position.

    The others are the space's own coordinates, unless it is curved, and the covariates.
    """
    positions, n = space.domain.positions(rows.points), len(rows.points)
    coordinates = [rows.points] * space.domain.is_euclidean
    covariates = [] if rows.covariates is None else [rows.covariates[:, 0].reshape(n, -1)]
    return np.hstack([positions, *coordinates, *covariates]), positions.shape[1]


class Variation(NamedTuple):
    """The logarithms of factors that vary. The default is a stationary model."""

    noises: Sequence[LogScale] = ()
    """Those on each target's noise."""
    amplitude: LogScale | None = None
    """That on the errors of the function, which only the maps of AutoSpline have."""
    is_weighted: bool = False
    """Whether the weights of the fit were multiplied by the square of amplitude over noise."""

    def noise_factors(self, space: NativeSpace, rows: Rows) -> Array:
        """Return the factor on the noise at some points, by point and target."""
        if not self.noises:
            return np.ones((len(rows.points), 1))
        features = scale_features(space, rows)[0]
        return np.exp(np.column_stack([noise(features) for noise in self.noises]))

    def amplitudes(self, rows: Rows) -> Array:
        """Return the factor on the errors at each point or node."""
        return np.exp(self.amplitude(rows.points)) if self.amplitude else np.ones(len(rows.points))

    def for_errors(self, rows: Rows) -> tuple[Rows, Array]:
        """Return rows, and factors on their stationary errors, that give the errors of these."""
        if self.amplitude is None:
            return rows, np.ones(rows.size)
        if rows.quadrature is None:
            return rows, self.amplitudes(rows).repeat(rows.n_outputs)
        weighted = rows.quadrature.multiply(self.amplitudes(rows)).tocsr()
        return replace(rows, quadrature=weighted), np.ones(rows.size)

    def to_plain(self) -> Plain:
        return {
            "noises": [noise.to_plain() for noise in self.noises],
            "amplitude": self.amplitude and self.amplitude.to_plain(),
            "is_weighted": self.is_weighted,
        }

    @classmethod
    def from_plain(cls, plain: Plain | None) -> "Variation":
        if plain is None:
            return cls()
        amplitude = plain["amplitude"] and LogScale.from_plain(plain["amplitude"])
        return cls([*map(LogScale.from_plain, plain["noises"])], amplitude, plain["is_weighted"])
