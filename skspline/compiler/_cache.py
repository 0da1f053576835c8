"""Keeps Numba's machine code in a disk cache outside the package, keyed by a hash of the source.

Numba's own cache lies beside the source, where it outlives an uninstall. It is also keyed on a
function's own file alone, although constants and helpers from other files are compiled in too.
"""

import contextlib
import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core import caching

_ROOT = Path(__file__).parents[2]
# Ruff refuses relative imports, so this finds every import from the package.
_IMPORT = re.compile(rb"^\s*(?:from|import) (skspline[\w.]*)", re.MULTILINE)


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split("."))
    file = path.with_suffix(".py")
    return (file if file.exists() else path / "__init__.py").read_bytes()


@cache
def source_key(module: str) -> str:
    """Return a hash of the module, of all that it imports from the package, and of Numba."""
    seen, pending = set(), [module]
    while pending:
        if (name := pending.pop()) not in seen:
            seen.add(name)
            pending += [found.decode() for found in _IMPORT.findall(_source(name))]
    digest = hashlib.sha256(f"{numba.__version__} {sys.version}".encode())
    for name in sorted(seen):
        digest.update(_source(name))
    return digest.hexdigest()[:20]


def cache_folder() -> Path:
    """Return the folder of the cache, which is under NUMBA_CACHE_DIR if that is set."""
    chosen = numba.config.CACHE_DIR
    folder = Path(chosen, "skspline") if chosen else platformdirs.user_cache_path("skspline", False)
    if not (chosen or folder.is_absolute()):  # It starts with a "~" that could not be expanded.
        raise RuntimeError("There is no home folder.")
    return folder


class _FolderLocator(caching._CacheLocator):
    """The locator that points Numba to the folder for the hash of a function's module."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._py_file, self._key = function.__code__.co_filename, source_key(function.__module__)
        self._folder = cache_folder() / self._key

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._key

    def get_disambiguator(self) -> str:
        return "0"  # A folder holds only one module, so names cannot clash.


class _CacheFiles(caching.CompileResultCacheImpl):
    """Numba's reader and writer of cache files, with our locator in place of its own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._lineno, self._locator = function.__code__.co_firstlineno, _FolderLocator(function)
        self._filename_base = function.__name__


class _Index(caching.IndexDataCacheFile):
    """An index whose files are named by their signatures.

    Numba numbers them without a lock, so two processes can give one number to different code.
    Here such a race can only lose an entry of the index.
    """

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:16], 16))
        self._save_data(name, data)
        self._save_index({**self._load_index(), key: name})


class _Cache(caching.FunctionCache):
    """A cache in which a full disk or a damaged file costs a compilation, and never fails a fit."""

    _impl_class = _CacheFiles

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _Index(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache one compiled function, unless there is no source to key it on or no home folder."""
    with contextlib.suppress(OSError, RuntimeError):
        dispatcher._cache = _Cache(dispatcher.py_func)
