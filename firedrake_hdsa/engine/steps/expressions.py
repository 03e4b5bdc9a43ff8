"""A UFL expression as a map of vectors, differentiated once for all the steps that use it."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias, cast

import firedrake as fd
import ufl
from firedrake import Cofunction, Function
from mpi4py import MPI
from ufl.core.expr import Expr

from ...fields.linalg import Parameters
from ...fields.restricted import unrestricted
from ...fields.vectors import Space, Vector, dot, from_number, is_real, read, total, write
from ..memory.cache import CacheScope
from .nodes import Linear, LinearMap
from .symbolic import Input, Terminal, derivative, fill, space_of, terminals, zero_like

Assembler: TypeAlias = Callable[[], Vector]


class SymbolicMap:
    """An `ExplicitMap` whose derivatives are applied by assembling vectors.

    The expression is written on private ``coefficients``, one for each input, which are loaded
    with a step's values before each use. ``weight`` holds the vector that the value is paired with.
    """

    def __init__(
        self, comm: MPI.Comm, coefficients: Sequence[Input], weight: Terminal | None
    ) -> None:
        self.comm = comm
        self.coefficients = list(coefficients)
        self.weight = weight
        self._loaded: dict[int, Vector] = {}
        self._direction = cache(lambda i: zero_like(self.coefficients[i]))
        self._tangents = cache(self._tangent)
        self._adjoints = cache(self._adjoint)

    def _tangent(self, i: int) -> Assembler | None:
        """∂f/∂x_i times ``_direction(i)``."""
        raise NotImplementedError

    def _adjoint(self, i: int, j: int | None) -> Assembler | None:
        """∂(weight · f)/∂x_i, or its derivative by x_j in ``_direction(j)``."""
        raise NotImplementedError

    def load(self, values: Sequence[Vector], weight: Vector | None = None) -> None:
        for target, value in [*zip(self.coefficients, values), (self.weight, weight)]:
            if target is None or value is None or self._loaded.get(id(target)) is value:
                continue
            fill(target, value)
            if not isinstance(target, fd.MeshGeometry):  # which all maps share
                self._loaded[id(target)] = value

    def invalidate(self) -> None:
        """To be called when something else has written to the coefficients."""
        self._loaded.clear()

    def _assemble(
        self,
        assembler: Assembler | None,
        values: Sequence[Vector],
        weight: Vector | None = None,
        direction: tuple[int, Vector] | None = None,
    ) -> Vector:
        assert assembler is not None, "a derivative vanishes, but its transpose does not"
        self.load(values, weight)
        if direction is not None:
            write(self._direction(direction[0]), direction[1])
        return assembler()

    def jacobian(self, i: int, values: Sequence[Vector], scope: CacheScope) -> Linear | None:
        return self.jacobian_action(i, values)

    def jacobian_action(self, i: int, values: Sequence[Vector]) -> LinearMap | None:
        """∂f/∂x_i, without a matrix."""
        if self._tangents(i) is None:
            return None
        return LinearMap(
            lambda x: self._assemble(self._tangents(i), values, direction=(i, x)),
            lambda y: self._assemble(self._adjoints(i, None), values, weight=y),
        )

    def hessian(
        self, i: int, j: int, values: Sequence[Vector], weight: Vector, scope: CacheScope
    ) -> Linear | None:
        return self.hessian_action(i, j, values, weight)

    def hessian_action(
        self, i: int, j: int, values: Sequence[Vector], weight: Vector
    ) -> LinearMap | None:
        """∂²(weight · f)/∂x_i ∂x_j, without a matrix."""
        if self._adjoints(i, j) is None:
            return None
        return LinearMap(
            lambda x: self._assemble(self._adjoints(i, j), values, weight, (j, x)),
            lambda y: self._assemble(self._adjoints(j, i), values, weight, (i, y)),
        )


class _Column(NamedTuple):
    """A derivative by one number, as the cache keeps it."""

    vector: Vector
    nbytes: float

    def destroy(self) -> None:
        """It holds nothing of PETSc's."""


class Interpolation(SymbolicMap):
    """``interpolate(expression, space, **options)``, as a function of its `terminals`."""

    def __init__(self, expression: Expr, space: Space, options: Parameters) -> None:
        originals = terminals(expression)
        space = unrestricted(space)
        self._dual = Cofunction(space.dual())
        super().__init__(space.comm, list(map(zero_like, originals)), self._dual)
        self._expression = ufl.replace(expression, dict(zip(originals, self.coefficients)))
        self._space = space
        self._options = options
        self._value = self._assembler(self._expression, space)
        if options.get("default_missing_val"):  # a constant, so it has no part in the derivatives
            self._options = {**options, "default_missing_val": 0.0}

    def _assembler(self, expression: Expr | None, target: Space | Cofunction) -> Assembler | None:
        if expression is None:
            return None
        interpolator = fd.get_interpolator(fd.interpolate(expression, target, **self._options))
        return lambda: read(cast(Function, interpolator.assemble()))

    def _newest_dual(self) -> Cofunction:
        """The weight, as a Cofunction that is younger than every coefficient.

        A kernel takes them in the order of their making, but Firedrake's cache key leaves the
        Cofunction's place out. pyadjoint makes it last, and shares these kernels with us.
        """
        return Cofunction(self._dual.function_space(), val=self._dual.dat)

    def value(self, values: Sequence[Vector]) -> Vector:
        return self._assemble(self._value, values)

    def jacobian(self, i: int, values: Sequence[Vector], scope: CacheScope) -> Linear | None:
        action = self.jacobian_action(i, values)
        return self._kept_for_a_number(action, i, None, values, scope)

    def hessian(
        self, i: int, j: int, values: Sequence[Vector], weight: Vector, scope: CacheScope
    ) -> Linear | None:
        action = self.hessian_action(i, j, values, weight)
        return self._kept_for_a_number(action, j, i, [*values, weight], scope)

    def _kept_for_a_number(
        self,
        action: LinearMap | None,
        source: int,
        target: int | None,
        values: Sequence[Vector],
        scope: CacheScope,
    ) -> Linear | None:
        """``action`` on the input ``source``. If that is one number, it is assembled only once."""
        comm = self.comm
        space = space_of(self.coefficients[source])
        if action is None or not (is_real(space) and space.dim() == 1):
            return action

        def build() -> _Column:
            vector = action.apply(from_number(comm, 1.0))
            return _Column(vector, comm.allreduce(vector.nbytes))

        column = scope.keep((self, source, target), values, build)
        return LinearMap(
            lambda x: total(comm, x) * column().vector,
            lambda y: from_number(comm, dot(comm, column().vector, y)),
        )

    def _tangent(self, i: int) -> Assembler | None:
        tangent = derivative(self._expression, self.coefficients[i], self._direction(i))
        return self._assembler(tangent, self._space)

    def _adjoint(self, i: int, j: int | None) -> Assembler | None:
        expression = self._expression
        coefficient = self.coefficients[i]
        space = space_of(coefficient)
        if j is not None:
            expression = derivative(expression, self.coefficients[j], self._direction(j))
        if not is_real(space):
            gradient = derivative(expression, coefficient, fd.TestFunction(space))
            return self._assembler(gradient, self._newest_dual())
        # Firedrake has no adjoint interpolation into an R space.
        one = Function(space).assign(1.0)
        if column := self._assembler(derivative(expression, coefficient, one), self._space):
            return lambda: from_number(self.comm, dot(self.comm, column(), read(self._dual)))
        return None
