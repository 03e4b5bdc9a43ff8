"""Solves with an equation's Jacobian: by the user's solver, or by one that suits it better."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..errors import HDSAError, raise_interrupt
from ..fields.reporting import stage
from ..fields.vectors import Vector, norm
from .cache import OperatorCache
from .ksp import Prepared
from .linear_solver import LinearSolver, SolverFailure
from .settings import Settings


class Jacobian:
    """The user's solver need not suit the exact Jacobian, as in a Picard iteration with Cholesky.

    So ``candidates`` are tried in turn. The steps of a loop share that list, and one that has
    failed is dropped from it. ``prepare`` gives the KSP for one of them. In an R space the matrix
    is a ``number``, since PETSc's wrapper of it has no transpose.
    """

    def __init__(
        self,
        prepare: Callable[[Settings], Prepared],
        candidates: list[Settings],
        cache: OperatorCache,
        number: float | None,
    ) -> None:
        self._prepare, self._candidates, self._cache = prepare, candidates, cache
        self._comm, self._settings, self._number = cache.comm, candidates[0], number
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

    @property
    def is_direct(self) -> bool:
        """Whether it is the factorisation of a regular matrix."""
        return bool(self._solver and self._solver.is_direct and not self._settings.nullspace)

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
                if once:
                    return solver.apply(rhs, transposed)
                return solver.solve(rhs, transposed, self._cache.tolerance)
            except (SolverFailure, PETSc.Error) as error:
                raise_interrupt(error)
                solver = self._set_up(str(error).splitlines()[0])
