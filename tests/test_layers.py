"""Imports run one way, in the order that the architecture page gives."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxopt_degen"
IMPORT = re.compile(r"^\s*from jaxopt_degen([\w.]*) import \(?\s*(\w+)", re.MULTILINE)


def imports(path):
    """Each imported module, with the first name that is taken from it, as a path."""
    return [f"{a}/{b}/".replace(".", "/")[1:] for a, b in IMPORT.findall(path.read_text())]


def test_a_module_imports_only_what_is_listed_below_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    layers = [f"{name}/" for row in rows for name in re.findall(r"`([\w/]*\w)", row)]

    def layer(module):
        return layers.index(max((name for name in layers if module.startswith(name)), key=len))

    modules = [path for path in PACKAGE.rglob("[!_]*.py")]
    assert len(modules) > len(layers)
    for path in modules:
        own = layer(f"{path.relative_to(PACKAGE).with_suffix('').as_posix()}/")
        assert all(layer(module) >= own for module in imports(path)), path


def test_the_four_papers_import_no_safeguard():
    papers = list(PACKAGE.glob("solvers/papers/[!_]*.py"))
    assert len(papers) == 4
    assert not [name for path in papers for name in imports(path) if "safeguards" in name]
