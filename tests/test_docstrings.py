"""Each public name documents its arguments and its result, with an example that runs."""

import doctest
import inspect
import re

import pytest

import jaxmal as jm

NAMES = [name for name in jm.__all__ if name != "__version__"]


def is_exception(public):
    return inspect.isclass(public) and issubclass(public, Exception)


DOCUMENTED = [name for name in NAMES if not is_exception(getattr(jm, name))]


def section(docstring, title):
    match = re.search(rf"^{title}:\n((?:(?: {{4}}.*)?\n?)+)", docstring, re.MULTILINE)
    return match.group(1) if match else ""


@pytest.mark.parametrize("name", [n for n in NAMES if not inspect.isclass(getattr(jm, n))])
def test_a_function_names_its_arguments_and_its_result(name):
    function = getattr(jm, name)
    docstring = inspect.getdoc(function)
    entries = re.findall(r"^ {4}([*\w, ]+):", section(docstring, "Args"), re.MULTILINE)
    described = {argument.strip(" *") for entry in entries for argument in entry.split(",")}
    signature = inspect.signature(function)
    assert described == set(signature.parameters)
    assert section(docstring, "Returns") or signature.return_annotation in (None, "None")


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_name_has_an_example(name):
    assert ">>> " in section(inspect.getdoc(getattr(jm, name)), "Example")


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    # A class's methods may have examples of their own.
    for examples in doctest.DocTestFinder().find(getattr(jm, name), name, globs={}):
        runner.run(examples)
    assert runner.tries > 0
    assert runner.failures == 0
