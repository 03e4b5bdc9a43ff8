"""The check that the derivatives are those of the replay, by differences along one direction."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import TypeAlias

import numpy as np
from mpi4py import MPI

from ..errors import HDSAError, Unsupported
from ..fields.vectors import Action, Vector, dot, largest, norm
from ..model import blocks
from ..model.objective import Derivatives, Point
from ..model.protocol import Change, Replay
from ..model.recording import Step, Valued, Values
from ..support.ensemble import failing_together
from ..support.reporting import stage
from .replay import Outcome

Errors: TypeAlias = Callable[[float], dict[str, float]]  # of each derivative, for a length of step

DIFFERENCE_TOLERANCE = 1e-2  # one-sided differences of a model with small kinks do no better
# Of pyadjoint's gradient. The plain engine has nothing else, and its step is to be this accurate.
GRADIENT_TOLERANCE = 1e-3
TRANSPOSE_TOLERANCE = 1e-4  # ⟨w, A x⟩ = ⟨Aᵀ w, x⟩ holds up to the solvers' accuracy
DERIVATIVE_RESIDUAL = 1e-6  # the residual that derivatives need here
DIFFERENCE_RESIDUAL = 1e-8  # and that differences need, at the first step
CHECK_STEP = 1e-4  # relative to the control and the state
STEP_FACTORS = 1.0, -1e-2, 1e2, 1e4, 1e8  # of the step: a kink needs less, and round-off more
DIFFERENCE_ROUND_OFF = 1e-10  # of a value: a difference so small is round-off


@stage("check_derivatives")
def check_derivatives(derivatives: Derivatives, riesz: Action, probe: Vector) -> Outcome:
    """``riesz`` maps a gradient to a direction in which the control may move.

    ``probe`` is a smooth gradient with some of every control in it.
    """
    point = derivatives.point
    model = point.model
    comm = model.comm
    weight = np.zeros(model.states.size)
    noise = model.states.noise(1)
    read = [field.span for field, is_read in zip(model.states.fields, derivatives.reads) if is_read]
    for span in read:
        weight[span] = noise[span] / (largest(comm, point.state[span]) or 1.0)
    with model.engine.solving_to(DERIVATIVE_RESIDUAL):
        adjoint = point.adjoint(weight)
    # A rough direction would excite the regularisation alone. The probe reaches what the adjoint
    # may have missed.
    direction = _scaled(comm, riesz(adjoint)) + _scaled(comm, riesz(probe)) / 10
    if not largest(comm, direction):
        return "not possible"
    with model.engine.solving_to(DERIVATIVE_RESIDUAL):
        change = derivatives.second(direction)
    pairs = [(direction[span], point.z[span]) for span in model.controls.entries]
    pairs += [(change.state[span], point.state[span]) for span in read]
    rates = [norm(comm, rate) / norm(comm, old) for rate, old in pairs if norm(comm, old)]
    step = CHECK_STEP / (model.members.allreduce(max(rates, default=0.0), MPI.MAX) or 1.0)
    forward = model.members.allreduce(dot(comm, weight, change.state))
    backward = dot(comm, adjoint, direction)
    size = max(abs(forward), dot(comm, np.abs(adjoint), np.abs(direction)))
    tolerance = TRANSPOSE_TOLERANCE if model.reason is None else GRADIENT_TOLERANCE
    ratios = {"adjoint": abs(forward - backward) / (size or 1.0) / tolerance}
    if ratios["adjoint"] <= 1:
        errors_at: Errors = partial(_whole_chain_errors, derivatives, direction, change, weight)
        ratios = _least_ratios(derivatives, errors_at, step)
    if max(ratios.values()) <= 1:
        expected = derivatives.state_hessian(change.state)
        errors_at = partial(_objective_errors, derivatives, change.state, expected)
        ratios = _least_ratios(derivatives, errors_at, step)
    what = max(ratios, key=ratios.__getitem__)
    if ratios[what] <= 1:
        return "passed"
    with failing_together(model.members):
        where = _locate(point, step * direction)
    # The plain engine needs no tangent or Hessian of a block, and may well pass.
    refusal = Unsupported if model.reason is None else HDSAError
    raise refusal(
        f"The tape's {what} is not the derivative of its replay: they differ by {ratios[what]:.2g} "
        f"times the tolerance. {where}"
    )


def _scaled(comm: MPI.Comm, vector: Vector) -> Vector:
    return vector / (largest(comm, vector) or 1.0)


def _relative(comm: MPI.Comm, left: Vector, right: Vector) -> float:
    return norm(comm, left - right) / (max(norm(comm, left), norm(comm, right)) or 1.0)


def _trapezoid_error(change: float, slopes: tuple[float, float], size: float) -> float:
    """Of (J(h) − J(0)) / h = (J′(0) + J′(h)) / 2, which is exact to second order."""
    return abs(change - sum(slopes) / 2) / ((size + abs(slopes[1] - slopes[0])) or 1.0)


def _least_ratios(derivatives: Derivatives, errors_at: Errors, step: float) -> dict[str, float]:
    """The errors over their tolerances, at the length of step that suits them best."""
    model = derivatives.point.model
    tolerances = {
        "tangent": DIFFERENCE_TOLERANCE,
        "gradient": DIFFERENCE_TOLERANCE,
        "Hessian": DIFFERENCE_TOLERANCE,
    }
    if model.reason is not None:
        tolerances["gradient"] = GRADIENT_TOLERANCE
    best = {"gradient": np.inf}
    for factor in STEP_FACTORS:
        try:
            with model.engine.solving_to(DIFFERENCE_RESIDUAL if factor == 1 else 0.0):
                errors = errors_at(factor * step)
        except HDSAError:
            continue
        ratios = {
            what: model.members.allreduce(np.nan_to_num(error, nan=np.inf), MPI.MAX)
            / tolerances[what]
            for what, error in errors.items()
        }
        if max(ratios.values()) < max(best.values()):
            best = ratios
        if max(best.values()) <= 1:
            break
    return best


def _whole_chain_errors(
    derivatives: Derivatives, direction: Vector, change: Change, weight: Vector, h: float
) -> dict[str, float]:
    """The state, the objective and the gradient, against the tangent, the gradient and H."""
    point = derivatives.point
    model = point.model
    comm = model.comm
    with closing(Point(model, point.z + h * direction)) as near:
        moved = Derivatives(near)
        slopes = dot(comm, derivatives.gradient, direction), dot(comm, moved.gradient, direction)
    # At a minimum the slope is the difference of two parts, which each count.
    part = model.members.allreduce(dot(comm, derivatives.state_gradient, change.state))
    size = abs(part) + abs(slopes[0] - part) + DIFFERENCE_ROUND_OFF * abs(derivatives.value / h)
    return {
        "tangent": _relative(comm, weight * (near.state - point.state) / h, weight * change.state),
        "gradient": _trapezoid_error((moved.value - derivatives.value) / h, slopes, size),
        "Hessian": _relative(comm, (moved.gradient - derivatives.gradient) / h, change.gradient),
    }


def _objective_errors(
    derivatives: Derivatives, shift: Vector, expected: Vector, h: float
) -> dict[str, float]:
    """The part after the state alone, whose error a large regularisation would hide."""
    model = derivatives.point.model
    comm = model.comm
    gradient = derivatives.state_gradient
    moved = Derivatives(derivatives.point, h * shift)
    before = model.members.allreduce(dot(comm, gradient, shift))
    after = model.members.allreduce(dot(comm, moved.state_gradient, shift))
    size = abs(before) + DIFFERENCE_ROUND_OFF * abs(derivatives.value / h)
    error = norm(comm, (moved.state_gradient - gradient) / h - expected)
    lost = DIFFERENCE_ROUND_OFF * norm(comm, gradient) / abs(h)
    return {
        "gradient": _trapezoid_error((moved.value - derivatives.value) / h, (before, after), size),
        "Hessian": error / (norm(comm, expected) + lost or 1.0),
    }


def _locate(point: Point, step: Vector) -> str:
    """Test each step's adjoint against the change of its values, and name the first that fails."""
    model = point.model
    engine = model.engine
    with suppress(HDSAError), closing(engine.replay(point.z + step)) as ahead:
        with closing(engine.replay(point.z - step)) as behind:
            for link in model.cut.steps:
                with suppress(HDSAError):  # the fast engine does not use this block's own adjoint
                    fault = _fault_of(link, point, ahead, behind)
                    if fault:
                        return fault
    return (
        "No single step could be shown to be at fault. To look further, run pyadjoint's "
        "taylor_to_dict on Jhat at this control, and shorten the script until its rates are right."
    )


