"""States the sum of terms that suits a structure, and gives it a share of AutoSpline's average.

    a time:    a cubic spline, which carries a trend on + an exponential kernel + each cycle
    a plane:   a Matern kernel
    stations:  a level for each + a kernel of space and time + a series of its own for each

Any other column has a curve, a slope or a random effect, as in a geoadditive model (Kammann and
Wand, 2003). The share comes from the errors at rows that are left out one at a time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.spatial import cKDTree

from skspline.auto._average import Average, Members
from skspline.auto._cycles import CALENDAR
from skspline.auto._encoding import Encoding
from skspline.auto._stacking import stacking_weights, student_factor
from skspline.auto._structure import Structure
from skspline.auto._table_fit import TableInput
from skspline.data._problem import Problem
from skspline.families._table import screen_columns
from skspline.fitting._formula import LINEAR, RANDOM, term_name
from skspline.fitting._model import FittedModel
from skspline.kernels import Matern
from skspline.manifolds import Torus
from skspline.solvers._registry import SOLVERS
from skspline.solvers.dense._solver import solve_dense
from skspline.utils._reporting import log
from skspline.utils._sizes import SAMPLE_ROWS
from skspline.utils._tolerances import SINGLE, TINY
from skspline.utils._typing import Array

# This many other columns have a smoothing to learn. The rest of the numbers have a slope.
_MOST_CURVES = 8
# The error bars of a term of space and time take minutes beyond this many rows.
_MOST_JOINT_ROWS = 15_000
# At this share of their least distance, the correlation between two stations is e^-20.
_APART = 0.05
# The rivals are compared on this many neighbouring rows, which takes a fraction of a second.
_JUDGED_ROWS = 2500
# A map without the cycles must lower the squared error by this share and these standard errors.
_CLEAR_GAIN, _SIGMAS = 0.1, 2.0
# A term with fewer edf than this, its trend aside, has nothing to add.
_IDLE = 0.5


class TermSplines(NamedTuple):
    """The constructors of the estimators, which lie in a layer above this one."""

    sum: Callable[..., Any]
    curve: Callable[..., Any]
    kernel: Callable[..., Any]
    periodic: Callable[..., Any]


Terms = dict[str, tuple[Any, list[int]]]


def _exponential(make: TermSplines, length_scale: Any = "auto") -> Any:
    return make.kernel(Matern(0.5), length_scale=length_scale)


def _time_terms(make: TermSplines, structure: Structure, column: int, label: str) -> Terms:
    periods = [period for j, period in structure.cycles if j == column]
    names = {period: name for name, period in CALENDAR.items()}
    # Without a cycle there is no forecast to make, and a trend that is carried on would run wild.
    terms: Terms = {f"{label} trend": (make.curve(), [column])} if periods else {}
    for period in periods:
        name = names.get(period, f"period {period:.6g}")
        terms[f"{label} {name}"] = make.periodic(Torus(period)), [column]
    return terms | {f"{label} short-term": (_exponential(make), [column])}


def _station_terms(make: TermSplines, plane: list[int], time: int, X: Array) -> Terms:
    terms: Terms = {"station": (RANDOM, plane)}
    if len(X) > _MOST_JOINT_ROWS:
        return terms
    stations, times = np.unique(X[:, plane], axis=0), np.unique(X[:, time])
    spreads = np.ptp(stations, axis=0) + TINY
    nearest = cKDTree(stations / spreads).query(stations / spreads, 2)[0][:, 1]
    apart = _APART * np.quantile(nearest, _APART) * spreads
    # The other terms take the shortest and the longest scales of time, so this one lies between.
    memory = math.sqrt(np.median(np.diff(times)) * np.ptp(times))
    return terms | {
        "space and time": (_exponential(make), [*plane, time]),
        "station and time": (_exponential(make, np.r_[apart, memory]), [*plane, time]),
    }


def _other_terms(
    make: TermSplines, columns: list[int], given: TableInput, X: Array, labels: Sequence[str]
) -> Terms:
    """Return the terms of the columns outside the structure, of which X has the used rows."""
    some, y = slice(None, None, len(X) // SAMPLE_ROWS + 1), given.y.reshape(-1)[given.weights > 0]
    order = np.lexsort([y, *X.T])[some]
    scores = stats.zscore(stats.rankdata(y[order]))[:, None]
    columns = [j for j in columns if np.ptp(X[:, j])]
    smooth = [j for j in columns if given.levels[j] or len(np.unique(X[:, j])) > 2]
    if len(smooth) > _MOST_CURVES:
        relevances = screen_columns(X[np.ix_(order, smooth)], scores)
        smooth = sorted(
            np.take(smooth, np.argsort(-relevances, kind="stable")[:_MOST_CURVES]).tolist()
        )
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
        terms |= _time_terms(make, structure, j, labels[j])
    if plane := sorted(structure.plane or ()):
        terms["space"] = make.kernel(Matern("auto"), length_scale="auto"), plane
    if structure.time is not None:
        terms |= _station_terms(make, plane, structure.time, X)
    elif not encoding.quantiles and len(others) > 1 and len(X) <= _MOST_JOINT_ROWS:
        terms["interaction"] = make.kernel(Matern("auto"), length_scale="auto"), others
    others = [j for j in others if j not in structure.columns]
    return _other_terms(make, others, given, X, labels) | terms


def fit_sum(fit: Callable[[Terms], Any], terms: Terms, structure: Structure) -> Any:
    """Return the fitted sum, or None if nothing is left of the structure."""
    model = fit(terms)
    if structure.plane:
        return model
    edf = dict(zip(terms, model._model.posterior.term_edf()[:, 0]))
    kinds = {name: getattr(spline, "get_params", dict)() for name, (spline, _) in terms.items()}
    if max(edf[name] for name in terms if "manifold" in kinds[name]) < _IDLE:
        return None
    # An exponential kernel has kinks however small it is, which would leave no derivatives.
    needed = {k: own for k, own in terms.items() if "kernel" not in kinds[k] or edf[k] > _IDLE}
    return model if len(needed) == len(terms) else fit(needed)


def _judged_rows(X: Array, weights: Array, structure: Structure) -> Array:
    """Return rows that are neighbours in time, or else in space, so that they are as dense as all."""
    used = np.flatnonzero(weights)
    used = used[np.lexsort(X[used].T)]
    columns = structure.times[:1] or [*(structure.plane or ())]
    ranks = stats.rankdata(X[np.ix_(used, columns)], axis=0)
    return used[np.argsort(np.abs(ranks - len(used) / 2).max(axis=1), kind="stable")[:_JUDGED_ROWS]]


def _left_out(model: FittedModel, rows: Array) -> Array:
    """Return the spline at some of the user's rows, each as the rest of those predict it."""
    if (data := model.working_data) is None:
        return np.full(len(rows), np.nan)
    merged, which = np.unique(model.origins[0].position[rows], return_inverse=True)
    data = data.subset(merged)[0]
    solution = solve_dense(Problem(model.space, data), float(model.solution.smoothing.item()))
    errors = SOLVERS[solution.solver].posterior(model.space, data, solution).leave_one_out()
    return (data.values - errors)[which, 0]


