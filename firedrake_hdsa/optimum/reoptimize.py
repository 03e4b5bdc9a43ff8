"""The minimum of the corrected objective, with the regularisation that early stopping gave."""

from contextlib import closing
from functools import partial

import numpy as np

from ..bayes.affine import AffineMap
from ..fields.vectors import Action, Vector
from .corrected import CorrectedObjective
from .damping import stronger
from .lagrangian import minimise_feasible
from .optimiser import Budget
from .problem import LinearisedProblem

ATTEMPTS = 6  # of ever stronger damping, each with a budget of its own


def reoptimize(
    problem: LinearisedProblem, discrepancy: AffineMap, damping: float
) -> tuple[Vector, float, str | None]:
    """min J(S̃(z) + δ(z), z) + μ/2 ‖z − z̃‖², from δ's centre. It is never worse than there.

    μ starts at ``damping``. It grows while the result is beyond the radius, unless that is an
    undamped minimum. Returns the control, μ, and the reason if an undamped search was cut short.
    """
    solver, feasible, radius = problem.hessian, problem.feasible, problem.convergence.radius
    start = feasible.project(np.where(solver.optimised, discrepancy.centre, problem.optimum))
    radius = max(radius, 2 * solver.length(start - problem.optimum))
    with closing(CorrectedObjective(problem.point, discrepancy)) as corrected:
        initial = corrected.value(start)
        for _ in range(ATTEMPTS):
            objective = partial(_penalised, problem, corrected, damping)
            budget = Budget.of(damping, len(feasible.constraints))
            z, failure = minimise_feasible(objective, start, feasible, solver, budget)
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


def _penalised(
    problem: LinearisedProblem, corrected: CorrectedObjective, damping: float, z: Vector
) -> tuple[float, Vector, Action]:
    value, gradient, hessian = corrected(z)
    if not damping:
        return value, gradient, hessian
    metric, offset = problem.hessian.metric, z - problem.optimum
    force = damping * metric(offset)
    value += problem.controls.dot(force, offset) / 2
    return value, gradient + force, lambda x: hessian(x) + damping * metric(x)
