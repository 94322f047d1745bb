"""Compiles every module that has a .pxd file beside it: the kernels, and the classes of the loop.

All other settings are in pyproject.toml.
"""

import os
import sys
from functools import partial
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# These let sums be reordered and so vectorised. NaN and infinity keep their meaning, and no CPU is assumed.
GCC_FLAGS = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-fassociative-math"]
# A sum then runs in several parts, and no addition waits for the last. Clang does that unasked, and ignores these.
GCC_FLAGS += ["-funroll-loops", "-fvariable-expansion-in-unroller"]
GCC_FLAGS += ["--param=max-unroll-times=4", "--param=max-variable-expansions-in-unroller=3"]
MSVC_FLAGS = ["/O2", "/Ob3", "/fp:precise"]  # /fp:fast would reorder sums too, but gives up NaN
DIRECTIVES = {
    "language_level": 3,
    "annotation_typing": False,  # annotations are for mypy; the C types are in the .pxd files
    "infer_types": True,
    "cdivision": True,
    "cpow": True,
    "binding": False,
    "auto_pickle": False,
    "freethreading_compatible": True,  # no module holds state, and solves share no object
}
KERNELS = {**DIRECTIVES, "boundscheck": False, "wraparound": False, "initializedcheck": False}
CLASSES = {**DIRECTIVES, "nonecheck": True}
CLASS_FLAGS = ["-O1", "-g0"]  # they have no loops to speak of, and compile several times as fast
SHARED = "aasn_scipy._cython_support"  # Cython's code for memory views, which would otherwise be most of every module


def extension(name: str, source: str, flags: list[str]) -> Extension:
    return Extension(name, [source], extra_compile_args=MSVC_FLAGS if sys.platform == "win32" else flags)


def modules(are_kernels: bool, flags: list[str]) -> list[Extension]:
    sources = [declarations.with_suffix(".py") for declarations in sorted(Path("aasn_scipy").rglob("*.pxd"))]
    return [
        extension(".".join(source.with_suffix("").parts), source.as_posix(), flags)
        for source in sources
        if source.stem.endswith("_kernels") == are_kernels
    ]


if __name__ == "__main__":
    Path("build/cython").mkdir(parents=True, exist_ok=True)
    translate = partial(
        cythonize, build_dir="build/cython", shared_utility_qualified_name=SHARED, nthreads=os.cpu_count() or 1
    )
    shared = extension(SHARED, "build/cython/_cython_support.c", ["-O2", "-g0"])
    setup(
        ext_modules=[
            *translate([shared, *modules(True, GCC_FLAGS)], compiler_directives=KERNELS),
            *translate(modules(False, CLASS_FLAGS), compiler_directives=CLASSES),
        ],
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
