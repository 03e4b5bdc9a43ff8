"""Solves with an equation's Jacobian and its transpose, whose residuals are verified."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...errors import HDSAError, raise_interrupt
from ...fields.linalg import Matrix, call, reason_name
from ...fields.vectors import Vector, largest, norm
from ...support.reporting import stage
from ..memory.cache import OperatorCache
from .ksp import Prepared
from .settings import Settings

DIRECT_RESIDUAL = 1e-8  # the relative residual that a direct solver is not asked to improve on
MAX_RESIDUAL = 1e-6  # the most that is accepted where round-off stops a solver earlier
SOLVER_BYTES = 2e5  # the bytes of a solver, whatever its size: measured with MUMPS
_TRANSPOSABLE = {"lu", "ilu", "jacobi", "pbjacobi", "bjacobi", "asm", "none"}


class SolverFailure(Exception):
    """These settings do not solve this system."""


class LinearSolver:
    def __init__(self, prepared: Prepared, comm: MPI.Comm) -> None:
        self._prepared = prepared
        self._ksp = prepared.ksp
        operator, approximation = prepared.mats
        self._comm = comm
        self._matrix = Matrix(operator)
        self._vecs = operator.createVecs()
        self._factored = self._ksp.pc.getType() in ("lu", "cholesky")
        self.is_direct = (
            self._factored and self._ksp.type == "preonly" and approximation == operator
        )
        self._right = operator.getNullSpace()
        self._left = operator.getTransposeNullSpace()
        self._left_is_assumed = bool(self._right and not self._left and self._shares_nullspace())
        if self._left_is_assumed:
            self._left = self._right
        self._adjoint: LinearSolver | None = None

    def _shares_nullspace(self) -> bool:
        """Whether the nullspace is the transpose's too."""
        null = self.null_part(self._matrix.probes()[0])
        return self._matrix.is_round_off(self._matrix.transpose(null), largest(self._comm, null))

    @property
    def nbytes(self) -> float:
        """A factor's entries take about 10 bytes. Other preconditioners are a few matrices."""
        matrix = self._matrix.nbytes
        pc = self._ksp.pc
        if self._factored:
            return SOLVER_BYTES + matrix + 10.0 * pc.getFactorMatrix().getInfo()["nz_used"]
        return SOLVER_BYTES + (4 if pc.getType() in _TRANSPOSABLE else 6) * matrix

    def destroy(self) -> None:
        for item in (self._adjoint, self._prepared, *self._vecs):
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

    def apply(self, rhs: Vector, transposed: bool, rtol: float | None = None) -> Vector:
        """One call of the solver, with ``rtol`` in place of the user's."""
        ksp = self._ksp
        if transposed and not (self.is_direct and ksp.pc.getType() == "lu"):
            if self._matrix.is_symmetric:
                return self.apply(rhs, False, rtol)
            if ksp.pc.getType() not in _TRANSPOSABLE or ksp.type not in ("gmres", "preonly"):
                return self._adjoint_solver().apply(rhs, False, rtol)
        scale = norm(self._comm, rhs)  # so that absolute tolerances mean the same for any rhs
        users = ksp.rtol, ksp.norm_type
        if rtol and ksp.type == "cg":  # the true residual costs CG nothing, and saves it a restart
            ksp.rtol = 0.9 * rtol
            ksp.norm_type = PETSc.KSP.NormType.UNPRECONDITIONED
        elif rtol:
            ksp.rtol = 0.3 * rtol
        with nullcontext() if self.is_direct else self._prepared.context():
            method = ksp.solveTranspose if transposed else ksp.solve
            solution = call(method, self._vecs[0], self._vecs[1], rhs / scale) * scale
        ksp.rtol, ksp.norm_type = users
        if not ksp.is_converged:
            raise SolverFailure(reason_name(ksp))
        return solution

    def _adjoint_solver(self) -> "LinearSolver":
        if self._adjoint is None:
            self._adjoint = LinearSolver(self._prepared.transposed(), self._comm)
        return self._adjoint

    def solve(self, rhs: Vector, transposed: bool, tolerance: float) -> Vector:
        """Iterative refinement: x ← x + solver(b − A x), until the true residual is small."""
        kernel, cokernel = (self._left, self._right) if transposed else (self._right, self._left)
        multiply = self._matrix.transpose if transposed else self._matrix.apply
        residual = target = self._project(cokernel, rhs)
        size = norm(self._comm, rhs)
        solution = np.zeros_like(rhs)
        remaining = norm(self._comm, target) / size
        if self._left_is_assumed and not transposed:
            self._require_least_squares(rhs, target)
        while remaining > max(tolerance, DIRECT_RESIDUAL * self.is_direct):
            step = self.apply(residual, transposed, tolerance / remaining)
            solution = solution + self._project(kernel, step)
            residual = self._project(cokernel, target - multiply(solution))
            before = remaining
            remaining = norm(self._comm, residual) / size
            if not remaining < 0.9 * before:
                break
        if not (
            remaining <= max(tolerance, MAX_RESIDUAL)
            or self._is_backward_stable(solution, residual, transposed)
        ):
            raise SolverFailure(f"its relative residual stays at {remaining:.1e}")
        return solution

    def _is_backward_stable(self, solution: Vector, residual: Vector, transposed: bool) -> bool:
        """Whether ‖b − A x‖ is the round-off of A x itself, as for an ill-conditioned matrix."""
        multiply = self._matrix.transpose if transposed else self._matrix.apply
        terms = norm(self._comm, multiply(solution * self._matrix.probes()[0]))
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


