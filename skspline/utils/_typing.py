"""Type aliases."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Plain = dict[str, Any]
"""Built-in types, arrays and public objects: what a pickle holds."""

Smoothing = float | str
"""A number, or the name of the criterion that chooses it."""
