"""Predict at the unmasked nodes of a grid, either at once or lazily in Dask chunks."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from skspline.data.dask._scheduling import reference
from skspline.estimators._classifier import SplineClassifier
from skspline.grids._estimator import (
    Wanted,
    has_outside,
    last_step,
    predict_or_probabilities,
    unwrapped,
)
from skspline.grids._masks import Masks, SelectedNodes
from skspline.grids._nodes import Grid
from skspline.grids._sites import TrainingSites
from skspline.grids._times import as_numbers
from skspline.utils._memory import require_memory
from skspline.utils._typing import Array

# At its peak, a multipole sum holds this many numbers for each node, and two more for each feature.
_DOUBLES_PER_NODE = 12
# A chunk of this many nodes hides the overhead of a Dask task, and needs about 100 MB.
_CHUNK_NODES = 2**20


def _at_once(
    estimator: Any, grid: Grid, masks: Masks, sites: TrainingSites, wanted: Wanted
) -> Array:
    """Predict at all the unmasked nodes in one call."""
    chosen = masks.choose(estimator, *map(np.asarray, grid.columns))
    if masks.max_distance is not None:
        chosen = chosen.near_any(*[masks.near(chosen, block) for block in sites.blocks])
    if not chosen.mask.any():
        raise ValueError(
            "No node of the grid lies in the spline's domain, the polygon and max_distance, and "
            "has all its features. Check its bounds and their units."
        )
    return chosen.scattered(predict_or_probabilities(estimator, chosen.columns, wanted))


def _boxes(grid: Grid, masks: Masks, sizes: Sequence[Sequence[int]]) -> Iterator[Array]:
    """Yield a box around each chunk, which is unbounded if its coordinates are not in memory."""
    columns = [grid.columns[j] for j in masks.coordinates]
    if any(hasattr(column, "dask") for column in columns):
        yield from itertools.repeat(np.array([[-np.inf], [np.inf]]), math.prod(map(len, sizes)))
        return
    columns = [*map(as_numbers, columns)]
    cuts = [[*itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *n])))] for n in sizes]
    for cut in itertools.product(*cuts):
        parts = [c[tuple(s if n > 1 else slice(1) for s, n in zip(cut, c.shape))] for c in columns]
        ends = (
            [extreme.reduce(part, axis=None) for part in parts] for extreme in (np.fmin, np.fmax)
        )
        yield masks.metric.box_between(*map(np.array, ends))


def _near_sites(
    blocks: list[Any], boxes: Iterator[Array], masks: Masks, sites: TrainingSites
) -> list[Any]:
    """Narrow each delayed block of nodes to those within `max_distance` of a site.

    A block is compared only with the blocks of sites whose bounding boxes come close to its own.
    """
    import dask

    assert masks.max_distance is not None
    shared, held = reference(masks), [*sites.blocks]
    in_reach: Any = [[True]] * len(blocks)
    if len(held) > 1:
        low, high = sites.each(masks.metric.box).transpose(1, 0, 2)
        in_reach = [masks.metric.may_reach(low, high, box, masks.max_distance) for box in boxes]
    held = held if sites.are_lazy else [*map(reference, held)]
    return [
        dask.delayed(SelectedNodes.near_any)(
            block,
            *[dask.delayed(Masks.near)(shared, block, held[j]) for j in np.flatnonzero(is_close)],
        )
        for block, is_close in zip(blocks, in_reach)
    ]


def _predict(estimator: Any, chosen: SelectedNodes, tail: tuple[int, ...], wanted: Wanted) -> Array:
    """Predict at the nodes of one block. `tail` is the shape of the result at one node."""
    if not chosen.mask.any():
        return np.zeros((0, *tail))
    return predict_or_probabilities(estimator, chosen.columns, wanted)


def _output_shape(estimator: Any, grid: Grid) -> tuple[int, ...]:
    """Return the shape of the prediction at one node, by trying one if necessary."""
    if hasattr(last_step(estimator), "_output_shape"):
        return tuple(last_step(estimator)._output_shape)
    corner = [np.nan_to_num(np.ravel(np.asarray(c[(slice(1),) * c.ndim]))) for c in grid.columns]
    return predict_or_probabilities(estimator, corner, Wanted()).shape[1:-1]


def _chunk_sizes(grid: Grid, chunks: Any) -> tuple[tuple[int, ...], ...]:
    """Convert the user's `chunks` to Dask's tuple of sizes along each dimension."""
    from dask.array.core import normalize_chunks

    if isinstance(chunks, dict):
        if unknown := set(chunks) - set(grid.sizes):
            raise ValueError(f"chunks names {sorted(unknown)}, but the grid has {[*grid.sizes]}.")
        chunks = tuple({**grid.chunks, **chunks}.get(dim, "auto") for dim in grid.sizes)
    return normalize_chunks(chunks, grid.shape, limit=8 * _CHUNK_NODES, dtype=float)


def _by_chunks(
    estimator: Any, grid: Grid, masks: Masks, sites: TrainingSites, wanted: Wanted, chunks: Any
) -> Any:
    """Return the predictions as a lazy Dask array."""
    import dask
    import dask.array

    sizes, tail = _chunk_sizes(grid, chunks), (*_output_shape(estimator, grid), wanted.width)
    counts, pieces = tuple(map(len, sizes)), []
    for column in grid.columns:
        own = tuple(size if n > 1 else (1,) for size, n in zip(sizes, column.shape))
        lazy = (
            column.rechunk(own) if hasattr(column, "dask") else dask.array.from_array(column, own)
        )
        pieces.append(np.broadcast_to(lazy.to_delayed(), counts).ravel())
    if wanted.needs_distribution:
        last_step(estimator)._prepare_distributions()
    # The graph gets a copy, so that a later refit does not change what it computes.
    spline = unwrapped(estimator)
    frozen = copy.copy(spline) if hasattr(spline, "_fitted") else copy.deepcopy(spline)
    last = last_step(frozen)
    for own in last.estimators_ if isinstance(last, SplineClassifier) else [last]:
        vars(own)["verbose"] = 0
    shared, shared_masks = reference(frozen), reference(masks)
    bounded = shared if has_outside(frozen) else None
    blocks = [dask.delayed(Masks.choose)(shared_masks, bounded, *each) for each in zip(*pieces)]
    if masks.max_distance is not None:
        blocks = _near_sites(blocks, _boxes(grid, masks, sizes), masks, sites)
    # A chunk is a compact region, so it fetches the few tiles that it needs and no others.
    task = dask.delayed(partial(_predict, tail=tail, wanted=wanted))
    results = [task(shared, block) for block in blocks]
    arrays = np.empty((*counts, *[1] * len(tail)), dtype=object)
    for index, block, result in zip(np.ndindex(arrays.shape), blocks, results):
        shape = (*[size[i] for size, i in zip(sizes, index)], *tail)
        arrays[index] = dask.array.from_delayed(
            dask.delayed(SelectedNodes.scattered)(block, result), shape, float
        )
    return dask.array.block(arrays.tolist())


def evaluate(
    estimator: Any,
    grid: Grid,
    masks: Masks,
    sites: TrainingSites,
    wanted: Wanted,
    chunks: Any = None,
) -> Any:
    """Return the predictions on a grid, with NaN at masked nodes.

    The axes are those of the grid, then the outputs if there are several, and last what is
    `wanted`. The array is lazy if `chunks` is given.
    """
    if chunks is not None:
        return _by_chunks(estimator, grid, masks, sites, wanted, chunks)
    size = math.prod(grid.shape)
    require_memory(
        size * (_DOUBLES_PER_NODE + 2.0 * len(grid.columns) + 4 * len(wanted.quantiles)),
        f"A grid of {size:,} nodes",
        'Use chunks="auto", or fewer nodes.',
    )
    if masks.max_distance is not None and sites.are_lazy:
        return _by_chunks(estimator, grid, masks, sites, wanted, "auto").compute()
    return _at_once(estimator, grid, masks, sites, wanted)
