"""The stores that keep fitted tiles in this process, on a cluster, or in a folder.

In a pickle the tiles are a plain list, wherever they were kept.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from skspline.data.dask._scheduling import reference
from skspline.utils._progress import tracked
from skspline.utils._threads import serial_blas, use_threads
from skspline.utils._typing import Plain

_Result = TypeVar("_Result")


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
        self._path = path

    def parts(self) -> list[Plain]:
        try:
            with self._path.open("rb") as file:
                return list(pickle.load(file))
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The tile {self._path} is missing. A loaded model reads its folder as it "
                "predicts, so the folder must stay in place, and workers must see it too."
            ) from None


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
        for index, argument in tracked(jobs):
            yield task(self._tiles[index], argument)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([self.tile(index).parts() for index in range(len(self))],)

    def __deepcopy__(self, memo: Any) -> "Store":
        return self


class ClusterStore(Store):
    """A store whose tiles are futures, and whose tasks run on the workers that hold them."""

    def reference(self, index: int) -> Any:
        future = self._tiles[index]
        if future.client is None or future.client.status != "running" or future.cancelled():
            raise RuntimeError(
                "The tiles of this model were on a Dask cluster that has closed or restarted. "
                "Fit it again, and keep it with skspline.save while the cluster is running."
            )
        return future

    def tile(self, index: int) -> Tile:
        return self.reference(index).result()

    def map(
        self, task: Callable[[Tile, Any], _Result], jobs: Sequence[tuple[int, Any]]
    ) -> Iterator[_Result]:
        tiles = [self.reference(index) for index, _ in jobs]
        futures = [
            tile.client.submit(on_one_thread, task, tile, argument, pure=False)
            for tile, (_, argument) in zip(tiles, jobs)
        ]
        for future in tracked(futures):
            yield future.result()
