"""Pickles are small, plain and versioned, and old ones keep opening."""

import io
import pickle

import numpy as np
import pytest
from helpers import SOLVERS, assert_close, smooth
from sklearn.base import clone
from write_pickles import FOLDER, POINTS, behaviour, fitted_models

import skspline
from skspline import DuchonSpline
from skspline.fitting._migrations import FORMAT_VERSION


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        public = [*skspline.__all__, *skspline.kernels.__all__, *skspline.manifolds.__all__]
        public.append("list")
        assert module.startswith("numpy") or name in public, f"{module}.{name} is in a pickle"
        return super().find_class(module, name)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_still_opens(version):
    for name, (model, expected) in pickle.loads(
        (FOLDER / f"format_{version}.pickle").read_bytes()
    ).items():
        for found, wanted in zip(behaviour(name, model), expected, strict=True):
            assert_close(found, wanted, 1e-7)
        assert repr(clone(model)) == repr(model)


@pytest.mark.parametrize("version", [1, 2])
def test_old_formats_give_distributions(version):
    saved = pickle.loads((FOLDER / f"format_{version}.pickle").read_bytes())
    for name in saved.keys() - {"features", "quasi"}:
        model, (mean, std, *_) = saved[name]
        found = model.predict_distribution(POINTS)
        assert_close(found.median(), mean, 0.2)
        assert (found.std() > std / 2).all(), name


@pytest.mark.parametrize("version", [1, 2])
def test_old_formats_count_their_merged_rows(version):
    for model, _ in pickle.loads((FOLDER / f"format_{version}.pickle").read_bytes()).values():
        if isinstance(model, DuchonSpline) and model._model.data is not None:
            given = sum(np.sum(origin.position >= 0) for origin in model._model.origins)
            assert model.n_merged_ == given - model._model.data.n_samples


def test_round_trip_holds_only_arrays_and_public_classes():
    for name, model in fitted_models().items():
        expected = behaviour(name, model)
        restored = PublicOnly(io.BytesIO(pickle.dumps(model, protocol=4))).load()
        for found, wanted in zip(behaviour(name, restored), expected, strict=True):
            assert_close(found, wanted)


@pytest.mark.parametrize("solver", SOLVERS)
def test_size_is_linear_even_after_factorising(solver, rng):
    X = rng.random((1000, 2))
    spline = DuchonSpline(solver=solver, smoothing=0.1).fit(X, smooth(X))
    spline.predict(X[:3], return_std=True)
    assert len(pickle.dumps(spline)) < 100 * len(X)


def test_parameters_set_after_the_fit_do_not_change_it(rng):
    X = rng.random((20, 2))
    spline = DuchonSpline().fit(X, smooth(X)).set_params(m=3, length_scale=5.0)
    assert_close(pickle.loads(pickle.dumps(spline)).predict(X / 2), spline.predict(X / 2))


def test_newer_format_is_refused():
    state = {**DuchonSpline().__getstate__(), "skspline_format": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade"):
        DuchonSpline().__setstate__(state)


@pytest.mark.parametrize(
    ("module", "name"),
    [("skspline._splitting", "SpatialKFold"), ("skspline.plot", "CurveDisplay")],
)
def test_classes_are_found_where_a_release_had_them(module, name):
    """A pickled search names the class of its folds."""
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name
