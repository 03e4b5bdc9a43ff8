"""One factorisation or preconditioner of a solve's Jacobian, for tangent and adjoint solves."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ..errors import HDSAError
from ..fields.internals import solver_context
from ..fields.linalg import Matrix, Parameters, call, reason_name
from ..fields.reporting import stage
from ..fields.vectors import Vector, norm
from .settings import Settings

TARGET = 1e-10  # the relative residual that an iterative solver is driven to
ACCEPTED = 1e-6  # the most that is accepted where round-off stops it earlier
_TRANSPOSABLE = {"lu", "ilu", "jacobi", "pbjacobi", "bjacobi", "asm", "none"}


class Jacobian:
    """The user's linear solver, set up once for ``form`` with homogeneous ``bcs``."""

    @stage("factorise")
    def __init__(
        self,
        form: Form,
        preconditioner: Form | None,
        bcs: Sequence[fd.DirichletBC],
        state: fd.Function,
        settings: Settings,
        options: Parameters,
    ) -> None:
        self._arguments = form, preconditioner, bcs, state, settings, options
        space = state.function_space()
        self._comm = space.comm
        problem = fd.LinearVariationalProblem(
            form, 0, fd.Function(space), bcs, preconditioner, constant_jacobian=True, **options
        )
        self._solver = fd.LinearVariationalSolver(problem, **settings.linear().arguments(state))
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
        self._direct = self._factored and ksp.type == "preonly" and preconditioner is None
        self._right, self._left = operator.getNullSpace(), operator.getTransposeNullSpace()
        self._left_is_assumed = bool(
            self._right and not self._left and self._has_same_left_nullspace()
        )
        if self._left_is_assumed:
            self._left = self._right
        self._adjoint: Jacobian | None = None

    def _probe(self) -> Vector:
        return np.random.default_rng(self._comm.rank).standard_normal(self._vecs[0].local_size)

    def _has_same_left_nullspace(self) -> bool:
        """Whether the nullspace is the transpose's too."""
        probe = self._probe()
        null = self.null_part(probe)
        left, scale = (
            norm(self._comm, self._matrix.transpose(x)) / norm(self._comm, x) for x in (null, probe)
        )
        return left <= 1e-10 * scale

    @cached_property
    def _symmetric(self) -> bool:
        probe = self._probe()
        image = self._matrix.apply(probe)
        gap = norm(self._comm, image - self._matrix.transpose(probe))
        return gap <= 1e-13 * norm(self._comm, image)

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

    def _apply_solver(self, rhs: Vector, transposed: bool, rtol: float) -> Vector:
        """One call of the user's solver, which need not gain more than ``rtol``."""
        ksp = self._ksp
        if transposed and not (self._direct and ksp.pc.getType() == "lu"):
            if self._symmetric:
                return self._apply_solver(rhs, False, rtol)
            if ksp.pc.getType() not in _TRANSPOSABLE or ksp.type not in ("gmres", "preonly"):
                return self._adjoint_solver()._apply_solver(rhs, False, rtol)
        scale = norm(self._comm, rhs)  # so that absolute tolerances mean the same for any rhs
        users_rtol = ksp.rtol
        ksp.rtol = max(users_rtol, rtol)
        with nullcontext() if self._direct else solver_context(self._solver):
            method = ksp.solveTranspose if transposed else ksp.solve
            solution = call(method, self._vecs[0], self._vecs[1], rhs / scale) * scale
        ksp.rtol = users_rtol
        if not ksp.is_converged:
            raise HDSAError(
                f"A linearised solve did not converge ({reason_name(ksp)}). It uses the "
                "solver_parameters of the solve on the tape: make those more robust, and declare "
                "the nullspace if the operator is singular."
            )
        return solution

    def _adjoint_solver(self) -> "Jacobian":
        if self._adjoint is None:
            form, preconditioner, bcs, state, settings, options = self._arguments
            forms = fd.adjoint(form), preconditioner and fd.adjoint(preconditioner)
            self._adjoint = Jacobian(*forms, bcs, state, settings.transposed(), options)
        return self._adjoint

    @stage("linear_solve")
    def solve(self, rhs: Vector, *, transposed: bool = False) -> Vector:
        """Solve to `TARGET`, by repeating the user's solver on the residual if it is looser."""
        size = norm(self._comm, rhs)
        if not np.isfinite(size):
            raise HDSAError(
                "The low-fidelity model or its derivative is NaN or infinite at this control. "
                "Keep the controls, with bounds if need be, where the model is smooth."
            )
        if size == 0:
            return np.zeros_like(rhs)
        if self._direct and not self._right and not self._left:
            return self._apply_solver(rhs, transposed, 0.0)
        kernel, cokernel = (self._left, self._right) if transposed else (self._right, self._left)
        multiply = self._matrix.transpose if transposed else self._matrix.apply
        residual = target = self._project(cokernel, rhs)
        solution, remaining = np.zeros_like(rhs), norm(self._comm, target) / size
        if (
            self._left_is_assumed
            and not transposed
            and norm(self._comm, rhs - target) > 1e-4 * size
        ):
            self._require_least_squares(rhs, target)
        while remaining > TARGET:
            step = self._apply_solver(residual, transposed, 0.3 * TARGET / remaining)
            solution = solution + self._project(kernel, step)
            residual = self._project(cokernel, target - multiply(solution))
            before, remaining = remaining, norm(self._comm, residual) / size
            if not remaining < 0.9 * before:
                break
        if not remaining <= ACCEPTED:
            raise HDSAError(
                f"A linearised solve did not converge: its relative residual stays at "
                f"{remaining:.1e}. Give the solve on the tape solver_parameters that solve its "
                "Jacobian accurately, and nullspace and transpose_nullspace if it is singular."
            )
        return solution

    def _require_least_squares(self, rhs: Vector, target: Vector) -> None:
        """An unsolvable system is ours to solve only if the user's solver drops the same part."""
        residual = target - self._matrix.apply(
            self._project(self._right, self._apply_solver(rhs, False, 0))
        )
        if not norm(self._comm, residual) <= 1e-3 * norm(self._comm, rhs):
            raise HDSAError(
                "A solve on the tape has a nullspace, and for some controls its right-hand side "
                "is not in the operator's range. Pass transpose_nullspace to that solve too."
            )
