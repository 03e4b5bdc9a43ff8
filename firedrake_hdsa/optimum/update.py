"""From a posterior of the discrepancy to a new control."""

from contextlib import closing

import numpy as np

from ..bayes.affine import AffineMap
from ..bayes.posterior import Posterior
from ..bayes.sampling import Sample
from ..errors import HDSAError, one_of, warn, whole
from ..fields.reporting import progress_bar, stage, ticker
from ..fields.vectors import Action, Vector, anywhere, largest
from .corrected import CorrectedObjective
from .optimiser import minimise
from .problem import LinearisedProblem

METHODS = ("linear", "reoptimize")
POOR_FIT = 0.25  # the relative error at a run above which the user is warned
SOLVER_NOISE = 1e-6  # a discrepancy this small against the state need not be fitted


@stage("update")
def update(
    problem: LinearisedProblem, posterior: Posterior, method: str, rank: int | None
) -> Vector:
    """The optimum, corrected by the posterior mean."""
    if one_of(method, "method", METHODS) == "linear":
        z = linear_update(problem, posterior, rank)
    elif rank is not None:
        raise HDSAError("rank applies to method='linear' alone. Leave one of them out.")
    else:
        z, failure = reoptimize(problem, posterior.mean)
        if failure:
            raise HDSAError(
                f"The corrected objective could not be minimised ({failure}). Add bounds, "
                "raise tao_max_it in solver_parameters, or use method='linear'."
            )
    if problem.check:
        _check_fit(problem, posterior)
    return z


def linear_update(problem: LinearisedProblem, posterior: Posterior, rank: int | None) -> Vector:
    """The paper's update z̃ − H⁻¹ b."""
    perturbation = gradient_perturbation(problem, posterior.mean)
    z = _perturbed_minimum(problem, posterior, rank)(perturbation)
    if problem.check:
        problem.quadratic.check_stationary(perturbation, z)
    return z


def gradient_perturbation(problem: LinearisedProblem, discrepancy: AffineMap | Sample) -> Vector:
    """b = (S̃′ᵀ J_uu + J_zu) δ(z̃) + δ′ᵀ J_u, which the paper calls Bθ.

    It is the change that δ makes to the gradient at the optimum, to first order in δ.
    """
    derivatives = problem.derivatives
    through_state, _ = derivatives.second(None, discrepancy.at(problem.optimum))
    return through_state + discrepancy.transpose(derivatives.state_gradient)


def sample_optima(
    problem: LinearisedProblem,
    posterior: Posterior,
    count: int,
    rng: np.random.Generator | None,
    rank: int | None,
) -> list[Vector]:
    """The linear update for each of ``count`` draws from the posterior."""
    minimum = _perturbed_minimum(problem, posterior, rank)
    draws = progress_bar(range(count), "Sampling", problem.comm, problem.progress)
    return [minimum(gradient_perturbation(problem, posterior.sample(rng))) for _ in draws]


def reoptimize(problem: LinearisedProblem, discrepancy: AffineMap) -> tuple[Vector, str | None]:
    """The minimum of J(S̃(z) + δ(z), z), and the reason if it was not reached."""
    start = np.where(problem.hessian.optimised, discrepancy.centre, problem.optimum)
    with closing(CorrectedObjective(problem.point, discrepancy)) as objective:
        return minimise(objective, start, problem.bounds, problem.hessian)


def _perturbed_minimum(
    problem: LinearisedProblem, posterior: Posterior, rank: int | None
) -> Action:
    """The map from b to the new control."""
    if rank is None:

        def minimum(perturbation: Vector) -> Vector:
            with ticker("Hessian actions", problem.comm, problem.progress) as tick:
                return problem.quadratic.minimum(perturbation, tick)

        return minimum
    if anywhere(problem.comm, np.isfinite(problem.bounds)):
        raise HDSAError("rank cannot be combined with bounds. Leave one of them out.")
    covariance = posterior.prior.metric.covariance
    inverse = problem.quadratic.truncated_inverse(whole(rank, "rank"), covariance)
    return lambda perturbation: problem.optimum - inverse(perturbation)


def _check_fit(problem: LinearisedProblem, posterior: Posterior) -> None:
    comm, worst, state = problem.comm, max(posterior.fit), problem.point.state
    significant = any(
        largest(comm, posterior.data[:, f.span]) > SOLVER_NOISE * largest(comm, state[f.span])
        for f in problem.states.fields
    )
    if worst > POOR_FIT and significant:
        warn(
            f"The posterior fits the runs badly: run {posterior.fit.index(worst)} is off by "
            f"{worst:.0%}. Lower alpha, gamma or epsilon, and check that each state belongs to "
            "its control. If they do, the discrepancy is far from affine: drop the far runs."
        )
