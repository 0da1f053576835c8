"""Calls SciPy's BLAS and LAPACK through ctypes, without the GIL and on submatrices in place.

SciPy's Python wrappers can do neither.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _Routine(NamedTuple):
    """A routine of BLAS or LAPACK, with its C signature."""

    function: Callable[..., None]
    signature: bytes


@cache
def _routine(name: str) -> _Routine:
    """Look up a routine among the function pointers that SciPy exports for Cython."""
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))
    return _Routine(prototype(_capsule_pointer(capsule, signature)), signature)


def integers(count: int) -> Any:
    """Return zeros of the integer type that SciPy's LAPACK was built with."""
    return np.zeros(count, np.intc if b" int *" in _routine("dpotrf").signature else np.int64)


def call(name: str, *arguments: Any) -> None:
    """Call a routine of BLAS or LAPACK by name.

    The arguments are as in Fortran, except that the leading dimension after each matrix is left
    out, since it follows from the strides.
    """
    arrays = []
    for argument in arguments:
        if isinstance(argument, str):
            arrays.append(np.array(argument, dtype="S1"))
        elif isinstance(argument, float):
            arrays.append(np.array(argument))
        elif not isinstance(argument, np.ndarray):
            arrays.append(_integer(argument))
        else:
            assert (
                len(argument) <= 1 or not argument.size or argument.strides[0] == argument.itemsize
            )
            arrays.append(argument)
            if argument.ndim == 2:
                assert argument.dtype == np.float64
                step = argument.strides[1] // argument.itemsize if argument.shape[1] > 1 else 0
                arrays.append(_integer(max(step, len(argument), 1)))
    _routine(name).function(*[array.ctypes.data for array in arrays])


def _integer(value: int) -> Any:
    out = integers(1)
    out[0] = value
    return out