def _is_clear(of_sum: Array, of_mixture: Array) -> bool:
    """Return whether the mixture's losses at the rows are clearly below those of the sum."""
    gains = of_sum - of_mixture
    return gains.mean() > max(_CLEAR_GAIN * of_sum.mean(), _SIGMAS * stats.sem(gains))


def _share(model: Any, plain: Average, given: TableInput, rows: Array, is_favoured: bool) -> float:
    """Return the weight of the sum. If it `is_favoured`, the rest need clear evidence for any."""
    of_plain = sum(weight * _left_out(own._model, rows) for weight, own in plain.members)
    both = np.array([_left_out(model._model, rows), of_plain])
    is_known = np.isfinite(both).all(axis=0)
    if is_known.sum() < 2:
        return float(is_favoured)
    both, rows = both[:, is_known], rows[is_known]
    y, weights = given.y.reshape(-1)[rows], given.weights[rows]
    # What a table has learned from all rows flatters these errors, by the factor on its error bars.
    optimism = np.array([[1.0], [max(plain.widening / student_factor(len(given.y)), 1.0)]])
    likelihood = model._model.data.likelihood
    if likelihood.has_link:  # Correcting the mean needs splines of the same rows, so one must win.
        losses = weights * [likelihood.unit_deviance(y, own) for own in both] * optimism**2
        return float(not _is_clear(*losses) if is_favoured else losses[0].sum() < losses[1].sum())
    if likelihood.is_robust:
        each = [own.robust_weights_.reshape(-1)[rows] for own in (model, plain.members[0][1])]
        weights = weights * np.maximum(*each) ** 2
    errors = (y - both) * np.sqrt(weights) * optimism
    errors /= np.abs(errors).max() + TINY
    log(f"left-out errors of the sum and of the rest, relative: {errors.std(axis=1).round(3)}")
    shares = stacking_weights(errors[:, None], np.ones_like(errors)[:, None])
    is_outvoted = not is_favoured or _is_clear(errors[0] ** 2, (shares @ errors) ** 2)
    return float(shares[0]) if is_outvoted else 1.0


def with_sum(
    plain: Average,
    model: Any,
    encoding: Encoding,
    given: TableInput,
    X: Array,
    structure: Structure,
) -> Average:
    """Return the average in which a fitted sum has its share.

    Cycles help across gaps and in forecasts, which errors between neighbours do not show. They have
    passed a test already, so a map that lacks them must prove itself.
    """
    rows = _judged_rows(X, given.weights, structure)
    share = _share(model, plain, given, rows, bool(structure.cycles) and not encoding.quantiles)
    if not share:
        return plain
    members: Members = [(share, model), *(((1 - share) * w, own) for w, own in plain.members)]
    own = student_factor(len(model._model.data.weights), 2 * len(model.terms_))
    widening = math.sqrt(share * own**2 + (1 - share) * plain.widening**2)
    return Average(encoding, [pair for pair in members if pair[0]], widening, plain.leader)