class Jacobian:
    """The user's solver need not suit the exact Jacobian, as in a Picard iteration with Cholesky.

    So ``candidates`` are tried in turn. The steps of a loop share that list, and one that has
    failed is dropped from it. ``prepare`` gives the KSP for one of them. In an R space the matrix
    is a ``number``, since PETSc's wrapper of it has no transpose.
    """

    def __init__(
        self,
        prepare: Callable[[Settings], Prepared],
        place_meshes: Callable[[], None],
        candidates: list[Settings],
        cache: OperatorCache,
        number: float | None,
    ) -> None:
        self._prepare = prepare
        self._place_meshes = place_meshes
        self._candidates = candidates
        self._cache = cache
        self._comm = cache.comm
        self._settings = candidates[0]
        self._number = number
        self._solver: LinearSolver | None = None
        if number is None:
            self._set_up("")

    def _set_up(self, failure: str) -> LinearSolver:
        """The first candidate that can be set up, after any ``failure`` of the present one."""
        while True:
            if failure and self._settings is self._candidates[-1]:
                raise HDSAError(
                    f"A linearised solve did not converge ({failure}), with its own "
                    "solver_parameters or with LU. Declare the nullspace if the operator is "
                    "singular, and keep the controls, with bounds if need be, where it is regular."
                )
            if failure and self._settings is self._candidates[0]:
                self._candidates.pop(0)
            self.destroy()
            self._settings = self._candidates[0]
            try:
                self._solver = LinearSolver(self._prepare(self._settings), self._comm)
                return self._solver
            except PETSc.Error as error:
                raise_interrupt(error)
                failure = f"PETSc error {error.ierr}"

    @property
    def nbytes(self) -> float:
        return self._solver.nbytes if self._solver else 0.0

    def destroy(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def null_part(self, vector: Vector) -> Vector:
        return self._solver.null_part(vector) if self._solver else np.zeros_like(vector)

    @stage("linear_solve")
    def solve(self, rhs: Vector, *, transposed: bool = False, once: bool = False) -> Vector:
        """A⁻¹ rhs or A⁻ᵀ rhs, with the residual verified. ``once`` is the solver's own answer."""
        size = norm(self._comm, rhs)
        if not np.isfinite(size) or self._number == 0:
            raise HDSAError(
                "The low-fidelity model or its derivative is NaN or infinite at this control. "
                "Keep the controls, with bounds if need be, where the model is smooth."
            )
        if size == 0 or self._number is not None:
            return rhs / (self._number or 1.0)
        solver = self._solver or self._set_up("")
        if not solver.is_direct or transposed:  # it may assemble again
            self._place_meshes()
        while True:
            try:
                if once:
                    return solver.apply(rhs, transposed)
                return solver.solve(rhs, transposed, self._cache.tolerance)
            except (SolverFailure, PETSc.Error) as error:
                raise_interrupt(error)
                solver = self._set_up(str(error).splitlines()[0])
