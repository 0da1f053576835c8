"""What a fit leaves on an estimator, and its form in pickles."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from skspline._threads import use_threads
from skspline._typing import Array
from skspline.solvers._model import Model

FORMAT_VERSION = 1
_VERSION_KEY = "skspline_format"

Settings = dict[str, Any]
"""Plain values, and public kernels or manifolds, from which a space is rebuilt."""


@dataclass(frozen=True, eq=False)
class Fitted:
    settings: Settings
    model: Model
    target_shape: tuple[int, ...]
    """() for a single target or a vector field, else (n_targets,)."""
    origins: list[dict[str, Array]]
    """Per group of the user's data: where its rows went, and the residuals of those left out."""


class Versioned(BaseEstimator):
    """Pickles the attribute `_fitted` as plain data, under a format version."""

    _fitted: Any
    n_jobs: int | None
    random_state: Any

    def _fitted_to_plain(self) -> dict[str, Any]:
        raise NotImplementedError

    def _fitted_from_plain(self, plain: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _forget(self) -> None:
        for name in [n for n in vars(self) if n == "_fitted" or (n.endswith("_") and n[0] != "_")]:
            delattr(self, name)

    @contextmanager
    def _fitting(self) -> Iterator[int]:
        """Yields a seed; leaves the estimator either newly fitted or not fitted at all."""
        self._forget()
        self._validate_params()
        try:
            with use_threads(self.n_jobs):
                yield int(check_random_state(self.random_state).randint(2**31 - 1))
        except BaseException:
            self._forget()
            raise

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), _VERSION_KEY: FORMAT_VERSION}
        if "_fitted" in state:
            state["_fitted"] = self._fitted_to_plain()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY, None)
        if version != FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format version {version}, but this "
                f"release reads version {FORMAT_VERSION}. Upgrade skspline."
            )
        plain = state.pop("_fitted", None)
        self.__dict__.update(state)
        if plain is not None:
            self._fitted = self._fitted_from_plain(plain)
