"""The nodes of a tape as they are being made. Steps that differ only in values share one map."""

from collections import ChainMap
from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from operator import add
from typing import TypeVar, cast

import firedrake as fd
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl import BaseForm, Form
from ufl.algorithms.analysis import extract_base_form_operators, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ...errors import Unsupported
from ...fields.internals import mesh_with_cells
from ...fields.linalg import Parameters
from ...fields.restricted import with_unrestricted_arguments
from ...fields.vectors import Space, space_key, write
from .. import internals
from ..solve.settings import Settings
from ..steps.expressions import Interpolation
from ..steps.forms import Assembly
from ..steps.nodes import ExplicitNode, Node, Values
from ..steps.symbolic import (
    Input,
    Loads,
    Untranslatable,
    meshes_in,
    signature,
    split_sum,
    terminals,
    with_stand_ins,
    zero_like,
)
from .dataflow import DataFlow

Shared = TypeVar("Shared")


class Graph:
    """The steps from the controls to the objective, which `translate` fills in.

    Attributes
    ----------
    nodes
        The steps, in order.
    constants
        The values that they take as given.
    active
        The variables that depend on the controls.
    """

    def __init__(self, flow: DataFlow, active: set[BlockVariable]) -> None:
        self.flow = flow
        self.comm = flow.comm
        self.nodes: list[Node] = []
        self.constants: Values = {}
        self.active = set(active)
        self._inner: dict[int, BlockVariable] = {}  # the results of interpolations inside forms
        solves = [block for block in flow.blocks if isinstance(block, internals.SolveBlock)]
        used = [Settings.of(flow.arguments(block)) for block in solves]
        self._matrix_free = any(
            settings.solver_parameters.get("mat_type") == "matfree" for settings in used
        )
        self._shared: dict[Hashable, object] = {}

    def share(self, key: Hashable, build: Callable[[], Shared]) -> Shared:
        if key not in self._shared:
            self._shared[key] = build()
        return cast(Shared, self._shared[key])

    def describe(self, expressions: Sequence[BaseForm | Expr]) -> tuple[Hashable, list[Input]]:
        """A key for the structure of some expressions, and the objects that they read."""
        places: dict[int, tuple[int, Input]] = {}
        key = []
        for expression in expressions:
            structure, items = self._description(expression)
            pattern = [places.setdefault(id(item), (len(places), item))[0] for item in items]
            key.append((structure, tuple(pattern)))
        return tuple(key), [item for _, item in places.values()]

    def _description(self, expression: BaseForm | Expr) -> tuple[Hashable, list[Input]]:
        if isinstance(expression, fd.Cofunction):
            return space_key(expression.function_space()), [expression]
        meshes = self.flow.moved_meshes if isinstance(expression, Form) else ()
        # The expression is kept too, so that no other one gets its id.
        return self.share(
            ("description", id(expression)),
            lambda: (
                signature(expression),
                [*terminals(expression), *meshes_in(expression, meshes)],
                expression,
            ),
        )[:2]

    def variables(self, block: Block, items: Sequence[Input]) -> list[BlockVariable]:
        """The versions of ``items`` that ``block`` read."""
        reads = ChainMap(self.flow.reads[block], self._inner)
        if any(id(item) not in reads for item in items):
            raise Untranslatable
        return [reads[id(item)] for item in items]

    def interpolation(
        self, expression: Expr, space: Space, options: Parameters
    ) -> tuple[Interpolation, list[Input]]:
        if extract_base_form_operators(expression) or options.get("access") is not None:
            raise Untranslatable
        positions = self._positions(expression, space)
        expression = ufl.replace(expression, positions) if positions else expression
        structure, items = self.describe([expression])
        meshes = {
            id(function): ufl.domain.extract_unique_domain(x) for x, function in positions.items()
        }
        items = [meshes.get(id(item), item) for item in items]
        key = structure, space_key(space), tuple(map(id, options.values()))
        return self.share(key, lambda: Interpolation(expression, space, options)), items

    def _positions(self, expression: Expr, space: Space) -> dict[Expr, fd.Function]:
        """A Function in place of a moving mesh's coordinates, if ``expression`` reads them.

        UFL differentiates no interpolation by the mesh, so nothing else in it may depend on that.
        """
        meshes = {*extract_domains(expression), mesh_with_cells(space)}
        moving = [mesh for mesh in self.flow.moved_meshes if mesh in meshes]
        if not moving:
            return {}
        geometry = extract_type(expression, (ufl.classes.GeometricQuantity, ufl.classes.Derivative))
        functions = [item for item in terminals(expression) if isinstance(item, fd.Function)]
        parts = [
            part for whole in [space, *(f.function_space() for f in functions)] for part in whole
        ]
        if (
            any(mesh_with_cells(part) is not moving[0] for part in parts)
            or any(part.ufl_element().mapping() not in ("identity", "symmetries") for part in parts)
            or not geometry <= {ufl.SpatialCoordinate(moving[0])}
        ):
            raise Unsupported("An interpolation reads the geometry of a mesh that moves.")
        return {x: self.share(x, partial(zero_like, moving[0])) for x in geometry}

    def interpolation_node(
        self, block: Block, operator: ufl.Interpolate, output: BlockVariable
    ) -> ExplicitNode:
        space = output.output.function_space()
        (expression,) = operator.ufl_operands
        function, items = self.interpolation(expression, space, vars(operator.options))
        return ExplicitNode(block, self.variables(block, items), output, function)

    def assembly(
        self,
        forms: Sequence[Form],
        loads: Loads,
        items: Sequence[Input],
        coefficients: Sequence[Input],
        compiler: Parameters | None,
        *,
        is_linear_solve: bool = False,
    ) -> Assembly:
        """The sum of ``forms`` and ``loads``, with ``coefficients`` in place of ``items``."""
        if not forms:
            raise Untranslatable
        places = {id(item): place for place, item in enumerate(items)}
        factors: dict[int, float] = {}
        for factor, load in loads:
            factors[places[id(load)]] = factors.get(places[id(load)], 0.0) + factor
        form = with_unrestricted_arguments(reduce(add, forms))
        form = with_stand_ins(form, items, coefficients)
        return Assembly(
            self.comm,
            form,
            coefficients,
            factors,
            matrix_free=self._matrix_free,
            compiler=compiler,
            is_linear_solve=is_linear_solve,
        )

    def add_inner_step(self, node: ExplicitNode, steps: list[Node]) -> BlockVariable:
        """Add a node that has no block of its own to ``steps``, or its value to the constants."""
        if not self.active.isdisjoint(node.inputs):
            self.active.add(node.output)
            steps.append(node)
        elif any(map(self.flow.needs_replay, node.inputs)):
            steps.append(node)
        else:
            values = [self.flow.value(variable) for variable in node.inputs]
            self.constants[node.output] = node.function.value(values)
        return node.output

    def split(
        self,
        block: Block,
        expression: BaseForm | int,
        steps: list[Node],
        unknown: fd.Function | None = None,
    ) -> tuple[list[Form], Loads]:
        """`split_sum`, with each interpolation inside a form added to ``steps``."""
        forms, loads = split_sum(expression)
        for index, form in enumerate(forms):
            results = {}
            for operator in form.base_form_operators():
                if (
                    not isinstance(operator, ufl.Interpolate)
                    or len(operator.arguments()) > 1
                    or any(item is unknown for item in terminals(operator))
                ):
                    raise Untranslatable
                results[operator] = result = fd.Function(operator.function_space())
                node = self.interpolation_node(block, operator, BlockVariable(result))
                self._inner[id(result)] = self.add_inner_step(node, steps)
                if node.output in self.constants:
                    write(result, self.constants[node.output])
            forms[index] = ufl.replace(form, results) if results else form
        return forms, loads
