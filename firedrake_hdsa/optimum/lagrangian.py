"""General constraints, by the method of multipliers. TAO solves each problem in the box."""

from functools import partial

import numpy as np

from ..constraints.constraints import Constraints
from ..constraints.feasible import STATE_LIMIT_TOLERANCE, ActiveSet, FeasibleSet
from ..fields.vectors import Action, Vector
from ..hessian.scaling import Scaling
from ..hessian.secant import Secant
from ..hessian.solver import HessianSolver
from .optimiser import Budget, Objective, minimise

# The penalty's convexity over the objective's. Each update of the multipliers gains about this
# factor, and a larger one makes it harder for TAO to find the active bounds.
PENALTY_FACTOR = 10.0
MAX_MULTIPLIER_UPDATES = 30  # of such updates: about ten are usual


def minimise_feasible(
    objective: Objective,
    start: Vector,
    feasible: FeasibleSet,
    solver: HessianSolver,
    scaling: Scaling,
    budget: Budget,
) -> tuple[Vector, str | None]:
    """The best feasible control found, and the reason if it is not a minimum."""
    constraints = feasible.constraints
    z = np.clip(start, *feasible.box)
    secant = Secant(scaling) if solver.is_by_differences else None
    if not constraints:
        none = np.empty(0)
        plain = partial(_augmented, objective, constraints, scaling, secant, none, none)
        return minimise(plain if secant else objective, z, feasible.box, solver, scaling, budget)
    budget.tolerance = max(budget.tolerance, solver.finest)
    if constraints.on_state:
        budget.tolerance = max(budget.tolerance, STATE_LIMIT_TOLERANCE)
    _, gradient, hessian = objective(z)
    multipliers = ActiveSet(feasible, z, gradient, scaling).multipliers
    _, rows, norms = feasible.linearised(z)
    convexities = [scaling.layout.dot(x, hessian(x)) for x in rows / scaling.diagonal]
    penalties = PENALTY_FACTOR * np.maximum(np.abs(convexities), 1.0) / norms**2
    change = np.inf
    for _ in range(MAX_MULTIPLIER_UPDATES):
        terms = multipliers, penalties
        augmented = partial(_augmented, objective, constraints, scaling, secant, *terms)
        z, failure = minimise(augmented, z, feasible.box, solver, scaling, budget)
        updated = _updated(constraints, z, multipliers, penalties)
        # This is the distance from the constraints that are active or violated.
        before = change
        change = np.abs((updated - multipliers) / (penalties * norms)).max()
        way = scaling.norm(z - start)
        if solver.is_by_differences:
            way = max(way, budget.first_gradient)
        settled = change <= budget.tolerance * way + 1e-12 * scaling.norm(z)
        if settled or budget.is_spent:
            break
        multipliers = updated
        if change > before / 4:
            penalties = PENALTY_FACTOR * penalties
    return feasible.project(z), failure if settled else "the multipliers still change"


def _updated(
    constraints: Constraints, z: Vector, multipliers: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """λ⁺ = λ − ρ c(z), and at least zero for an inequality."""
    shifted = multipliers - penalties * constraints.values(z)
    return np.where(constraints.equalities, shifted, np.maximum(shifted, 0))


def _augmented(
    objective: Objective,
    constraints: Constraints,
    scaling: Scaling,
    secant: Secant | None,
    multipliers: np.ndarray,
    penalties: np.ndarray,
    z: Vector,
) -> tuple[float, Vector, Action]:
    """The augmented Lagrangian f(z) + Σ_i (λ⁺_i² − λ_i²) / (2 ρ_i), with its derivatives."""
    value, gradient, hessian = objective(z)
    updated = _updated(constraints, z, multipliers, penalties)
    rows = constraints.jacobian(z)
    stiffness = np.where(constraints.equalities | (updated > 0), penalties, 0.0)
    convexity = constraints.hessian(z, updated)
    if secant:
        secant.learn(z, gradient, rows, updated)

    def action(x: Vector) -> Vector:
        image = secant(x) if secant else hessian(x) - convexity(x)
        return image + (stiffness * scaling.layout.gram(rows, x)) @ rows

    value += float(np.sum((updated**2 - multipliers**2) / (2 * penalties)))
    return value, gradient - updated @ rows, action
