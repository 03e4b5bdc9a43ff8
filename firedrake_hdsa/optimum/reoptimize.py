"""The minimum of the corrected objective, with the regularisation that early stopping gave."""

from contextlib import closing
from functools import partial

import numpy as np

from ..bayes.discrepancy import Discrepancy
from ..fields.vectors import Action, Vector
from .corrected import CorrectedObjective
from .damping import stronger
from .hessian import HessianSolver
from .lagrangian import minimise_feasible
from .optimiser import Budget, Objective
from .problem import LinearisedProblem
from .step import TruncatedModel

ATTEMPTS = 6  # of ever stronger damping, each with a budget of its own


def reoptimize(
    problem: LinearisedProblem,
    discrepancy: Discrepancy,
    damping: float,
    subspace: TruncatedModel | None = None,
    risk: Action | None = None,
) -> tuple[Vector, float, str | None]:
    """min J(S̃(z) + δ(z), z) + μ/2 ‖z − z̃‖², from δ's centre. It is never worse than there.

    μ starts at ``damping``. It grows while the result is beyond the radius, unless that is an
    undamped minimum. Returns the control, μ, and the reason if an undamped search was cut short.
    A ``risk`` R adds ½ xᵀ R x for the offset x from δ's centre.
    """
    solver, feasible, radius = problem.hessian, problem.feasible, problem.convergence.radius
    start = feasible.project(np.where(solver.optimised, discrepancy.centre, problem.optimum))
    start = subspace.nearest(start) if subspace else start
    radius = max(radius, 2 * solver.length(start - problem.optimum))
    with closing(CorrectedObjective(problem.point, discrepancy)) as corrected:
        initial = corrected.value(start)
        for _ in range(ATTEMPTS):
            objective: Objective = corrected
            if damping:
                objective = partial(
                    _penalised,
                    objective,
                    solver,
                    partial(_scaled, damping, solver.metric),
                    problem.optimum,
                )
            if risk:
                objective = partial(_penalised, objective, solver, risk, discrepancy.centre)
            if subspace:
                objective = partial(_confined, objective, subspace)
            budget = Budget.of(damping, len(feasible.constraints))
            z, failure = minimise_feasible(objective, start, feasible, solver, budget)
            z = subspace.nearest(z) if subspace else z
            gain, length = (
                initial - corrected.value_or_infinity(z),
                solver.length(z - problem.optimum),
            )
            if not (damping or failure):
                return z, 0.0, None
            if length <= radius:
                return z if gain >= 0 else start, damping, None if damping else failure
            # With the curvature 2 gain / length² along this step, this μ would halve it.
            damping = stronger(damping) * length / radius if damping else 2 * abs(gain) / length**2
    return start, damping, "it has no minimum near the optimum"


def _scaled(factor: float, action: Action, x: Vector) -> Vector:
    return factor * action(x)


def _penalised(
    objective: Objective, solver: HessianSolver, penalty: Action, centre: Vector, z: Vector
) -> tuple[float, Vector, Action]:
    """f(z) + ½ (z − centre)ᵀ penalty (z − centre)"""
    value, gradient, hessian = objective(z)
    force = penalty(z - centre)
    value += solver.layout.dot(force, z - centre) / 2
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
