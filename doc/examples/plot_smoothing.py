"""
A curve and its smoothing
=========================

REML chooses the smoothing of two curves. For disease progression against body mass index, in
scikit-learn's diabetes data, the criterion favours a straight line. For a transect of matplotlib's
sample topography it has a clear minimum.
"""

import matplotlib.pyplot as plt
from matplotlib.cbook import get_sample_data
from sklearn.datasets import load_diabetes

from skspline import DuchonSpline
from skspline.plot import CurveDisplay, SmoothingCriterionDisplay

features, progression = load_diabetes(return_X_y=True, scaled=False)
coast = get_sample_data("topobathy.npz")
cases = [
    (features[:, [2]], progression, "body mass index", "progression"),
    (coast["longitude"][:, None], coast["topo"][45], "longitude", "elevation (m)"),
]

_, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
for (left, right), (X, y, xlabel, ylabel) in zip(panels, cases):
    spline = DuchonSpline().fit(X, y)
    CurveDisplay.from_estimator(spline, X, y, ax=left)
    left.set(xlabel=xlabel, ylabel=ylabel, title=f"{spline.edf_:.1f} degrees of freedom")
    SmoothingCriterionDisplay.from_estimator(spline, ax=right)
plt.show()
