"""The type aliases that the whole package uses."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Plain = dict[str, Any]
"""The contents of a pickle, which are built-in types, arrays and public objects only."""

Smoothing = float | str
"""A number, or the name of the criterion that chooses it."""
