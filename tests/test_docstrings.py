"""Every object in the API reference shows how it is used."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

API = Path(__file__).parents[1] / "doc" / "api.rst"


def documented_objects():
    """Return the module and the name of each entry in the autosummary tables."""
    found, module = [], None
    for line in API.read_text().splitlines():
        if directive := re.fullmatch(r"\.\. (?:currentmodule|automodule):: (\S+)", line):
            module = directive[1]
        elif entry := re.fullmatch(r" +(\w+)", line):
            found.append((module, entry[1]))
    return found


def test_the_reference_lists_every_public_object():
    listed = documented_objects()
    assert ("skspline", "AutoSpline") in listed
    for module in map(importlib.import_module, {module for module, _ in listed}):
        for name in module.__all__:
            assert inspect.ismodule(getattr(module, name)) or (module.__name__, name) in listed


@pytest.mark.parametrize(("module", "name"), documented_objects())
def test_public_object_has_an_example(module, name):
    # Unlike inspect.getdoc, __doc__ does not fall back on the docstring of a base class.
    docstring = inspect.cleandoc(getattr(importlib.import_module(module), name).__doc__ or "")
    examples = docstring.partition("\nExamples\n--------\n")[2]
    assert doctest.DocTestParser().get_examples(examples)
