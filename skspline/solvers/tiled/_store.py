"""The stores that keep fitted tiles in this process, on a cluster, or in a folder.

In a pickle the tiles are a plain list, wherever they were kept. Only when Dask sends a model to a
worker does it get the means to fetch each tile instead.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from skspline.data.dask._scheduling import reference
from skspline.utils._cluster import fetch, is_in_task, is_pickled_by_dask
from skspline.utils._progress import tracked
from skspline.utils._threads import serial_blas, use_threads
from skspline.utils._typing import Plain

_Result = TypeVar("_Result")
_GONE = (
    "The tiles of this model were on a Dask cluster that has closed or restarted, or has released "
    "them with the fitted model. Fit it again, and keep it with skspline.save while the cluster is "
    "running."
)


def on_one_thread(task: Callable[..., _Result], *arguments: Any) -> _Result:
    """Run a task on one thread, since Dask already runs the tasks side by side."""
    with use_threads(1), serial_blas:
        return task(*arguments)


class Tile:
    """A fitted tile, which has a part for each set of targets that share a smoothing."""

    def __init__(self, *parts: Plain) -> None:
        self._parts = list(parts)

    def parts(self) -> list[Plain]:
        return self._parts


class TileFile(Tile):
    """A tile that is read from its file whenever it is needed."""

    def __init__(self, path: Path) -> None:
        self.path, self._stamp = path, _stamp(path)

    def parts(self) -> list[Plain]:
        stamp = _stamp(self.path)
        if stamp is None or stamp != self._stamp:
            raise FileNotFoundError(
                f"The tile {self.path} is missing, or was replaced after the model was loaded. A "
                "loaded model reads its folder as it predicts, so the folder must stay in place "
                "and unchanged, and workers must see it too."
            )
        with self.path.open("rb") as file:
            return list(pickle.load(file))


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return the size of a file and the time at which it was written, or None if it is gone."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns


class RemoteTile(Tile):
    """A tile that is fetched from the worker that holds it whenever it is needed."""

    def __init__(self, key: Any) -> None:
        self._key = key

    def parts(self) -> list[Plain]:
        if (tile := fetch(self._key)) is None:
            raise RuntimeError(_GONE)
        return list(tile.parts())


class Store:
    """The tiles of a model, held in this process. They never change, so copies share them."""

    def __init__(self, tiles: Sequence[Any]) -> None:
        self._tiles = tiles

    def __len__(self) -> int:
        return len(self._tiles)

    def tile(self, index: int) -> Tile:
        return self._tiles[index]

    def reference(self, index: int) -> Any:
        """Return a tile in a form that can enter a Dask graph."""
        return reference(self._tiles[index])

    def map(
        self, task: Callable[[Tile, Any], _Result], jobs: Sequence[tuple[int, Any]]
    ) -> Iterator[_Result]:
        """Yield the result of a task for each pair of a tile's index and an argument."""
        last, tile = -1, Tile()
        for index, argument in tracked(jobs):
            if index != last:  # A tile is read once for all the jobs in a row that need it.
                last, tile = index, Tile(*self.tile(index).parts())
            yield task(tile, argument)

    def _for_workers(self) -> Sequence[Tile]:
        return self._tiles

    def __reduce__(self) -> tuple[Any, ...]:
        if is_pickled_by_dask():
            return Store, (self._for_workers(),)
        return list, ([self.tile(index).parts() for index in range(len(self))],)

    def __deepcopy__(self, memo: Any) -> "Store":
        return self


class ClusterStore(Store):
    """A store whose tiles are futures, and whose tasks run on the workers that hold them."""

    def reference(self, index: int) -> Any:
        future = self._tiles[index]
        if future.client is None or future.client.status != "running" or future.cancelled():
            raise RuntimeError(_GONE)
        return future

    def tile(self, index: int) -> Tile:
        future = self.reference(index)
        return RemoteTile(future.key) if is_in_task() else future.result()

    def _for_workers(self) -> Sequence[Tile]:
        return [RemoteTile(future.key) for future in self._tiles]

    def map(
        self, task: Callable[[Tile, Any], _Result], jobs: Sequence[tuple[int, Any]]
    ) -> Iterator[_Result]:
        if is_in_task():
            yield from super().map(task, jobs)
            return
        tiles = [self.reference(index) for index, _ in jobs]
        futures = [
            tile.client.submit(on_one_thread, task, tile, argument, pure=False)
            for tile, (_, argument) in zip(tiles, jobs)
        ]
        for future in tracked(futures):
            yield future.result()
