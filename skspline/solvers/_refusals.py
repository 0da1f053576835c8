"""The one table of everything that is refused.

`OPTIONS` lists what a fit may ask of a solver, and `Solver.obstacle` looks a task up in it.
`RESULTS` lists what may be asked of a fit afterwards, and the posteriors raise its messages through
`refuse`. `COMBINATIONS` lists what no solver takes, and `refuse_combination` raises those. The
manual prints all three, and the tests in tests/solvers hold the package to them.

To refuse something new, add an entry here, and a case that asks for it to those tests. Limits that
depend on the size of a problem, and not on an option, stay with their solver.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, NoReturn

if TYPE_CHECKING:
    from skspline.solvers._interface import Task

# The covariance of a step of the Kalman filter is as ill-conditioned as a Hilbert matrix of the
# size of its state.
_LARGEST_STATE = 6


class RefusedOption(NamedTuple):
    """An option of a fit that some solvers do not take."""

    label: str
    """The option, as the manual names it."""
    is_asked: Callable[["Task"], bool]
    reasons: Mapping[str, str]
    """The reason of each solver that refuses, to follow "The solver does not apply: "."""


class RefusedResult(NamedTuple):
    """A result that some solvers do not give."""

    label: str
    """The result, as the manual names it."""
    messages: Mapping[str, str]
    """The error message of each solver that refuses, with its cause and remedy."""


class RefusedCombination(NamedTuple):
    """Options that cannot be used together, whatever the solver."""

    label: str
    """The combination, as the manual names it."""
    message: str


def _by(solvers: str, text: str) -> dict[str, str]:
    """Give the same text to several solvers, whose names are separated by spaces."""
    return dict.fromkeys(solvers.split(), text)


def _is_not_markov(task: "Task") -> bool:
    markov = task.space.kernel.markov
    return markov is None or markov.size > _LARGEST_STATE


def _has_functionals(task: "Task") -> bool:
    if (data := task.stream.kept) is None:
        return False
    return len(data.groups) > 1 or not task.space.domain.are_values(data.groups[0])


def _has_caps(task: "Task") -> bool:
    data = task.stream.kept
    return data is not None and any(rows.caps is not None for rows in data.groups)


def _tiled(what: str, remedy: str = "Fit the region of interest in memory.") -> dict[str, str]:
    """Return the tiled solver's message for a result that needs one fit of all rows."""
    cause = 'is not available after solver="tiled", which has no single fit of all rows.'
    return {"tiled": f"{what} {cause} {remedy}"}


_needs_a_line = _by("banded", "it needs one feature, and a TensionSpline or s=0, with m up to 5")
_needs_values = _by(
    "banded additive tiled", "it takes one set of point values, not other functionals"
)
_needs_least_squares = _by(
    "tiled", "it takes no bounds, monotonic_cst, Between, robust loss or loss with a link"
)
_needs_a_solve = _by(
    "quasi", "A quasi-interpolant solves nothing, so has no error bars, draws or criteria. Use fit."
)

# A solver gives the reason of the first entry that applies.
OPTIONS = {
    "dask": RefusedOption(
        "Dask input",
        lambda task: task.stream.kept is None,
        _by("dense banded fast iterative additive", "it needs X in memory, as from X.compute()"),
    ),
    "sum": RefusedOption(
        "`AdditiveSpline`",
        lambda task: bool(task.space.terms),
        _by("banded fast lowrank tiled", "it takes no sum of terms"),
    ),
    "single": RefusedOption(
        "Any estimator but `AdditiveSpline`",
        lambda task: not task.space.terms,
        _by("additive", "it needs a sum of terms"),
    ),
    "not_markov": RefusedOption(
        "Any spline but one on a line with tension or ``s=0``, and m up to 5",
        _is_not_markov,
        _needs_a_line,
    ),
    "not_radial": RefusedOption(
        "A kernel that is not radial, as on a torus or a mesh",
        lambda task: task.space.kernel.radial is None,
        _needs_a_line | _by("fast tiled", "it needs a radial kernel, on R^d or a sphere"),
    ),
    "caps": RefusedOption(
        "Data on spherical caps, or on intervals in closed form",
        _has_caps,
        _needs_values | _by("fast", "it takes no caps, nor intervals in closed form"),
    ),
    "many_dimensions": RefusedOption(
        "More than three dimensions",
        lambda task: task.space.domain.n_features > 3,
        _needs_a_line | _by("fast tiled", "it works in at most three dimensions"),
    ),
    "vector": RefusedOption(
        "A vector field", lambda task: task.space.domain.n_components > 1, _needs_a_line
    ),
    "functionals": RefusedOption(
        "Derivative or integral data, or several groups of data", _has_functionals, _needs_values
    ),
    "constraints": RefusedOption(
        "``bounds``, ``monotonic_cst`` or ``Between``",
        lambda task: task.options.needs_response,
        _needs_least_squares,
    ),
    "wide_limits": RefusedOption(
        "``Between`` on integrals, or with too few values to determine the trend",
        lambda task: task.options.has_wide_limits,
        _needs_least_squares
        | _by("banded", "it takes Between only at points, beside values that determine the trend"),
    ),
    "robust": RefusedOption(
        "A robust loss", lambda task: task.stream.likelihood.is_robust, _needs_least_squares
    ),
    "link": RefusedOption(
        "A loss with a link, or `SplineClassifier`",
        lambda task: task.stream.likelihood.has_link,
        _needs_least_squares,
    ),
    "varying": RefusedOption(
        '``noise_std="varying"``',
        lambda task: task.options.needs_left_out,
        _by("tiled", 'it has no leave-one-out residuals, from which noise_std="varying" learns'),
    ),
    "vector_covariates": RefusedOption(
        "Covariates of a vector field",
        lambda task: bool(task.space.covariates) and task.space.domain.n_components > 1,
        _needs_a_line | _by("tiled", "it takes covariates for scalar functions only"),
    ),
    "interpolation": RefusedOption(
        "Interpolation, ``smoothing=0``",
        lambda task: task.smoothing == 0,
        _by(
            "lowrank", 'it approximates, so it cannot interpolate and needs smoothing > 0 or "reml"'
        )
        | _by("additive", 'it needs smoothing > 0 or "reml"'),
    ),
    "interpolation_covariates": RefusedOption(
        "Interpolation with covariates",
        lambda task: task.smoothing == 0 and bool(task.space.covariates),
        _by("banded lowrank", "it takes covariates only with smoothing"),
    ),
    "loo": RefusedOption(
        '``smoothing="loo"``',
        lambda task: task.smoothing == "loo",
        _by(
            "fast iterative additive tiled",
            'it has no leave-one-out residuals; "gcv" is their usual stand-in',
        ),
    ),
}

