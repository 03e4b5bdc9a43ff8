"""What a posterior predicts of the true objective, and how sure it is."""

from contextlib import closing

import numpy as np

from ..bayes.posterior import Posterior
from ..fields.vectors import Vector
from ..tape import Partials
from .problem import LinearisedProblem

DEVIATIONS = 2.0  # on each side of a prediction: 95%, if the posterior is right


def mean_curvature(problem: LinearisedProblem, posterior: Posterior, partials: Partials) -> float:
    """tr(J_uu L⁻¹). A discrepancy of the variance v L⁻¹ adds v / 2 times this to J, on average."""
    members, dot = problem.model.members, problem.states.dot
    return max(
        0.0, members.allreduce(sum(dot(y, partials.state_hessian(y)) for y in posterior.typical))
    )


def predict(
    problem: LinearisedProblem, posterior: Posterior, z: Vector
) -> tuple[float, tuple[float, float]]:
    """J(S̃(z) + δ̄(z), z), and an interval for the true objective at ``z``.

    An error d of δ̄ changes J by J_u · d + ½ dᵀ J_uu d. The second term only raises it, and is taken
    as a multiple of χ² with one degree of freedom.
    """
    members = problem.model.members
    with closing(problem.point.moved(z)) as point:
        partials = Partials(point, posterior.mean.at(z, point.state))
        factor, variance = posterior.variances(z, point.state, partials.state_gradient)
        curvature = mean_curvature(problem, posterior, partials)
    rise = members.allreduce(factor) / members.size * curvature / 2
    margin = DEVIATIONS * float(np.sqrt(members.allreduce(variance)))
    value = partials.value
    return value, (value - margin, value + margin + DEVIATIONS**2 * rise)
