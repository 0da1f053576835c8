"""Save a model to a folder and load it again, with a file for each tile.

The model is an ordinary pickle, in which pickle's persistent IDs stand for the stores of tiles.
Each store has a random name, so that no model can read the tiles of another.
"""

import os
import pickle
import uuid
from pathlib import Path
from typing import IO, Any

from skspline.solvers.tiled._store import Store, TileFile

_MODEL = "model.pickle"


def _tile_path(folder: Path, store: str | int, tile: int) -> Path:
    return folder / f"tile-{store}-{tile:06}.pickle"


class _FolderPickler(pickle.Pickler):
    """A pickler that writes each tile to a file of its own, and refers to its store by number."""

    def __init__(self, file: IO[bytes], folder: Path) -> None:
        super().__init__(file)
        self._folder, self._names = folder, dict[Store, str]()

    def persistent_id(self, value: Any) -> tuple[str, int] | None:
        if not isinstance(value, Store):
            return None
        if value not in self._names:
            name = self._names[value] = uuid.uuid4().hex[:16]
            for tile in range(len(value)):
                with _tile_path(self._folder, name, tile).open("wb") as file:
                    pickle.dump(value.tile(tile).parts(), file)
        return self._names[value], len(value)


class _FolderUnpickler(pickle.Unpickler):
    """An unpickler that restores each store as a list of files, without reading them."""

    def __init__(self, file: IO[bytes], folder: Path) -> None:
        super().__init__(file)
        self._folder = folder

    def persistent_load(self, key: Any) -> Store:
        store, count = key
        return Store([TileFile(_tile_path(self._folder, store, tile)) for tile in range(count)])


def save(estimator: Any, folder: str | os.PathLike[str]) -> None:
    """Save an estimator to a folder, holding no more than one of its tiles at a time.

    Parameters
    ----------
    estimator : estimator
        Any spline, or a pipeline or search that holds one. A fit with ``solver="tiled"`` gets
        a file for each tile.
    folder : path
        The folder to write, which must be new or empty.

    See Also
    --------
    load : Open a saved estimator.

    Examples
    --------
    >>> import tempfile
    >>> from skspline import DuchonSpline, load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(DuchonSpline().fit([[0], [1], [2]], [0, 2, 4]), folder)
    ...     load(folder).predict([[1.5]]).round(2)
    array([3.])
    """
    path = Path(folder)
    path.mkdir(parents=True, exist_ok=True)
    if any(path.iterdir()):
        raise FileExistsError(
            f"{path} is not empty, so name another folder. A model that was loaded from it reads "
            "its tiles from there, and is lost with them."
        )
    unfinished = path / f"{_MODEL}.part"
    try:
        with unfinished.open("wb") as file:
            _FolderPickler(file, path).dump(estimator)
        unfinished.rename(path / _MODEL)
    except BaseException:
        for written in [unfinished, *path.glob("tile-*.pickle")]:
            written.unlink(missing_ok=True)
        raise


def load(folder: str | os.PathLike[str]) -> Any:
    """Open what `save` wrote. A tile is read only when a prediction needs it.

    The files are pickles, so open only folders that you trust.

    Parameters
    ----------
    folder : path
        The folder that `save` wrote. It must stay in place while the model is in use.

    Returns
    -------
    estimator : estimator
        The estimator that was saved.

    See Also
    --------
    save : Save an estimator to a folder.

    Examples
    --------
    >>> import tempfile
    >>> from skspline import DuchonSpline, load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(DuchonSpline(smoothing=0).fit([[0], [1], [2]], [0, 1, 0]), folder)
    ...     spline = load(folder)
    ...     print(spline, spline.predict([[1]]).round(2))
    DuchonSpline(smoothing=0) [1.]
    """
    path = Path(folder).resolve()
    with (path / _MODEL).open("rb") as file:
        return _FolderUnpickler(file, path).load()