# An entry that names a condition, such as Dask input, applies only after such a fit.
RESULTS = {
    "std": RefusedResult("``return_std``", _needs_a_solve),
    "integral_std": RefusedResult(
        "``return_std`` of an integral", _needs_a_solve | _tiled("The error of an integral")
    ),
    "covariance": RefusedResult(
        "``return_cov`` and ``sample_y``", _needs_a_solve | _tiled("A covariance or a draw")
    ),
    "edf": RefusedResult("``edf_``", _needs_a_solve),
    "loo_residuals": RefusedResult(
        "``loo_residuals_``",
        _needs_a_solve | _tiled("loo_residuals_", "Score held-out rows instead."),
    ),
    "loo_residuals_dask": RefusedResult(
        "``loo_residuals_`` after Dask input",
        _by(
            "lowrank tiled",
            "This needs the training data, which a fit on Dask arrays does not keep. "
            "Pass X.compute().",
        ),
    ),
    "curve": RefusedResult("``smoothing_curve``", _needs_a_solve | _tiled("smoothing_curve")),
    "loo_curve_dask": RefusedResult(
        '``smoothing_curve("loo")`` after Dask input',
        _tiled("smoothing_curve")
        | _by("lowrank", 'The data were not kept, so "loo" cannot be evaluated; use "gcv".'),
    ),
    "curve_robust": RefusedResult(
        "``smoothing_curve`` after a loss other than least squares",
        _by(
            "dense banded fast iterative additive lowrank",
            "With this loss the weights of the rows change with the smoothing, so one fit has no "
            "curve. Use GridSearchCV, or after a robust loss refit the rows of a high "
            "robust_weights_ with the default loss.",
        ),
    ),
    "error_bound": RefusedResult(
        "``power_function`` and ``error_bound``",
        _by("lowrank tiled quasi", 'Error bounds hold for exact fits only. Use solver="dense".'),
    ),
    "closed_form": RefusedResult(
        "An integral in closed form, as over a spherical cap",
        _tiled("An integral in closed form", "Use Integral, with nodes of your own."),
    ),
    "parts": RefusedResult("``helmholtz`` and ``spectral_coefficients``", _tiled("{what}")),
}

