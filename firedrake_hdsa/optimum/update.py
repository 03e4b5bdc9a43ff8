"""From a posterior of the discrepancy to a new control."""

from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from ..bayes.affine import AffineMap
from ..bayes.posterior import Posterior
from ..bayes.sampling import Sample, child_generator
from ..errors import HDSAError, one_of, warn, whole
from ..fields.reporting import progress_bar, stage
from ..fields.vectors import Vector, anywhere, largest
from .corrected import CorrectedObjective
from .damping import CONVERGED, stronger, with_enough_damping
from .hessian import WeakCurvature
from .problem import LinearisedProblem
from .reoptimize import reoptimize
from .step import QuadraticModel, TruncatedModel

METHODS = ("linear", "reoptimize")
POOR_FIT = 0.25  # the relative error at a run above which the user is warned
SOLVER_NOISE = 1e-6  # a discrepancy this small against the state is none
TRUSTED = 0.75  # of a predicted gain: the usual mark of a good step in a trust region
ATTEMPTS = 15  # of ever stronger damping: nine decades at least


@dataclass(frozen=True)
class Update:
    control: Vector
    damping: float = 0.0
    cg_steps: int = 0


@stage("update")
def update(
    problem: LinearisedProblem, posterior: Posterior, method: str, rank: int | None
) -> Update:
    """The optimum, corrected by the posterior mean."""
    if one_of(method, "method", METHODS) != "linear" and rank is not None:
        raise HDSAError("rank applies to method='linear' alone. Leave one of them out.")
    before, significant = problem.hessian.steps, _is_significant(problem, posterior)
    with problem.showing_progress():
        if method == "linear":
            z, damping = linear_update(problem, posterior.mean, _model(problem, posterior, rank))
        else:
            # With nothing to correct at the recorded control, the caller wants an optimiser.
            plain = not (significant or problem.convergence.start_is_known)
            z, damping = _reoptimized(problem, posterior.mean, plain)
    if problem.check and significant:
        _check_fit(problem, posterior)
    return Update(z, damping, problem.hessian.steps - before)


def gradient_perturbation(problem: LinearisedProblem, discrepancy: AffineMap | Sample) -> Vector:
    """b = (S̃′ᵀ J_uu + J_zu) δ(z̃) + δ′ᵀ J_u, which the paper calls Bθ.

    It is the change that δ makes to the gradient at the optimum, to first order in δ.
    """
    derivatives = problem.derivatives
    through_state, _ = derivatives.second(None, discrepancy.at(problem.optimum))
    return through_state + problem.model.summed(discrepancy.transpose(derivatives.state_gradient))


def linear_update(
    problem: LinearisedProblem, discrepancy: AffineMap, model: QuadraticModel | TruncatedModel
) -> tuple[Vector, float]:
    """The paper's update z̃ − H⁻¹ b at a strict minimum, else a damped one. Also the damping."""
    convergence, perturbation = problem.convergence, gradient_perturbation(problem, discrepancy)
    with closing(CorrectedObjective(problem.point, discrepancy)) as corrected:
        if convergence.is_stationary:
            with suppress(WeakCurvature):
                slope = problem.balanced_gradient + perturbation
                z = model.minimum(slope, 0.0, convergence.least_curvature)
                if convergence.left <= CONVERGED or (
                    corrected.value_or_infinity(z) <= corrected.value(problem.start)
                ):
                    energy = abs(problem.controls.dot(z - problem.optimum, perturbation))
                    problem.warn_of_gradient(energy)
                    return z, 0.0
        problem.warn_of_gradient()
        return _damped_update(problem, corrected, model)


def _damped_update(
    problem: LinearisedProblem,
    corrected: CorrectedObjective,
    model: QuadraticModel | TruncatedModel,
) -> tuple[Vector, float]:
    """z̃ − (H + μ W)⁻¹ q, with the corrected objective's own gradient q, which is about g + b.

    μ starts at what the optimiser left. It grows until the step is within the radius and lowers the
    corrected objective. If the gain falls short of the quadratic model's, −½ qᵀ s, it grows on for
    as long as that gains more.
    """
    convergence, slope = problem.convergence, corrected(problem.optimum)[1]
    lowest = initial = corrected.value(problem.start)
    damping, best = convergence.damping, None
    for _ in range(ATTEMPTS):
        z, damping = with_enough_damping(lambda mu: model.minimum(slope, mu), damping)
        excess = problem.hessian.length(z - problem.start) / convergence.radius
        if excess <= 1 and (value := corrected.value_or_infinity(z)) < lowest:
            gain, lowest, best = initial - value, value, (z, damping)
            if gain >= TRUSTED * problem.controls.dot(slope, problem.start - z) / 2:
                break
        elif best is not None:
            break
        damping = max(stronger(damping), excess * damping)
    return best or (problem.start, damping)


def sample_optima(
    problem: LinearisedProblem,
    posterior: Posterior,
    count: int,
    rng: np.random.Generator | None,
    rank: int | None,
) -> list[Vector]:
    """The linear update for each of ``count`` draws, with the damping that the mean needs."""
    model, members = _model(problem, posterior, rank), problem.model.members
    _, damping = linear_update(problem, posterior.mean, model)
    undamped = problem.convergence.is_stationary and not damping
    gradient = problem.balanced_gradient if undamped else problem.derivatives.gradient
    if members.size > 1:  # each member's discrepancy is independent of the others'
        rng = child_generator(rng, problem.comm).spawn(members.size)[members.rank]

    def optimum() -> Vector:
        slope = gradient + gradient_perturbation(problem, posterior.sample(rng))
        return with_enough_damping(lambda mu: model.minimum(slope, mu), damping)[0]

    draws = progress_bar(range(count), "Sampling", problem.comm, problem.progress)
    return [optimum() for _ in draws]


def _reoptimized(
    problem: LinearisedProblem, discrepancy: AffineMap, plain: bool
) -> tuple[Vector, float]:
    if not plain:
        problem.warn_of_gradient()
    z, damping, failure = reoptimize(
        problem, discrepancy, 0.0 if plain else problem.convergence.penalty
    )
    if failure and problem.check:
        warn(
            f"The corrected objective was not fully minimised ({failure}). The result is the best "
            "control found. To go on, set tao_max_it in solver_parameters, or regularise more."
        )
    return z, damping


def _model(
    problem: LinearisedProblem, posterior: Posterior, rank: int | None
) -> QuadraticModel | TruncatedModel:
    if rank is None:
        return problem.quadratic
    if not problem.feasible.is_everything:
        raise HDSAError("rank cannot be combined with bounds or constraints. Leave it out.")
    return problem.quadratic.truncated(whole(rank, "rank"), posterior.prior.metric.covariance)


def _is_significant(problem: LinearisedProblem, posterior: Posterior) -> bool:
    comm, state = problem.comm, problem.point.state
    fields = [
        largest(comm, posterior.data[:, f.span]) > SOLVER_NOISE * largest(comm, state[f.span])
        for f in problem.states.fields
    ]
    return anywhere(problem.model.members, any(fields))


def _check_fit(problem: LinearisedProblem, posterior: Posterior) -> None:
    fit = np.max(problem.model.members.allgather(posterior.fit), axis=0)
    if fit.max() > POOR_FIT:
        warn(
            f"The posterior fits the runs badly: run {fit.argmax()} is off by {fit.max():.0%}. "
            "Lower alpha, gamma or epsilon, and check that each state belongs to its control. If "
            "they do, the discrepancy is far from affine: drop the far runs."
        )
