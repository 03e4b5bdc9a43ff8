"""The check that the derivatives are those of the replay, by differences along one direction."""

from contextlib import closing
from typing import NoReturn

import numpy as np
from mpi4py import MPI

from ..errors import HDSAError
from ..fields.ensemble import failing_together
from ..fields.reporting import stage
from ..fields.vectors import Action, Vector, dot, largest, norm
from .causes import name_of
from .derivatives import Derivatives, Partials
from .expressions import Interpolation
from .fallback import FallbackNode
from .model import Point
from .nodes import Node, Values
from .replay import Outcome
from .sweeps import Sweeps, evaluate

TOLERANCE = 1e-2  # one-sided differences of a model with small kinks do no better
TRANSPOSE_TOLERANCE = 1e-4  # ⟨w, A x⟩ = ⟨Aᵀ w, x⟩ holds up to the solvers' accuracy
SOLVES = 1e-6  # the residual that derivatives need here
DIFFERENCES = 1e-8  # and that differences need, at the first step
STEP = 1e-4  # relative to the control and the state
FACTORS = 1.0, -1e-2, 1e2, 1e4, 1e8  # of the step: a kink needs less, and round-off more


@stage("check_derivatives")
def check_derivatives(derivatives: Derivatives, riesz: Action) -> Outcome:
    """``riesz`` maps a gradient to a direction in which the control may move."""
    point, model = derivatives.point, derivatives.point.model
    comm, members = model.comm, model.members
    read = [f.span for f, is_read in zip(model.states.fields, derivatives.reads) if is_read]
    weight, noise = np.zeros(model.states.size), model.states.noise(1)
    for span in read:
        weight[span] = noise[span] / (largest(comm, point.state[span]) or 1.0)
    # A rough direction would excite the regularisation alone.
    with model.cache.solving_to(SOLVES):
        adjoint = point.adjoint(weight)
    direction = riesz(adjoint)
    if not (size := largest(comm, direction)):
        return "not possible"
    direction = direction / size
    with model.cache.solving_to(SOLVES):
        curved, _, tangent = derivatives.second(direction)
    pairs = [(direction[span], point.z[span]) for span in model.controls.entries]
    pairs += [(tangent[span], point.state[span]) for span in read]
    rates = [norm(comm, change) / size for change, old in pairs if (size := norm(comm, old))]
    step = STEP / (members.allreduce(max(rates, default=0.0), MPI.MAX) or 1.0)
    forward = members.allreduce(dot(comm, weight, tangent))
    if not (
        abs(forward / dot(comm, adjoint, direction) - 1) <= TRANSPOSE_TOLERANCE
        and _whole_chain_agrees(derivatives, direction, tangent, curved, weight, step)
        and _objective_agrees(derivatives, tangent, step)
    ):
        with failing_together(members):
            _refuse(point, direction, step)
    return "passed"


def _relative(comm: MPI.Comm, left: Vector, right: Vector) -> float:
    return norm(comm, left - right) / (max(norm(comm, left), norm(comm, right)) or 1.0)


def _trapezoid_error(change: float, slopes: tuple[float, float], size: float) -> float:
    """Of (J(h) − J(0)) / h = (J′(0) + J′(h)) / 2, which is exact to second order."""
    return abs(change - sum(slopes) / 2) / ((size + abs(slopes[1] - slopes[0])) or 1.0)


def _whole_chain_agrees(
    derivatives: Derivatives,
    direction: Vector,
    tangent: Vector,
    curved: Vector,
    weight: Vector,
    step: float,
) -> bool:
    """The state, the objective and the gradient, against the tangent, the gradient and H."""
    point, model = derivatives.point, derivatives.point.model
    comm = model.comm
    # At a minimum the slope is the difference of two parts, which each count.
    slope = dot(comm, derivatives.gradient, direction)
    part = model.members.allreduce(dot(comm, derivatives.state_gradient, tangent))
    for h in (factor * step for factor in FACTORS):
        try:
            accuracy = model.cache.solving_to(DIFFERENCES * (h == step))
            with accuracy, closing(Point(model, point.z + h * direction)) as near:
                moved = Derivatives(near)
        except HDSAError:
            continue
        errors = [
            _relative(comm, weight * (near.state - point.state) / h, weight * tangent),
            _relative(comm, (moved.gradient - derivatives.gradient) / h, curved),
            _trapezoid_error(
                (moved.value - derivatives.value) / h,
                (slope, dot(comm, moved.gradient, direction)),
                abs(part) + abs(slope - part) + 1e-10 * abs(derivatives.value / h),
            ),
        ]
        if model.members.allreduce(max(errors), MPI.MAX) <= TOLERANCE:
            return True
    return False


