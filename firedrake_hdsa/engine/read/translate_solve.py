"""From a solve block to a `SolveNode`, and the steps that make its boundary data."""

from dataclasses import dataclass
from functools import partial

import firedrake as fd
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl import Form
from ufl.core.expr import Expr

from ...errors import HDSAError, Unsupported
from ...fields.linalg import MASS_PARAMETERS, Parameters
from ...fields.restricted import with_unrestricted_arguments
from ...fields.vectors import is_real, read
from .. import internals
from ..solve.boundary import Boundary, boundary_key
from ..solve.equation import Equation
from ..solve.settings import Settings
from ..solve.solves import SolveNode
from ..steps.nodes import ExplicitNode, Node
from ..steps.symbolic import (
    Input,
    Loads,
    meshes_in,
    private,
    terminals,
    with_stand_ins,
    zero_like,
)
from .dataflow import boundary_expression
from .graph import Graph


@dataclass(frozen=True)
class _Terms:
    """The residual is Σ left − Σ right + Σ loads. In a == L, ``left`` is ``bilinear``."""

    left: list[Form]
    right: list[Form]
    loads: Loads
    bilinear: bool
    jacobians: dict[str, Form]  # the user's J and Jp


def translate_solve(graph: Graph, block: internals.SolveBlock) -> list[Node]:
    steps: list[Node] = []
    settings = _settings(graph, block)
    if settings.is_one_diagonal_step and graph.flow.moved_meshes:
        raise Unsupported("A solve lumps its matrix, on a tape whose mesh moves.")
    terms = _terms(graph, block, steps)
    unknown = block.func
    compiler = graph.flow.arguments(block).get("form_compiler_parameters")
    structure, items = graph.describe(
        [*terms.left, *terms.right, *terms.jacobians.values(), *(load for _, load in terms.loads)]
    )
    # In a == L, the Function that is solved for is an ordinary input where a form has it.
    is_given = tuple(terms.bilinear or item is not unknown for item in items)
    given = [item for item, flag in zip(items, is_given) if flag]
    factors = tuple(factor for factor, _ in terms.loads)
    key = (
        (structure, len(terms.left), tuple(terms.jacobians), is_given, factors),
        (boundary_key(block.bcs), settings.key, repr(compiler)),
    )
    inputs = graph.variables(block, given)
    inputs += [_boundary_data(graph, block, bc, steps) for bc in block.bcs]
    equation = graph.share(key, lambda: _equation(graph, block, terms, given, settings, compiler))
    guess = graph.flow.reads[block].get(id(unknown))
    output = block.get_outputs()[0]
    inexact = _is_lumped(graph, block, equation, inputs)
    if inexact and guess and not isinstance(block, internals.ProjectBlock):
        inputs.append(guess)
    recorded = partial(graph.flow.value, output)
    return [*steps, SolveNode(block, inputs, equation, guess, recorded, inexact)]


def _takes_one_step(block: internals.SolveBlock, settings: Settings) -> bool:
    linear = len(block.lhs.arguments()) == 2 or internals.is_linear_solver(block)
    return settings.solver_parameters.get("snes_type", "ksponly" if linear else "") == "ksponly"


def _is_lumped(
    graph: Graph, block: internals.SolveBlock, equation: Equation, inputs: list[BlockVariable]
) -> bool:
    """Whether the solver's one step with a fixed diagonal is the model, solution or not."""
    settings = equation.settings
    return (
        settings.is_one_diagonal_step
        and equation.linear
        and _takes_one_step(block, settings)
        and graph.active.isdisjoint(inputs[i] for i in equation.operator_inputs)
    )


def _settings(graph: Graph, block: internals.SolveBlock) -> Settings:
    arguments = graph.flow.arguments(block)
    if arguments.get("pre_function_callback") or arguments.get("post_function_callback"):
        raise HDSAError(
            "A solver on the tape has a function callback, whose effect the tape cannot "
            "differentiate. Put that effect into the form."
        )
    settings = Settings.of(arguments)
    if isinstance(block, internals.ProjectBlock) and not settings.solver_parameters:
        return Settings(MASS_PARAMETERS if len(block.func.function_space()) == 1 else {})
    return settings


def _terms(graph: Graph, block: internals.SolveBlock, steps: list[Node]) -> _Terms:
    bilinear = len(block.lhs.arguments()) == 2
    left, left_loads = graph.split(block, block.lhs, steps, block.func)
    right, right_loads = graph.split(block, block.rhs if bilinear else 0, steps)
    loads = left_loads + [(-factor, load) for factor, load in right_loads]
    jacobians = {
        name: form
        for name in ("J", "Jp")
        if isinstance(form := graph.flow.arguments(block).get(name), Form)
        and not form.base_form_operators()
    }
    return _Terms(left, right, loads, bilinear, jacobians)


def _equation(
    graph: Graph,
    block: internals.SolveBlock,
    terms: _Terms,
    given: list[Input],
    settings: Settings,
    compiler: Parameters | None,
) -> Equation:
    """The equation on private coefficients: one for each item of ``given``, then the unknown."""
    unknown = zero_like(block.func) if terms.bilinear else block.func
    left = [with_unrestricted_arguments(form) for form in terms.left]
    left = [ufl.action(a, unknown) for a in left] if terms.bilinear else left
    items = [*given, unknown]
    coefficients = list(map(private, items))
    forms = left + [-with_unrestricted_arguments(form) for form in terms.right]
    is_linear = terms.bilinear or internals.is_linear_solver(block)
    residual = graph.assembly(
        forms, terms.loads, items, coefficients, compiler, is_linear_solve=is_linear
    )
    jacobians = {
        name: with_stand_ins(with_unrestricted_arguments(form), items, coefficients)
        for name, form in terms.jacobians.items()
    }
    boundary = Boundary(block.func.function_space(), block.bcs)
    equation = Equation(residual, jacobians.get("J"), jacobians.get("Jp"), boundary, settings)
    if _takes_one_step(block, settings) and not terms.bilinear:
        _require_exact_step(equation)
    return equation


def _require_exact_step(equation: Equation) -> None:
    """A solver that takes one Newton step must land on the root, or the tape misdescribes it."""
    jacobian = equation.newton
    if not equation.linear or (jacobian is not None and not equation.has_jacobian(jacobian)):
        raise HDSAError(
            "A solver takes one linear step on an equation whose forms also read the Function "
            "that it solves for, which the tape cannot describe. Copy that Function to another "
            "one before the solve, and use the copy in the forms."
        )


def _boundary_data(
    graph: Graph, block: Block, bc: fd.DirichletBC, steps: list[Node]
) -> BlockVariable:
    """The variable that holds a condition's data. The node that makes it is added to ``steps``."""
    expression = boundary_expression(bc)
    space = bc.function_space()
    if isinstance(expression, fd.Function) and not is_real(expression.function_space()):
        return graph.variables(block, [expression])[0]
    if space.parent is not None:
        space = graph.share(("part", id(bc)), space.collapse)
    moves = isinstance(expression, Expr) and meshes_in(expression, graph.flow.moved_meshes)
    if not (moves or any(isinstance(item, fd.Function) for item in terminals(expression))):
        variable = graph.share(("data", id(bc)), lambda: BlockVariable(bc))
        if variable not in graph.constants:
            data = bc.function_arg
            graph.constants[variable] = read(
                data if isinstance(data, fd.Function) else fd.Function(space).assign(data)
            )
        return variable
    function, items = graph.interpolation(expression, space, {})
    node = ExplicitNode(block, graph.variables(block, items), BlockVariable(bc), function)
    return graph.add_inner_step(node, steps)
