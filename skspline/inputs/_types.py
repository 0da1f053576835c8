"""Settles what each column holds at fit, and reads later columns as the same or refuses them.

Types drift on the way through a file or another library: codes come back as text, dates as text or
as numbers. An entry is converted where that can be done in only one way.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from skspline.exceptions import SplineWarning
from skspline.inputs._columns import Column
from skspline.inputs._entries import (
    DATES,
    DURATIONS,
    EMPTY,
    FLAGS,
    NAIVE,
    NUMBERS,
    TEXT,
    UTC,
    ZONED,
    spelled,
)
from skspline.utils._reporting import warn

# Minutes, the next unit above seconds, give numbers that are 60 times smaller.
_LARGER_UNIT = 20.0


class ColumnType(NamedTuple):
    """What a column held at fit, and the range of its dates or durations."""

    kind: str
    clock: str = NAIVE
    low: float = 0.0
    high: float = 0.0

    @classmethod
    def of(cls, column: Column) -> "ColumnType":
        if column.kind not in (DATES, DURATIONS):
            return cls(column.kind)
        if not len(times := column.values[~np.isnan(column.values)]):
            return cls(EMPTY)
        return cls(column.kind, column.clock, float(times.min()), float(times.max()))

    @property
    def is_time(self) -> bool:
        return self.kind in (DATES, DURATIONS)

    @property
    def calendar(self) -> str | None:
        """The name of a model calendar, which is the last word but one of its clock."""
        return None if self.clock in (NAIVE, UTC, ZONED) else self.clock.split()[-2]

    def _could_be_seconds(self, column: Column) -> bool:
        """Return whether numbers fit the range of the times, as in no other unit they would."""
        numbers, span = column.numbers(), self.high - self.low
        is_near = self.low - span <= np.nanmin(numbers) and np.nanmax(numbers) <= self.high + span
        return bool(is_near and _LARGER_UNIT * np.nanmax(abs(numbers)) >= max(-self.low, self.high))

    def _check_clock(self, column: Column, label: str) -> None:
        clocks = {self.clock, column.clock}
        changed = f"{label} held dates {self.clock} in fit, but now holds dates {column.clock}."
        if clocks == {NAIVE, ZONED}:
            remedy = "Those without one are taken as UTC. Give both a time zone, or neither."
            warn(f"{changed} {remedy}", SplineWarning)
        elif len(clocks) > 1 and clocks - {NAIVE, UTC, ZONED}:
            raise ValueError(f"{changed} Convert one, as xarray's convert_calendar does.")

    def conformed(self, column: Column, label: str) -> Column:
        """Return a later column as this type. Labels are left to be matched with their levels."""
        if EMPTY in (self.kind, column.kind):
            return Column(np.full(len(column.values), np.nan), EMPTY)
        changed = f"{label} held {self.kind} in fit, but now holds {column.kind}"
        if column.kind == TEXT != self.kind:
            if (parsed := column.read_as(self.kind)) is None:
                odd = next(entry for entry in column.values if spelled(entry, self.kind) is None)
                raise ValueError(f"{changed}, such as {odd!r}. Convert it to {self.kind}.")
            column = parsed
        if column.kind == self.kind == DATES:
            self._check_clock(column, label)
        kinds = {self.kind, column.kind}
        if self.kind in (TEXT, column.kind) or kinds == {NUMBERS, FLAGS}:
            return column
        if column.kind == NUMBERS and self._could_be_seconds(column):
            return column._replace(kind=self.kind)
        unit = ", whose unit is unknown" * (column.kind == NUMBERS)
        raise ValueError(f"{changed}{unit}. Convert it to {self.kind}.")


def column_label(j: int, names: Sequence[str]) -> str:
    """Name a column at the start of a message."""
    return f"Column {names[j]!r} of X" if len(names) else f"Column {j} of X"


def settled(column: Column, is_declared: bool, may_be_dates: bool) -> Column:
    """Return a column of a fit, with text read as what it spells unless it is meant as labels."""
    if column.kind != TEXT or column.is_category or is_declared:
        return column
    for kind in [NUMBERS] * column.is_bare + [DATES] * may_be_dates:
        if (parsed := column.read_as(kind)) is not None:
            return parsed
    return column


def settle(
    columns: Sequence[Column], declared: Collection[int], covariates: Collection[int]
) -> list[Column]:
    """Return the columns of a fit. A covariate with dates as text has an offset for each."""
    return [settled(c, j in declared, j not in covariates) for j, c in enumerate(columns)]


def conform(
    columns: Sequence[Column], types: Sequence[ColumnType] | None, names: Sequence[str]
) -> list[Column]:
    """Return the columns of a prediction as the types of the fit, if those were recorded."""
    if types is None:
        return [settled(column, False, False) for column in columns]
    return [
        own.conformed(column, column_label(j, names))
        for j, (column, own) in enumerate(zip(columns, types))
    ]
