"""Builds the CPU kernel. If that fails the package installs without it, and uses JAX alone."""

import importlib.util
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("jaxopt_degen/linalg/kernel")


def xla_headers():
    jaxlib = importlib.util.find_spec("jaxlib")
    return [str(Path(jaxlib.origin).parent / "include")] if jaxlib else []


kernel = Extension(
    "jaxopt_degen.linalg.kernel._native",
    sources=[(SOURCES / "handlers.cc").as_posix()],
    depends=sorted(header.as_posix() for header in SOURCES.glob("*.h")),
    language="c++",
    extra_compile_args=[
        *("-std=c++17", "-O2", "-g0", "-ftree-vectorize", "-ffp-contract=fast"),
        "-fno-math-errno",  # Or square roots would not be vectorized.
        # Functions that take vectors are all inlined, so their calling convention is moot.
        *("-fvisibility=hidden", "-Wno-psabi"),
        *(f"-isystem{folder}" for folder in xla_headers()),
    ],
    # It is loaded with ctypes and calls nothing of Python's, so one build serves every version.
    py_limited_api=True,
    optional=True,
)

setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
