"""AutoSpline's choice between a map and a table."""

import numpy as np
import pandas as pd
import pytest
from helpers import rmse, smooth

from skspline import AutoSpline
from skspline.auto._kind import _rounds
from skspline.exceptions import AccuracyWarning
from skspline.geometry._sites import stray_entries


def test_a_skewed_column_makes_a_table_unless_a_map_is_asked_for(rng):
    X = np.c_[(rng.random(620) < 0.3) * rng.lognormal(3, 2, 620), rng.random(620)]
    f = np.log1p(X[:, 0]) / 3 + np.sin(6 * X[:, 1])
    y = rng.normal(f, 0.1)
    chosen, asked = (AutoSpline(kind=kind).fit(X[:120], y[:120]) for kind in ("auto", "map"))
    assert (chosen.kind_, asked.kind_) == ("table", "map")
    assert rmse(chosen.predict(X[120:]), f[120:]) < 0.6 * rmse(asked.predict(X[120:]), f[120:])


def test_a_map_keeps_its_offsets_when_it_is_compared(rng):
    X, level = rng.random((60, 1)), rng.integers(3, size=60)
    frame = pd.DataFrame({"x": X[:, 0], "shop": np.array(list("abc"))[level]})
    y = rng.normal(smooth(X) + 3 * (level == 1), 0.1)
    assert AutoSpline(covariates=["shop"]).fit(frame, y).kind_ == "map"


def test_a_table_can_be_asked_for(rng):
    X = rng.random((30, 2))
    assert AutoSpline(kind="table").fit(X, smooth(X)).kind_ == "table"


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"b": 1, "c": 2, "d": 3}, "4 columns"),
        ({"b": list("xyxy")}, "column 1 holds categories"),
        ({"b": [0, 1, np.nan, 2]}, "column 1 is missing or infinite in row 2"),
    ],
)
def test_what_cannot_be_a_map_says_why(columns, cause):
    with pytest.raises(ValueError, match=cause):
        AutoSpline(kind="map").fit(pd.DataFrame({"a": [1, 2, 4, 8], **columns}), [1, 2, 3, 5])


def test_a_wild_coordinate_is_named_unless_its_row_has_no_weight(rng):
    x = rng.random((40, 1))
    y, x[7] = rng.normal(x[:, 0], 0.1), -999
    with pytest.warns(AccuracyWarning, match="row 7"):
        assert AutoSpline(kind="map").fit(x, y).kind_ == "map"
    assert AutoSpline().fit(x, y, np.arange(40) != 7).kind_ == "map"


def test_long_tails_and_distant_parts_are_not_strays(rng):
    tails = rng.lognormal(0, 2, (50, 600))
    assert not any(stray_entries(column).any() for column in tails)
    assert not stray_entries(rng.random(100) + 1e4 * (np.arange(100) < 10)).any()
    mostly_zero = np.r_[-9999, np.zeros(70), rng.random(29)]
    assert np.flatnonzero(stray_entries(mostly_zero)).tolist() == [0]


@pytest.mark.parametrize("n", [12, 299, 301, 1201, 100_000])
def test_a_table_is_judged_on_other_rows_and_wins_only_with_most_of_them(n):
    rounds = list(_rounds(n))
    assert not any(np.isin(held, seen).any() for splits in rounds for seen, held in splits)
    assert len(rounds[0][0][0]) <= 200
    assert all(len(seen) >= 2 * n // 3 for seen, _ in rounds[-1])


@pytest.mark.slow
def test_a_contrast_of_collinear_columns_is_found_among_three(rng):
    X = rng.normal(size=(400, 3))
    f = np.sin(2 * X[:, 0]) + X[:, 1]
    X[:, 1] = X[:, 2] + 0.01 * X[:, 1]
    model = AutoSpline().fit(X[:120], rng.normal(f[:120], 0.2))
    assert rmse(model.predict(X[120:]), f[120:]) < 0.2
