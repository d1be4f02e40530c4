"""Adapt the docstrings to the dialect of Google's style that mkdocstrings reads."""

import re
from typing import Any

import griffe

SEVERAL_NAMES = re.compile(r"^    \w+(?:, \w+)+:", re.MULTILINE)


class Dialect(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
        # After a plain space, the second name of "lb, ub:" would be read as a type.
        obj.docstring.value = SEVERAL_NAMES.sub(lambda m: m[0].replace(", ", ",\u00a0"), text)
