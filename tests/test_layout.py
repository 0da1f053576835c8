"""The rules of doc/architecture.rst that a program can check."""

import re
from collections import Counter
from pathlib import Path

import skspline
from skspline.fitting._persistence import Versioned
from skspline.solvers._registry import SOLVERS
from skspline.summation._kernel import PairKernel

ROOT = Path(skspline.__file__).parent
LAYERS = (
    "plot grids spatial estimators auto fitting solvers selection families data likelihoods "
    "spaces manifolds functionals kernels summation geometry inputs compiler utils"
)


def subclasses(cls):
    return [cls, *(below for child in cls.__subclasses__() for below in subclasses(child))]


def test_imports_point_down():
    layers = LAYERS.split()
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(layers)
    for i, layer in enumerate(layers):
        for path in (ROOT / layer).rglob("*.py"):
            imported = re.findall(r"(?m)^from skspline\.(\w+)", path.read_text())
            assert not set(imported) & set(layers[:i]), path


def test_no_class_name_is_used_twice():
    names = Counter(
        name.lstrip("_")
        for path in ROOT.rglob("*.py")
        for name in re.findall(r"(?m)^class (\w+)", path.read_text())
    )
    assert not [name for name, count in names.items() if count > 1]


def test_nothing_tests_the_class_of_an_internal_kernel():
    names = "|".join(cls.__name__ for cls in subclasses(PairKernel))
    test = re.compile(rf"isinstance\(.*\b({names})\b")
    assert not [path for path in ROOT.rglob("*.py") if test.search(path.read_text())]


def test_the_estimators_have_one_line_of_bases():
    for cls in subclasses(Versioned):
        assert sum(base.__module__.startswith("skspline") for base in cls.__bases__) <= 1


def test_nothing_compares_the_name_of_a_solver():
    comparison = re.compile("|".join(f'(==|!=| in) .?"{name}"' for name in SOLVERS))
    assert not [path for path in ROOT.rglob("*.py") if comparison.search(path.read_text())]
