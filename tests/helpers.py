"""What several test files share. Nothing here calls the package."""

import itertools
import os
import subprocess
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from firedrake import *
from firedrake.adjoint import *

from firedrake_hdsa import HDSAWarning

ROOT = Path(__file__).parent.parent
_STAGES = itertools.count()


@contextmanager
def recording():
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


@contextmanager
def anywhere():
    """For tests at a control that is not a converged optimum."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far from stationary", HDSAWarning)
        yield


def listed(value):
    return list(value) if isinstance(value, (list, tuple)) else [value]


def values(functions):
    """All unknowns of some Functions, on every rank."""
    return np.concatenate([dat.global_data.ravel() for f in listed(functions) for dat in f.dat])


def function(V, array):
    """In serial, the inverse of `values`."""
    f = Function(V)
    with f.dat.vec_wo as vec:
        vec.array[:] = array
    return f


def combine(*terms):
    """The sum of factor * Functions, for (factor, Function or list of them) pairs."""
    result = [Function(f.function_space()) for f in listed(terms[0][1])]
    for factor, functions in terms:
        for total, f in zip(result, listed(functions)):
            for target, source in zip(total.dat, f.dat):
                target.data[...] += factor * source.data_ro
    return result if isinstance(terms[0][1], (list, tuple)) else result[0]


def error(found, expected, origin=0.0):
    """Relative to the distance of ``expected`` from ``origin``."""
    found, expected, origin = (
        x if isinstance(x, (float, np.ndarray)) else values(x) for x in (found, expected, origin)
    )
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - origin)


def dense(form, **options):
    matrix = assemble(form, mat_type="aij", **options).petscmat
    return matrix.convert("dense").getDenseArray().copy()


def mass_and_stiffness(V):
    u, v = TrialFunction(V), TestFunction(V)
    return dense(inner(u, v) * dx), dense(inner(grad(u), grad(v)) * dx)


def generator(seed, comm=COMM_WORLD):
    return RandomGenerator(PCG64(seed=seed, comm=comm))


def clean_environment():
    """For child processes, which must not inherit the MPI session of this one."""
    session = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_", "PYTEST_")
    keep = ("OMPI_ALLOW_RUN", "OMPI_MCA_rmaps", "PRTE_MCA_rmaps")
    return {k: v for k, v in os.environ.items() if k.startswith(keep) or not k.startswith(session)}


def run(*command, ranks=None, check=True, **options):
    command = [*(["mpiexec", "-n", ranks] if ranks else []), *command]
    options = {"env": clean_environment(), "timeout": 850, **options}
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not (check and result.returncode), result.stdout[-6000:] + result.stderr[-3000:]
    return result


@contextmanager
def counting(*events):
    """How often each PETSc event happens, as a list that is filled on exit.

    Each count has a stage of its own, since PETSc stops counting an event that an error has left.
    """
    PETSc.Log.begin()
    stage, result = PETSc.Log.Stage(f"count {next(_STAGES)}"), []
    with stage:
        yield result
        result.extend(PETSc.Log.Event(name).getPerfInfo(stage.id)["count"] for name in events)
