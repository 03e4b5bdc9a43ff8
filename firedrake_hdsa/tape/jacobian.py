"""Solves with an equation's Jacobian: by the user's solver, or by one that suits it better."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..errors import HDSAError, raise_interrupt
from ..fields.reporting import stage
from ..fields.vectors import Vector, is_real, norm
from .linear_solver import LinearSolver, LinearSystem, SolverFailure
from .settings import Settings


class Jacobian:
    """The user's solver need not suit the exact Jacobian, as in a Picard iteration with Cholesky.

    So ``candidates`` are tried in turn. The steps of a loop share that list, and one that has
    failed is dropped from it.
    """

    def __init__(self, system: LinearSystem, candidates: list[Settings]) -> None:
        self._system, self._candidates = system, candidates
        space = system.state.function_space()
        self._comm, self._settings = space.comm, candidates[0]
        self._solver: LinearSolver | None = None
        self._number: float | None = None
        if is_real(space):  # the matrix is one number, and PETSc's wrapper of it has no transpose
            ones = {a: fd.Function(space).assign(1.0) for a in system.form.arguments()}
            self._number = float(fd.assemble(ufl.replace(system.form, ones), **system.options))
        else:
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
            system = self._system
            if self._settings is self._candidates[-1]:
                system = replace(system, preconditioner=None)
            try:
                self._solver = LinearSolver(system, self._settings)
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
        while True:
            try:
                return solver.apply(rhs, transposed) if once else solver.solve(rhs, transposed)
            except (SolverFailure, PETSc.Error) as error:
                raise_interrupt(error)
                solver = self._set_up(str(error).splitlines()[0])
