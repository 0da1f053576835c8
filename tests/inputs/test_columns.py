"""Every form of a column gives the result of its clean form, or an error that names it."""

import datetime
import io
import pickle
import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_close

from skspline import AutoSpline, DuchonSpline
from skspline.exceptions import SplineWarning
from skspline.inputs._columns import split_columns

K = np.arange(40) % 4
DAYS = pd.Series(pd.to_timedelta(K, "D"))
DATES = pd.Timestamp("2020-01-01") + DAYS
NAMELESS = pytest.mark.filterwarnings("ignore:X (does not have|has) (valid )?feature names")


def offsets(labels):
    """Return a table, and a spline that gives each of the four labels its own offset."""
    X = pd.DataFrame({"x": np.linspace(0, 1, 40), "c": labels})
    return X, DuchonSpline(covariates=["c"], smoothing=1.0).fit(X, np.array([3, -2, 1, 7])[K])


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(K - 8),
        pd.Categorical(2**60 + K),
        pd.Categorical(np.float32(0.1) * K.astype("f4")),
        pd.cut(K, 4),
        pd.Categorical(DATES),
        [uuid.UUID(int=int(k)) for k in K],
        np.array(["1", "2", "3", "4+"])[K],
        np.array(["1.1", "1.10", "01", "1"])[K],
    ],
    ids=["negative", "huge", "single", "cut", "dates", "uuid", "digits", "alike"],
)
@NAMELESS
def test_labels_stay_apart_in_every_container(labels):
    X, spline = offsets(labels)
    text = pd.read_csv(io.StringIO(X.to_csv(index=False)), dtype={"c": str})
    expected = np.array([3, -2, 1, 7])[K]
    for form in (X, text, X.astype(object).to_numpy(), pl.from_pandas(text), pa.table(text)):
        assert_close(spline.predict(form), expected, 1e-7)
        assert_close(spline.predict(form[:1]), expected[:1], 1e-7)
    lazy = dd.from_pandas(text, npartitions=20)
    assert_close(spline.predict(lazy).compute(), expected, 1e-7)
    assert spline.score(lazy, expected) == pytest.approx(1)
    assert len(set(spline.covariate_names_)) == 4


def test_labels_that_came_back_as_numbers_are_matched_unless_that_is_ambiguous():
    X, spline = offsets(np.array(["1", "2", "3", "4+"])[K])
    assert_close(spline.predict(X[:3].astype({"c": int})), [3, -2, 1], 1e-7)
    for labels, now, cause in [
        (np.array(["1.1", "1.10", "2", "3"])[K], 1.1, "could be '1.1' or '1.10'"),
        (pd.Categorical(2**60 + K), 2.0**60, "could be"),
        (np.array(list("abcd"))[K], K, "held labels such as 'a' in fit, but now holds numbers"),
    ]:
        with pytest.raises(ValueError, match=f"Column 'c' of X.*{cause}"):
            offsets(labels)[1].predict(X.assign(c=now))


@pytest.mark.parametrize(
    ("column", "start", "step"),
    [
        (DATES.astype("date32[pyarrow]"), 1577836800, 86400),
        (DATES.dt.to_period("D"), 1577836800, 86400),
        (DATES.dt.date, 1577836800, 86400),
        (DATES.dt.tz_localize("Europe/Oslo"), 1577833200, 86400),
        (DATES.dt.tz_localize("Europe/Oslo").astype(object), 1577833200, 86400),
        (DAYS.astype("duration[us][pyarrow]"), 0, 86400),
        (DAYS.astype(object), 0, 86400),
        (pd.Series([datetime.time(k, 30) for k in K]), 1800, 3600),
    ],
)
def test_times_become_seconds(column, start, step):
    frame = pd.DataFrame({"t": column.where(np.arange(40) != 5)})
    forms = [frame] if "period" in str(column.dtype) else [frame, pa.table(frame)]
    for form in [*forms, *map(pl.from_arrow, forms[1:])]:
        expected = np.where(np.arange(40) == 5, np.nan, start + step * K)
        np.testing.assert_array_equal(split_columns(form)[0].values, expected)


