"""Warnings and errors issued by skspline."""

__all__ = [
    "AccuracyWarning",
    "ScaleWarning",
    "SplineWarning",
    "TooLargeError",
    "UndeterminedTrendWarning",
]


class SplineWarning(UserWarning):
    """Base class of skspline's own warnings."""


class AccuracyWarning(SplineWarning):
    """A result is less accurate than usual; the message says by how much and why."""


class ScaleWarning(SplineWarning):
    """The units of the data suit the model badly."""


class UndeterminedTrendWarning(SplineWarning):
    """The data do not determine the whole unpenalised trend."""


class TooLargeError(MemoryError, ValueError):
    """A computation was refused beforehand because it would not fit in memory."""