def _fault_of(step: Step, point: Point, ahead: Replay, behind: Replay) -> str | None:
    comm = point.model.comm
    numeric = [v for v in [step.output, *step.inputs] if isinstance(v.output, Valued)]
    values: Values = {}
    slopes: list[Values] = [{}, {}]  # ahead and behind
    for variable in numeric:
        value = point.replay.value(variable)
        if value is not None:
            values[variable] = value
            slopes[0][variable] = ahead.value(variable) - value
            slopes[1][variable] = value - behind.value(variable)
    # A boundary condition passes its adjoint on through a block of its own.
    has_condition = any(v not in numeric and v in point.model.cut.active for v in step.inputs)
    if step.output not in values or has_condition:
        return None
    forward, backward = (slope[step.output] for slope in slopes)
    if norm(comm, forward) + norm(comm, backward) <= DIFFERENCE_ROUND_OFF * norm(
        comm, values[step.output]
    ):
        return None
    is_number = isinstance(step.output.output, float)
    if not is_number and _relative(comm, forward, backward) > DIFFERENCE_TOLERANCE:
        return (
            f"{step.name} changes at different rates on the two sides of this control, so that "
            "step has a kink here. Smooth it."
        )
    weight = forward + largest(comm, forward) * np.random.default_rng(0).uniform(size=forward.size)
    adjoints = blocks.pull_back(comm, [step.block], values, {step.output: weight}, values)
    terms = [adjoint * (slopes[0][v] + slopes[1][v]) for v, adjoint in adjoints.items()]
    predicted = np.concatenate([np.empty(0), *terms])
    expected = dot(comm, weight, forward + backward)
    error = abs(comm.allreduce(predicted.sum()) - expected)
    if error <= GRADIENT_TOLERANCE * (abs(expected) + comm.allreduce(np.abs(predicted).sum())):
        return None
    return (
        f"The first step whose adjoint does not agree with its values gives {step.name}. So Jhat's "
        f"gradient is wrong too. If its block, {type(step.block).__name__}, is your own, correct "
        "its adjoint. docs/supported.md lists the steps that pyadjoint differentiates wrongly."
    )
