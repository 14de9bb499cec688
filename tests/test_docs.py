"""The code in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from helpers import ROOT

import dolfinx_splice as ds

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_code_on_a_page(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    names = {}
    exec(compile(code, page.name, "exec"), names)
    assert isinstance(names["V"], fem.FunctionSpace)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r'(?:\]\(|src=")([^)#:"]+)[)#"]', page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in ds.__all__ + ds.meshing.__all__ if name not in text] == []


def test_docstring_examples():
    names = {**vars(ds), "MPI": MPI, "fem": fem, "mesh": mesh, "ufl": ufl}
    results = [
        doctest.testmod(importlib.import_module(module.name), extraglobs=names)
        for module in pkgutil.walk_packages(ds.__path__, "dolfinx_splice.")
    ]
    assert (
        sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
    )
