"""Sees that a fit succeeds whole or not at all, and that it is pickled as plain data."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from skspline.fitting._migrations import FORMAT_VERSION, MIGRATIONS
from skspline.utils._progress import showing_progress
from skspline.utils._threads import use_threads
from skspline.utils._typing import Plain

_VERSION_KEY = "skspline_format"
# Work of fewer seconds shows no progress bar, since one for each quick prediction would be clutter.
_BRIEF = 0.1


class CostlyProperty(property):
    """A fitted attribute that may cost as much as a fit, and so is hidden from `dir`."""


if TYPE_CHECKING:
    costly_property = property
else:
    costly_property = CostlyProperty


class Versioned(BaseEstimator):
    """An estimator whose attribute `_fitted` is pickled as plain data, under a format version."""

    _fitted: Any
    n_jobs: int | None
    random_state: Any

    def _fitted_from_plain(self, plain: Plain) -> Any:
        raise NotImplementedError

    def _forget(self) -> None:
        for name in [n for n in vars(self) if n == "_fitted" or (n[-1] == "_" and n[-2] != "_")]:
            delattr(self, name)

    @contextmanager
    def _working(self, delay: float = _BRIEF) -> Iterator[None]:
        """Work on this estimator's threads, and show its progress bar after `delay` seconds."""
        verbose, name = getattr(self, "verbose", 0), type(self).__name__
        with use_threads(self.n_jobs), showing_progress(verbose, name, delay):
            yield

    @contextmanager
    def _fitting(self) -> Iterator[int]:
        """Yield a seed, and leave the estimator either newly fitted or not fitted at all."""
        self._forget()
        self._validate_params()
        try:
            with self._working(0.0):
                yield int(check_random_state(self.random_state).randint(2**31 - 1))
        except BaseException:
            self._forget()
            raise

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __getstate__(self) -> Plain:
        state = {**vars(self), _VERSION_KEY: FORMAT_VERSION}
        if "_fitted" in state:
            state["_fitted"] = self._fitted.to_plain()
        return state

    def __setstate__(self, state: Plain) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY, None)
        if version not in (*MIGRATIONS, FORMAT_VERSION):
            raise ValueError(
                f"This {type(self).__name__} was saved in format version {version}, but this "
                f"release reads up to version {FORMAT_VERSION}. Upgrade skspline."
            )
        for old in range(version, FORMAT_VERSION):
            state = MIGRATIONS[old](state)
        plain = state.pop("_fitted", None)
        self.__dict__.update(state)
        if plain is not None:
            self._fitted = self._fitted_from_plain(plain)

    def __dir__(self) -> list[str]:
        # scikit-learn's version reads every attribute, as do notebooks with what it lists.
        return [
            name
            for name in object.__dir__(self)
            if not isinstance(getattr(type(self), name, None), CostlyProperty)
            and hasattr(self, name)
        ]
