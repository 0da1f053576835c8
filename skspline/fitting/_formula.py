"""Reads the terms of an AdditiveSpline, and the columns of X that they name."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skspline.data._covariates import read_table, with_levels
from skspline.data._dataset import Dataset
from skspline.data._in_memory import MemoryDataset
from skspline.functionals import Value
from skspline.functionals._domain import Domain
from skspline.inputs._arrays import as_floats
from skspline.inputs._columns import Column, select_columns
from skspline.inputs._entries import FLAGS, NUMBERS, TEXT, Level, as_level
from skspline.inputs._levels import MISSING, encode, find_levels
from skspline.inputs._types import column_label
from skspline.spaces._covariates import Covariate
from skspline.summation._rows import Rows
from skspline.utils._reporting import name_rows
from skspline.utils._typing import Array, Plain

LINEAR, RANDOM = "linear", "random"


class NamedTerm(NamedTuple):
    name: str
    spline: Any
    """An unfitted spline, or LINEAR or RANDOM."""
    features: list[int]

    def is_a(self, kind: str) -> bool:
        return isinstance(self.spline, str) and self.spline == kind


def is_list_of_terms(terms: Any) -> bool:
    return isinstance(terms, list | tuple) and all(
        isinstance(term, list | tuple) and len(term) == 3 and isinstance(term[0], str)
        for term in terms
    )


def _positions(name: str, given: Any, X: Any, names: Sequence[str], width: int) -> list[int]:
    """Return the columns that a term selects, in any of the ways that ColumnTransformer takes."""
    given = given(X) if callable(given) else given
    if isinstance(given, slice):
        start, stop = given.start, given.stop
        if isinstance(start, str) or isinstance(stop, str):  # A slice of names includes its end.
            ends = [0 if start is None else start, -1 if stop is None else stop]
            start, last = select_columns(ends, names, width, f"The columns of {name!r}")
            stop = last + 1
        given = range(width)[start : stop : given.step]
    given = [given] if isinstance(given, str | Integral) or not np.iterable(given) else given
    positions = select_columns(given, names, width, f"The columns of the term {name!r}")
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"The term {name!r} must name at least one column, and each only once.")
    return positions


def read_terms(
    terms: Any, X: Any, names: Sequence[str], width: int, reserved: Sequence[str]
) -> list[NamedTerm]:
    """Check the list of terms, and turn its columns into positions."""
    if not is_list_of_terms(terms) or not terms:
        raise ValueError(
            "terms must be a list of (name, spline, columns), such as "
            f'[("surface", DuchonSpline(), [0, 1]), ("height", "linear", 2)]; got {terms!r}.'
        )
    labels = [name for name, *_ in terms]
    for name in labels:
        if labels.count(name) > 1 or "__" in name or name in reserved:
            raise ValueError(
                f"The name {name!r} cannot serve for a term. It must differ from the other names "
                'and from the parameters of AdditiveSpline, and must not hold "__".'
            )
    return [
        NamedTerm(name, own, _positions(name, given, X, names, width)) for name, own, given in terms
    ]


def term_name(j: int, names: Sequence[str], reserved: Sequence[str]) -> str:
    """Return the name of a term that has a column to itself."""
    name = re.sub("__+", "_", names[j]) if len(names) else f"x{j}"
    return f"x{j}" if name in reserved else name


def _code_of_new_label(label: Any) -> float:
    """Return a negative code that differs between labels, and is the same in every call."""
    level = as_level(label)
    return MISSING if level is None else MISSING - 1 - zlib.crc32(repr(level).encode())


class Formula(NamedTuple):
    """How the columns of X become a table of floats, in which unused columns are zero."""

    names: list[str]
    features: list[list[int]]
    """The name and the columns of each term."""
    covariates: list[Covariate]
    """The columns of the linear terms."""
    levels: dict[int, list[Level]]
    """The labels in those other columns that only random effects use."""

    @classmethod
    def of(
        cls,
        terms: Sequence[NamedTerm],
        columns: Sequence[Column],
        names: Sequence[str],
        used: Array,
    ) -> "Formula":
        covariates, levels = {}, {}
        for term in terms:
            for j in term.features:
                values, kind = columns[j].values[used], columns[j].kind
                if term.is_a(LINEAR):
                    own = Covariate(j, names[j] if len(names) else f"x{j}")
                    is_factor = kind == TEXT or (columns[j].is_category and kind != FLAGS)
                    covariates[j] = with_levels(own, values) if is_factor else own
                elif term.is_a(RANDOM) and values.dtype == object:
                    levels[j] = find_levels(values)
                elif kind == TEXT:
                    raise ValueError(
                        f"{column_label(j, names)} holds strings, which the spline {term.name!r} "
                        f'cannot take. Convert it to numbers, or give it a "{RANDOM}" term.'
                    )
        levels = {j: own for j, own in levels.items() if j not in covariates}
        return cls(
            [t.name for t in terms], [t.features for t in terms], [*covariates.values()], levels
        )

    def table(
        self,
        columns: Sequence[Column],
        names: Sequence[str],
        used: Any = None,
        takes_keys: bool = False,
    ) -> Array:
        """Return X as floats. The `used` rows of a fit need a label, which new rows may lack."""
        wanted = {j for own in self.features for j in own}
        nothing = Column(np.zeros(len(columns[0].values)), NUMBERS)
        columns = [own if j in wanted else nothing for j, own in enumerate(columns)]
        for j, levels in self.levels.items():
            codes = encode(columns[j], levels, column_label(j, names))
            if used is not None and len(rows := np.flatnonzero(used & (codes == MISSING))):
                raise ValueError(
                    f"{column_label(j, names)} is missing in {name_rows(rows)}. Give those rows a "
                    "label, or drop them."
                )
            new = np.flatnonzero(codes == MISSING)
            codes = codes.astype(float)
            codes[new] = [*map(_code_of_new_label, columns[j].values[new])]
            columns[j] = Column(codes, NUMBERS)
        needed = True if used is None else used
        return as_floats(read_table(columns, self.covariates, needed, names, takes_keys), "X")

    def to_plain(self) -> Plain:
        return {**self._asdict(), "covariates": [own._asdict() for own in self.covariates]}

    @classmethod
    def from_plain(cls, plain: Plain) -> "Formula":
        return cls(**{**plain, "covariates": [Covariate(**own) for own in plain["covariates"]]})


class TermDataset(MemoryDataset):
    """The sites of a dataset as one term sees them, from which it states its family."""

    def __init__(self, whole: Dataset, domain: Domain, features: Array) -> None:
        super().__init__(domain)
        self._whole, self.groups = whole, whole.groups
        for batch in [*whole.batches, *whole.limits]:
            if not batch.output and (X := batch.functional._extent()) is not None:
                X = X[batch.items] if len(X) == len(batch.functional) else X
                values, items = Value(X[:, features]), np.arange(len(X))
                self.batches.append(replace(batch, functional=values, items=items, output=None))

    @property
    def order(self) -> int:
        return self._whole.order

    def site_rows(self, domain: Domain) -> Rows:
        """Return the values at all the sites, in the coordinates of a domain."""
        return Rows(np.vstack([batch.rows(domain).points for batch in self.batches]))