COMBINATIONS = {
    "dask_gradients": RefusedCombination(
        "Dask input with ``gradients``",
        "gradients cannot be fitted from Dask arrays. Pass X.compute().",
    ),
    "dask_robust": RefusedCombination(
        "Dask input with a loss other than least squares",
        'loss="{what}" needs X in memory, as from X.compute().',
    ),
    "dask_varying": RefusedCombination(
        'Dask input with ``noise_std="varying"``',
        'noise_std="varying" needs X in memory, as from X.compute(). If the noise is known, pass '
        "sample_weight = 1 / noise**2.",
    ),
    "dask_distribution": RefusedCombination(
        "Dask input to ``predict_distribution`` or ``predict_noise_std``",
        "{what} needs X in memory, as from X.compute(). predict(X, quantiles=...) is lazy.",
    ),
    "dask_classes": RefusedCombination(
        "Dask input to `SplineClassifier`",
        "SplineClassifier needs X and y in memory, as from X.compute(). To predict by blocks, use "
        "map_blocks, or predict_grid with chunks.",
    ),
    "dask_sum": RefusedCombination(
        "Dask input to the fit of `AdditiveSpline`",
        "AdditiveSpline is fitted in memory, as from X.compute(). It can then predict lazily.",
    ),
    "dask_categories": RefusedCombination(
        "Dask input with categorical covariates or ``categorical_features``",
        "{what} X in memory, as from X.compute().",
    ),
    "interpolation_noise": RefusedCombination(
        "Interpolation with ``noise_std``, or with a loss other than least squares",
        "With smoothing=0 the fit passes through every value, so {what} has no meaning. "
        'Use smoothing="reml".',
    ),
    "plain_outlier_width": RefusedCombination(
        "``outlier_width`` without a robust loss",
        'outlier_width has no meaning with loss="{what}", which takes no row for an outlier. '
        'Use loss="cauchy" or "huber".',
    ),
    "table_outlier_width": RefusedCombination(
        "``outlier_width`` for a table of AutoSpline",
        "outlier_width is a distance, but the columns of a table have no common unit. Use "
        'kind="map", with all but the coordinates in covariates.',
    ),
    "vector_constraints": RefusedCombination(
        "A vector field with ``bounds`` or ``monotonic_cst``",
        "bounds and monotonic_cst have no meaning for a vector field. Limit its components at "
        "points with fit_functionals and Between.",
    ),
    "unordered_monotonic": RefusedCombination(
        "``monotonic_cst`` along an angle or a mesh",
        "monotonic_cst has no meaning along the coordinates of {what}. Set those entries to 0.",
    ),
    "shared_monotonic": RefusedCombination(
        "A monotone term of a sum, whose trend another term has too",
        "The term {what} cannot be monotone by itself, since another term has the same trend along "
        "its columns. Remove that term, or use a KernelSpline for it, whose trend is a constant.",
    ),
    "integral_covariates": RefusedCombination(
        "Integral data with covariates", "covariates are known at points only, not over {what}."
    ),
    "link_functionals": RefusedCombination(
        "A loss with a link, with ``gradients``, ``Between`` or data other than point values",
        'loss="{what}" takes one set of values at points, and no derivatives, integrals or '
        "Between. For the count of a region, pass its centre in X, y = count / exposure and "
        "sample_weight = exposure.",
    ),
    "link_vector": RefusedCombination(
        "A loss with a link, for a vector field",
        'loss="{what}" is for scalar values, and has no meaning for a vector field.',
    ),
    "link_noise": RefusedCombination(
        "``noise_std`` with the negative binomial loss",
        'loss="{what}" has no dispersion, so noise_std has no meaning. Leave it out.',
    ),
    "link_varying": RefusedCombination(
        '``noise_std="varying"`` with a loss with a link',
        'With loss="{what}" the noise follows from the mean, so noise_std cannot be "varying". '
        "Leave it out; predict_noise_std still gives the noise at each row.",
    ),
    "varying_functionals": RefusedCombination(
        '``noise_std="varying"`` with ``gradients``, ``Between`` or data other than point values',
        'noise_std="varying" takes one set of values at points, and no derivatives, integrals or '
        "Between. Give each group its weights instead.",
    ),
    "link_integral": RefusedCombination(
        "``apply`` of an integral, after a loss with a link",
        "The spline is the logarithm of the mean or of the odds, so its integral is not that of "
        "the mean. Sum predict over a grid, and sample_y for the error of that sum.",
    ),
    "link_variogram": RefusedCombination(
        "A variogram of a fit with a link",
        "The spline is the logarithm of the mean or of the odds, so its variogram is not that of "
        "y. Plot that of a fit with the default loss.",
    ),
    "link_error_bound": RefusedCombination(
        "``power_function`` and ``error_bound`` after a loss with a link",
        "Error bounds hold for fits that are linear in the data, which one with a link is not. "
        "Use return_std.",
    ),
    "multiclass_constraints": RefusedCombination(
        "More than two classes with ``bounds`` or ``monotonic_cst``",
        "bounds and monotonic_cst limit the probability of the second of two classes, and have no "
        "meaning for {what} classes.",
    ),
    "constrained_error_bound": RefusedCombination(
        "``power_function`` and ``error_bound`` after constraints have moved the fit",
        "Error bounds hold for fits that are linear in the data, which one that bounds, "
        "monotonic_cst or Between have moved is not. Use return_std.",
    ),
}


def refuse_combination(combination: str, what: str = "") -> NoReturn:
    """Raise the declared error. `what` fills in the particular option or object."""
    raise ValueError(COMBINATIONS[combination].message.format(what=what))


def reason_to_refuse(solver: str, task: "Task") -> str | None:
    """Return the reason why a solver does not take a task, or None if the table has none."""
    for option in OPTIONS.values():
        if solver in option.reasons and option.is_asked(task):
            return option.reasons[solver]
    return None


def refuse(solver: str, result: str, what: str = "") -> NoReturn:
    """Raise the declared error for a result. `what` names it, if its entry covers several."""
    label, messages = RESULTS[result]
    if solver not in messages:
        raise NotImplementedError(f"The {solver} solver neither gives nor refuses {label}.")
    raise ValueError(messages[solver].format(what=what))
