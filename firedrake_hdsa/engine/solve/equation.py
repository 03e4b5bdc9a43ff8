"""F(x, u) = 0, shared by all the steps that solve it: its Jacobian, and its Newton solver."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from ufl import Form

from ...errors import HDSAError
from ...fields.linalg import call
from ...fields.vectors import Vector, is_real, norm, read, total, write
from ...model.blocks import not_converged
from ...model.recording import to_vector
from ...support.reporting import stage
from ..internals import solver_context
from ..memory.cache import CacheScope, Kept, OperatorCache
from ..steps.blockmatrix import assembler
from ..steps.forms import Assembly, OperatorForm
from ..steps.symbolic import Input, fill, private, switches_on, with_stand_ins
from .boundary import Boundary, constrained_part
from .jacobian import Jacobian
from .ksp import Assembler, FromForms, LinearSystem, Prepared
from .settings import Settings

NEGLIGIBLE_STEP = 1e-13  # a Newton step of this relative size changes nothing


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
        self.residual = residual
        self.boundary = boundary
        self.settings = settings
        self.newton = newton
        self.preconditioner = preconditioner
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
        self._is_first = True
        self._assemblers = dict[int, Assembler]()

    def jacobian(self, values: Sequence[Vector], scope: CacheScope) -> Kept[Jacobian]:
        """∂F/∂u at ``values``, set up for solves."""
        places = [place for operator in self._operators for place in operator.places]
        build = partial(self._build, values, scope.cache)
        return scope.keep(self._key, [values[place] for place in places], build)

    def _build(self, values: Sequence[Vector], cache: OperatorCache) -> Jacobian:
        number = self._number(values) if is_real(self.space) else None
        prepare = partial(self._prepare, values)
        return Jacobian(
            prepare, partial(self._place_meshes, values), self._candidates, cache, number
        )

    def _place_meshes(self, values: Sequence[Vector]) -> None:
        for item, value in zip(self.residual.coefficients, values):
            if isinstance(item, fd.MeshGeometry):
                fill(item, value)

    def _number(self, values: Sequence[Vector]) -> float:
        self.residual.load(values)
        return float(total(self.space.comm, self._real_jacobian()))

    @cached_property
    def _real_jacobian(self) -> Callable[[], Vector]:
        form = self._operators[0].form
        ones = {argument: fd.Function(self.space).assign(1.0) for argument in form.arguments()}
        return assembler(self.space.comm, ufl.replace(form, ones), self.residual.options)

    def _system(self, settings: Settings, own: dict[Input, Input]) -> LinearSystem:
        """With the coefficients ``own`` in place of the shared ones."""
        form, *others = (
            with_stand_ins(operator.form, own, own.values()) for operator in self._operators
        )
        unknown = self.residual.coefficients[-1]
        is_last_resort = settings is self._candidates[-1]
        preconditioner = None if is_last_resort else next(iter(others), None)
        state = own.get(unknown, unknown)
        return LinearSystem(form, preconditioner, self.boundary.bcs, state, self.residual.options)

    def _prepare(self, values: Sequence[Vector], settings: Settings) -> Prepared:
        """Most equations have one Jacobian. From the second on, only the numbers are new."""
        is_first = self._is_first
        self._is_first = False
        if is_first or not settings.is_algebraic:
            # Matrix-free operators and Python preconditioners go on reading their coefficients.
            shared = self.residual.coefficients
            places = {self.unknown}.union(*(operator.places for operator in self._operators))
            own = {shared[i]: fill(private(shared[i]), values[i]) for i in sorted(places)}
            return FromForms(self._system(settings, own), settings)
        self.residual.load(values)
        if (key := len(self._candidates)) not in self._assemblers:
            self._assemblers[key] = Assembler(self._system(settings, {}), settings)
        return self._assemblers[key].prepared()

    def release(self) -> None:
        """Free the structures that the steps share."""
        while self._assemblers:
            self._assemblers.popitem()[1].destroy()

    def has_jacobian(self, form: Form) -> bool:
        """Whether ``form`` is ∂F/∂u, judged at arbitrary values."""
        residual = self.residual
        comm = self.space.comm
        sizes = [to_vector(comm, coefficient).size for coefficient in residual.coefficients]
        values = [0.5 + 0.1 * np.sin(place + np.arange(n)) for place, n in enumerate(sizes)]
        pairs = zip(residual.coefficients, values)
        residual.load(
            [to_vector(comm, c) if isinstance(c, fd.MeshGeometry) else v for c, v in pairs]
        )
        ours, theirs = (
            assembler(comm, ufl.action(jacobian, residual.coefficients[-1]), residual.options)()
            for jacobian in (self._operators[0].form, form)
        )
        return not norm(comm, ours - theirs) > 1e-10 * norm(comm, ours)

    def free_residual(self, values: Sequence[Vector]) -> Vector:
        """F, with zeros in the rows of the Dirichlet conditions."""
        return np.where(self.boundary.free, self.residual.value(values), 0.0)

    def solve_nonlinear(self, given: Sequence[Vector], start: Vector, scope: CacheScope) -> Vector:
        """Run the user's nonlinear solver, and go on with our own steps if it stops early."""
        comm = self.space.comm
        initial = norm(comm, self.free_residual([*given, start]))
        if initial == 0:
            return start
        newton = scope.keep(self, [], lambda: _Newton(self))()
        solution = newton.solve(given, start)
        target = scope.cache.tolerance * initial
        residual = self.free_residual([*given, solution])
        # The solver's last Jacobian costs nothing more, and one step with it is usually enough.
        if norm(comm, residual) > target and (step := newton.step(residual)) is not None:
            closer = self.free_residual([*given, solution - step])
            if norm(comm, closer) < norm(comm, residual) / 2:
                solution = solution - step
                residual = closer
            if norm(comm, step) <= NEGLIGIBLE_STEP * norm(comm, solution):
                return solution
        if norm(comm, residual) <= target:
            return solution
        with closing(CacheScope(scope.cache)) as brief:
            return self._chord_steps(given, solution, residual, brief)

    def _chord_steps(
        self, given: Sequence[Vector], solution: Vector, residual: Vector, scope: CacheScope
    ) -> Vector:
        """u ← u − A⁻¹ F(u) with one fixed Jacobian A, for as long as the steps halve."""
        comm = self.space.comm
        jacobian = self.jacobian([*given, solution], scope)
        longest = np.inf
        while True:
            step = jacobian().solve(residual)
            if not NEGLIGIBLE_STEP * norm(comm, solution) < norm(comm, step) < longest:
                return solution
            solution = solution - step
            longest = norm(comm, step) / 2
            residual = self.free_residual([*given, solution])


class _Newton:
    """The user's nonlinear solver, on the coefficients of an equation."""

    nbytes = 0.0  # at most one is alive for each equation, and it cannot be spared

    @stage("derive")
    def __init__(self, equation: Equation) -> None:
        self._residual = residual = equation.residual
        self._data = fd.Function(equation.space)
        bcs = [bc.reconstruct(g=constrained_part(self._data, bc)) for bc in equation.boundary.bcs]
        unknown = residual.coefficients[-1]
        forms = (equation.newton, equation.preconditioner)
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
            raise not_converged(error) from error
        finally:
            self._residual.invalidate()
        return read(self._residual.coefficients[-1])

    def step(self, residual: Vector) -> Vector | None:
        """One more step with the last Jacobian, if this solver has one."""
        snes = self._solver.snes
        scale = norm(self._data.comm, residual)
        if snes.type != "newtonls" or not snes.getIterationNumber():
            return None
        source, target = snes.getJacobian()[0].createVecs()
        with solver_context(self._solver):
            step = call(snes.ksp.solve, source, target, residual / scale) * scale
        for vec in (source, target):
            vec.destroy()
        return step if snes.ksp.is_converged else None

    def destroy(self) -> None:
        self._solver.snes.destroy()
