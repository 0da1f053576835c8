"""Measure the tiled solver's accuracy, scaling and recovery from a lost worker, on one machine."""

import os
import signal
import tempfile
import threading
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import data_folder, franke, peak_bytes, report, rmse, timed
from distributed import Client
from map_data import satellite, scores

from skspline import AutoSpline, DuchonSpline, TensionSpline, load, save

NOISE, ROWS_PER_FILE = 0.05, 1_000_000


def cluster() -> Client:
    return Client(n_workers=2, threads_per_worker=1, memory_limit="3GB", dashboard_address=None)


def accuracy(folder: Path) -> None:
    case = satellite(folder)
    ((train, test),) = case.splits
    table = pd.DataFrame(np.c_[case.X, case.y][np.random.default_rng(0).permutation(train)])
    frame = dd.from_pandas(table, npartitions=7, sort=False)
    for cls in (AutoSpline, TensionSpline, DuchonSpline):
        found = []
        for model, rows in ((cls(), table), (cls(solver="tiled"), frame)):
            mean, std = model.fit(rows[[0, 1]], rows[2]).predict(case.X[test], return_std=True)
            found.append(scores(case.y[test], mean, np.hypot(std, model.noise_std_)))
        ratios = np.divide(found[1], found[0])
        detail = ", ".join(f"{name} {x:.3f}" for name, x in zip(found[0]._fields, ratios))
        name = f"{cls.__name__}, {model.n_tiles_} tiles: furthest score from memory's"
        report(name, np.abs(ratios - 1).max(), "<=", 0.03, detail)


def field(X: np.ndarray) -> np.ndarray:
    """Return a test function with detail that a low-rank fit on 2,000 knots would erase."""
    return franke(X) + 0.1 * np.sin(500 * X).prod(axis=1)


def write_points(folder: Path, count: int) -> None:
    for i in range(count):
        rng = np.random.default_rng(i)
        X = rng.random((ROWS_PER_FILE, 2))
        columns = {"x": X[:, 0], "y": X[:, 1], "z": rng.normal(field(X), NOISE)}
        pd.DataFrame(columns).to_parquet(folder / f"{i:03}.parquet")


def fit_files(files: list[Path]) -> DuchonSpline:
    frame = dd.read_parquet([*map(str, files)])
    return DuchonSpline(solver="tiled").fit(frame[["x", "y"]], frame["z"])


def scaling(folder: Path, points: pd.DataFrame) -> None:
    files, rates = sorted(folder.glob("*.parquet")), []
    for count in (5, 20):
        with cluster() as client, tempfile.TemporaryDirectory() as saved:
            seconds, model = timed(lambda count=count: fit_files(files[:count]))
            peak = max(client.run(peak_bytes).values()) / 1e9
            predict, mean = timed(lambda model=model: model.predict(points))
            rates.append(seconds / count)
            error = rmse(mean, field(points.values))
            print(
                f"{count} million rows in {model.n_tiles_} tiles: fit {seconds:.0f} s, predict "
                f"{len(points):,} points {predict:.0f} s, RMSE {error:.4f}, "
                f"noise {model.noise_std_:.4f}, client {peak_bytes() / 1e9:.2f} GB"
            )
            report("  peak GB of a worker", peak, "<=", 3)
            save(model, saved)
            size = sum(path.stat().st_size for path in Path(saved).iterdir())
            seconds = timed(lambda: load(saved).predict(points[:1]))[0]
            print(f"  saved in {size / 1e9:.2f} GB; opened for one point in {seconds:.2f} s")
    report("Time per row at 20 million / at 5 million", rates[1] / rates[0], "<=", 1.15)


def recovery(folder: Path, points: pd.DataFrame) -> None:
    files = sorted(folder.glob("*.parquet"))[:1]
    with cluster() as client:
        seconds, model = timed(lambda: fit_files(files))
        expected, victim = model.predict(points), next(iter(client.run(os.getpid).values()))
        threading.Timer(0.6 * seconds, os.kill, (victim, signal.SIGKILL)).start()
        found = fit_files(files).predict(points)
        assert victim not in client.run(os.getpid).values()
    report("Change from killing a worker", np.abs(found - expected).max(), "<=", 0)


if __name__ == "__main__":
    data = data_folder(__doc__)
    places = pd.DataFrame(np.random.default_rng(99).random((100_000, 2)), columns=["x", "y"])
    with tempfile.TemporaryDirectory() as scratch:
        write_points(Path(scratch), 20)
        scaling(Path(scratch), places)
        recovery(Path(scratch), places)
    with cluster():
        accuracy(data)
