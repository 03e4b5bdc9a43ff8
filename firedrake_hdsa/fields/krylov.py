"""PETSc's Krylov solvers, for operators that are Python functions."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from .linalg import Matrix, Parameters, call, reason_name
from .vectors import Action, Vector, largest

# Of the earlier directions, which flexible CG keeps each new one conjugate to. Without that,
# round-off makes CG find each large eigenvalue again every few steps.
CONJUGATE_DIRECTIONS = 60

StoppingTest: TypeAlias = Callable[[PETSc.KSP, list[float]], bool]  # of the residuals so far


class Shell:
    """The Python context of a PETSc matrix or preconditioner that calls ``action``."""

    def __init__(self, action: Action) -> None:
        self.action = action
        self.failure: BaseException | None = None

    def mult(self, _: PETSc.Mat | PETSc.PC, source: PETSc.Vec, target: PETSc.Vec) -> None:
        # An exception must not unwind through PETSc. Zeros make the solver stop instead.
        try:
            target.array_w[:] = 0.0 if self.failure else self.action(source.array_r.copy())
        except BaseException as error:
            self.failure = error
            target.array_w[:] = 0.0

    apply = mult

    def matrix(self, comm: MPI.Comm, size: int) -> PETSc.Mat:
        mat = PETSc.Mat().createPython(((size, None), (size, None)), self, comm=comm)
        mat.setUp()
        return mat


def krylov(
    comm: MPI.Comm,
    operator: Action,
    preconditioner: Action,
    rhs: Vector,
    parameters: Parameters,
    prefix: str,
    is_enough: StoppingTest | None = None,
) -> tuple[Vector, int, str | None]:
    """Solve a symmetric system by PETSc's CG, or as ``parameters`` say.

    Returns the solution, the number of steps, and the reason if it did not converge.
    ``is_enough`` may end CG sooner. With it, flexible CG is the default, since the steps must be
    dear.
    """
    scale = largest(comm, rhs)
    if scale == 0:
        return np.zeros_like(rhs), 0, None
    shells = Shell(operator), Shell(preconditioner)
    matrix = Matrix(shells[0].matrix(comm, rhs.size))
    source, target = matrix.mat.createVecs()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix.mat)
    ksp.setType("cg")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(shells[1])
    if is_enough is not None:
        flexible = {"ksp_fcg_mmax": CONJUGATE_DIRECTIONS, "ksp_fcg_truncation_type": "standard"}
        parameters = {"ksp_type": "fcg", **flexible, **parameters}
    if parameters.get("ksp_type", "cg") in ("cg", "fcg"):
        parameters = {"ksp_norm_type": "natural", **parameters}
    options = petsctools.OptionsManager({"ksp_divtol": 1e30, **parameters}, prefix)
    try:
        options.set_from_options(ksp)
        if is_enough is not None and ksp.type in ("cg", "fcg"):
            _end_sooner(ksp, is_enough)
        with options.inserted_options():
            solution = call(ksp.solve, source, target, rhs / scale) * scale
        for shell in shells:
            if shell.failure:
                raise shell.failure
        # Without a norm, PETSc calls any last iterate converged.
        converged = ksp.is_converged and reason_name(ksp) != "CONVERGED_ITS"
        return solution, ksp.its, None if converged else reason_name(ksp)
    finally:
        ksp.destroy()
        matrix.destroy()


def _end_sooner(ksp: PETSc.KSP, is_enough: StoppingTest) -> None:
    residuals = []

    def test(ksp: PETSc.KSP, step: int, residual: float) -> int:
        residuals.append(residual)
        done = step and is_enough(ksp, residuals)
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if done else 0

    ksp.setComputeSingularValues(True)
    ksp.addConvergenceTest(test)
