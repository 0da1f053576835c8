"""Writes the models that every later release must still open.

Run it whenever the unreleased format changes. The file of a released one is never rewritten.
"""

import pickle
from pathlib import Path

import dask.array
import numpy as np
from helpers import flow, grid, grid_mesh, smooth

import skspline as sk
from skspline import functionals as fn
from skspline.fitting._migrations import FORMAT_VERSION

FOLDER = Path(__file__).with_name("pickles")
POINTS = np.random.default_rng(1).random((4, 2))


def fitted_models():
    rng = np.random.default_rng(0)
    X = rng.random((24, 2))
    Y = flow(X) + 0.1 * rng.standard_normal((24, 2))
    y, boxes = Y[:, 0], fn.BoxIntegral(X[:3], X[:3] + 0.2, order=3)
    many = rng.random((150, 2))
    waves = np.sin(60 * many[:, 0]) + np.random.default_rng(2).normal(0, 0.1, 150)
    nodes = grid(*[np.linspace(0, 1, 7)] * 2)
    mesh = sk.manifolds.Mesh(*grid_mesh(6, 6))
    return {
        "duchon": sk.DuchonSpline(s=0.3, length_scale=[1, 2]).fit(X, Y, np.arange(24)),
        "fast": sk.DuchonSpline(solver="fast", smoothing=0.01).fit(X, y),
        "lowrank": sk.TensionSpline(solver="lowrank", n_knots=9).fit(X, y),
        "dask": sk.DuchonSpline(n_knots=9).fit(dask.array.from_array(X, (10, 2)), y),
        "functionals": sk.DuchonSpline(3, smoothing=0.01).fit_functionals(
            [(fn.Value(X), smooth(X)), (fn.Directional(X[:4], X[4:8]), y[:4]), (boxes, y[:3])]
        ),
        "kernel": sk.KernelSpline(sk.kernels.Multiquadric()).fit(X, y),
        "weight": sk.KernelSpline(sk.kernels.FourierWeight(np.cosh), smoothing=0.01).fit(X, y),
        "vector": sk.VectorSpline(rho=np.inf, shift=0.1).fit(X, Y),
        "sphere": sk.ManifoldSpline(smoothing=0.01).fit_functionals(
            [(fn.Value(80 * X), y), (fn.Hemisphere(80 * X[:3]), y[:3])]
        ),
        "torus": sk.ManifoldSpline(sk.manifolds.Torus([1, 2])).fit(X, y),
        "box": sk.ManifoldSpline(sk.manifolds.Box([(0, 1), (0, 1)])).fit(X, y),
        "mesh": sk.ManifoldSpline(mesh, t=2.5).fit(X, y),
        "cylinder": sk.ManifoldSpline(sk.manifolds.Torus([1, np.inf]), kappa=0).fit(X, y),
        "patch": sk.ManifoldSpline(t=4).fit(X, y),
        "flat patch": sk.ManifoldSpline(sk.manifolds.Torus(1e4), t=3).fit(X, y),
        "tangent patch": sk.SphereVectorSpline(3).fit(X, Y),
        "tangent": sk.SphereVectorSpline(rho=3.0).fit(80 * X, Y),
        "auto": sk.AutoSpline().fit(X, y),
        "table": sk.AutoSpline(categorical_features=[1]).fit(np.c_[X[:, 0], X[:, 1] > 0.5], y),
        "monotone table": sk.AutoSpline(kind="table", monotonic_cst=[1, 0], covariates=[1]).fit(
            np.where(np.eye(24, 2) * [1, 0], np.nan, X), X[:, 0] + 0.1 * y
        ),
        "globe": sk.AutoSpline(kind="globe").fit(X * [360, 80], y),
        "groups": sk.AutoSpline().fit(many[:60], np.sin(12 * many[:60]) + many[60:120] / 9),
        "banded bounds": sk.DuchonSpline(covariates=[1], bounds=(0, None)).fit(X, X[:, 0] ** 8),
        "iterative": sk.DuchonSpline(solver="iterative", smoothing=0.01).fit(X, y),
        "bridging": sk.KernelSpline(sk.kernels.Bridging("auto"), length_scale="full").fit(X, y),
        "stated": sk.DuchonSpline(covariates=[1], loss="huber", bounds=(0, None)).fit(X, Y),
        "levels": sk.AutoSpline(covariates=[1], categorical_features=[1], noise_std=0.1).fit(
            np.c_[X[:, 0], np.resize(POINTS[:, 1], 24)], y
        ),
        "banded": sk.TensionSpline(solver="banded", covariates=[1]).fit(X, y),
        "tiled": sk.DuchonSpline(solver="tiled", tile_size=100).fit(
            many, flow(many) + 0.1 * rng.standard_normal((150, 2))
        ),
        "quasi": sk.VectorSpline(rho=2.0).quasi_interpolate(nodes, flow(nodes)),
        "counts": sk.DuchonSpline(loss="negative_binomial").fit(X, np.round(np.exp(2 + Y))),
        "amounts": sk.AutoSpline(kind="table", loss="tweedie").fit(X, y.clip(0)),
        "classes": sk.SplineClassifier(sk.TensionSpline()).fit(
            X, np.digitize(y, np.quantile(y, [0.3, 0.7]))
        ),
        "features": sk.SplineFeatures(n_knots=9).fit(X),
        "sum": sk.AdditiveSpline(
            [
                ("curve", sk.DuchonSpline(), 0),
                ("cycle", sk.ManifoldSpline(sk.manifolds.Torus(1.0)), 1),
                ("level", "random", 1),
                ("slope", "linear", 0),
            ]
        ).fit(X.round(1), y),
        "varying": sk.DuchonSpline(noise_std="varying", loss="huber").fit(X, Y),
        "local": sk.AutoSpline(kind="map").fit(
            many, rng.normal(many[:, 0], 100 ** many[:, 1] / 99)
        ),
        "logarithm": sk.AutoSpline(kind="map").fit(many, np.exp(5 * many.sum(axis=1) + waves / 5)),
        "season": sk.AutoSpline(covariates=[1]).fit(many, waves + many[:, 1]),
        "seasonal table": sk.AutoSpline(kind="table", covariates=[1]).fit(many, waves),
    }


def behaviour(name, model):
    if name in ("varying", "local", "logarithm"):
        return [model.predict(POINTS, quantiles=[0.1, 0.9]), model.predict_noise_std(POINTS)]
    if name == "features":
        return [model.transform(POINTS)]
    if name == "classes":
        return [*model.predict_proba(POINTS, return_std=True), model.classes_, model.edf_]
    if name == "quasi":
        return [model.predict(POINTS), model.curl(POINTS), model.seminorm_]
    if isinstance(model, sk.AutoSpline):
        return [*model.predict(POINTS, return_std=True), model.noise_std_, model.gradient(POINTS)]
    results = [
        *model.predict(POINTS, return_std=True),
        model.smoothing_,
        model.edf_,
        model.seminorm_,
    ]
    return results if name in ("dask", "tiled") else [*results, model.loo_residuals_]


if __name__ == "__main__":
    saved = {name: (model, behaviour(name, model)) for name, model in fitted_models().items()}
    with (FOLDER / f"format_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(saved, file, protocol=4)
