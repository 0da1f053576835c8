"""The likelihood of a table, and the weights of its splines."""

import numpy as np
import pytest
from helpers import assert_close
from scipy import linalg

from skspline.families._table import STYLES, TableFamily
from skspline.selection._stacking import calibration, stack_weights
from skspline.selection._table_learning import LeftOut, Table, left_out, objective


@pytest.fixture
def table(rng):
    rows = np.c_[8 * rng.random((40, 3)), rng.integers(-1, 3, (40, 2))]
    return Table(rows, rng.normal(size=(40, 2)), rng.uniform(0.5, 2, 40))


def system(here, table, target):
    """The kernel as its definition reads, plus the noise."""
    points, shape = here.warps.points(table.rows), here.shape
    u, v, codes = np.split(points[:, None] - points, [3, 6], axis=2)
    squared = (u**2).sum(axis=2) + (codes != 0) @ shape.smooth_steps
    taxicab = np.abs(v).sum(axis=2) + (codes != 0) @ shape.rough_steps
    rise, unit = ((1 + t / shape.shift) ** shape.power - 1 for t in (squared, 1))
    noise = np.diag(here.noises[target] / table.weights)
    return shape.roughness * np.exp(-taxicab) - rise / unit + noise


@pytest.mark.parametrize("style", STYLES)
def test_objective_and_its_gradient(style, table, rng):
    family = TableFamily(style, rng.random((3, 8)), 2, 2, True)
    x, step = 0.5 * rng.standard_normal((2, family.size))
    contrasts, expected = linalg.null_space(np.ones((1, 40))), family.precision @ x**2
    for target, values in enumerate((contrasts.T @ table.values).T):
        matrix = contrasts.T @ system(family.at(x), table, target) @ contrasts
        expected += 39 * np.log(values @ np.linalg.solve(matrix, values))
        expected += np.linalg.slogdet(matrix)[1] + np.log(40)
    assert_close(objective(family, table, [np.arange(40)], x)[0], expected)
    blocks = [np.arange(25), np.arange(25, 40)]
    after, before = (objective(family, table, blocks, x + h * step)[0] for h in (1e-6, -1e-6))
    assert_close(objective(family, table, blocks, x)[1] @ step, (after - before) / 2e-6, 1e-5)


def test_left_out_errors_equal_a_refit(table, rng):
    family = TableFamily(STYLES[0], rng.random((3, 8)), 2, 2, True)
    here = family.at(rng.standard_normal(family.size))
    matrix, y = system(here, table, 1), table.values[:, 1]
    bordered = np.block([[matrix[1:, 1:], np.ones((39, 1))], [np.ones(39), 0]])
    predicted = np.r_[matrix[0, 1:], 1] @ np.linalg.solve(bordered, np.r_[y[1:], 0])
    found = left_out([here], table, np.array([0]), 0).errors[0, 1].item()
    assert_close(found, np.sqrt(table.weights[0]) * (y[0] - predicted))


def test_weights_of_independent_errors_are_their_precisions(rng):
    errors = rng.standard_normal((3, 1, 50000)) * np.array([1, 2**0.5, 30])[:, None, None]
    assert_close(stack_weights(errors, True), [2 / 3, 1 / 3, 0], 0.02)


def test_calibration_finds_the_factor(rng):
    errors = 1.7 * rng.standard_normal((1, 1, 50000))
    assert_close(calibration(LeftOut(errors, np.ones_like(errors)), np.ones(1)), 1.7, 0.02)
