"""Make the pages that have no file in docs/: the API reference and the notebooks."""

import base64
import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import jaxopt_degen as jd

ROOT = Path(__file__).parents[2]
NOTEBOOK_LINK = re.compile(r"\]\((?:\.\./)?([\w./-]+)\.ipynb\)")

Page = tuple[str, str | bytes]


def reference() -> Iterator[Page]:
    """A page for each section of api.md, with the docstring of each name that it lists."""
    for section in (ROOT / "docs/api.md").read_text().split("\n## ")[1:]:
        title = section.splitlines()[0]
        blocks = [f"# {title}"]
        for name in re.findall(r"^\| `([\w.]+)", section, re.MULTILINE):
            value = functools.reduce(getattr, name.removeprefix("jd.").split("."), jd)
            options = f"    options: {{heading: {name}, toc_label: {name}}}"
            blocks.append(f"::: {value.__module__}.{value.__qualname__}\n{options}")
        yield f"reference/{title.lower().replace(' ', '-')}.md", "\n\n".join(blocks)


def notebook(path: Path) -> Iterator[Page]:
    """A notebook's pictures and its page, from the outputs that were saved in it."""
    blocks: list[str] = []
    for cell in json.loads(path.read_text())["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(source.replace("](../docs/", "](../"))
            continue
        blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                picture = f"{path.stem}-{len(blocks)}.png"
                yield f"notebooks/{picture}", base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The plot that the code above draws]({picture})")
            elif "text/html" in data:
                blocks.append(f"<div>{''.join(data['text/html'])}</div>")
            else:
                blocks.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    yield f"notebooks/{path.stem}.md", "\n\n".join(blocks)


def expanded(entry: Any, pages: list[str]) -> Any:
    """The navigation, with each folder replaced by its pages."""
    if isinstance(entry, list):
        return [expanded(part, pages) for part in entry]
    if isinstance(entry, dict):
        return {title: expanded(part, pages) for title, part in entry.items()}
    return [page for page in pages if page.startswith(entry)] if entry.endswith("/") else entry


def on_files(files: Files, config: MkDocsConfig) -> Files:
    notebooks = [page for path in sorted(ROOT.glob("notebooks/*.ipynb")) for page in notebook(path)]
    for name, content in [*reference(), *notebooks]:
        files.append(File.generated(config, name, content=content))
    config.nav = expanded(config.nav, [file.src_uri for file in files.documentation_pages()])
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links to notebooks lead to their files in a clone, and to their pages on the site."""
    return NOTEBOOK_LINK.sub(r"](\1.md)", markdown)
