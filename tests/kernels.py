"""Settings that make kernels compile sooner. Compiling them is most of a first run of the tests."""

import gc
import os
import subprocess
from pathlib import Path

import loopy
import petsctools
from firedrake import parameters

PYOP2 = parameters["pyop2_options"]
# PyOP2's flags for GCC, with less optimisation. A precompiled header needs the same as its users.
FLAGS = ["-fPIC", "-std=gnu11", "-march=native", "-ffast-math", "-O1"]
INCLUDES = "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"


def precompiled_header():
    """Reading petsc.h takes GCC longer than a kernel does. Other compilers read it as usual."""
    header = Path(PYOP2["cache_dir"], "hdsa-tests", "petsc-once.h")
    compiled = header.with_suffix(".h.gch")
    if not compiled.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        header.write_text(INCLUDES)
        draft = header.with_suffix(f".{os.getpid()}")
        folders = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
        compiler = petsctools.get_petscvariables()["CC"]
        subprocess.run([compiler, *FLAGS, *folders, "-c", "-o", draft, header], check=True)
        draft.replace(compiled)
    return header


def compile_sooner():
    """For this process and its children, unless PYOP2_CFLAGS is set already."""
    if "PYOP2_CFLAGS" not in os.environ:
        flags = f"-O1 -include '{precompiled_header()}'"
        os.environ["PYOP2_CFLAGS"] = PYOP2["cflags"] = flags
    loopy.set_caching_enabled(False)  # PyOP2 keeps the results
    gc.set_threshold(50_000, 20, 100)  # symbolic work makes many objects, and few cycles
