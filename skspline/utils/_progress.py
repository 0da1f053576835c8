"""Draws the progress bar of verbose=1, with tqdm.

A call has one bar, which its stages use in turn. Code inside a stage may open stages of its own,
but those draw nothing, and neither do other threads.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from skspline.utils._reporting import log

_Item = TypeVar("_Item")

# The bar counts in whole steps, which are finer than it can show.
_STEPS = 1000


class _Display:
    """The bar of one call, and the state of its current stage."""

    def __init__(self, title: str, delay: float) -> None:
        from tqdm import TqdmWarning

        with warnings.catch_warnings():  # A notebook without widgets gets the bar as text.
            warnings.simplefilter("ignore", TqdmWarning)
            from tqdm.auto import tqdm

        self.title, self.label = title, ""
        self.first_error: float | None = None
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
        self.bar: Any = tqdm(
            desc=title, total=_STEPS, bar_format=layout, delay=delay, miniters=0, leave=True
        )

    def draw(self, label: str, share: float) -> None:
        self.bar.set_description_str(f"{self.title}: {label}", refresh=False)
        self.bar.update(round(_STEPS * min(max(share, 0.0), 1.0)) - self.bar.n)

    def announce(self, label: str) -> None:
        """Show a label at once, since the work that it names cannot draw the bar."""
        self.bar.delay = 0.0
        self.bar.set_description_str(f"{self.title}: {label}")


_display: ContextVar[_Display | None] = ContextVar("skspline_display", default=None)
_depth: ContextVar[int] = ContextVar("skspline_stages", default=0)
# Any thread may compile, and then holds up every call, so all open bars are told.
_open_displays: set[_Display] = set()


@contextmanager
def showing_progress(verbose: int, title: str, delay: float = 0.0) -> Iterator[None]:
    """Show a bar for the enclosed work if `verbose`, once it has taken `delay` seconds."""
    if not verbose or _display.get():
        yield
        return
    token = _display.set(display := _Display(title, delay))
    _open_displays.add(display)
    try:
        yield
        display.draw("done", 1.0)
    finally:
        _open_displays.discard(display)
        _display.reset(token)
        display.bar.close()


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Restart the bar under this label for the enclosed work, or for a decorated function."""
    token = _depth.set(_depth.get() + 1)
    try:
        if display := _own_display():
            display.label, display.first_error = label, None
            display.draw(label, 0.0)
        yield
    finally:
        _depth.reset(token)


def _own_display() -> _Display | None:
    """Return the bar if the caller is directly inside an outermost stage, and otherwise None."""
    return _display.get() if _depth.get() == 1 else None


def report_compiling(name: str) -> None:
    """Say that a loop is about to be compiled."""
    log(f"compiling {name}, which later runs load from the cache")
    for display in [*_open_displays]:
        display.announce("compiling")


def advance(share: float) -> None:
    """Say how much of the stage is done."""
    if display := _own_display():
        display.draw(display.label, share)


def converge(what: str, excess: float) -> None:
    """Report an iteration's error as a multiple of its goal. The bar follows the logarithm."""
    log(f"{what}: error {excess:.2g} x goal", detail=True)
    if (display := _own_display()) and 1 < excess < math.inf:
        display.first_error = max(display.first_error or excess, excess)
        advance(1 - math.log(excess) / math.log(display.first_error))


def tracked(items: Sequence[_Item]) -> Iterator[_Item]:
    """Yield the items, and advance the stage after each."""
    for i, item in enumerate(items):
        yield item
        advance((i + 1) / len(items))


def counter(total: float) -> Callable[[Any], None]:
    """Return a callback that advances the stage by one of `total` steps."""
    steps = itertools.count(1)
    return lambda _: advance(next(steps) / total)