def _objective_agrees(derivatives: Derivatives, shift: Vector, step: float) -> bool:
    """The part after the state alone, whose error a large regularisation would hide."""
    model, gradient = derivatives.point.model, derivatives.state_gradient
    curved = derivatives.partials.state_hessian(shift)

    def along(dual: Vector) -> float:
        return model.members.allreduce(dot(model.comm, dual, shift))

    for h in (factor * step for factor in FACTORS):
        try:
            moved = Partials(derivatives.point, h * shift)
        except HDSAError:
            continue
        slopes = along(gradient), along(moved.state_gradient)
        size = abs(slopes[0]) + 1e-10 * abs(derivatives.value / h)
        error = norm(model.comm, (moved.state_gradient - gradient) / h - curved)
        scale = norm(model.comm, curved) + 1e-10 * norm(model.comm, gradient) / abs(h)
        errors = [
            _trapezoid_error((moved.value - derivatives.value) / h, slopes, size),
            error / (scale or 1.0),
        ]
        if model.members.allreduce(max(errors), MPI.MAX) <= TOLERANCE:
            return True
    return False


def _refuse(point: Point, direction: Vector, step: float) -> NoReturn:
    """Test each step by itself, and name the one whose derivatives are worst."""
    model, values = point.model, point.all_values()
    nodes = model.cut.nodes
    tangents = Sweeps(nodes, values, model.active, point.scope).tangent(
        model.split_control(direction)
    )
    findings = [
        (error, what, node)
        for node in nodes
        if node.output in tangents
        for what, error in _errors_of_step(point, node, values, tangents, step).items()
    ]
    # An error in the tangent or the adjoint shows in the Hessian too.
    first_order = [found for found in findings if found[1] != "Hessian" and found[0] > TOLERANCE]
    error, what, node = max(first_order or findings, key=lambda found: found[0])
    if isinstance(node, FallbackNode):
        cause = f"Correct the {what} of its block, {type(node.block).__name__}."
    elif what == "adjoint" and isinstance(getattr(node, "function", None), Interpolation):
        cause = (
            "It interpolates a discontinuous expression into a continuous space. Firedrake takes "
            "one cell's value there, but its adjoint takes their mean, so Jhat's gradient is wrong "
            "too. Use project, or a DG space, and optimise again."
        )
    else:
        cause = "It has a kink at this control, as abs, max_value and conditional do. Smooth that."
    raise HDSAError(
        f"The tape's {what} is not the derivative of its replay: at {name_of(node)} they differ by "
        f"{error:.1e}, relatively. {cause}"
    )


def _errors_of_step(
    point: Point, node: Node, values: Values, tangents: Values, h: float
) -> dict[str, float]:
    comm, active, scope = point.model.comm, point.model.active, point.scope
    seeds = {v: tangents[v] for v in node.inputs if v in tangents}
    near = evaluate([node], {**values, **{v: values[v] + h * x for v, x in seeds.items()}}, scope)
    change, tangent = (near[node.output] - values[node.output]) / h, tangents[node.output]
    noise = np.random.default_rng(comm.rank).standard_normal(tangent.size)
    weight = {node.output: tangent + largest(comm, tangent) * noise}
    sweeps = Sweeps([node], values, active, scope)
    adjoints, seconds = sweeps.adjoint(weight)
    moved, _ = Sweeps([node], near, active, scope).adjoint(weight)
    second = sweeps.second(seconds, tangents, {})

    def joined(parts: Values) -> Vector:
        return np.concatenate([parts.get(v, 0 * x) for v, x in seeds.items()])

    product = dot(comm, joined(adjoints), joined(seeds)) / (
        dot(comm, weight[node.output], tangent) or 1.0
    )
    curvature = (joined(moved) - joined(adjoints)) / h
    floor = 1e-8 * norm(comm, joined(adjoints)) / h
    size = max(norm(comm, curvature), norm(comm, joined(second))) + floor
    return {
        "tangent": _relative(comm, change, tangent)
        * (norm(comm, h * tangent) > 1e-10 * norm(comm, values[node.output])),
        "adjoint": abs(product - 1) * bool(largest(comm, tangent)),
        "Hessian": norm(comm, curvature - joined(second)) / (size or 1.0),
    }
