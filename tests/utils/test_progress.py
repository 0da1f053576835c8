import logging
import re

import numpy as np
import pytest
from helpers import smooth

import skspline as sk
from skspline.utils import _progress


@pytest.fixture
def drawn(monkeypatch):
    """Every state of the bar, of which a terminal shows only ten a second."""
    states, draw = [], _progress._Display.draw

    def record(self, label, share):
        states.append((label, share))
        draw(self, label, share)

    monkeypatch.setattr(_progress._Display, "draw", record)
    return states


def test_a_fit_draws_one_bar_and_logs_its_details(rng, capsys, caplog):
    X = rng.random((500, 2))
    with caplog.at_level(logging.DEBUG, "skspline"):
        quiet = sk.DuchonSpline(smoothing=0, solver="fast").fit(X, smooth(X))
    assert capsys.readouterr() == ("", "")
    levels = {record.message.split(":")[0]: record.levelname for record in caplog.records}
    assert levels["fast solver on 500 equations"] == "INFO"
    assert levels["iteration 2"] == "DEBUG"
    loud = sk.DuchonSpline(smoothing=0, solver="fast", verbose=1).fit(X, smooth(X))
    out, err = capsys.readouterr()
    assert not out
    assert err.count("\n") == 1
    assert re.search(r"\rDuchonSpline: done 100%\|", err)
    assert np.array_equal(loud.predict(X + 0.01), quiet.predict(X + 0.01))


@pytest.mark.parametrize(
    ("estimator", "label"),
    [
        (sk.DuchonSpline(smoothing=0, solver="fast"), "solving"),
        (sk.DuchonSpline(smoothing=1, solver="dense"), "factorising"),
        (sk.DuchonSpline(solver="lowrank", n_knots=50, bounds=(0, None)), "constraints"),
        (sk.AutoSpline(), "learning"),
    ],
)
@pytest.mark.filterwarnings("ignore:The data go against the constraints")
def test_the_bar_moves_during_a_fit(rng, drawn, capsys, estimator, label):
    X = rng.random((1100, 2))
    estimator.set_params(verbose=1).fit(X, smooth(X) + 0.05 * rng.standard_normal(1100))
    assert any(0 < share < 1 for name, share in drawn if name == label)
    assert capsys.readouterr().err.count("\n") == 1


def test_the_bar_moves_during_a_prediction(rng, drawn):
    X = rng.random((300, 2))
    spline = sk.DuchonSpline().fit(X, smooth(X)).set_params(verbose=1)
    spline.predict(rng.random((100_000, 2)), return_std=True)
    for label in ("summing", "error bars"):
        shares = [share for name, share in drawn if name == label]
        assert shares == sorted(shares)
        assert len(set(shares)) > 2
    assert drawn[-1] == ("done", 1.0)


def test_a_failed_fit_closes_its_bar(capsys):
    with pytest.raises(ValueError, match="NaN"):
        sk.DuchonSpline(verbose=1).fit([[0.0], [np.nan]], [0, 1])
    assert "100%" not in capsys.readouterr().err
    assert _progress._display.get() is None
