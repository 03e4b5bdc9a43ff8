"""Numerical checks that the model is the user's, and that its derivatives are its own."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint.block_variable import BlockVariable

from ..errors import HDSAError, warn
from ..fields import internals
from ..fields.ensemble import failing_together
from ..fields.reporting import stage
from ..fields.vectors import Action, Vector, anywhere, dot, from_number, largest, norm, total
from .fallback import to_vector
from .forms import Assembly
from .model import Derivatives, Model, Point
from .nodes import ExplicitNode, Values

Lookup: TypeAlias = Callable[[BlockVariable], Vector]

DERIVATIVE_TOLERANCE = 1e-2  # one-sided differences of loosely solved models do no better

_MISMATCH = (
    "Replaying the tape does not reproduce {source}: {name} differs by {error:.1e}, relatively. "
    "So Jhat and the script are not the same model. The usual causes: a Constant or a DirichletBC "
    "changed during or after the recording; bc.apply, assign(subset=...), += on a fresh Function "
    "or a write to .dat.data; Dirichlet data that changes, in a reused solver or inside an "
    "expression. Use R-space Functions for values that change, interpolate boundary data into a "
    "Function and pass it through solve(), then record and optimise again. If you changed the "
    "model on purpose after recording it, pass check=False."
)


@stage("check_replay")
def check_replay(base: Point) -> None:
    """Compare the replay with what the script computed, and with Jhat's last evaluation."""
    with failing_together(base.model.members):
        _check_replay(base)


def _check_replay(base: Point) -> None:
    model = base.model
    overwritten = any(v.output.block_variable is not v for v in model.control_variables)
    if (model.replayed or model.flow.scheduled) and not overwritten:
        _compare(
            base,
            lambda v: to_vector(model.comm, v.output),
            "what the script computed",
            trusted=False,
        )
    if not model.flow.scheduled:
        source = "Jhat's last evaluation" if model.replayed else "what the script computed"
        _compare(
            base, lambda v: model.flow.value(v, model.comm), source, trusted=not model.replayed
        )


def _assembled_numbers(
    model: Model, value: Lookup
) -> tuple[list[ExplicitNode], list[ExplicitNode]]:
    """The assembled numbers, and those that ``value`` of their inputs still reproduces.

    Optimisers overwrite the tape, and users overwrite their Functions. A number that is reproduced
    to round-off proves that its inputs still belong together.
    """
    numbers = [
        node
        for node in model.cut.objective
        if isinstance(node, ExplicitNode) and isinstance(node.function, Assembly)
        if node.function.weight is None
    ]
    consistent = []
    for node in numbers:
        found = total(model.comm, node.function.value(list(map(value, node.inputs))))
        if abs(found - total(model.comm, value(node.output))) <= 1e-12 * abs(found):
            consistent.append(node)
    return numbers, consistent


def _is_read(variable: BlockVariable, nodes: Sequence[ExplicitNode]) -> bool:
    functions = (v.output for node in nodes for v in node.inputs)
    return any((internals.parent_of(f) or [f])[0] is variable.output for f in functions)


def _compare(base: Point, source: Lookup, label: str, *, trusted: bool) -> None:
    model, comm = base.model, base.model.comm

    # An interpolation inside a form has no value of its own on the tape.
    inner = {
        n.output: n
        for n in model.cut.objective
        if isinstance(n, ExplicitNode) and n.output not in n.block.get_outputs()
    }

    def value(variable: BlockVariable) -> Vector:
        if variable in inner:
            return inner[variable].function.value(list(map(value, inner[variable].inputs)))
        return source(variable)

    numbers, consistent = _assembled_numbers(model, value)
    z = np.concatenate(list(map(value, model.control_variables)))
    moved = anywhere(comm, z != base.z)
    unconfirmed = [
        v for v in model.control_variables if not trusted and not _is_read(v, consistent)
    ]
    on_tape = model.control_on_tape
    if unconfirmed and (
        not consistent
        or any(_is_read(v, numbers) for v in unconfirmed)
        or not (moved and anywhere(comm, z != on_tape))
    ):
        return  # The control is not, or may well not be, the one that these values came from.
    with closing(base.moved(z, alone=True)) as point:
        replayed, nodes = point.downstream(None), numbers if trusted else consistent
        errors = [error for node in nodes for error in _errors(point, node, replayed, value)]
    error, name = max(errors, default=(0.0, ""))
    if error > np.clip(1e3 * model.solver_tolerance, 1e-4, 0.2):
        message = _MISMATCH.format(source=label, name=name, error=error)
        if not unconfirmed:
            raise HDSAError(message)
        warn(f"Unless the control Function was overwritten after the recording: {message}")


