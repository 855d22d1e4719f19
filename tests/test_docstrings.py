"""Every public name is in the reference, with its arguments, result and an example that runs."""

import ast
import dataclasses
import doctest
import inspect
import re
import textwrap
from pathlib import Path

import pytest

import torch_admm as ta

PUBLIC = {
    f"{prefix}{name}": getattr(module, name)
    for prefix, module in (("", ta), ("psf.", ta.psf), ("losses.", ta.losses))
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
each_name = pytest.mark.parametrize("name", PUBLIC)


def definition(name):
    """From the source, for a dataclass invents a `__doc__` and a subclass may inherit one."""
    return ast.parse(textwrap.dedent(inspect.getsource(PUBLIC[name]))).body[0]


def arguments(value):
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
    if value is ta.ConvergenceWarning:
        return []
    parameters = inspect.signature(value).parameters.values()
    return [each.name for each in parameters if not each.kind.name.startswith("VAR_")]


def test_the_reference_has_one_line_for_each_name():
    reference = (Path(__file__).resolve().parents[1] / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `([\w.]+)` \|", reference, re.MULTILINE)) == sorted(PUBLIC)


@each_name
def test_its_arguments_and_its_result_are_described(name):
    node = definition(name)
    text = ast.get_docstring(node)
    described = re.findall(r"^    (\w+): \S", text, re.MULTILINE)
    assert [each for each in arguments(PUBLIC[name]) if each not in described] == []
    if isinstance(node, ast.FunctionDef):
        assert ("\nReturns:\n" in text) == (ast.unparse(node.returns) != "None")


@each_name
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = ast.get_docstring(definition(name))
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "docs"}, name, None, 0)
    failed, lines = doctest.DocTestRunner().run(example)
    assert (failed, lines >= 2) == (0, True)
