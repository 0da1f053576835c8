"""The display of a sum's terms shows what predict_terms gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close

from skspline import AdditiveSpline, AutoSpline, DuchonSpline, ManifoldSpline
from skspline.manifolds import Torus
from skspline.plot import TermsDisplay

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_each_kind_of_term_has_its_panel(rng):
    X = pd.DataFrame(rng.random((150, 3)) * [1, 1, 30], columns=["a", "b", "t"])
    X["g"] = rng.choice([*"uvw"], 150)
    y = X.a * X.b + np.sin(X.t * 2 * np.pi / 7) + (X.g == "v") + rng.normal(0, 0.1, 150)
    terms = [
        ("surface", DuchonSpline(), ["a", "b"]),
        ("week", ManifoldSpline(Torus(7.0)), "t"),
        ("level", "random", "g"),
        ("slope", "linear", "t"),
    ]
    model = AdditiveSpline(terms).fit(X, y)
    display = TermsDisplay.from_estimator(model, X, level=0.6827, resolution=15)
    surface, week, level, slope = display.panels
    T = pd.DataFrame({"a": surface.axes[0], "b": surface.axes[1][0], "t": week.axes[0][:3]})
    expected = np.array(model.predict_terms(T.assign(g=level.axes[0]), return_std=True))
    assert_close([surface.mean[:, 0], surface.half_width[:, 0]], expected[..., 0], 1e-3)
    assert_close([week.mean[:3], week.half_width[:3]], expected[..., 1], 1e-3)
    assert_close([level.mean, level.half_width], expected[..., 2], 1e-3)
    assert np.ptp(week.axes[0]) == pytest.approx(7) and np.ptp(slope.axes[0]) == np.ptp(X.t)
    assert [ax.get_title() for ax in display.axes_] == [name for name, *_ in terms]
    with pytest.raises(ValueError, match="terms must list some of"):
        TermsDisplay.from_estimator(model, X, terms=["month"])


def test_the_sum_that_autospline_chose(rng):
    X = pd.DataFrame({"date": pd.date_range("2000", periods=72, freq="MS")})
    season = np.cos(np.arange(72) * np.pi / 6)
    model = AutoSpline().fit(X, season + rng.normal(0, 0.1, 72))
    (panel,) = TermsDisplay.from_estimator(model, X, terms=["date year"], resolution=13).panels
    assert_close(panel.mean, season[:13], 0.12)
    with pytest.raises(ValueError, match="needs an AdditiveSpline"):
        TermsDisplay.from_estimator(AutoSpline().fit(X, rng.random(72)), X)
