"""The rules of doc/architecture.rst that a program can check."""

import re
from pathlib import Path

import pytest

import skspline
from skspline.solvers._registry import SOLVERS

ROOT = Path(skspline.__file__).parent
LAYERS = (
    "plot grids spatial estimators auto fitting solvers selection families data likelihoods "
    "spaces manifolds functionals kernels summation geometry inputs compiler utils"
)


@pytest.mark.xfail(reason="AutoSpline's candidates are still estimators")
def test_imports_point_down():
    layers = LAYERS.split()
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(layers)
    for i, layer in enumerate(layers):
        for path in (ROOT / layer).rglob("*.py"):
            imported = re.findall(r"(?m)^from skspline\.(\w+)", path.read_text())
            assert not set(imported) & set(layers[:i]), path


def test_nothing_compares_the_name_of_a_solver():
    comparison = re.compile("|".join(f'(==|!=| in) .?"{name}"' for name in SOLVERS))
    assert not [path for path in ROOT.rglob("*.py") if comparison.search(path.read_text())]
