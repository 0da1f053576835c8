"""What a fit leaves on an estimator, and its form in pickles."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state

from skspline.families._settings import Settings
from skspline.fitting._migrations import FORMAT_VERSION, MIGRATIONS
from skspline.fitting._model import Model
from skspline.spaces._covariates import Covariate
from skspline.utils._progress import showing_progress
from skspline.utils._threads import use_threads
from skspline.utils._typing import Array, Plain

_VERSION_KEY = "skspline_format"
_BRIEF = 0.1  # seconds: a bar for each of many quick predictions would only be clutter


class Origin(NamedTuple):
    """Where the rows of one group of the user's data went."""

    position: Array
    """Among the rows that were kept, or -1 for a weight of zero."""
    ignored: Array
    """The residuals of those of weight zero."""
    turned: Array | None = None
    """The rows that were merged with one in another frame, as at a pole."""
    turns: Array | None = None
    """For each of them, the rotation into its own frame."""


@dataclass(frozen=True, eq=False)
class Fitted:
    settings: Settings
    model: Model
    target_shape: tuple[int, ...]
    """() for a single target or a vector field, else (n_targets,)."""
    origins: list[Origin]

    @property
    def covariates(self) -> Sequence[Covariate]:
        inputs = self.model.space.covariates
        return inputs.covariates if inputs else ()

    def to_plain(self) -> Plain:
        return {
            "settings": self.settings.to_plain(),
            "model": self.model.to_plain(),
            "target_shape": self.target_shape,
            "origins": [origin._asdict() for origin in self.origins],
            "covariates": [covariate._asdict() for covariate in self.covariates],
        }

    @classmethod
    def from_plain(cls, plain: Plain, settings_type: type[Settings]) -> "Fitted":
        settings = settings_type.from_plain(plain["settings"])
        covariates = [Covariate(**covariate) for covariate in plain["covariates"]]
        space = settings.space(settings.domain()).with_covariates(covariates)
        model = Model.from_plain(space, plain["model"])
        origins = [Origin(**origin) for origin in plain["origins"]]
        return cls(settings, model, plain["target_shape"], origins)


class CostlyProperty(property):
    """A fitted attribute that may cost as much as a fit, and so is hidden from `dir`."""


if TYPE_CHECKING:
    costly_property = property
else:
    costly_property = CostlyProperty


class Versioned(BaseEstimator):
    """Pickles the attribute `_fitted` as plain data, under a format version."""

    _fitted: Any
    n_jobs: int | None
    random_state: Any

    def _fitted_from_plain(self, plain: Plain) -> Any:
        raise NotImplementedError

    def _forget(self) -> None:
        for name in [n for n in vars(self) if n == "_fitted" or (n.endswith("_") and n[0] != "_")]:
            delattr(self, name)

    @contextmanager
    def _working(self, delay: float = _BRIEF) -> Iterator[None]:
        """On this estimator's threads, and with its progress bar after `delay` seconds."""
        verbose, name = getattr(self, "verbose", 0), type(self).__name__
        with use_threads(self.n_jobs), showing_progress(verbose, name, delay):
            yield

    @contextmanager
    def _fitting(self) -> Iterator[int]:
        """Yields a seed; leaves the estimator either newly fitted or not fitted at all."""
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
