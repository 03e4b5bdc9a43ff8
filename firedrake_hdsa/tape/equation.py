"""F(x, u) = 0, shared by all the steps that solve it: its Jacobian, and its Newton solver."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from ..errors import HDSAError
from ..fields.vectors import Vector, dot, norm, read, space_key, write
from .blockmatrix import assembler
from .boundary import Boundary, constrained_part
from .cache import CacheScope
from .fallback import to_vector
from .forms import Assembly, OperatorForm
from .jacobian import Jacobian
from .linear_solver import TARGET, LinearSystem
from .settings import Settings
from .symbolic import fill, switches_on, zero_like

ROUND_OFF = 1e-13  # a Newton step of this relative size changes nothing


class Equation:
    """``residual = 0`` for its last coefficient.

    ``newton`` and ``preconditioner`` are the user's ``J`` and ``Jp``, on the same coefficients.
    """

    def __init__(
        self,
        residual: Assembly,
        newton: Form | None,
        preconditioner: Form | None,
        boundary: Boundary,
        settings: Settings,
    ) -> None:
        self.residual, self.boundary, self.settings = residual, boundary, settings
        self.newton, self.preconditioner = newton, preconditioner
        self.unknown = len(residual.coefficients) - 1
        self.space = residual.coefficients[-1].function_space()
        derivative = residual.jacobian_form(self.unknown)
        if derivative is None:
            raise HDSAError("An equation on the tape has no derivative by its own unknown.")
        switch = switches_on(residual.form, residual.coefficients[-1])
        self.linear = self.unknown not in derivative.places and not switch
        self.operator_inputs = derivative.places
        self._candidates = settings.with_fallbacks()
        self._operators = [derivative]
        if preconditioner is not None:
            self._operators.append(OperatorForm(preconditioner, residual.coefficients))
        keys = tuple(operator.key for operator in self._operators)
        self._key = keys, boundary.key, settings.key, repr(residual.options)

    def jacobian(self, values: Sequence[Vector], scope: CacheScope) -> Callable[[], Jacobian]:
        """A getter for ∂F/∂u at ``values``, set up for solves."""
        places = [place for operator in self._operators for place in operator.places]

        def build() -> Jacobian:
            # Matrix-free operators and Python preconditioners go on reading their coefficients.
            shared = self.residual.coefficients
            own = {
                shared[i]: fill(zero_like(shared[i]), values[i])
                for i in sorted({*places, self.unknown})
            }
            form, *others = (ufl.replace(operator.form, own) for operator in self._operators)
            bcs, options = self.boundary.bcs, self.residual.options
            system = LinearSystem(form, next(iter(others), None), bcs, own[shared[-1]], options)
            return Jacobian(system, self._candidates)

        return scope.keep(self._key, [values[place] for place in places], build)

    def has_jacobian(self, form: Form) -> bool:
        """Whether ``form`` is ∂F/∂u, judged at arbitrary values."""
        residual, comm = self.residual, self.space.comm
        sizes = [to_vector(comm, coefficient).size for coefficient in residual.coefficients]
        residual.load([0.5 + 0.1 * np.sin(place + np.arange(n)) for place, n in enumerate(sizes)])
        ours, theirs = (
            assembler(comm, ufl.action(jacobian, residual.coefficients[-1]), residual.options)()
            for jacobian in (self._operators[0].form, form)
        )
        return not norm(comm, ours - theirs) > 1e-10 * norm(comm, ours)

    @cached_property
    def _sample(self) -> Vector:
        """F at arbitrary values, which are equal for all coefficients of one size but the last."""
        comm, values = self.space.comm, []
        for place, coefficient in enumerate(self.residual.coefficients):
            size = to_vector(comm, coefficient).size
            values.append(0.5 + 0.1 * np.sin((1 + (place == self.unknown)) * (1 + np.arange(size))))
        return self.free_residual(values)

    def is_same_as(self, other: "Equation") -> bool:
        """Whether the two differ only in their data and by a factor, however they are written."""
        if self is other or space_key(self.space) != space_key(other.space):
            return self is other
        comm, left, right = self.space.comm, self._sample, other._sample
        return abs(dot(comm, left, right)) > (1 - 1e-12) * norm(comm, left) * norm(comm, right)

    def free_residual(self, values: Sequence[Vector]) -> Vector:
        """F, with zeros in the rows of the Dirichlet conditions."""
        return np.where(self.boundary.free, self.residual.value(values), 0.0)

    def solve_nonlinear(self, given: Sequence[Vector], start: Vector, scope: CacheScope) -> Vector:
        """Run the user's nonlinear solver, and go on with our own steps if it stops early."""
        comm = self.space.comm
        initial = norm(comm, self.free_residual([*given, start]))
        if initial == 0:
            return start
        solution = scope.keep(self, [], lambda: _Newton(self))().solve(given, start)
        residual = self.free_residual([*given, solution])
        if norm(comm, residual) <= TARGET * initial:
            return solution
        with closing(CacheScope(scope.cache)) as brief:
            return self._chord_steps(given, solution, residual, brief)

    def _chord_steps(
        self, given: Sequence[Vector], solution: Vector, residual: Vector, scope: CacheScope
    ) -> Vector:
        """u ← u − A⁻¹ F(u) with one fixed Jacobian A, for as long as the steps halve."""
        comm, jacobian, longest = self.space.comm, self.jacobian([*given, solution], scope), np.inf
        while True:
            step = jacobian().solve(residual)
            if not ROUND_OFF * norm(comm, solution) < norm(comm, step) < longest:
                return solution
            solution, longest = solution - step, norm(comm, step) / 2
            residual = self.free_residual([*given, solution])


class _Newton:
    """The user's nonlinear solver, on the coefficients of an equation."""

    nbytes = 0.0  # at most one is alive for each equation, and only during a replay

    def __init__(self, equation: Equation) -> None:
        self._residual = residual = equation.residual
        self._data = fd.Function(equation.space)
        bcs = [bc.reconstruct(g=constrained_part(self._data, bc)) for bc in equation.boundary.bcs]
        unknown, forms = residual.coefficients[-1], (equation.newton, equation.preconditioner)
        problem = fd.NonlinearVariationalProblem(
            residual.form_with_loads, unknown, bcs, *forms, **residual.options
        )
        self._solver = fd.NonlinearVariationalSolver(
            problem, **equation.settings.arguments(unknown)
        )

    def solve(self, given: Sequence[Vector], start: Vector) -> Vector:
        self._residual.load([*given, start])
        write(self._data, start)
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            raise HDSAError(
                f"A low-fidelity solve did not converge ({' '.join(str(error).split())}). Make "
                "its solver_parameters more robust, or keep the controls nearer the optimum."
            ) from error
        finally:
            self._residual.invalidate()
        return read(self._residual.coefficients[-1])

    def destroy(self) -> None:
        self._solver.snes.destroy()
