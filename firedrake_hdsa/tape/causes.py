"""Why a step's replay differs from what the script, or Jhat, computed."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..fields import internals
from ..fields.vectors import Vector, anywhere, dot, norm, read
from .dataflow import boundary_expression
from .model import Model
from .nodes import ExplicitNode, Node, Values
from .solves import SolveNode
from .symbolic import terminals

_AGAIN = "Then record and optimise again."
_SET_BACK = (
    "The tape does not keep a Constant's value. Set it back before this call, or use a Function in "
    "the R space. If you changed the model on purpose, pass check=False."
)


@dataclass(frozen=True)
class Mismatch:
    error: float  # in the objective's terms
    # The first step that differs, then those before it that have nothing to be compared with.
    steps: list[Node]
    expected: Vector  # of that first step
    replayed: Values
    by_pyadjoint: bool  # whether Jhat computed what was expected, or the script


def name_of(node: Node) -> str:
    """The step, as the user would know it."""
    result = node.output.output
    if isinstance(result, (fd.Function, fd.Cofunction)):
        return str(result.name())
    names = [v.output.name() for v in node.inputs if isinstance(v.output, fd.Function)]
    return f"the number made from {', '.join(names) or 'other numbers'}"


def shown_cause(model: Model, mismatch: Mismatch) -> str | None:
    """The cause and its cure, if the values or the tape show it."""
    causes = [_changed_constant(model, mismatch)]
    for step in mismatch.steps:
        if isinstance(step, SolveNode):
            causes.append(_boundary_data(model, step) if mismatch.by_pyadjoint else None)
            causes.append(_inexact_solver(step))
        causes.append(None if mismatch.by_pyadjoint else _overwritten_data(model, step))
    return next(filter(None, causes), None)


def remaining_cause(mismatch: Mismatch) -> str:
    """What is left where nothing shows: the one thing that such a step can lose."""
    step, *earlier = mismatch.steps
    is_number = isinstance(step.output.output, float)
    constants = [v.output for s in mismatch.steps for v in s.inputs]
    names = dict.fromkeys(_describe(c) for c in constants if isinstance(c, fd.Constant))
    if names and (is_number or earlier):
        return f"A Constant has changed since it was read: {' or '.join(names)}. {_SET_BACK}"
    if is_number and not earlier:
        return (
            "It was assembled with form_compiler_parameters, which the tape does not keep. Put "
            f"them into the form, as in dx(degree=2). {_AGAIN}"
        )
    return (
        f"Something that the tape does not record wrote to {name_of(step)}"
        f"{' or to a Function before it' if earlier else ''}, as .dat.data and assign(subset=...) "
        f"do. Use solve, interpolate and assign alone, with a mask Function for a subset. {_AGAIN}"
    )


def _describe(constant: fd.Constant) -> str:
    return f"{constant.name} = {', '.join(f'{value:g}' for value in constant.values())}"


def _changed_constant(model: Model, mismatch: Mismatch) -> str | None:
    """One Constant with which the step gives the expected field, by the Gauss-Newton method."""
    step, comm = mismatch.steps[0], model.comm
    if isinstance(step.output.output, float):  # any of them could explain one number
        return None

    def residual(place: int, value: float) -> Vector:
        inputs = [mismatch.replayed[variable] for variable in step.inputs]
        inputs[place] = np.array([value])
        if isinstance(step, SolveNode):
            given = inputs[: step.equation.unknown]
            return step.equation.free_residual([*given, mismatch.expected])
        assert isinstance(step, ExplicitNode)
        return step.function.value(inputs) - mismatch.expected

    for place, variable in enumerate(step.inputs):
        constant = variable.output
        if not isinstance(constant, fd.Constant) or constant.ufl_shape:
            continue
        if not isinstance(step, (SolveNode, ExplicitNode)):
            continue
        value = float(constant)
        h, initial = 1e-6 * (abs(value) or 1.0), norm(comm, residual(place, value))
        for _ in range(8):
            left = residual(place, value)
            slope = (residual(place, value + h) - left) / h
            if norm(comm, left) < 1e-3 * initial:
                return f"The Constant {_describe(constant)} was {value:.4g} then. {_SET_BACK}"
            if not 0 < norm(comm, slope) < np.inf:
                break
            value -= dot(comm, slope, left) / dot(comm, slope, slope)
    return None


def _boundary_data(model: Model, step: SolveNode) -> str | None:
    given = [boundary_expression(bc) for bc in vars(step.block)["bcs"]]
    versions = [model.flow.reads[step.block].get(id(t)) for g in given for t in terminals(g)]
    if not any(v in model.flow.producers or v in model.active for v in versions):
        return None
    if isinstance(step.block, internals.ReusedSolveBlock):
        return f"Jhat ignores new Dirichlet data in a reused solver. Call solve(). {_AGAIN}"
    if not all(isinstance(g, fd.Function) or not terminals(g) for g in given):
        return (
            "Jhat does not follow a Function inside a DirichletBC's expression. Interpolate the "
            f"expression into a Function, and give that to DirichletBC. {_AGAIN}"
        )
    if model.flow.scheduled:
        return (
            "Under a checkpoint schedule, Jhat loses Dirichlet data that changes in time. Impose "
            f"the condition weakly, or leave the schedule out. {_AGAIN}"
        )
    return None


def _inexact_solver(step: SolveNode) -> str | None:
    if step.is_inexact:
        return (
            f"The lumped solve for {name_of(step)} takes one step from that Function's value, "
            f"which the tape does not have. Solve into a new Function. {_AGAIN}"
        )
    if not (step.equation.linear and step.equation.settings.is_one_application):
        return None
    return (
        f"The solver for {name_of(step)} applies a preconditioner once, and so does not solve its "
        "equation. Give it a Krylov method, or write the lumped matrix as a form, with a "
        f"quadrature rule at the nodes. {_AGAIN}"
    )


def _overwritten_data(model: Model, step: Node) -> str | None:
    for variable in step.inputs:
        data = variable.output
        is_data = isinstance(data, fd.Function) and variable in model.constants
        if is_data and data.block_variable is variable:
            if anywhere(model.comm, read(data) != model.constants[variable]):
                return (
                    f"{data.name()} was overwritten where the tape does not see it, as through "
                    f".dat.data, so the tape has only its first value. Use assign. {_AGAIN}"
                )
    return None
