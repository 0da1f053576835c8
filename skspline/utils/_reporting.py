"""Helpers that word and send warnings and log messages."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LOGGER = logging.getLogger("skspline")
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar(
    "skspline_held", default=None
)


@contextmanager
def holding_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect the arguments of `warn` in this thread, for a fit that may be discarded."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def name_rows(index: ArrayLike, noun: str = "row", plural: str = "") -> str:
    """Return a phrase that lists a few positions, such as 'row 3' or 'rows 3, 7'.

    Positions after the fifth are only counted.
    """
    positions = np.atleast_1d(index)
    listed = ", ".join(str(i) for i in positions[:5])
    more = f" and {len(positions) - 5} more" if len(positions) > 5 else ""
    return f"{noun if len(positions) == 1 else plural or noun + 's'} {listed}{more}"


def log(message: str, detail: bool = False) -> None:
    """Log a decision at the level INFO, or a `detail` such as an iteration at DEBUG."""
    _LOGGER.log(logging.DEBUG if detail else logging.INFO, message)
