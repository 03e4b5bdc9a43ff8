"""The linear update: the paper's at a strict minimum, and a damped one anywhere else."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

from ..errors import HDSAError, whole
from ..fields.vectors import Action, Vector, largest
from ..hessian.solver import NotConvex
from ..method.update import gradient_perturbation
from ..model.corrected import CorrectedObjective
from ..model.correction import Correction
from ..model.objective import Derivatives
from .damping import CONVERGED_STEP, stronger, with_enough_damping
from .problem import CheapProblem
from .quadratic import TruncatedModel

GOOD_FALL_RATIO = 0.75  # of a predicted fall: the usual mark of a good step in a trust region
# Of the gradient: a change of it that is only the error of its solves.
NEGLIGIBLE_PERTURBATION = 1e-9
MAX_DAMPED_STEPS = 15  # of ever stronger damping: nine decades at least


@dataclass(frozen=True)
class Update:
    control: Vector
    damping: float = 0.0
    fall: float = 0.0  # of the objective, by the model that gave the step
    uses_runs: bool = True  # whether the runs have any part in it
    cg_steps: int = 0
    is_shortened: bool = False  # because a longer step would crush a cell of the mesh


def perturbation_by(derivatives: Derivatives, correction: Correction) -> Vector:
    """The paper's b, with the terms that a gain and a bias add to it."""
    point = derivatives.point
    affine = correction.affine
    extra: Vector | float = 0.0
    if correction.gain is not None:
        affine = replace(affine, centre=point.z, offset=correction.at(point.z, point.state))
        extra = point.adjoint(correction.gain * derivatives.state_gradient)
    if correction.bias is not None:
        extra = extra + correction.bias.gradient(point.z)
    return gradient_perturbation(derivatives, affine) + extra


def linear_update(
    problem: CheapProblem, correction: Correction, subspace: TruncatedModel | None
) -> Update:
    """The paper's update z̃ − H⁻¹ b at a strict minimum, else a damped one."""
    problem = problem.corrected(correction)
    convergence = problem.convergence
    given_damping = problem.scaling.given_damping
    dot = problem.model.controls.dot
    with closing(CorrectedObjective(problem.point, correction)) as corrected:
        if convergence.is_stationary and not given_damping:
            with suppress(NotConvex):
                perturbation = perturbation_by(problem.derivatives, correction)
                slope = problem.quadratic.active.balanced_gradient + perturbation
                is_forced = given_damping is not None
                least = 0.0 if is_forced else convergence.least_convexity
                z = quadratic_minimum(problem, subspace, slope, 0.0, least)
                if (
                    is_forced
                    or convergence.left <= CONVERGED_STEP
                    or (corrected.value_or_infinity(z) <= corrected.value(problem.start))
                ):
                    problem.warn_of_gradient(abs(dot(z - problem.optimum, perturbation)))
                    fall = dot(problem.start - z, slope) / 2
                    return Update(z, 0.0, fall, _is_felt(problem, perturbation))
        problem.warn_of_gradient()
        slope = corrected(problem.optimum)[1]
        with problem.quadratic.remembering():
            minimum = partial(quadratic_minimum, problem, subspace, slope)
            if given_damping is None:
                z, damping = _damped_step(problem, corrected, minimum, slope)
            else:
                z, damping = with_enough_damping(minimum, given_damping)
        fall = corrected.value(problem.start) - corrected.value_or_infinity(z)
        return Update(z, damping, fall, _is_felt(problem, slope - problem.derivatives.gradient))


def quadratic_minimum(
    problem: CheapProblem,
    subspace: TruncatedModel | None,
    slope: Vector,
    damping: float,
    least: float = 0.0,
) -> Vector:
    if subspace is None:
        return problem.quadratic.minimum(slope, damping, least)
    return problem.quadratic.uncrushed(subspace.minimum(slope, damping, least), damping)


def _is_felt(problem: CheapProblem, perturbation: Vector) -> bool:
    size = largest(problem.model.comm, problem.derivatives.gradient)
    return largest(problem.model.comm, perturbation) > NEGLIGIBLE_PERTURBATION * size


def _damped_step(
    problem: CheapProblem,
    corrected: CorrectedObjective,
    minimum: Callable[[float], Vector],
    slope: Vector,
) -> tuple[Vector, float]:
    """z̃ − (H + μ Ω)⁻¹ q and μ, for the corrected objective's own gradient q, which is about g + b.

    μ starts at what the optimiser left. It grows until the step is within the radius and lowers the
    corrected objective. If that falls by less than the quadratic model's −½ qᵀ s, μ grows on for as
    long as it falls further.
    """
    convergence = problem.convergence
    lowest = initial = corrected.value(problem.start)
    damping = convergence.damping
    best = None
    for _ in range(MAX_DAMPED_STEPS):
        z, damping = with_enough_damping(minimum, damping)
        overshoot = problem.scaling.length(z - problem.start) / convergence.radius
        value = corrected.value_or_infinity(z) if overshoot <= 1 else math.inf
        if value < lowest:
            lowest = value
            best = z, damping
            if (
                initial - value
                >= GOOD_FALL_RATIO * problem.model.controls.dot(slope, problem.start - z) / 2
            ):
                break
        elif best is not None:
            break
        damping = max(stronger(damping), overshoot * damping)
    return best or (problem.start, damping)


def truncated(problem: CheapProblem, covariance: Action, rank: int | None) -> TruncatedModel | None:
    """The quadratic model on ``rank`` eigenvectors of H against the inverse of ``covariance``."""
    if rank is None:
        return None
    if not problem.feasible.is_everything:
        raise HDSAError("rank cannot be combined with bounds or constraints. Leave it out.")
    return problem.quadratic.truncated(whole(rank, "rank"), covariance)
