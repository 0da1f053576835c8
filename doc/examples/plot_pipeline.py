"""
A pipeline with grid search
===========================

On scikit-learn's diabetes data, the search varies the order and the kernel's exponent.
Each candidate chooses its own smoothing.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from skspline import DuchonSpline

X, y = load_diabetes(return_X_y=True, scaled=False)
dim, folds = X.shape[1], KFold(5, shuffle=True, random_state=0)
pipeline = Pipeline([("scale", StandardScaler()), ("spline", DuchonSpline())])
grid = [{"spline__m": [m], "spline__s": dim / 2 - m + np.arange(0.25, m, 0.125)} for m in (1, 2)]
results = GridSearchCV(pipeline, grid, cv=folds).fit(X, y).cv_results_

_, ax = plt.subplots(layout="constrained")
m, s = (np.array(results[f"param_spline__{name}"], dtype=float) for name in "ms")
for order in (1, 2):
    chosen = m == order
    ax.plot(
        2 * (m + s)[chosen] - dim, results["mean_test_score"][chosen], "o-", label=f"m = {order}"
    )
boosting = cross_val_score(HistGradientBoostingRegressor(), X, y, cv=folds).mean()
ax.axhline(boosting, color="0.4", linestyle="--", label="gradient boosting")
ax.set(xlabel="exponent of the kernel, 2 (m + s) - d", ylabel="cross-validated R²")
ax.legend()
plt.show()
