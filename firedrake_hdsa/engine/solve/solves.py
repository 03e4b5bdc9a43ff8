"""A variational solve as a node: replayed with the user's solver, linearised once."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...errors import HDSAError
from ...fields.vectors import Vector, norm
from ..memory.cache import CacheScope, Kept
from ..steps.nodes import (
    BlockHessians,
    ExplicitLinearisation,
    Linearisation,
    Node,
    PerInput,
    SecondAdjoint,
    Values,
    add,
)
from .boundary import Boundary
from .equation import Equation
from .jacobian import Jacobian


class SolveNode(Node):
    """Its inputs are the equation's coefficients but the last, then the data of each condition.

    A solve that ``is_inexact`` applies a fixed diagonal P once: u = s − P⁻¹ F(x, s). That has the
    form of a linear solve, where s is the boundary data. Here s also has the start, a last input.
    """

    def __init__(
        self,
        block: Block,
        inputs: Sequence[BlockVariable],
        equation: Equation,
        guess: BlockVariable | None,
        recorded: Callable[[], Vector],
        is_inexact: bool,
    ) -> None:
        super().__init__(block, inputs, block.get_outputs()[0])
        self.equation = equation
        self.is_inexact = is_inexact
        self._boundary = equation.boundary
        if len(inputs) > equation.unknown + len(equation.boundary):
            self._boundary = equation.boundary.with_start()
        self.guess = None if equation.linear else guess
        # The solution on the tape is Newton's second guess, and fixes what a nullspace leaves open.
        self._recorded = recorded() if equation.settings.nullspace else None
        self._second_guess = recorded

    def evaluate(self, values: Values, scope: CacheScope, scratch: CacheScope) -> Vector:
        scope.cache.on_solve()
        equation = self.equation
        recorded = self._recorded
        inputs = [values[variable] for variable in self.inputs]
        given = inputs[: equation.unknown]
        lift = self._boundary.lift(inputs[equation.unknown :])
        if equation.linear:
            residual = equation.free_residual([*given, lift])
            jacobian = equation.jacobian([*given, lift], scope)()
            solution = lift - jacobian.solve(residual, once=self.is_inexact)
            return solution if recorded is None else solution + jacobian.null_part(recorded)
        free = equation.boundary.free
        try:
            guess = values.get(self.guess, 0.0) if self.guess else 0.0
            return equation.solve_nonlinear(given, np.where(free, guess, lift), scratch)
        except HDSAError:
            if self.guess is None and recorded is None:
                raise
            start = np.where(free, self._second_guess(), lift)
            return equation.solve_nonlinear(given, start, scratch)

    def relative_residual(self, values: Values, solution: Vector) -> float:
        """‖F(solution)‖ / ‖F(0)‖, with the boundary values of ``solution`` in both."""
        equation = self.equation
        given = [values[variable] for variable in self.inputs[: equation.unknown]]
        left, initial = (
            norm(equation.space.comm, equation.free_residual([*given, u]))
            for u in (solution, solution * ~equation.boundary.free)
        )
        return left / initial if initial else np.inf

    def linearise(self, values: Values, active: Sequence[int], scope: CacheScope) -> Linearisation:
        point = [values[v] for v in [*self.inputs[: self.equation.unknown], self.output]]
        return SolveLinearisation(
            self.equation, self._boundary, point, active, scope, self.output, once=self.is_inexact
        )


class SolveLinearisation:
    """The implicit function theorem for F(x, u) = 0, with u = g on the boundary.

    A is ∂F/∂u on the free unknowns. The multiplier has the sign that makes every term a sum.
    """

    def __init__(
        self,
        equation: Equation,
        boundary: Boundary,
        point: Sequence[Vector],
        active: Sequence[int],
        scope: CacheScope,
        output: BlockVariable,
        *,
        once: bool,
    ) -> None:
        self._equation = equation
        self._point = point
        self._scope = scope
        self._unknown = unknown = equation.unknown
        self._boundary = boundary
        self._once = once
        self._output = output
        self._coefficients = [i for i in active if i < unknown]
        self._conditions = [i - unknown for i in active if i >= unknown]
        self._residual = ExplicitLinearisation(
            equation.residual, point, [*self._coefficients, unknown], scope
        )

    @cached_property
    def _jacobian(self) -> Kept[Jacobian]:
        return self._equation.jacobian(self._point, self._scope)

    def _solve(self, rhs: Vector, *, transposed: bool) -> Vector:
        """−A⁻¹ rhs or −A⁻ᵀ rhs"""
        self._scope.cache.on_solve()
        free = self._boundary.free
        return self._jacobian().solve(-rhs * free, transposed=transposed, once=self._once) * free

    def tangent(self, tangents: PerInput) -> Vector | None:
        """u̇ = ġ − A⁻¹ (F_x ẋ + F_u ġ)"""
        lift = self._boundary.lift(tangents[self._unknown :]) if self._conditions else None
        change = self._residual.tangent([*tangents[: self._unknown], lift])
        return None if change is None else add(lift, self._solve(change, transposed=False))

    def _transpose(self, weight: Vector) -> tuple[PerInput, Vector]:
        """x̄ = F_xᵀ λ and ḡ = w + F_uᵀ λ on the boundary, and the multiplier λ = −A⁻ᵀ w."""
        multiplier = self._solve(weight, transposed=True)
        wanted = self._coefficients + [self._unknown] * bool(self._conditions)
        *results, reaction = self._residual.transpose(multiplier, wanted)
        for index in range(len(self._boundary)):
            if reaction is not None and index in self._conditions:
                results.append(self._boundary.restrict(index, weight + reaction))
            else:
                results.append(None)
        return results, multiplier

    def adjoint(self, weight: Vector) -> tuple[PerInput, SecondAdjoint]:
        adjoints, multiplier = self._transpose(weight)
        if self._scope.cache.on_multiplier:
            self._scope.cache.on_multiplier(self._output, multiplier)
        hessians: BlockHessians = {}

        def second(inputs: PerInput, output: Vector | None, change: Vector | None) -> PerInput:
            """With L = λ · F: L_xx ẋ + L_xu u̇, plus the adjoint of ẇ + L_ux ẋ + L_uu u̇."""
            tangents = [*inputs[: self._unknown], output]
            *direct, on_state = self._residual.second_order_terms(multiplier, hessians, tangents)
            direct += [None] * len(self._boundary)
            if (change := add(change, on_state)) is None:
                return direct
            return list(map(add, direct, self._transpose(change)[0]))

        return adjoints, second
