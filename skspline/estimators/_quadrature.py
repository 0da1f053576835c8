"""Refines the quadrature of region integrals until it no longer matters."""

from collections.abc import Callable

import numpy as np

from skspline._reporting import warn
from skspline._typing import Array
from skspline.core._dataset import Dataset
from skspline.estimators._model import Model
from skspline.exceptions import AccuracyWarning
from skspline.functionals import Functional
from skspline.summation._rows import Rows

_STRIKING = 1e-3  # of rtol: two rules do not agree so well by chance
_MOST_OUTPUT_NODES = 2**21  # about a second of fast sums
_MOST_DATA_NODES = 2**17  # a fit costs the square of this


def _change(model: Model, coarse: Rows, fine: Rows) -> float:
    """The largest change of an average, relative to the size of the function."""
    sizes = fine.magnitudes()[:, None]
    at_nodes = model.evaluate(fine.nodes())
    difference: Array = (fine.gather(at_nodes) - model.evaluate(coarse)) / sizes
    largest = np.abs(at_nodes).max(axis=0)
    spread = np.maximum(np.minimum(np.ptp(at_nodes, axis=0), largest), model.spread)
    return float((np.abs(difference).max(axis=0) / (spread + 1e-9 * largest + 1e-300)).max())


def _warn_unsettled(functional: Functional, change: float) -> None:
    warn(
        f"The quadrature of {functional!r} reached its limit of nodes at a relative error of "
        f"about {change:.1g}, above rtol={functional.rtol:g}. Raise rtol, fix order, or use a "
        "smoother spline.",
        AccuracyWarning,
    )


def _grows_beyond(coarse: Rows, fine: Rows, limit: int) -> bool:
    return len(fine.points) ** 2 / len(coarse.points) > limit


def settled_rows(model: Model, functional: Functional) -> Rows:
    """Lower a functional, with a rule that is fine enough for this fit."""
    rows, agreed = functional._lower(model.space.domain), False
    while (finer := functional._refined()) is not None:
        coarse, functional, rows = rows, finer, finer._lower(model.space.domain)
        change = _change(model, coarse, rows)
        # Two coarse rules can agree by chance, so agreement must come twice or be striking.
        if change <= functional.rtol * (1 if agreed else _STRIKING):
            break
        agreed = change <= functional.rtol
        if _grows_beyond(coarse, rows, _MOST_OUTPUT_NODES):
            if not agreed:
                _warn_unsettled(functional, change)
            break
    return rows


def settled_fit(dataset: Dataset, fit: Callable[[], Model]) -> Model:
    """Refit until a finer rule gives the same integrals of the fit."""
    while True:
        model, unsettled, again = fit(), [], False
        for i, batch in enumerate(dataset.batches):
            finer = batch.refined()
            if finer is None:
                continue
            coarse, fine = batch.rows(model.space.domain), finer.rows(model.space.domain)
            change = _change(model, coarse, fine)
            # The finer rule errs too, so the change understates the error.
            if 2 * change > batch.functional.rtol:
                if len(fine.points) <= _MOST_DATA_NODES:
                    dataset.batches[i], again = finer, True
                else:
                    unsettled.append((batch.functional, 2 * change))
        if not again:
            for functional, change in unsettled:
                _warn_unsettled(functional, change)
            return model
