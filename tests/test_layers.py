"""Imports run one way, in the order that the architecture page gives."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxopt_degen"
IMPORT = re.compile(r"^\s*from jaxopt_degen(?:\.(\w+)| import (\w+))", re.MULTILINE)


def test_a_module_imports_only_what_is_listed_below_it():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    order = [name for row in rows for name in re.findall(r"`(\w+)", row)]
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            imported = {"".join(names) for names in IMPORT.findall(path.read_text())}
            assert imported <= set(order[order.index(own) :]), path
