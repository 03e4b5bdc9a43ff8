"""One of Firedrake's linear solvers, set up once for a matrix and its transpose."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ..errors import HDSAError
from ..fields.internals import solver_context
from ..fields.linalg import Matrix, Parameters, call, reason_name
from ..fields.reporting import stage
from ..fields.vectors import Vector, anywhere, largest, norm
from .settings import Settings

TARGET = 1e-10  # the relative residual that an iterative solver is driven to
ROUND_OFF = 1e-8  # one that a direct solver is not asked to improve on
ACCEPTED = 1e-6  # the most that is accepted where round-off stops either earlier
_TRANSPOSABLE = {"lu", "ilu", "jacobi", "pbjacobi", "bjacobi", "asm", "none"}


class SolverFailure(Exception):
    """These settings do not solve this system."""


@dataclass(frozen=True)
class LinearSystem:
    """A matrix with homogeneous ``bcs``. ``state`` is what Python preconditioners read."""

    form: Form
    preconditioner: Form | None
    bcs: Sequence[fd.DirichletBC]
    state: fd.Function
    options: Parameters


class LinearSolver:
    @stage("factorise")
    def __init__(self, system: LinearSystem, settings: Settings) -> None:
        self._system, self._settings = system, settings
        space = system.state.function_space()
        self._comm = space.comm
        problem = fd.LinearVariationalProblem(
            system.form,
            0,
            fd.Function(space),
            system.bcs,
            system.preconditioner,
            constant_jacobian=True,
            **system.options,
        )
        arguments = settings.linear().arguments(system.state)
        self._solver = fd.LinearVariationalSolver(problem, **arguments)
        snes = self._solver.snes
        self._ksp = ksp = snes.ksp
        self._mats = operator, approximation = snes.getJacobian()[:2]
        self._matrix, self._vecs = Matrix(operator), operator.createVecs()
        with solver_context(self._solver):
            snes.setSolution(operator.createVecRight())  # multigrid restricts it
            snes.setUp()
            snes.computeJacobian(self._vecs[0], operator, approximation)
            ksp.setOperators(operator, approximation)
            ksp.setUp()
        self._factored = ksp.pc.getType() in ("lu", "cholesky")
        self._direct = self._factored and ksp.type == "preonly" and system.preconditioner is None
        self._right, self._left = operator.getNullSpace(), operator.getTransposeNullSpace()
        self._left_is_assumed = bool(self._right and not self._left and self._shares_nullspace())
        if self._left_is_assumed:
            self._left = self._right
        self._adjoint: LinearSolver | None = None

    def _probes(self) -> np.ndarray:
        shape = 3, self._vecs[0].local_size
        return np.random.default_rng(self._comm.rank).standard_normal(shape)

    def _vanishes(self, vector: Vector, size: float) -> bool:
        """For a product of the transpose with a vector of entries near ``size``.

        Each row is judged by its own scale, which in SI units may be anything.
        """
        scales = sum(np.abs(self._matrix.transpose(probe)) for probe in self._probes())
        return not anywhere(self._comm, np.abs(vector) > 1e-9 * size * scales)

    def _shares_nullspace(self) -> bool:
        """Whether the nullspace is the transpose's too."""
        null = self.null_part(self._probes()[0])
        return self._vanishes(self._matrix.transpose(null), largest(self._comm, null))

    @cached_property
    def _symmetric(self) -> bool:
        probe = self._probes()[0]
        return self._vanishes(self._matrix.apply(probe) - self._matrix.transpose(probe), 1.0)

    @property
    def nbytes(self) -> float:
        if self._factored:
            return self._matrix.nbytes + 10.0 * self._ksp.pc.getFactorMatrix().getInfo()["nz_used"]
        return 4 * self._matrix.nbytes

    def destroy(self) -> None:
        for item in (self._adjoint, self._ksp, self._solver.snes, self._matrix, *self._mats):
            if item is not None:
                item.destroy()

    def _project(self, nullspace: PETSc.NullSpace, vector: Vector) -> Vector:
        if not nullspace:
            return vector
        self._vecs[0].array_w[:] = vector
        nullspace.remove(self._vecs[0])
        return self._vecs[0].array_r.copy()

    def null_part(self, vector: Vector) -> Vector:
        return vector - self._project(self._right, vector)

    def apply(self, rhs: Vector, transposed: bool, rtol: float = 0.0) -> Vector:
        """One call of the solver, which need not gain more than ``rtol``."""
        ksp = self._ksp
        if transposed and not (self._direct and ksp.pc.getType() == "lu"):
            if self._symmetric:
                return self.apply(rhs, False, rtol)
            if ksp.pc.getType() not in _TRANSPOSABLE or ksp.type not in ("gmres", "preonly"):
                return self._adjoint_solver().apply(rhs, False, rtol)
        scale = norm(self._comm, rhs)  # so that absolute tolerances mean the same for any rhs
        users_rtol = ksp.rtol
        ksp.rtol = max(users_rtol, rtol)
        with nullcontext() if self._direct else solver_context(self._solver):
            method = ksp.solveTranspose if transposed else ksp.solve
            solution = call(method, self._vecs[0], self._vecs[1], rhs / scale) * scale
        ksp.rtol = users_rtol
        if not ksp.is_converged:
            raise SolverFailure(reason_name(ksp))
        return solution

    def _adjoint_solver(self) -> "LinearSolver":
        if self._adjoint is None:
            form, preconditioner = self._system.form, self._system.preconditioner
            system = replace(
                self._system,
                form=fd.adjoint(form),
                preconditioner=preconditioner and fd.adjoint(preconditioner),
            )
            self._adjoint = LinearSolver(system, self._settings.transposed())
        return self._adjoint

    def solve(self, rhs: Vector, transposed: bool) -> Vector:
        """Iterative refinement: x ← x + solver(b − A x), until the true residual is small."""
        kernel, cokernel = (self._left, self._right) if transposed else (self._right, self._left)
        multiply = self._matrix.transpose if transposed else self._matrix.apply
        residual = target = self._project(cokernel, rhs)
        size = norm(self._comm, rhs)
        solution, remaining = np.zeros_like(rhs), norm(self._comm, target) / size
        if self._left_is_assumed and not transposed:
            self._require_least_squares(rhs, target)
        while remaining > (ROUND_OFF if self._direct else TARGET):
            step = self.apply(residual, transposed, 0.3 * TARGET / remaining)
            solution = solution + self._project(kernel, step)
            residual = self._project(cokernel, target - multiply(solution))
            before, remaining = remaining, norm(self._comm, residual) / size
            if not remaining < 0.9 * before:
                break
        if not (remaining <= ACCEPTED or self._is_backward_stable(solution, residual, transposed)):
            raise SolverFailure(f"its relative residual stays at {remaining:.1e}")
        return solution

    def _is_backward_stable(self, solution: Vector, residual: Vector, transposed: bool) -> bool:
        """Whether ‖b − A x‖ is the round-off of A x itself, as for an ill-conditioned matrix."""
        multiply = self._matrix.transpose if transposed else self._matrix.apply
        terms = norm(self._comm, multiply(solution * self._probes()[0]))
        size = norm(self._comm, residual)
        return size <= 1e-13 * terms and size <= 1e-2 * norm(self._comm, multiply(solution))

    def _require_least_squares(self, rhs: Vector, target: Vector) -> None:
        """An unsolvable system is ours to solve only if the user's solver drops the same part."""
        size = norm(self._comm, rhs)
        if norm(self._comm, rhs - target) <= 1e-4 * size:
            return
        try:
            solution = self._project(self._right, self.apply(rhs, False))
        except SolverFailure:
            solution = np.zeros_like(rhs)
        if not norm(self._comm, target - self._matrix.apply(solution)) <= 1e-3 * size:
            raise HDSAError(
                "A solve on the tape has a nullspace, and for some controls its right-hand side "
                "is not in the operator's range. Pass transpose_nullspace to that solve too."
            )
