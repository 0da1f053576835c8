"""
A grid search with spatial folds
================================

Boreholes cross thin layers, so the field changes much faster downwards than sideways. A grid search
finds how much to stretch the depth. Spatial folds hold out whole boreholes, and show that the right
stretch cuts the error tenfold. Random folds leave each test point its neighbours in the same
borehole, so they report a small error even for the worst map.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skspline import DuchonSpline, SpatialKFold

rng = np.random.default_rng(0)
waves, phases = rng.normal(0, [0.004, 0.25], (40, 2)), rng.uniform(0, 2 * np.pi, 40)


def section(across, down):
    points = np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
    return points, np.cos(points @ waves.T + phases).sum(axis=1) / np.sqrt(20)


def stretched(X, factor):
    return X * [1, factor]


X, y = section(np.linspace(20, 980, 10) + rng.normal(0, 15, 10), np.arange(0, 60.0))
y += 0.1 * rng.standard_normal(len(y))
nodes, truth = section(across := np.linspace(0, 1000, 150), down := np.linspace(0, 59, 90))

pipeline = Pipeline([("stretch", FunctionTransformer(stretched)), ("spline", DuchonSpline())])
factors = np.geomspace(0.3, 3000, 9)
candidates = {"stretch__kw_args": [{"factor": factor} for factor in factors]}

_, ((curves, first), panels) = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for name, cv in {
    "random folds": KFold(shuffle=True, random_state=0),
    "blocks": SpatialKFold(block_size=80, columns=[0]),
}.items():
    search = GridSearchCV(pipeline, candidates, scoring="neg_root_mean_squared_error", cv=cv)
    curves.loglog(factors, -search.fit(X, y).cv_results_["mean_test_score"], "o-", label=name)

maps, best = {"Truth, and the holes": truth}, f"Stretched by {factors[search.best_index_]:.0f}"
for name, model in {"No stretch": DuchonSpline().fit(X, y), best: search}.items():
    values = model.predict(nodes)
    maps[f"{name}: RMSE {np.sqrt(np.mean((values - truth) ** 2)):.2f}"] = values
curves.set(xlabel="vertical stretch", ylabel="cross-validated RMSE")
curves.legend()
for panel, (title, values) in zip([first, *panels], maps.items()):
    panel.pcolormesh(across, -down, values.reshape(90, 150), vmin=-2.5, vmax=2.5, cmap="BrBG")
    panel.set(title=title, xlabel="m")
first.plot(X[:, 0], -X[:, 1], "k.", markersize=1)
plt.show()
