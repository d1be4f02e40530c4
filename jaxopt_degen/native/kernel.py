"""The compiled kernel for the CPU: finding it, and calling it."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

_SETTING = "JAXOPT_DEGEN_KERNEL"

# In the order of `InstructionSet` in lanes.h.
_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")

_FOLDER = Path(__file__).parent

_warned = threading.Event()


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The kernel, or the reason that there is none."""
    setting = os.environ.get(_SETTING, "")
    if setting == "off":
        return f"{_SETTING} is off"
    if setting and setting not in _INSTRUCTION_SETS:
        raise ValueError(
            f"{_SETTING} is {setting!r}. Unset it, or use off, {', '.join(_INSTRUCTION_SETS)}."
        )
    spec = importlib.util.find_spec(f"{__package__}._native")
    if spec is None or spec.origin is None:
        return (
            f"it was not built in {_FOLDER}. Install a C++17 compiler, and then this package "
            "again; pip's -v shows why a build fails"
        )
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"it does not load ({error}). Install this package again"
    if not hasattr(library, "source_digest") or library.source_digest() != source_digest():
        return "it was built from other sources. Install this package again"
    if library.interface_version() > _interface_version():
        return "it was built for a newer jaxlib. Install this package again"
    return library


def source_digest() -> int:
    """A number that changes with the C++ sources. setup.py builds it into the kernel."""
    sources = sorted([*_FOLDER.glob("*.cc"), *_FOLDER.glob("*.h")])
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:7], 16)


def _interface_version() -> float:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    text = header.read_text() if header.exists() else ""
    found = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", text)
    return 1000 * int(found[0]) + int(found[1]) if len(found) == 2 else np.inf


def instruction_set() -> str | None:
    """What the kernel runs with, or None if there is no kernel."""
    library = _library()
    return None if isinstance(library, str) else _INSTRUCTION_SETS[library.instruction_set()]


def absence() -> str | None:
    """Why there is no kernel, or None if there is one."""
    library = _library()
    return library if isinstance(library, str) else None


def warn_if_absent() -> None:
    """Warn, once in a process, if a CPU has no kernel and the user has not switched it off."""
    if _warned.is_set() or not absence() or os.environ.get(_SETTING) == "off":
        return
    if jax.default_backend() == "cpu":
        _warned.set()
        warnings.warn(
            "jaxopt_degen runs without its CPU kernel, and so several times more slowly, because "
            f"{absence()}. Set {_SETTING}=off to go without it and without this warning.",
            RuntimeWarning,
            stacklevel=5,  # The user's call of solve or sweep, past their decorator.
        )


@functools.cache
def numbers(kind: Literal["instruction", "job"]) -> dict[str, int]:
    """The machine's number for each instruction or job, by name."""
    names = getattr(_library(), f"{kind}_names")
    names.restype = ctypes.c_char_p
    return {name: number for number, name in enumerate(names().decode().split())}


@functools.cache
def _registered(handler: str) -> str:
    target = f"jaxopt_degen_{handler}"
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(_library(), handler)), "cpu")
    return target


def register_lowerings(
    primitive: Primitive, portable: Callable[..., Any], on_cpu: Callable[..., Any]
) -> None:
    """Lower with `on_cpu` there, unless the program is exported and so has to run without us."""

    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        exported = context.module_context.lowering_parameters.for_export
        return mlir.lower_fun(portable if exported else on_cpu)(context, *operands, **params)

    mlir.register_lowering(primitive, mlir.lower_fun(portable))
    mlir.register_lowering(primitive, lower, platform="cpu")


def call(
    handler: str,
    results: Sequence[Any],
    operands: Sequence[Any],
    lanes: int,
    aliases: dict[int, int] | None = None,
    **attributes: Any,
) -> list[Array]:
    """Run a handler of handlers.cc on so many problems. `aliases` are operands that it changes."""
    run = jax.ffi.ffi_call(_registered(handler), results, input_output_aliases=aliases)
    return list(run(*operands, lanes=np.int64(lanes), **attributes))
