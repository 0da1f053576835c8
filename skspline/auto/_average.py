"""What AutoSpline's fit of a map or of a table returns."""

from typing import Any, NamedTuple

from skspline.auto._encoding import Encoding

Members = list[tuple[float, Any]]
"""Fitted splines, each after its weight."""


class Average(NamedTuple):
    """The fitted splines that were chosen, and how the input reaches them."""

    encoding: Encoding
    members: Members
    widening: float
    """The factor on the members' error bars."""
    displaced: Any = None
    """The first spline that there would have been without a sum."""
    residuals: Any = None
    """The leave-one-out residuals of y, if the splines were fitted on another scale."""

    @property
    def first_without_sum(self) -> Any:
        """The heaviest spline that is no sum, whose length scales describe a map."""
        return self.displaced or max(self.members, key=lambda pair: pair[0])[1]
