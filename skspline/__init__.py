"""Variational splines with a scikit-learn interface."""

import sys

from skspline import exceptions, functionals, kernels, manifolds, metrics, plot
from skspline.estimators._additive import AdditiveSpline
from skspline.estimators._auto import AutoSpline
from skspline.estimators._classifier import SplineClassifier
from skspline.estimators._duchon import DuchonSpline
from skspline.estimators._features import SplineFeatures
from skspline.estimators._kernel import KernelSpline
from skspline.estimators._manifold import ManifoldSpline
from skspline.estimators._tangent import SphereVectorSpline
from skspline.estimators._tension import TensionSpline
from skspline.estimators._vector import VectorSpline
from skspline.fitting._folder import load, save
from skspline.grids._filling import fill_gaps
from skspline.grids._predict import predict_grid
from skspline.likelihoods._distribution import PredictiveDistribution
from skspline.spatial._spacing import fill_distance, separation_distance
from skspline.spatial._splitting import SpatialKFold

__version__ = "0.1.0"

# A search that a release pickled with spatial folds names the module that they were in then.
sys.modules["skspline._splitting"] = sys.modules[SpatialKFold.__module__]

__all__ = [
    "AdditiveSpline",
    "AutoSpline",
    "DuchonSpline",
    "KernelSpline",
    "ManifoldSpline",
    "PredictiveDistribution",
    "SpatialKFold",
    "SphereVectorSpline",
    "SplineClassifier",
    "SplineFeatures",
    "TensionSpline",
    "VectorSpline",
    "exceptions",
    "fill_distance",
    "fill_gaps",
    "functionals",
    "kernels",
    "load",
    "manifolds",
    "metrics",
    "plot",
    "predict_grid",
    "save",
    "separation_distance",
]
