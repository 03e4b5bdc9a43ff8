"""The minimum of the corrected objective, with the regularisation that early stopping gave."""

from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import HDSAError, warn
from ..fields.vectors import Action, Vector
from ..hessian.scaling import Scaling
from ..model.corrected import CorrectedObjective
from ..model.correction import Correction
from ..model.objective import Point
from ..model.shapes import Shapes
from .damping import stronger
from .lagrangian import minimise_feasible
from .linear import Update
from .optimiser import Budget, Objective
from .problem import CheapProblem
from .quadratic import TruncatedModel

MAX_DAMPED_SEARCHES = 6  # of ever stronger damping, each with a budget of its own


class Minimum(NamedTuple):
    control: Vector
    damping: float
    failure: str | None  # the reason, if an undamped search was cut short
    fall: float  # in the corrected objective, from the start


def reoptimize(
    problem: CheapProblem,
    correction: Correction,
    damping: float,
    subspace: TruncatedModel | None = None,
    *,
    risk: Action | None = None,
    base: Point | None = None,
    rough: bool = False,
) -> Minimum:
    """min J(S̃(z) + δ(z), z) + μ/2 ‖z − z̃‖², from δ's centre. It is never worse than there.

    μ starts at ``damping``. It grows while the result is beyond the radius, unless that is an
    undamped minimum; a ``rough`` result is pulled back instead. A ``risk`` R adds ½ xᵀ R x for the
    offset x from δ's centre. ``base`` is the replay at that centre, if the caller has it.

    A damped search that stalls against a crushed cell is no minimum, and often a poor shape. It is
    made again with a further penalty about δ's centre, which keeps it where the mesh is sound.
    """
    problem = problem.corrected(correction)
    shapes = problem.model.shapes
    scaling = problem.scaling
    feasible = problem.feasible
    radius = problem.convergence.radius
    start = feasible.project(np.where(scaling.optimised, correction.affine.centre, problem.optimum))
    start = subspace.nearest(start) if subspace else start
    radius = max(radius, 2 * scaling.length(start - problem.optimum))
    with closing(CorrectedObjective(base or problem.point, correction)) as corrected:
        initial = corrected.value(start)
        objective: Objective = partial(uncrushed, corrected, shapes, start)
        if risk:
            objective = partial(_penalised, objective, scaling, risk, correction.affine.centre)
        restraint = 0.0
        for _ in range(MAX_DAMPED_SEARCHES):
            damped = objective
            refusals = shapes.refusals
            if restraint:
                brake = partial(_scaled, restraint, scaling.metric)
                damped = partial(_penalised, damped, scaling, brake, start)
            penalty = partial(_scaled, damping, scaling.metric)
            if damping:
                damped = partial(_penalised, damped, scaling, penalty, problem.optimum)
            if subspace:
                damped = partial(_confined, damped, subspace)
            budget = Budget.of(damping, len(feasible.constraints), rough=rough)
            z, failure = minimise_feasible(damped, start, feasible, problem.solver, scaling, budget)
            if damping and failure and shapes.refusals > refusals:
                restraint = stronger(restraint or damping)
                continue
            z = subspace.nearest(z) if subspace else z
            length = scaling.length(z - problem.optimum)
            if rough and damping and length > radius:
                z = feasible.project(start + radius / (2 * length) * (z - start))
                length = radius
            fall = initial - corrected.value_or_infinity(z)
            if not (damping or failure):
                return Minimum(z, 0.0, None, fall)
            if length <= radius:
                failure = None if damping else failure
                return Minimum(z if fall >= 0 else start, damping, failure, max(fall, 0.0))
            # With the curvature 2 fall / length² along this step, this μ would halve it.
            damping = stronger(damping) * length / radius if damping else 2 * abs(fall) / length**2
    return Minimum(start, damping, "it has no minimum near the optimum", 0.0)


def uncrushed(
    objective: Objective, shapes: Shapes, start: Vector, z: Vector
) -> tuple[float, Vector, Action]:
    """``objective``, which refuses a control that crushes a cell, so that TAO steps back."""
    if shapes.crushes(z, start):
        raise HDSAError("A longer step would crush a cell of the mesh.")
    return objective(z)


def _scaled(factor: float, action: Action, x: Vector) -> Vector:
    return factor * action(x)


def _penalised(
    objective: Objective, scaling: Scaling, penalty: Action, centre: Vector, z: Vector
) -> tuple[float, Vector, Action]:
    """f(z) + ½ (z − centre)ᵀ penalty (z − centre)"""
    value, gradient, hessian = objective(z)
    force = penalty(z - centre)
    value += scaling.layout.dot(force, z - centre) / 2
    return value, gradient + force, lambda x: hessian(x) + penalty(x)


def _confined(
    objective: Objective, subspace: TruncatedModel, z: Vector
) -> tuple[float, Vector, Action]:
    """f(z̃ + P (z − z̃))"""
    value, gradient, hessian = objective(subspace.nearest(z))
    return (
        value,
        subspace.project_dual(gradient),
        lambda x: subspace.project_dual(hessian(subspace.project(x))),
    )


def reoptimized_update(
    problem: CheapProblem, correction: Correction, subspace: TruncatedModel | None, damping: float
) -> Update:
    """`reoptimize`, with a warning if its search is cut short."""
    z, damping, failure, fall = reoptimize(problem, correction, damping, subspace)
    if failure and problem.check:
        warn(
            f"The corrected objective was not fully minimised ({failure}). The result is the best "
            "control found. To go on, set tao_max_it in solver_parameters, or regularise more."
        )
    return Update(z, damping, fall)
