"""States the sum of terms that suits the structure which AutoSpline has found.

    a time:    a cubic spline, which carries a trend on + an exponential kernel + each cycle
    a plane:   a Matern kernel
    stations:  a level for each + a kernel of space and time + a series of its own for each

Any other column has a curve, a slope or a random effect, as in a geoadditive model (Kammann and
Wand, 2003).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.spatial import cKDTree

from skspline.auto._cycles import CALENDAR, DAY
from skspline.auto._encoding import Encoding
from skspline.auto._structure import Structure
from skspline.auto._table_fit import TableInput
from skspline.families._table import screen_columns
from skspline.fitting._formula import LINEAR, RANDOM, term_name
from skspline.fitting._model import FittedModel
from skspline.inputs._entries import DATES
from skspline.kernels import Matern
from skspline.manifolds import Torus
from skspline.spaces._space import TermSpace
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import SINGLE, TINY
from skspline.utils._typing import Array

# This many other columns have a smoothing to learn. The rest of the numbers have a slope.
_MOST_CURVES = 8
# The error bars of a term of space and time take minutes beyond this many rows.
_MOST_JOINT_ROWS = 15_000
# A length scale of this share of the distance between two stations leaves them a correlation of
# e^-20. That distance is this quantile of those to the nearest station.
_APART, _CLOSEST = 0.05, 0.05
# A term with fewer edf than this, its trend aside, has nothing to add.
_LEAST_EDF = 0.5
# A kernel is as good as white noise if, at this many rows, the median of its correlation with the
# nearest other row is below this.
_TESTED_ROWS, _WHITE = 200, 0.3


class TermSplines(NamedTuple):
    """The constructors of the estimators, which lie in a layer above this one."""

    sum: Callable[..., Any]
    curve: Callable[..., Any]
    kernel: Callable[..., Any]
    periodic: Callable[..., Any]


Terms = dict[str, tuple[Any, list[int]]]


def _exponential(make: TermSplines, length_scale: Any = "auto") -> Any:
    return make.kernel(Matern(0.5), length_scale=length_scale)


def _time_terms(
    make: TermSplines, structure: Structure, column: int, label: str, is_date: bool
) -> Terms:
    periods = [period for j, period in structure.cycles if j == column]
    names = {period: name for name, period in CALENDAR.items()}
    # Without a cycle there is no forecast to make, and a trend that is carried on would run wild.
    terms: Terms = {f"{label} trend": (make.curve(), [column])} if periods else {}
    for period in periods:
        length = f"{period / DAY:.6g} days" if is_date else f"{period:.6g}"
        name = names.get(period, f"period {length}")
        terms[f"{label} {name}"] = make.periodic(Torus(period), t=2, kappa=0), [column]
    return terms | {f"{label} short-term": (_exponential(make), [column])}


def _station_terms(make: TermSplines, plane: list[int], time: int, X: Array) -> Terms:
    terms: Terms = {"station": (RANDOM, plane)}
    if len(X) > _MOST_JOINT_ROWS:
        return terms
    stations, times = np.unique(X[:, plane], axis=0), np.unique(X[:, time])
    spreads = np.ptp(stations, axis=0) + TINY
    nearest = cKDTree(stations / spreads).query(stations / spreads, 2)[0][:, 1]
    apart = _APART * np.quantile(nearest, _CLOSEST) * spreads
    # The other terms take the shortest and the longest scales of time, so this one lies between.
    memory = math.sqrt(np.median(np.diff(times)) * np.ptp(times))
    return terms | {
        "space and time": (_exponential(make), [*plane, time]),
        "station and time": (_exponential(make, np.r_[apart, memory]), [*plane, time]),
    }


def _most_relevant(columns: list[int], X: Array, y: Array) -> list[int]:
    """Return the columns that have the largest marginal effects on the ranks of y."""
    some = np.lexsort([y, *X.T])[:: len(X) // SAMPLE_ROWS + 1]
    ranks = stats.zscore(stats.rankdata(y[some]))[:, None]
    order = np.argsort(-screen_columns(X[some][:, columns], ranks), kind="stable")
    return sorted(columns[i] for i in order[:_MOST_CURVES])


def _other_terms(
    make: TermSplines, columns: list[int], given: TableInput, X: Array, labels: Sequence[str]
) -> Terms:
    """Return the terms of the columns outside the structure, of which X has the used rows."""
    columns = [j for j in columns if np.ptp(X[:, j])]
    smooth = [j for j in columns if given.levels[j] or len(np.unique(X[:, j])) > 2]
    if len(smooth) > _MOST_CURVES:
        smooth = _most_relevant(smooth, X, given.y.reshape(-1)[given.weights > 0])
    terms = {labels[j]: (RANDOM if given.levels[j] else make.curve(), [j]) for j in smooth}
    if linear := [j for j in columns if j not in smooth and not given.levels[j]]:
        # Columns that depend on the others, as the last of a one-hot code does, are left out.
        triangle, pivots = linalg.qr(stats.zscore(X[:, linear]), mode="r", pivoting=True)
        rank = np.sum(np.abs(np.diag(triangle)) > SINGLE * abs(triangle[0, 0]))
        terms["other slopes"] = LINEAR, sorted(np.take(linear, pivots[:rank]).tolist())
    return terms


def sum_terms(
    make: TermSplines,
    structure: Structure,
    encoding: Encoding,
    given: TableInput,
    X: Array,
    names: Sequence[str],
) -> Terms:
    """Return the spline and the columns of each term, by its name."""
    reserved, terms = [*make.sum().get_params(), "space", "station"], Terms()
    labels = [term_name(j, names, reserved) for j in range(X.shape[1])]
    X, others = X[given.weights > 0], encoding.used_columns(given.covariates)
    given = given._replace(levels=encoding.levels)
    for j in structure.times:
        terms |= _time_terms(make, structure, j, labels[j], given.columns[j].kind == DATES)
    if plane := sorted(structure.plane or ()):
        terms["space"] = make.kernel(Matern("auto"), length_scale="auto"), plane
    if structure.time is not None:
        terms |= _station_terms(make, plane, structure.time, X)
    elif not encoding.quantiles and len(others) > 1 and len(X) <= _MOST_JOINT_ROWS:
        terms["interaction"] = make.kernel(Matern("auto"), length_scale="auto"), others
    others = [j for j in others if j not in structure.columns]
    return _other_terms(make, others, given, X, labels) | terms


def _mimics_noise(model: FittedModel, term: TermSpace) -> bool:
    """Return whether a term's kernel has too short a range to be told from noise."""
    assert model.data is not None
    rows = term.rows(model.data.groups[0])
    some = np.linspace(0, rows.size - 1, _TESTED_ROWS, dtype=int)
    nearest = cKDTree(rows.points).query(rows.points[some], 2)[1][:, 1]
    own, kernel = rows.take(some), term.space.kernel
    ratios = np.diag(kernel.block(own, rows.take(nearest))) / kernel.diagonal(own)
    return bool(np.median(ratios) < _WHITE)


def fit_sum(fit: Callable[[Terms], Any], terms: Terms, structure: Structure) -> Any:
    """Fit the sum, and again without any term that mimics noise or has vanished.

    Return None if the terms of the structure itself are among those.
    """
    found = fit(terms)
    model, splines = found._model, [spline for spline, _ in terms.values()]
    kernels = [k for k, spline in enumerate(splines) if hasattr(spline, "kernel")]
    # An interpolant has no noise, and needs just such a kernel in its place.
    has_noise = model.solution.smoothing.any()
    unwanted = {k for k in kernels if has_noise and _mimics_noise(model, model.space.terms[k])}
    if not structure.plane:
        edf = model.posterior.term_edf()[:, 0]
        cycles = [k for k, spline in enumerate(splines) if hasattr(spline, "manifold")]
        if max(edf[cycles]) < _LEAST_EDF:
            return None
        # An exponential kernel has kinks however small it is, which would leave no derivatives.
        unwanted |= {k for k in kernels + cycles if edf[k] < _LEAST_EDF}
    needed = {name: own for k, (name, own) in enumerate(terms.items()) if k not in unwanted}
    if not structure.times and "space" not in needed:
        return None
    return fit(needed) if unwanted else found
