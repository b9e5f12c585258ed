"""The examples in the docstrings and in the README."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import mne_mixednorm as mxn

MODULES = mxn, mxn.solvers, mxn.simulation, mxn.datasets, mxn.viz
PUBLIC = {
    name: getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    doc = inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(PUBLIC[name]):
        listed = doc.split("Parameters\n----------\n")[1].split("Returns\n")[0]
        described = ", ".join(
            re.findall(r"^(\w[\w, ]*) :", listed, re.MULTILINE)
        ).split(", ")
        assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters)
    examples = doctest.DocTestParser().get_doctest(
        doc, {**PUBLIC, "np": np}, name, None, 0
    )
    assert not doctest.DocTestRunner(verbose=False).run(examples).failed


def test_readme_example():
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
        exec(block, names)
    assert list(names["labels"]) == ["thumb", "index", "middle"]
    assert names["error"] < 0.01
