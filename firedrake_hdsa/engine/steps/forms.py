"""``assemble`` as a map of vectors, with its derivatives kept as matrices."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import firedrake as fd
import ufl
from mpi4py import MPI
from ufl import BaseForm, Form

from ...fields.linalg import Parameters
from ...fields.vectors import Vector, total
from ..memory.cache import CacheScope, Kept
from .blockmatrix import BlockMatrix, assembler, form_blocks
from .expressions import Assembler, SymbolicMap
from .nodes import Linear, LinearMap
from .quadrature import for_derivatives
from .symbolic import Input, derivative, meshes_in, signature, space_of, terminals


class OperatorForm:
    """The form of a matrix. Its ``key`` and the coefficients at ``places`` determine the matrix."""

    def __init__(self, form: Form, coefficients: Sequence[Input | None]) -> None:
        self.form = form
        places = {id(coefficient): place for place, coefficient in enumerate(coefficients)}
        self.places = [
            places[id(terminal)] for terminal in [*terminals(form), *meshes_in(form, coefficients)]
        ]
        self.key: Hashable = signature(form)


@dataclass(frozen=True, slots=True)
class _Derivative:
    """A kept matrix. Past the memory budget, each product is assembled by ``action`` instead."""

    matrix: Kept[BlockMatrix]
    action: Callable[[], LinearMap | None] | None

    def _chosen(self) -> Linear:
        action = None if self.action is None or self.matrix.fits else self.action()
        return self.matrix() if action is None else action

    def apply(self, vector: Vector) -> Vector:
        return self._chosen().apply(vector)

    def transpose(self, vector: Vector) -> Vector:
        return self._chosen().transpose(vector)


class Assembly(SymbolicMap):
    """A form of rank 0 or 1, plus ``loads[i]`` times each input i that is a Cofunction.

    It ``is_linear_solve`` if a solver takes one step on it, for its last coefficient.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        form: Form,
        coefficients: Sequence[Input],
        loads: dict[int, float],
        *,
        matrix_free: bool,
        compiler: Parameters | None = None,
        is_linear_solve: bool = False,
    ) -> None:
        tests = form.arguments()
        weight = fd.Function(tests[0].function_space()) if tests else None
        super().__init__(comm, coefficients, weight)
        self.form = form
        self._loads = loads
        self._matrix_free = matrix_free
        self.options = {"form_compiler_parameters": compiler} if compiler else {}
        self._differentiable = for_derivatives(
            form,
            coefficients[-1] if is_linear_solve else None,
            compiler,
            is_moving=bool(meshes_in(form, coefficients)),
        )
        self.jacobian_form = cache(self._differentiate)
        self._hessian_form = cache(self._differentiate_twice)
        self._gradient_form = cache(self._weighted_gradient)
        self._blocks = cache(lambda operator: form_blocks(comm, operator.form, self.options))
        self._value = assembler(comm, form, self.options)

    @property
    def form_with_loads(self) -> BaseForm:
        return sum((factor * self.coefficients[i] for i, factor in self._loads.items()), self.form)

    def value(self, values: Sequence[Vector]) -> Vector:
        self.load(values)
        return self._value() + sum(factor * values[i] for i, factor in self._loads.items())

    def _derivative(self, form: Form | None, i: int, argument: int) -> Form | None:
        coefficient = self.coefficients[i]
        return derivative(form, coefficient, fd.Argument(space_of(coefficient), argument))

    def _operator(self, form: Form | None) -> OperatorForm | None:
        return None if form is None else OperatorForm(form, [*self.coefficients, self.weight])

    def _differentiate(self, i: int) -> OperatorForm | None:
        return self._operator(self._derivative(self._differentiable, i, len(self.form.arguments())))

    def _weighted_gradient(self, i: int) -> Form | None:
        form = self._differentiable
        weighted = form if self.weight is None else ufl.action(form, self.weight)
        return self._derivative(weighted, i, 0)

    def _differentiate_twice(self, i: int, j: int) -> OperatorForm | None:
        return self._operator(self._derivative(self._gradient_form(i), j, 1))

    def _assembler(self, form: Form | None) -> Assembler | None:
        return None if form is None else assembler(self.comm, form, self.options)

    def _tangent(self, i: int) -> Assembler | None:
        tangent = derivative(self._differentiable, self.coefficients[i], self._direction(i))
        return self._assembler(tangent)

    def _adjoint(self, i: int, j: int | None) -> Assembler | None:
        gradient = self._gradient_form(i)
        if j is not None:
            gradient = derivative(gradient, self.coefficients[j], self._direction(j))
        return self._assembler(gradient)

    def _matrix(
        self,
        operator: OperatorForm,
        values: Sequence[Vector],
        weight: Vector | None,
        scope: CacheScope,
    ) -> Kept[BlockMatrix]:
        available = values if weight is None else [*values, weight]
        used = [available[place] for place in operator.places]
        build = partial(self._build, operator, values, weight)
        return scope.keep((operator.key, repr(self.options)), used, build)

    def _build(
        self, operator: OperatorForm, values: Sequence[Vector], weight: Vector | None
    ) -> BlockMatrix:
        self.load(values, weight)
        return BlockMatrix(self.comm, operator.form, self._blocks(operator))

    def jacobian(self, i: int, values: Sequence[Vector], scope: CacheScope) -> Linear | None:
        if i in self._loads:
            return LinearMap(lambda x: self._loads[i] * x, lambda y: self._loads[i] * y)
        if self._matrix_free and self.weight is not None:
            return self.jacobian_action(i, values)
        if (operator := self.jacobian_form(i)) is None:
            return None
        action = None if self.weight is None else partial(self.jacobian_action, i, values)
        return _Derivative(self._matrix(operator, values, None, scope), action)

    def hessian(
        self, i: int, j: int, values: Sequence[Vector], weight: Vector, scope: CacheScope
    ) -> Linear | None:
        if i in self._loads or j in self._loads:
            return None
        block: Linear | None = None
        action = partial(self.hessian_action, i, j, values, weight)
        if self._matrix_free:
            block = action()
        elif operator := self._hessian_form(i, j):
            block = _Derivative(self._matrix(operator, values, weight, scope), action)
        if block is None or self.weight is not None:
            return block
        factor = total(self.comm, weight)  # a number's weight is not part of the form
        return LinearMap(lambda x: factor * block.apply(x), lambda y: factor * block.transpose(y))
