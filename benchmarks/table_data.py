"""List twenty regression tables, and split them into training and test rows."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Split(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    T: pd.DataFrame
    truth: np.ndarray


def table_paths(folder: Path) -> dict[str, Path]:
    paths = [*folder.glob("uci/*.csv*"), *folder.glob("tables/*.csv*")]
    return dict(sorted((path.name.split(".")[0], path) for path in paths))


def split(path: Path, n_rows: int | None = None, as_recorded: bool = False) -> Split:
    """Split a table into training rows and up to 5,000 test rows.

    By default two thirds of the rows, or at most 3,000, are for training. The prices of houses are
    replaced by their logarithms, unless they are wanted `as_recorded`.
    """
    table = pd.read_csv(path, header=None if path.parent.name == "uci" else 0).rename(columns=str)
    table = table.iloc[np.random.default_rng(0).permutation(len(table))]
    X, y = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(float)
    y = np.log(y) if path.name.startswith("houses") and not as_recorded else y
    n = n_rows or min(2 * len(y) // 3, 3000)
    return Split(X[:n], y[:n], X[n : n + 5000], y[n : n + 5000])


def catboost(case: Split) -> np.ndarray:
    from catboost import CatBoostRegressor

    strings = list(case.X.select_dtypes(exclude="number"))
    model = CatBoostRegressor(cat_features=strings, verbose=0, allow_writing_files=False)
    return model.fit(case.X, case.y).predict(case.T)