def test_arrow_dictionaries_keep_their_nulls_and_their_type():
    codes = pd.DataFrame(
        {"c": pd.Categorical([10, None, 30]), "t": pd.Categorical(["a", None, "b"])}
    )
    table = pa.table(codes)
    for form in (table, table.to_batches()[0], table.to_pandas(types_mapper=pd.ArrowDtype)):
        numbers, text = split_columns(form)
        np.testing.assert_array_equal(numbers.values, [10, np.nan, 30])
        assert numbers.is_category and text.values.tolist() == ["a", None, "b"]
    with pytest.raises(ValueError, match="NaN in row 1"):
        DuchonSpline().fit(table.select(["c"]), [1, 2, 3])


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"zone": pd.Categorical(rng.choice([10, 20, 30], 90)), "lift": K[:30].repeat(3) < 2}
    )
    X["sold"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1400, 90), "D")
    X["wait"] = pd.to_timedelta(rng.integers(0, 99, 90), "h")
    y = X["zone"].astype(int) / 10 + X["lift"] + X["sold"].dt.year + X["wait"].dt.days
    return X, y, AutoSpline().fit(X, y)


@NAMELESS
def test_types_that_drift_give_the_same_predictions(sales):
    X, _, model = sales
    model = pickle.loads(pickle.dumps(model))
    for form in [
        X.astype(str),
        X.astype({"zone": float, "lift": int}),
        X.to_numpy(),
        X.convert_dtypes(dtype_backend="pyarrow"),
        pd.read_csv(io.StringIO(X.to_csv(index=False))),
        pl.from_pandas(X.astype({"zone": int})),
        X.assign(sold=X["sold"].dt.tz_localize("UTC")),
        X.assign(sold=X["sold"].astype("datetime64[s]").astype(int)),
    ]:
        assert_close(model.predict(form), model.predict(X), 1e-12)


@pytest.mark.parametrize(
    ("column", "values", "cause"),
    [
        ("sold", 1.6e12, "dates in fit, but now holds numbers, whose unit is unknown"),
        ("sold", 18500, "whose unit is unknown"),
        ("sold", "03/01/2021", "now holds text, such as '03/01/2021'"),
        ("wait", 2, "durations in fit, but now holds numbers"),
        ("wait", pd.Timestamp("2021"), "durations in fit, but now holds dates"),
        ("zone", "north", "numbers in fit, but now holds text"),
    ],
)
def test_types_that_cannot_be_converted_are_named(sales, column, values, cause):
    with pytest.raises(ValueError, match=f"Column '{column}' of X held .*{cause}"):
        sales[2].predict(sales[0].assign(**{column: values}))


def test_a_time_zone_on_one_side_only_is_reported(sales):
    X, _, model = sales
    zoned = X.assign(sold=X["sold"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    for form in (zoned, zoned.astype({"sold": str})):
        with pytest.warns(SplineWarning, match="taken as UTC"):
            assert_close(model.predict(form), model.predict(X), 1e-12)


def test_dates_as_text_are_fitted_as_dates_or_reported(sales):
    X, y, model = sales
    assert_close(AutoSpline().fit(X.astype({"sold": str}), y).predict(X), model.predict(X), 1e-12)
    with pytest.warns(SplineWarning, match="'sold' of X holds dates as strings"):
        AutoSpline().fit(X.assign(sold=X["sold"].dt.strftime("%d/%m/%Y")), y)


def test_tiles_read_the_labels_of_a_dask_frame(rng):
    X = pd.DataFrame({"x": rng.random(240), "y": rng.random(240)})
    X["t"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 99, 240), "D")
    y = rng.normal(X["x"] + X["t"].dt.day_of_year / 50, 0.1)
    spline = DuchonSpline(covariates=["t"], solver="tiled", tile_size=120).fit(X, y)
    lazy = dd.from_pandas(X.astype({"t": str}), npartitions=2)
    assert_close(spline.predict(lazy).compute(), spline.predict(X), 1e-5)


def test_labels_and_times_survive_json_and_parquet():
    ids = [uuid.UUID(int=int(k) * 10**30 + 5) for k in K]
    X, spline = offsets(ids)
    assert_close(spline.predict(X.assign(c=[own.bytes for own in ids])), spline.predict(X))
    for column in (pd.Categorical(np.float32([0.1, 0.2, 0.3, 1])[K]), DAYS / 7, DATES):
        X, spline = offsets(column)
        text = X.to_json(date_format="iso", date_unit="us")
        assert_close(spline.predict(pd.read_json(io.StringIO(text))), spline.predict(X), 1e-7)
    for freq in "QWM":
        X, spline = offsets(pd.period_range("2020", periods=4, freq=freq)[K])
        assert_close(spline.predict(X.astype({"c": str})), spline.predict(X))
