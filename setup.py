"""Builds the CPU kernel. If that fails the package installs without it, and uses JAX alone."""

import hashlib
import importlib.util
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("jaxopt_degen/native")
SOURCES = sorted([*FOLDER.glob("*.cc"), *FOLDER.glob("*.h")])

# The loader computes the same, and refuses a kernel that was built from other sources.
DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in SOURCES)).hexdigest()[:7]


def xla_headers():
    jaxlib = importlib.util.find_spec("jaxlib")
    return [str(Path(jaxlib.origin).parent / "include")] if jaxlib else []


class BuildKernel(build_ext):
    def build_extension(self, extension):
        """Nearly all the time goes to target.cc, whose six variants compile side by side."""

        def compile_variant(variant):
            return self.compiler.compile(
                [(FOLDER / "target.cc").as_posix()],
                output_dir=os.path.join(self.build_temp, *variant),
                macros=list(zip(("TARGET", "REAL"), variant, strict=True)),
                extra_postargs=extension.extra_compile_args,
            )[0]

        variants = itertools.product(("Avx512", "Avx2", "Baseline"), ("float", "double"))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            extension.extra_objects = list(pool.map(compile_variant, variants))
        super().build_extension(extension)

    def run(self):
        super().run()
        # In a clone Python imports the source folder, whatever has been installed from it.
        if not self.inplace:
            self.copy_extensions_to_source()


kernel = Extension(
    "jaxopt_degen.native._native",
    sources=[(FOLDER / "handlers.cc").as_posix()],
    depends=[path.as_posix() for path in SOURCES],
    define_macros=[("SOURCE_DIGEST", f"0x{DIGEST}")],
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

setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
