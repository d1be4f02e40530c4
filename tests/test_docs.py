"""The code in the manual and in the docstrings runs, and prints what it says it does."""

import dataclasses
import doctest
import enum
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
LINK = re.compile(r"\]\(([\w./-]+\.\w+)?(?:#([\w-]+))?\)")
MANUAL = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text())]
MODULES = {"jd": jd} | {
    name: importlib.import_module(f"jaxopt_degen.{name}") for name in ("scipy", "optax", "plot")
}
PUBLIC = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
RESULTS = (
    jd.Solution,
    jd.History,
    jd.Certificate,
    jd.Summary,
    jd.Report,
    MODULES["optax"].ProjectionState,
)
DOCUMENTED = PUBLIC | {
    f"{name}.{attribute}": getattr(member, "fget", member)
    for name, value in PUBLIC.items()
    if isinstance(value, type)
    for attribute, member in vars(value).items()
    if not attribute.startswith("_")
    and (inspect.isfunction(member) or isinstance(member, property))
}
SECTION = re.compile(r"^(\w+):\n((?:    .*\n?)+)", re.MULTILINE)
ENTRY = re.compile(r"^    (\w+(?:, \w+)*):", re.MULTILINE)


@pytest.fixture
def float32():
    """JAX's default, which a reader has. A page may change it."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_code_on_a_page_runs(page, float32):
    namespace = {"__name__": page.stem}
    with jax.numpy_rank_promotion("allow"):
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, str(page), "exec", dont_inherit=True), namespace)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_in_a_docstring_prints_what_it_shows(name):
    names = {"jax": jax, "jnp": jnp, "jd": jd}
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def sections(value):
    return dict(SECTION.findall(inspect.cleandoc(value.__doc__)))


def entries(section):
    return sorted(name for names in ENTRY.findall(section) for name in names.split(", "))


def fields(result):
    return getattr(result, "_fields", None) or [f.name for f in dataclasses.fields(result)]


def parameters(value):
    """What a user passes, which is nothing for a result, an enum or an error."""
    if value in RESULTS or (isinstance(value, type) and issubclass(value, enum.Enum | Exception)):
        return []
    return [name for name in inspect.signature(value).parameters if name != "self"]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_has_the_sections_of_its_kind(name):
    value, wanted = DOCUMENTED[name], {"Example"}
    if parameters(value):
        wanted |= {"Args", "Raises"}
    if inspect.isfunction(value):
        wanted.add("Returns")
    if value in RESULTS:
        wanted.add("Attributes")
    assert wanted <= sections(value).keys()
    assert ">>>" in sections(value)["Example"]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_names_exactly_the_parameters_and_the_fields(name):
    value = DOCUMENTED[name]
    assert entries(sections(value).get("Args", "")) == sorted(parameters(value))
    if value in RESULTS:
        assert entries(sections(value)["Attributes"]) == sorted(fields(value))


def form(value):
    """What follows a name on the API page: its parameters, or the members of a result."""
    if isinstance(value, enum.EnumType):
        return ": " + ", ".join(value.__members__)
    if isinstance(value, type) and issubclass(value, Exception):
        return ""
    if value in RESULTS:
        members = dict.fromkeys([*fields(value), *vars(value)])
        return ": " + ", ".join(name for name in members if not name.startswith("_"))
    signature = inspect.signature(value)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature(bare)).replace("'", '"')


def test_the_api_page_has_exactly_the_public_names_as_they_are_defined():
    listed = re.findall(r"^\| `(.*?)` \|", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(name + form(value) for name, value in PUBLIC.items())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_link_between_pages_leads_somewhere():
    for page in [*MANUAL, *ROOT.glob("notebooks/*.ipynb")]:
        for target, anchor in LINK.findall(page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            assert not anchor or anchor in anchors(linked), f"{page.name}: {target}#{anchor}"


def test_the_tour_solves_sweeps_and_differentiates(capsys):
    runpy.run_module("jaxopt_degen", run_name="__main__")
    output = capsys.readouterr().out
    assert f"Back end: {jd.backend()}" in output
    assert "stabilized" in output
    assert "10,000 solved" in output
    assert "[[1. 0.]\n [0. 1.]]" in output
