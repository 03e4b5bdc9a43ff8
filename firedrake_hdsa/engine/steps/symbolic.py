"""Reading and differentiating UFL: terminals, signatures, sums of forms, Gateaux derivatives."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, MeshGeometry
from ufl import BaseForm, Form
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.signature import compute_expression_signature
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction
from ufl.domain import extract_domains

from ...fields.restricted import unrestricted
from ...fields.vectors import Space, Vector, space_key, write

Terminal: TypeAlias = Function | Cofunction | Constant
Input: TypeAlias = Terminal | MeshGeometry  # a mesh that moves stands for its coordinates
Loads: TypeAlias = list[tuple[float, Cofunction]]  # a sum of assembled terms, with their factors


class Untranslatable(Exception):
    """This step has to stay on pyadjoint's own code."""


def terminals(expression: object) -> list[Terminal]:
    """The Functions and then the Constants in an expression, in the order of its signature."""
    if not isinstance(expression, (Form, Expr)):
        return []
    return [
        terminal
        for kind in (Function, Constant)
        for terminal in sorted(extract_type(expression, kind), key=lambda item: item.count())
    ]


def signature(expression: Form | Expr) -> Hashable:
    """Equal for expressions that differ only in which objects their `terminals` are."""
    items = terminals(expression)
    meshes = tuple(extract_domains(expression))
    kinds = tuple(
        item.ufl_shape if isinstance(item, Constant) else space_key(item.function_space())
        for item in items
    )
    if not isinstance(expression, Form):
        numbering = {item: number for number, item in enumerate([*items, *meshes])}
        return compute_expression_signature(expression, numbering), meshes, kinds
    subsets = tuple(id(integral.subdomain_data()) for integral in expression.integrals())
    arguments = tuple(space_key(argument.function_space()) for argument in expression.arguments())
    return expression.signature(), meshes, kinds, subsets, arguments


def split_sum(expression: BaseForm | int, factor: float = 1.0) -> tuple[list[Form], Loads]:
    """The integral forms in ``factor`` times a sum, and its Cofunctions."""
    if isinstance(expression, ufl.FormSum):
        if any(terminals(weight) for weight in expression.weights()):
            raise Untranslatable
        parts = [
            split_sum(term, factor * float(weight))
            for term, weight in zip(expression.components(), expression.weights())
        ]
        return [f for forms, _ in parts for f in forms], [c for _, loads in parts for c in loads]
    if isinstance(expression, Cofunction):
        return [], [(factor, expression)]
    if isinstance(expression, Form):
        scaled = expression if factor == 1 else factor * expression
        return ([] if expression.empty() else [scaled]), []
    if isinstance(expression, ufl.ZeroBaseForm) or (isinstance(expression, int) and not expression):
        return [], []
    raise Untranslatable


def switches_on(form: Form, coefficient: Terminal) -> bool:
    """Whether a condition reads ``coefficient``, which the form's derivative does not show."""
    conditions = extract_type(form, ufl.classes.Condition)
    return any(coefficient in terminals(condition) for condition in conditions)


def meshes_in(expression: Form | Expr, candidates: Iterable[object]) -> list[MeshGeometry]:
    """Those of the ``candidates`` that are meshes of ``expression``."""
    meshes = [item for item in candidates if isinstance(item, MeshGeometry)]
    domains = extract_domains(expression) if meshes else ()
    return [mesh for mesh in meshes if mesh in domains]


def space_of(item: Input) -> Space:
    return (item.coordinates if isinstance(item, MeshGeometry) else item).function_space()


def zero_like(terminal: Input) -> Terminal:
    if isinstance(terminal, Constant):
        return Constant(np.zeros(terminal.ufl_shape))
    return Function(unrestricted(space_of(terminal)))


def private(item: Input) -> Input:
    """A stand-in that takes a step's values. A mesh has none: it is moved, and put back later."""
    return item if isinstance(item, MeshGeometry) else zero_like(item)


def with_stand_ins(form: Form, items: Iterable[Input], stand_ins: Iterable[Input]) -> Form:
    return ufl.replace(form, {a: b for a, b in zip(items, stand_ins) if a is not b})


class _Substitution(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, substitutes: Mapping[Expr, Expr]) -> None:
        super().__init__()
        self._substitutes = substitutes

    def terminal(self, item: Expr) -> Expr:
        return self._substitutes.get(item, item)


def substituted(form: Form, substitutes: Mapping[Expr, Expr]) -> Form:
    """As ``ufl.replace``, which refuses a form with a derivative by the coordinates."""
    return map_integrand_dags(_Substitution(substitutes), form)


def fill(item: Input, value: Vector) -> Input:
    if isinstance(item, Constant):
        return item.assign(value.reshape(item.ufl_shape))
    write(item.coordinates if isinstance(item, MeshGeometry) else item, value)
    return item


def derivative(
    expression: Form | Expr | None, coefficient: Input, direction: Expr
) -> Form | Expr | None:
    """The expanded Gateaux derivative, or None where it vanishes."""
    if expression is not None and isinstance(coefficient, MeshGeometry):
        # The form compiler expands this one, once it has mapped the form to the reference cell.
        return ufl.derivative(expression, ufl.SpatialCoordinate(coefficient), direction)
    if expression is None or coefficient not in terminals(expression):
        return None
    result = expand_derivatives(ufl.derivative(expression, coefficient, direction))
    zero = result.empty() if isinstance(result, Form) else result == 0
    return None if zero or isinstance(result, ufl.ZeroBaseForm) else result
