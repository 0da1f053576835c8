"""
A surface, a curve, a season and stations
=========================================

Simulated temperatures at 40 stations fall with height, follow the year, and warm slowly. Each
thermometer has an offset of its own. A sum of splines takes these parts apart, and AutoSpline finds
the season of one station by itself, which carries it across three missing years.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skspline import AdditiveSpline, AutoSpline, DuchonSpline, ManifoldSpline
from skspline.manifolds import Torus
from skspline.plot import TermsDisplay

rng = np.random.default_rng(0)
stations = pd.DataFrame(rng.random((40, 3)) * [100, 100, 2], columns=["east", "north", "height"])
stations["station"], offsets = np.arange(40), rng.normal(0, 0.3, 40)
dates = pd.date_range("2000", periods=240, freq="MS")


def temperature(X):
    years = (X.date - dates[0]).dt.days / 365.25
    place = 2 * np.sin(X.east / 30) - X.north / 40 - 6 * X.height + offsets[X.station]
    return 15 + place - 8 * np.cos(2 * np.pi * years) + years**2 / 200 + rng.normal(size=len(X))


X = stations.sample(800, replace=True, random_state=0).assign(date=rng.choice(dates, 800))
year = ManifoldSpline(Torus(365.25 * 86400), t=2, kappa=0)
model = AdditiveSpline(
    [
        ("surface", DuchonSpline(), ["east", "north"]),
        ("height", DuchonSpline(), "height"),
        ("station", "random", "station"),
        ("year", year, "date"),
        ("warming", DuchonSpline(), "date"),
    ]
).fit(X, temperature(X))
print(model.summary())
TermsDisplay.from_estimator(model, X)

# %%
# One station's series, with a gap and a forecast.

series = stations.iloc[[0] * len(dates)].assign(date=dates)
values, is_seen = temperature(series), ~dates.year.isin([2008, 2009, 2010, 2018, 2019])
auto = AutoSpline().fit(series.loc[is_seen, ["date"]], values[is_seen])
mean, std = auto.predict(series[["date"]], return_std=True)

_, ax = plt.subplots(figsize=(11, 3.5), layout="constrained")
ax.plot(dates, mean, label="AutoSpline")
ax.fill_between(dates, mean - 2 * std, mean + 2 * std, alpha=0.3)
ax.plot(dates[is_seen], values[is_seen], "k.", markersize=3, label="fitted")
ax.plot(dates[~is_seen], values[~is_seen], "r.", markersize=3, label="held out")
ax.legend(loc="lower right", ncols=3)
plt.show()
