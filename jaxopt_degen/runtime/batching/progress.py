"""The progress bar of a sweep."""

import importlib.util
import sys
import time
from typing import Any

# Seconds before a bar appears unasked. A shorter sweep is over before anyone wonders about it.
_DELAY = 2.0


class ProgressBar:
    """Counts problems and failures. `wanted` is None to show only long runs, and only to people."""

    def __init__(self, total: int, wanted: bool | None) -> None:
        self._total, self._done, self._failed = total, 0, 0
        self._shown = _is_watched() if wanted is None else wanted
        self._due = time.monotonic() + (_DELAY if wanted is None else 0.0)
        self._bar: Any = None

    def advance(self, done: int, failed: int) -> None:
        """Add to the counts. With zeros, this keeps the bar's clock running."""
        self._done += done
        self._failed += failed
        note = f"{self._failed:,} failed"
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done)
        elif self._shown and time.monotonic() >= self._due:
            self._bar = _bar_class()(
                desc="sweep",
                total=self._total,
                initial=self._done,
                unit=" problems",
                postfix=note,
                miniters=0,
                smoothing=0,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", None)
    return _in_notebook() or bool(is_terminal and is_terminal())


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _bar_class() -> Any:
    # `tqdm.auto` would warn in a notebook that has no widgets.
    widgets = _in_notebook() and importlib.util.find_spec("ipywidgets")
    return importlib.import_module("tqdm.notebook" if widgets else "tqdm").tqdm
