"""pyadjoint's constraints, whichever optimiser they were written for, as functions of a vector."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import firedrake as fd
import numpy as np
from pyadjoint.optimization.constraints import Constraint, EqualityConstraint

from ..errors import HDSAError
from ..fields.internals import UFLConstraint
from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector, anywhere, read, space_key
from ..model.shapes import Shapes
from ..support.ensemble import users_code

JACOBIAN_TOLERANCE = 1e-2  # a Jacobian that is so nearly right still leads to the constraint


class Part(Protocol):
    """Some rows of c(z)."""

    equalities: np.ndarray

    def values(self, z: Vector) -> np.ndarray: ...

    def jacobian(self, z: Vector) -> Rows: ...


def jacobian_error(layout: Layout, part: Part, z: Vector, steps: Rows) -> float:
    """Against central differences along each of ``steps``, relative to the terms' sizes."""
    rows = part.jacobian(z)
    round_off = 1e-10 * np.abs(part.values(z))[:, None]
    changes = np.transpose([part.values(z + step) - part.values(z - step) for step in steps]) / 2
    errors = np.abs(layout.gram(rows, steps) - changes)
    sizes = layout.gram(np.abs(rows), np.abs(steps)) + np.abs(changes) + round_off
    return float(np.max(errors / np.where(sizes > 0, sizes, 1.0)))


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
    """One constraint, which takes its control in the form that ``argument`` makes.

    ``span`` holds the unknowns that its Jacobian covers.
    """

    def __init__(
        self,
        constraint: Constraint,
        shapes: Shapes,
        argument: Callable[[Vector], object],
        span: slice = slice(None),
    ) -> None:
        self._constraint = constraint
        self._shapes = shapes
        self._layout = shapes.controls
        self._argument = argument
        self._span = span
        self.equalities = np.empty(0, dtype=bool)  # the first evaluation tells how many

    def _call(self, method: Callable[..., object], z: Vector, *others: object) -> object:
        control = self._argument(z)
        with self._shapes.kept(), users_code(self._layout.comm):
            return method(control, *others)

    def values(self, z: Vector) -> np.ndarray:
        values = _numbers(self._call(self._constraint.function, z))
        self.equalities = np.full(len(values), isinstance(self._constraint, EqualityConstraint))
        return values

    def jacobian(self, z: Vector) -> Rows:
        layout = self._layout
        count = len(self.values(z))
        if _is_for_rol(self._constraint):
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


def _is_for_rol(constraint: Constraint) -> bool:
    return getattr(constraint.jacobian, "__func__", None) is Constraint.jacobian


def _form_adapter(constraint: UFLConstraint, shapes: Shapes) -> _Adapter:
    """A ``UFLConstraint`` reads one of the controls."""
    if shapes:
        raise HDSAError(
            "A UFL constraint does not follow a mesh that moves. Assemble its form on Jhat's tape, "
            "and pass TapedConstraint(ReducedFunctional(number, control), lower=0)."
        )
    layout = shapes.controls
    keys = list(map(space_key, layout.spaces))
    if keys.count(space_key(constraint.V)) != 1:
        raise HDSAError(
            "A UFL constraint does not record which control it reads, so exactly one control "
            "must be in its space. Write it as an InequalityConstraint or EqualityConstraint."
        )
    entry = keys.index(space_key(constraint.V))
    return _Adapter(
        constraint, shapes, lambda z: layout.function_list(z)[entry], layout.entries[entry]
    )


def adapted(constraint: Constraint, shapes: Shapes, z: Vector, steps: Rows) -> Part:
    """SciPy and IPOPT pass one array, and ROL a list of Functions.

    The constraint gets the form in which its Jacobian is the derivative of its function. The
    ``steps`` differ from node to node, so one entry of an array cannot pass for a whole Function.
    """
    if isinstance(constraint, UFLConstraint):
        return _form_adapter(constraint, shapes)
    layout = shapes.controls
    forms: dict[str, Callable[[Vector], object]] = {
        "an array": layout.gathered,
        "a list of Functions": layout.function_list,
    }
    if len(layout.spaces) == 1:
        forms["a Function"] = lambda z: layout.function_list(z)[0]
    passed = []
    findings = []
    for name, argument in forms.items():
        adapter = _Adapter(constraint, shapes, argument)
        try:
            error = jacobian_error(layout, adapter, z, steps)
        except Exception as failure:
            findings.append(f"With {name}, it raised {type(failure).__name__}: {failure}.")
            continue
        if error <= JACOBIAN_TOLERANCE:
            passed.append((error, adapter))
        elif np.isfinite(error) and not anywhere(
            layout.comm, adapter.values(z + steps[0]) != adapter.values(z)
        ):
            raise HDSAError(
                f"The function of the constraint {type(constraint).__name__} ignores its argument. "
                "Those for MMA do: they read the tape after Jhat has run. Pass Jhat itself, with "
                "its bounds= and constraints=TapedConstraint(Ghat, upper=limit), or lower=limit, "
                "where Ghat is the constraint's ReducedFunctional."
            )
        elif np.isfinite(error):
            findings.append(
                f"With {name}, its jacobian is not the derivative of its function: they differ by "
                f"{error:.0%}."
            )
        else:
            findings.append(f"With {name}, it is NaN or infinite. Pass the bounds that it needs.")
    if not passed:
        raise HDSAError(
            f"The constraint {type(constraint).__name__} cannot be used. {' '.join(findings)}"
        )
    # Where two forms are both right, as for a list of numbers, they differ by round-off.
    return min(passed, key=lambda found: round(found[0], 6))[1]
