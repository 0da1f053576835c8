"""The exact, blockwise and Vecchia evaluations of the one criterion."""

import numpy as np
import pytest
from helpers import assert_close, smooth
from scipy import linalg

from skspline import DuchonSpline
from skspline.auto._tables import PRIORS
from skspline.data._observations import Observations
from skspline.data._problem import Problem
from skspline.families._table import TableFamily
from skspline.fitting._reading import read_arrays
from skspline.likelihoods._normal import Normal
from skspline.selection._blockwise import BlockwiseEvaluation
from skspline.selection._evaluation import Iterate
from skspline.selection._exact import ExactEvaluation
from skspline.selection._learning import minimize
from skspline.selection._vecchia import VecchiaEvaluation
from skspline.summation._rows import Rows

HALVES = [np.arange(25), np.arange(25, 40)]


def table(priors, rng):
    rows = np.c_[8 * rng.random((40, 3)), rng.integers(-1, 3, (40, 2)), rng.normal(size=(40, 3))]
    likelihood = Normal(rng.uniform(0.5, 2, 40))
    data = Observations([Rows(rows)], rng.normal(size=(40, 2)), likelihood, np.arange(40))
    family = TableFamily(priors, rng.random((3, 8)), np.zeros(5))
    return family, Problem(family.reference(), data)


def small_map(rng, **parameters):
    X, spline = rng.random((40, 2)), DuchonSpline(s="auto", length_scale="full", **parameters)
    y = rng.normal(smooth(X), 0.1, (2, 40)).T
    dataset = read_arrays(spline, X, y, rng.uniform(0.5, 2, 40), None, None)
    family = spline._family(dataset)
    return family, Problem(family.reference(), dataset.stream(family.reference()).data)


def table_system(family, x, data, target):
    """Return the kernel as its definition reads, plus the noise."""
    settings = family.settings(x)
    points, terms = settings.warps.points(data.groups[0].points), settings.terms
    u, v, codes, _ = np.split(points[:, None] - points, [3, 6, 8], axis=2)
    squared = (u**2).sum(axis=2) + (codes != 0) @ terms.smooth_steps
    taxicab = np.abs(v).sum(axis=2) + (codes != 0) @ terms.rough_steps
    rise, unit = ((1 + t / terms.shift) ** terms.power - 1 for t in (squared, 1))
    noise = np.exp(family.noise_prior.mean + 0.5 * x[family.size + target]) * np.median(
        data.weights
    )
    linear = points[:, 8:] @ points[:, 8:].T
    return terms.roughness * np.exp(-taxicab) - rise / unit + linear + np.diag(noise / data.weights)


@pytest.mark.parametrize("blocks", [[np.arange(40)], HALVES], ids=["one block", "two blocks"])
@pytest.mark.parametrize("priors", PRIORS)
def test_a_table_has_the_restricted_likelihood_of_its_blocks(priors, blocks, rng):
    family, problem = table(priors, rng)
    evaluation, found, expected = BlockwiseEvaluation(family, problem, "reml", 0, blocks), [], []
    for x in 0.5 * rng.standard_normal((3, family.size + 2)):
        total = np.r_[family.precision, [(0.5 / 3) ** 2] * 2] @ x**2
        for target, y in enumerate(problem.data.values.T):
            system, squares = table_system(family, x, problem.data, target), 0.0
            for rows in blocks:
                contrasts = linalg.null_space(np.ones((1, len(rows))))
                matrix, values = (
                    contrasts.T @ system[np.ix_(rows, rows)] @ contrasts,
                    contrasts.T @ y[rows],
                )
                squares += values @ np.linalg.solve(matrix, values)
                total += np.linalg.slogdet(matrix)[1]
            total += (40 - len(blocks)) * np.log(squares)
        found.append([evaluation.at(x).value, evaluation.with_gradient(x)[0]])
        expected.append([total, total])
    assert_close(np.diff(found, axis=0), np.diff(expected, axis=0))


@pytest.mark.parametrize("smoothing", ["reml", 0.05])
@pytest.mark.parametrize("kind", [*PRIORS, None, 0.1])
def test_the_gradient_on_blocks(kind, smoothing, rng, monkeypatch):
    monkeypatch.setattr("skspline.selection._dense._STEP", 1e-4)
    family, problem = table(kind, rng) if kind in PRIORS else small_map(rng, noise_std=kind)
    evaluation = BlockwiseEvaluation(family, problem, smoothing, 0, HALVES)
    x, step = 0.2 * rng.standard_normal((2, family.size + 2 * (smoothing == "reml")))
    after, before = (evaluation.at(x + h * step).value for h in (1e-5, -1e-5))
    assert_close(evaluation.with_gradient(x)[1] @ step, (after - before) / 2e-5, 1e-5)


def test_held_out_errors_equal_a_refit(rng):
    family, problem = table(PRIORS[0], rng)
    x, data, errors = rng.standard_normal(family.size + 2), problem.data, []
    system, y = table_system(family, x, data, 1), data.values[:, 1]
    for i, others in enumerate(~np.eye(40, dtype=bool)):
        bordered = np.block([[system[np.ix_(others, others)], np.ones((39, 1))], [np.ones(39), 0]])
        errors.append(
            y[i] - np.r_[system[i, others], 1] @ np.linalg.solve(bordered, np.r_[y[others], 0])
        )
    found = BlockwiseEvaluation(family, problem, "reml", 0).held_out(Iterate(x, np.nan)).errors[1]
    expected = np.sqrt(data.weights) * errors
    assert_close(found / np.linalg.norm(found), expected / np.linalg.norm(expected))


def test_one_learner_finds_one_optimum_by_every_evaluation(rng):
    """On so few rows, all three are exact."""
    family, problem = small_map(rng)
    evaluations = [
        ExactEvaluation(family, problem, "reml"),
        BlockwiseEvaluation(family, problem, "reml", 0),
        VecchiaEvaluation(family, problem, "reml", 0),
    ]
    optima = [family.settings(minimize(each, family.start)[1].x) for each in evaluations]
    assert abs(optima[0].s - family.first.s) > 0.3
    for found in optima[1:]:
        assert abs(found.s - optima[0].s) < 0.05
        assert_close(found.length_scale, optima[0].length_scale, 0.05)
