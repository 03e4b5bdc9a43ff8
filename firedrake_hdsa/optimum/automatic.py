"""The posterior that is used when the user gives no prior."""

from collections.abc import Sequence

import numpy as np

from ..bayes import hyperparameters
from ..bayes.covariance import TimeCorrelation
from ..bayes.posterior import Posterior
from ..bayes.prior import Prior, PriorFamily
from ..fields.layout import PerField
from ..fields.reporting import stage
from ..fields.vectors import Action, Rows, Vector, anywhere
from .damping import with_enough_damping
from .hessian import ESTIMATE
from .problem import LinearisedProblem, Run

# The weights of S′ᵀ J_uu S′, of H and of S′ᵀ M S′ in the control metric. They were chosen on the
# problems that docs/sequential.md names.
WEIGHTS = 1.0, 0.3, 0.03


@stage("hyperparameters")
def automatic_posterior(
    problem: LinearisedProblem,
    runs: Sequence[Run],
    method: str,
    alpha: PerField | None = None,
    noise: str = "L2",
) -> Posterior:
    """For the linear update, the paper's prior. Otherwise one that is centred on the best run."""
    is_read = problem.states.spread(problem.derivatives.reads)
    controls = np.array([run.control for run in runs])
    data = np.array([run.discrepancy * is_read for run in runs])
    best, geometry = int(np.argmin([run.objective for run in runs])), problem.state_geometry
    centre, metric = problem.optimum, None
    if method != "linear":
        centre = controls[best]
        metric = _response_metric(problem, controls - centre, data, best)
    uncorrelated = TimeCorrelation(problem.states, None, None)
    family = PriorFamily(
        problem.hessian.geometry,
        geometry,
        centre,
        uncorrelated,
        custom_metric=metric,
        members=problem.model.members,
    )
    prior, curvature = family.fitted(controls, data), 0.0
    if len(runs) > (2 if method == "linear" else 1):
        curvature = _curvature(prior, controls, data, sceptical=method == "linear")
    posterior = Posterior(prior, controls, data, alpha, noise, curvature)
    geometry.release()
    return posterior


def _curvature(prior: Prior, controls: Rows, data: Rows, *, sceptical: bool) -> float:
    offsets, grams = controls - prior.centre, prior.geometry.grams(data)
    products = prior.controls.gram(offsets, np.array([prior.metric(x) for x in offsets]))
    relative = hyperparameters.relative(grams, hyperparameters.mean_squares(grams), prior.members)
    return hyperparameters.curvature(products, relative, sceptical=sceptical)


def _response_metric(problem: LinearisedProblem, offsets: Rows, data: Rows, best: int) -> Action:
    """Q = w₁ S′ᵀ J_uu S′ + w₂ (H + μ W) + w₃ S′ᵀ M S′, which measures what a change does.

    A discrepancy depends on the control through the state. The three terms have the sizes `WEIGHTS`
    along the step that the best run's discrepancy calls for.
    """
    derivatives, solver, controls = problem.derivatives, problem.hessian, problem.controls
    geometry, damping = problem.state_geometry, problem.convergence.penalty
    energy = hyperparameters.mean_squares(geometry.grams(data))
    per_field = np.divide(1.0, energy, out=np.zeros_like(energy), where=energy > 0)
    units = problem.states.spread(
        per_field if anywhere(problem.model.members, energy) else derivatives.reads
    )

    def metric(observed: float, hessian: float, state: float, diagonal: float = 0.0) -> Action:
        def apply(direction: Vector) -> Vector:
            result = diagonal * solver.diagonal * direction
            if hessian:
                result = result + hessian * solver.apply(direction, damping)
            if observed or state:
                change = problem.point.tangent(direction)
                weight = observed * derivatives.partials.state_hessian(change)
                weight = weight + state * units * geometry.mass(change)
                result = result + problem.point.adjoint(weight)
            return result

        return apply

    perturbation, _ = derivatives.second(None, data[best])
    if not controls.dot(perturbation, perturbation):
        perturbation = solver.probe()
    step, _ = with_enough_damping(
        lambda mu: problem.quadratic.solve(perturbation, mu, ESTIMATE), damping
    )
    sizes = [controls.dot(step, metric(*row)(step)) for row in np.eye(3)]
    weights = [weight / size if size > 0 else 0.0 for weight, size in zip(WEIGHTS, sizes)]
    chosen = metric(*weights)
    products = controls.gram(offsets, np.array([chosen(offset) for offset in offsets]))
    spectrum = np.linalg.eigvalsh(products + products.T)
    if not weights[1] or spectrum[0] < -1e-7 * spectrum[-1]:  # the objective is not convex
        return metric(0.0, 0.0, weights[2], WEIGHTS[1] / (solver.norm(step) ** 2 or 1.0))
    return chosen
