"""Typeset formulas as MathML when the site is built, so that a reader needs no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: Any) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, source = match.groups()
        formula = convert(html.unescape(source), display="block" if tag == "div" else "inline")
        if "\\" in formula:
            raise ValueError(f"This formula has an unknown command: {source}")
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    return FORMULA.sub(typeset, content)
