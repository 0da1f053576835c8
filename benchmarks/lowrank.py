"""Measure the low-rank solver's time and memory as the rows grow, with ten features."""

import numpy as np
from common import isolated, peak_bytes, report, timed
from sklearn.datasets import make_friedman1

from skspline import DuchonSpline


def run(n: int) -> tuple[float, float]:
    X, y = make_friedman1(n, noise=1.0, random_state=0)
    return timed(lambda: DuchonSpline(solver="lowrank").fit(X, y))[0], peak_bytes() / 1e9


if __name__ == "__main__":
    (quarter, _), (whole, peak) = (isolated(run, n) for n in (250000, 1000000))
    report("1e6 x 10: peak GB", peak, "<=", 2)
    report(
        "exponent of time in n, from 250,000 rows",
        np.log(whole / quarter) / np.log(4),
        "<=",
        1.1,
        f"{quarter:.0f} s, {whole:.0f} s",
    )
