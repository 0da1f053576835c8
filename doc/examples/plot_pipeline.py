"""
A search that matters
=====================

Terrain is known along survey lines, and wanted between them. Random folds keep each test point's
neighbours on its line, so they cannot tell which spline bridges the gaps. Folds of blocks can.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skspline import SpatialKFold, TensionSpline

elevation = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:161, :161]
cells = np.indices(elevation.shape).reshape(2, -1).T
on_line = (cells % 40 == 0).any(axis=1)
X, y = cells[on_line], elevation.ravel()[on_line]

to_kilometres = FunctionTransformer(lambda cells: cells * [0.0926, 0.0745])
pipeline = Pipeline([("km", to_kilometres), ("spline", TensionSpline(smoothing=0))])
taus = np.geomspace(0.03, 30, 7)

_, ax = plt.subplots(layout="constrained")
for name, folds in {
    "random folds": KFold(shuffle=True, random_state=0),
    "blocks with a buffer": SpatialKFold(block_size=20, buffer=4),
}.items():
    search = GridSearchCV(
        pipeline, {"spline__tau": taus}, scoring="neg_root_mean_squared_error", cv=folds
    ).fit(X, y)
    errors = -search.cv_results_["mean_test_score"]
    ax.semilogx(taus, errors, "o-", label=f"{name} choose {taus[search.best_index_]:.2g}")
fits = (pipeline.set_params(spline__tau=tau).fit(X, y) for tau in taus)
actual = [root_mean_squared_error(elevation.ravel(), fit.predict(cells)) for fit in fits]
ax.semilogx(taus, actual, "k--", label="actual, over the whole map")
ax.set(xlabel="tension tau (1 / km)", ylabel="RMSE (m)", ylim=(0, None))
ax.legend()
plt.show()
