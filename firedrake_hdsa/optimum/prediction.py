"""What a posterior predicts of the true objective, and how sure it is."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..bayes.hyperparameters import NOTHING
from ..bayes.posterior import Posterior
from ..fields.vectors import Vector
from ..model.objective import Derivatives
from .problem import LinearisedProblem

DEVIATIONS = 2.0  # on each side of a prediction: 95%, if the posterior is right
SAME_SHAPE = 0.1  # the sine between two fields: that of a sine arch and its square is 0.2
# The part of δ that is no multiple of the state may change this many times as fast as the state.
# With 3, the losses on `Laminate` in benchmarks/ and against OpenFOAM's k-ε model are not all told.
EITHER_WAY = 3.5


class Prediction(NamedTuple):
    value: float
    interval: tuple[float, float]


def mean_rise(problem: LinearisedProblem, posterior: Posterior, derivatives: Derivatives) -> float:
    """tr(J_uu L⁻¹). A discrepancy of the variance v L⁻¹ adds v / 2 times this to J, on average."""
    dot = problem.model.state_dot
    return max(0.0, sum(dot(y, derivatives.state_hessian(y)) for y in posterior.typical))


def growth(problem: LinearisedProblem, state: Vector, change: Vector) -> tuple[Vector, Vector]:
    """The share by which ``change`` makes ``state`` grow, and its size beside that state.

    Both are constant on each field. The time steps of a field count as one.
    """
    states = problem.states
    grams = problem.state_geometry.grams(np.array([state, change]))
    pooled = states.pooled(grams)
    squares = np.where(pooled[:, 0, 0] > NOTHING, pooled[:, 0, 0], np.inf)
    return states.spread(pooled[:, 0, 1] / squares), states.spread(
        np.sqrt(pooled[:, 1, 1] / squares)
    )


def beyond_a_gain(
    problem: LinearisedProblem, state: Vector, discrepancy: Vector, change: Vector
) -> tuple[Vector, Vector]:
    """Two ways in which δ may follow a ``change`` of the state, which one run cannot rule out.

    It may grow as the square of the state. Such a δ has another shape than the state, so this fades
    where δ is a multiple of it. Or the rest of δ, beside that multiple, may change either way.
    """
    along, size = growth(problem, state, discrepancy)
    grown, moved = growth(problem, state, change)
    sine = np.sqrt(np.maximum(size**2 - along**2, 0.0)) / np.where(size > 0, size, 1.0)
    faster = np.minimum(sine / SAME_SHAPE, 1.0) * grown * discrepancy
    return faster, EITHER_WAY * moved * (discrepancy - along * state)


def predict(problem: LinearisedProblem, posterior: Posterior, z: Vector) -> Prediction:
    """J(S̃(z) + δ̄(z), z), and an interval for the true objective at ``z``.

    An error d of δ̄ changes J by J_u · d + ½ dᵀ J_uu d. The second term only raises it, and is taken
    as a multiple of χ² with one degree of freedom. Until the runs show a slope, the automatic
    posterior also allows for what lies `beyond_a_gain`.
    """
    members = problem.model.members
    with closing(problem.point.moved(z)) as point:
        derivatives = Derivatives(point, posterior.mean.at(z, point.state))
        factor, variance = posterior.variances(z, point.state, derivatives.state_gradient)
        trace = mean_rise(problem, posterior, derivatives)
    margin = DEVIATIONS * math.sqrt(members.allreduce(variance))
    rise = DEVIATIONS**2 * members.allreduce(factor) / members.size * trace / 2
    above = margin + rise if posterior.gain is None else math.hypot(margin, rise)
    if posterior.gain is not None and not posterior.has_slope:
        first = posterior.states[0]
        changes = beyond_a_gain(problem, first, posterior.data[0], point.state - first)
        weight = derivatives.state_gradient
        faster, either_way = (problem.model.state_dot(weight, change) for change in changes)
        margin = max(margin, abs(either_way))
        above = max(above, abs(either_way)) + max(0.0, faster)
    value = derivatives.value + posterior.mean.excess_at(z)
    return Prediction(value, (value - margin, value + above))
