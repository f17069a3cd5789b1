"""All that is public explains itself, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import bigreg as br
from bigreg.api.namespace import Namespace
from tests.support import ROOT

EXPORTED = {name: getattr(br, name) for name in br.__all__}
CLASSES = {name: value for name, value in EXPORTED.items() if inspect.isclass(value)}
CLASSES["Stats"] = type(br.fit(ROOT / "data" / "trees.csv", "volume ~ girth").stats)
CLASSES["Namespace"] = Namespace
VERBS = [name for name, value in EXPORTED.items() if inspect.isfunction(value)]
MEMBERS = {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for kind in CLASSES.values()
    for owner in kind.__mro__
    if owner.__module__.startswith("bigreg.")
    for name, member in vars(owner).items()
    # What is not a descriptor is the default of a field, which the class explains.
    if not name.startswith("_") and hasattr(member, "__get__")
}
PUBLIC = EXPORTED | CLASSES | MEMBERS


def unexplained(names, text):
    return [name for name in names if not re.search(rf"^\s+{name}: \S", text, re.MULTILINE)]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_docstring(name):
    text = inspect.getdoc(PUBLIC[name]) if name in MEMBERS else PUBLIC[name].__doc__
    assert text
    # A dataclass without a docstring is given its signature as one.
    assert not text.startswith(f"{name}(")


@pytest.mark.parametrize("name", VERBS)
def test_a_verb_explains_its_parameters_and_its_result_and_has_an_example(name):
    parts = re.fullmatch(
        r".+\nArgs:(\n.+)\nReturns:\n.+\nExample:\n.*>>>.+", inspect.getdoc(PUBLIC[name]), re.S
    )
    assert parts
    assert unexplained(inspect.signature(PUBLIC[name]).parameters, parts[1]) == []


@pytest.mark.parametrize("name", [name for name, kind in CLASSES.items() if dataclasses.is_dataclass(kind)])
def test_a_class_explains_its_fields(name):
    fields = [field.name for field in dataclasses.fields(CLASSES[name]) if not field.name.startswith("_")]
    assert unexplained(fields, CLASSES[name].__doc__) == []


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")])
def test_the_example_runs(name, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