def _errors(
    point: Point, node: ExplicitNode, replayed: Values, source: Lookup
) -> list[tuple[float, str]]:
    """The error in each input of an assembled number, weighted by how much it matters there."""
    comm, values = point.model.comm, [replayed[v] for v in node.inputs]
    errors = []
    for i, variable in enumerate(node.inputs):
        if not isinstance(variable.output, fd.Function):
            continue
        gap = np.abs(values[i] - source(variable))
        if not largest(comm, gap) or not (linear := node.function.jacobian(i, values, point.scope)):
            continue
        weight = np.abs(linear.transpose(from_number(comm, 1.0)))
        scale = dot(comm, weight, np.abs(values[i]) + gap)
        errors.append((dot(comm, weight, gap) / (scale or 1.0), variable.output.name()))
    return errors


@stage("check_derivatives")
def check_derivatives(derivatives: Derivatives, riesz: Action) -> None:
    """Compare tangent, adjoint and Hessian with difference quotients, along one direction.

    ``riesz`` maps a gradient to a direction in which the control may move.
    """
    point, model = derivatives.point, derivatives.point.model
    comm, read = model.comm, [f.span for f, r in zip(model.states.fields, derivatives.reads) if r]
    members = model.members
    weight, noise = np.zeros(model.states.size), model.states.noise(1)
    for span in read:
        weight[span] = noise[span] / (largest(comm, point.state[span]) or 1.0)
    # A rough direction would excite the regularisation alone.
    pulled = point.adjoint(weight)
    direction = riesz(pulled)
    if not (size := largest(comm, direction)):
        return
    direction = direction / size
    tangent, curved = point.tangent(direction), derivatives.second(direction)[0]
    _require(
        "adjoint",
        abs(members.allreduce(dot(comm, weight, tangent)) / dot(comm, pulled, direction) - 1),
        max(1e-4, 10 * members.allreduce(model.solver_tolerance, MPI.MAX)),
    )
    blocks = [(direction[s], point.z[s]) for s in model.controls.entries]
    blocks += [(tangent[span], point.state[span]) for span in read]
    rates = [norm(comm, change) / size for change, old in blocks if (size := norm(comm, old))]
    step = 1e-4 / (members.allreduce(max(rates, default=0.0), MPI.MAX) or 1.0)
    worst = np.inf, "replay"
    for factor in (1.0, -1e-2, 1e2, 1e4, 1e8):
        h = factor * step
        try:
            with closing(Point(model, point.z + h * direction)) as near:
                slope = (Derivatives(near).gradient - derivatives.gradient) / h
        except HDSAError:
            continue
        quotient = (near.state - point.state) / h
        errors = [(_relative(comm, quotient, tangent, weight), "tangent")]
        errors.append((_relative(comm, slope, curved, 1.0), "Hessian"))
        worst = min(worst, members.allreduce(max(errors), MPI.MAX))
        if worst[0] <= DERIVATIVE_TOLERANCE:
            break
    _require(worst[1], worst[0], DERIVATIVE_TOLERANCE)


def _relative(comm: MPI.Comm, left: Vector, right: Vector, weight: Vector | float) -> float:
    scale = max(norm(comm, weight * left), norm(comm, weight * right))
    return norm(comm, weight * (left - right)) / (scale or 1.0)


def _require(what: str, error: float, tolerance: float) -> None:
    if not error <= tolerance:
        raise HDSAError(
            f"The tape's {what} is not the derivative of its replay: they differ by {error:.1e}, "
            "relatively. Correct any custom block on the tape, declare the nullspace of any "
            "singular solve, and smooth any kink (abs, max_value, conditional) at the optimum."
        )
