"""Refine the quadrature of integrals over regions until its error is within their tolerance.

This is adaptive quadrature by raising the order, with the error estimated from the difference
between successive rules (Davis and Rabinowitz, 1984, chapter 6). The first rule is made fine enough
to resolve the peaks of the fit. If the integrals are data, the fit depends on the rules, so it is
repeated after each refinement.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skspline.data._dataset import Batch, Dataset
from skspline.exceptions import AccuracyWarning
from skspline.fitting._model import FittedModel
from skspline.fitting._resolution import wanted_orders
from skspline.functionals import Functional
from skspline.functionals._regions import RegionIntegral
from skspline.summation._rows import Rows
from skspline.utils._reporting import warn
from skspline.utils._tolerances import NEGLIGIBLE, TINY
from skspline.utils._typing import Array

# Two rules do not agree to within this share of rtol by chance.
_STRIKING = 1e-3
# In measurements, the error of a rule falls as order^-(smoothness + 1.5). No smoothness above the
# second number is relied on.
_RATE_BEYOND, _SMOOTHEST = 1.5, 8.0
# An order that is extrapolated from that rate grows by at least this factor.
_LEAST_GROWTH = 1.15
# With fewer nodes than this, a fit is so cheap that no refinement is worth skipping.
_MANY_NODES = 10_000
# Fast summation evaluates a fit at this many nodes in about a second.
_MOST_OUTPUT_NODES = 2**21
# Data may have this many nodes, since the cost of a fit by direct sums grows as their square.
_MOST_DATA_NODES = 2**17
# With fast summation, data may have up to this many nodes in all.
_MOST_REGION_NODES = 2**22
# Within that total, fast summation allows this many nodes for each region.
_NODES_PER_REGION = 3000


def _change(model: FittedModel, coarse: Rows, fine: Rows) -> float:
    """Return the largest change of an average between two rules, relative to the fit's size."""
    sizes = fine.magnitudes()[:, None]
    at_nodes = model.evaluate(fine.nodes())
    difference: Array = (fine.gather(at_nodes) - model.evaluate(coarse)) / sizes
    largest = np.abs(at_nodes).max(axis=0)
    spread = np.maximum(np.minimum(np.ptp(at_nodes, axis=0), largest), model.spread)
    return float((np.abs(difference).max(axis=0) / (spread + NEGLIGIBLE * largest + TINY)).max())


def _warn_unsettled(functional: Functional, change: float) -> None:
    """Warn of an unmet tolerance. An infinite change means that the sites are not resolved."""
    reached = (
        f"at a relative error of about {change:.1g}, above"
        if change < math.inf
        else "before it resolved the sites in a region, so its error may exceed"
    )
    warn(
        f"The quadrature of {functional!r} reached its limit of nodes {reached} "
        f"rtol={functional.rtol:g}. Raise rtol, fix order, or use a smoother spline.",
        AccuracyWarning,
    )


def _grows_beyond(coarse: Rows, fine: Rows, limit: int) -> bool:
    """Return whether one more refinement by the same factor would exceed `limit` nodes."""
    return len(fine.points) ** 2 / len(coarse.points) > limit


class _Resolving(NamedTuple):
    """Integrals with refined rules, and whether those rules resolve every peak."""

    functional: Functional
    suffices: bool


def _resolving(model: FittedModel, functional: Functional, limit: int) -> _Resolving:
    """Refine the rules until they resolve every peak of the fit, as far as `limit` allows."""
    if not isinstance(functional, RegionIntegral) or functional.order:
        return _Resolving(functional, True)
    wanted = wanted_orders(model, functional)
    # The check by a finer rule counts too, so the rule may start one step short.
    orders = wanted / functional._growth
    finer, limit = functional._at_least(orders), max(limit, int(functional._n_nodes()))
    suffices = finer._n_nodes() <= limit
    while finer._n_nodes() > limit:
        orders = np.minimum(orders, orders.max() / functional._growth)
        finer = functional._at_least(orders)
    return _Resolving(finer if finer._n_nodes() > functional._n_nodes() else functional, suffices)


def resolving_peaks(models: Iterable[FittedModel], functional: Functional) -> Functional:
    """Return the functional with first rules that miss no peak of these fits, or else warn."""
    for model in models:
        functional._lower(model.space.inputs)  # This refuses one that does not suit the fit.
        functional, suffices = _resolving(model, functional, _MOST_OUTPUT_NODES // 2)
        if not suffices:
            _warn_unsettled(functional, math.inf)
            break
    return functional


def converged_rows(model: FittedModel, functional: Functional) -> Rows:
    """Return the rows of a functional, with a quadrature rule that is fine enough for this fit."""
    rows, agreed = functional._lower(model.space.inputs), False
    if isinstance(functional, RegionIntegral) and not functional.order:
        exact = model.expansion.exact_rule(functional)
        if exact is not None:
            return exact
    resolving, suffices = _resolving(model, functional, _MOST_OUTPUT_NODES // 2)
    if resolving is not functional:
        functional, rows = resolving, resolving._lower(model.space.inputs)
    if not suffices:
        _warn_unsettled(functional, math.inf)
        return rows
    while (finer := functional._refined()) is not None:
        coarse, functional, rows = rows, finer, finer._lower(model.space.inputs)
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


def _sufficient(model: FittedModel, batch: Batch, error: float, limit: int) -> Batch | None:
    """Return the batch with the rule that should meet rtol, as predicted from the error's rate.

    This skips the fits in between, which many nodes make costly. If the nodes are few or the
    regions are one-dimensional, the result is None.
    """
    regions = batch.functional
    if (
        not isinstance(regions, RegionIntegral)
        or regions._dim == 1
        or regions._n_nodes() < _MANY_NODES
    ):
        return None
    rate = min(model.space.smoothness, _SMOOTHEST) + _RATE_BEYOND
    factor = min(
        (error / regions.rtol) ** (1 / rate), (limit / regions._n_nodes()) ** (1 / regions._dim)
    )
    orders = np.ceil(max(factor, _LEAST_GROWTH) * regions._orders).astype(np.int64)
    return replace(batch, functional=regions._with_orders(orders))


def converged_fit(dataset: Dataset, fit: Callable[[], FittedModel]) -> FittedModel:
    """Refit until the rules resolve the fit, and finer ones give the same integrals of it."""
    while True:
        model, unsettled, again = fit(), [], False
        lists = dataset.batches, dataset.limits
        for batches, i, batch in [(own, *pair) for own in lists for pair in enumerate(own)]:
            if (
                model.space.inputs.takes_intervals
                and batch.rows(model.space.inputs).caps is not None
            ):
                continue
            limit = _MOST_DATA_NODES
            if model.space.kernel.has_fast_sums(*model.expansion.centers):
                limit = min(max(limit, _NODES_PER_REGION * len(batch.items)), _MOST_REGION_NODES)
            resolving, suffices = _resolving(model, batch.functional, limit)
            if resolving is not batch.functional:
                batches[i], again = replace(batch, functional=resolving), True
            elif not suffices:
                unsettled.append((batch.functional, math.inf))
            elif (finer := batch.refined()) is not None:
                coarse, fine = batch.rows(model.space.inputs), finer.rows(model.space.inputs)
                # The finer rule errs too, so the change understates the error.
                error = 2 * _change(model, coarse, fine)
                if error > batch.functional.rtol and len(fine.points) <= limit:
                    batches[i], again = _sufficient(model, batch, error, limit) or finer, True
                elif error > batch.functional.rtol:
                    unsettled.append((batch.functional, error))
        if not again:
            for functional, error in unsettled:
                _warn_unsettled(functional, error)
            return model
