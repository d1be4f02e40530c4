"""The code in the manual and in the docstrings runs, and prints what it says it does."""

import doctest
import importlib
import inspect
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import pytest

import jaxopt_degen as jd

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]
MODULES = {"jd": jd} | {
    name: importlib.import_module(f"jaxopt_degen.{name}") for name in ("scipy", "optax", "plot")
}
PUBLIC = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    namespace = {"__name__": page.stem}
    with jax.numpy_rank_promotion("allow"):
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, str(page), "exec", dont_inherit=True), namespace)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_in_a_docstring_prints_what_it_shows(name):
    names = {"jax": jax, "jnp": jnp, "jd": jd}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([\w./-]+\.md)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_tour_solves_sweeps_and_differentiates(capsys):
    runpy.run_module("jaxopt_degen", run_name="__main__")
    output = capsys.readouterr().out
    assert "stabilized" in output
    assert "10,000 solved" in output
    assert "[[1. 0.]\n [0. 1.]]" in output
