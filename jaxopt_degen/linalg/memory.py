"""The limit on the memory of one problem's factor."""

import os

_SETTING = "JAXOPT_DEGEN_MEMORY_GB"

# A solve holds a few copies of the factor, so this fits a machine with 8 GB.
_DEFAULT_GB = 2.0

# The factor is indexed with int32, and a nonsymmetric one has two triangles.
_MOST_INDEXED = 2**30 - 1


def _limit_gb() -> float:
    text = os.environ.get(_SETTING, str(_DEFAULT_GB))
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"{_SETTING} is {text!r}. Give a positive number of gigabytes.")


def most_entries(bytes_each: int) -> int:
    """How many entries a factor may have."""
    return int(min(_limit_gb() * 1e9 / bytes_each, _MOST_INDEXED))


def refusal(what: str, entries: int, bytes_each: int, cure: str) -> MemoryError:
    """The error for a factor with more than `most_entries`."""
    return MemoryError(
        f"{what} needs at least {entries * bytes_each / 1e9:.3g} GB ({entries:,} entries), and the "
        f"limit is {most_entries(bytes_each) * bytes_each / 1e9:.3g} GB. {cure} If the memory is "
        f"there, raise the limit with the environment variable {_SETTING}."
    )
