"""The decorators through which Numba compiles every loop, with one set of options."""

from collections.abc import Callable
from typing import Any, NoReturn

import numba
from numba.core import event
from numba.extending import intrinsic

from skspline.compiler._cache import keep_on_disk
from skspline.utils._progress import report_compiling

_OPTIONS = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Callers supply all memory. Without reference counts, threads do not contend.
    "_nrt": False,
}


class _Reporter(event.Listener):
    """Reports that one of the `loops` was not in the cache, and is being compiled."""

    def __init__(self) -> None:
        self.loops: set[Any] = set()

    def on_start(self, compilation: event.Event) -> None:
        if (dispatcher := compilation.data["dispatcher"]) in self.loops:
            report_compiling(dispatcher.py_func.__name__)

    def on_end(self, compilation: event.Event) -> None:
        """Do nothing, since the next step of the work draws the bar again."""


event.register("numba:compile", _reporter := _Reporter())


def _refuse(*arguments: Any) -> NoReturn:
    """Raise an error in place of a compiled function when the compiler is switched off."""
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but skspline's loops use vector instructions that exist only "
        "in compiled code. Unset it."
    )


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, with a disk cache wherever one can be written."""
    if numba.config.DISABLE_JIT:
        return _refuse
    dispatcher = numba.njit(**_OPTIONS)(function)
    keep_on_disk(dispatcher)
    _reporter.loops.add(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that is inlined into its callers, so that their loops still vectorise."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _bitcast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate code that reads the bits of a value as the return type."""
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _float_to_bits(typing_context: Any, value: Any) -> Any:
    return numba.int64(numba.float64), _bitcast


float_to_bits: Any = _float_to_bits
