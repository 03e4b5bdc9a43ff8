"""pyadjoint's equality and inequality constraints, as one function c(z) of a vector."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint, InequalityConstraint

from ..errors import HDSAError
from ..fields.ensemble import users_code
from ..fields.internals import UFLConstraint
from ..fields.layout import Layout
from ..fields.vectors import Action, Rows, Vector, largest, read, space_key

GivenConstraints: TypeAlias = Constraint | Iterable[Constraint] | None

STEP = 1e-5  # of central differences, relative to the control: about the cube root of round-off


def _leaves(value: object) -> Iterator[Any]:
    if isinstance(value, (list, tuple)):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _numbers(value: object) -> np.ndarray:
    """All the numbers in what a constraint returned, on every rank."""
    parts = []
    for leaf in _leaves(value):
        if isinstance(leaf, (fd.Function, fd.Cofunction)):
            leaf = Layout(leaf.function_space()).gathered(read(leaf))
        elif isinstance(leaf, fd.Constant):
            leaf = leaf.values()
        parts.append(np.asarray(leaf, dtype=float).ravel())
    return np.concatenate(parts)


class _Adapter:
    """One constraint, which takes its control in the form that ``argument`` makes."""

    def __init__(
        self, constraint: Constraint, layout: Layout, argument: Callable[[Vector], object]
    ) -> None:
        self._constraint, self._layout, self._argument = constraint, layout, argument
        self._span = slice(None)  # the unknowns that its Jacobian covers

    def _call(self, method: Callable[..., object], z: Vector, *others: object) -> object:
        control = self._argument(z)
        with users_code(self._layout.comm):
            return method(control, *others)

    def values(self, z: Vector) -> np.ndarray:
        return _numbers(self._call(self._constraint.function, z))

    def jacobian(self, z: Vector) -> Rows:
        layout, count = self._layout, len(self.values(z))
        if type(self._constraint).jacobian is Constraint.jacobian:
            return np.array([self._adjoint_action(z, unit) for unit in np.eye(count)])
        leaves = list(_leaves(self._call(self._constraint.jacobian, z)))
        if not all(isinstance(leaf, (fd.Function, fd.Cofunction)) for leaf in leaves):
            return np.array([layout.scattered(row) for row in _numbers(leaves).reshape(count, -1)])
        rows = np.zeros((count, layout.size))
        local = np.concatenate(list(map(read, leaves)))
        rows[:, self._span] = local.reshape(rows[:, self._span].shape)
        return rows

    def _adjoint_action(self, z: Vector, unit: np.ndarray) -> Vector:
        """A row of the Jacobian, from a constraint that was written for ROL."""
        weight = self._constraint.output_workspace()
        if isinstance(weight, (fd.Constant, fd.Function)):
            weight.assign(fd.Constant(unit.reshape(weight.ufl_shape)))
        else:
            weight = unit
        result = self._layout.functions(np.zeros(self._layout.size), dual=True)
        self._call(self._constraint.jacobian_adjoint_action, z, weight, result)
        return np.concatenate(list(map(read, _leaves(result))))

    def has_its_jacobian(self, z: Vector, direction: Vector) -> bool:
        rows, gram = self.jacobian(z), self._layout.gram
        quotient = (self.values(z + direction) - self.values(z - direction)) / 2
        sizes = gram(np.abs(rows), np.abs(direction)) + np.abs(quotient)
        errors = np.abs(gram(rows, direction) - quotient)
        return bool((errors <= 1e-2 * sizes + 1e-12 * np.abs(self.values(z))).all())


class _FormAdapter(_Adapter):
    """A ``UFLConstraint``, which reads one of the controls."""

    def __init__(self, constraint: UFLConstraint, layout: Layout) -> None:
        keys = list(map(space_key, layout.spaces))
        if keys.count(space_key(constraint.V)) != 1:
            raise HDSAError(
                "A UFL constraint does not record which control it reads, so exactly one control "
                "must be in its space. Write it as an InequalityConstraint or EqualityConstraint."
            )
        entry = keys.index(space_key(constraint.V))
        super().__init__(constraint, layout, lambda z: layout.function_list(z)[entry])
        self._span = layout.entries[entry]


def _adapter(constraint: Constraint, layout: Layout, z: Vector, direction: Vector) -> _Adapter:
    """SciPy and IPOPT pass one array, and ROL a list of Functions. The Jacobian tells which."""
    if isinstance(constraint, UFLConstraint):
        return _FormAdapter(constraint, layout)
    failures = []
    for argument in (layout.gathered, layout.function_list, layout.functions):
        adapter = _Adapter(constraint, layout, argument)
        try:
            if adapter.has_its_jacobian(z, direction):
                return adapter
            failures.append("its jacobian is not the derivative of its function")
        except Exception as error:
            failures.append(f"{type(error).__name__}: {error}")
    raise HDSAError(
        f"The constraint {type(constraint).__name__} cannot be used. With the control as an array, "
        f"{failures[0]}. With a list of Functions, {failures[1]}. Correct function and jacobian."
    )


def constraint_list(given: GivenConstraints) -> list[Constraint]:
    if isinstance(given, (EqualityConstraint, InequalityConstraint)):
        return [given]
    if given is not None and (isinstance(given, (str, dict)) or not isinstance(given, Iterable)):
        raise HDSAError(
            "constraints must be pyadjoint's EqualityConstraint or InequalityConstraint, or a list "
            f"of these, but holds a {type(given).__name__}."
        )
    return [constraint for item in given or () for constraint in constraint_list(item)]


class Constraints:
    """c(z) = 0 in the rows that are ``equalities``, and c(z) ≥ 0 in the others."""

    def __init__(self, layout: Layout, given: list[Constraint], z: Vector) -> None:
        self._layout = layout
        sizes = [largest(layout.comm, z[field.span]) or 1.0 for field in layout.fields]
        self._sizes = layout.spread(sizes)
        # The same on any number of ranks, and of one sign, so that errors do not cancel.
        direction = self._sizes * (1.5 + np.sin(5 * z / self._sizes))
        self._adapters = [_adapter(c, layout, z, STEP * direction) for c in given]
        counts = [len(adapter.values(z)) for adapter in self._adapters]
        kinds = np.array([isinstance(c, EqualityConstraint) for c in given], dtype=bool)
        self.equalities = np.repeat(kinds, counts) if given else kinds
        rows, nearby = self.jacobian(z), self.jacobian(z + STEP * direction)
        self.involved = (rows != 0).any(axis=0) | (nearby != 0).any(axis=0)
        self._linear = not largest(layout.comm, nearby - rows)

    def __len__(self) -> int:
        return len(self.equalities)

    def values(self, z: Vector) -> np.ndarray:
        values = np.concatenate([np.empty(0), *(adapter.values(z) for adapter in self._adapters)])
        if not np.isfinite(values).all():
            raise HDSAError("A constraint is NaN or infinite. Add bounds where it is defined.")
        return values

    def jacobian(self, z: Vector) -> Rows:
        return np.vstack([np.empty((0, z.size)), *(a.jacobian(z) for a in self._adapters)])

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.equalities, np.abs(values), np.maximum(-values, 0))

    def hessian(self, z: Vector, multipliers: np.ndarray) -> Action:
        """Σ_i λ_i c_i″(z), by central differences of the Jacobian. Few constraints bring it."""

        def action(direction: Vector) -> Vector:
            if self._linear or not multipliers.any():
                return np.zeros_like(direction)
            h = STEP / (largest(self._layout.comm, direction / self._sizes) or 1.0)
            change = self.jacobian(z + h * direction) - self.jacobian(z - h * direction)
            return multipliers @ change / (2 * h)

        return action
