"""What a posterior predicts of the true objective, and how sure it is."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np

from ..calibration.hyperparameters import LEAST_SQUARED_NORM
from ..calibration.posterior import ExtendedPosterior
from ..fields.vectors import Vector, anywhere
from ..model.objective import Derivatives, Model, Point

INTERVAL_DEVIATIONS = 2.0  # on each side of a prediction: 95%, if the posterior is right
SAME_SHAPE_SINE = 0.1  # the sine between two fields: that of a sine arch and its square is 0.2
SINE_ROUND_OFF = 1e-6  # a sine that is only the error of the solvers
# Times its mean: χ² with one degree of freedom exceeds this one time in six.
LIKELY_RISE_FACTOR = 2.0


class Prediction(NamedTuple):
    value: float
    interval: tuple[float, float]
    feared: float  # the highest value that is likely: the interval's top, less its long tail


def mean_rise(posterior: ExtendedPosterior, derivatives: Derivatives) -> float:
    """tr(J_uu L⁻¹). A discrepancy of the variance v L⁻¹ adds v / 2 times this to J, on average."""
    dot = derivatives.point.model.state_dot
    return max(0.0, sum(dot(y, derivatives.state_hessian(y)) for y in posterior.typical))


def growth(model: Model, state: Vector, change: Vector) -> tuple[Vector, Vector]:
    """The share by which ``change`` makes ``state`` grow, and its size beside that state.

    Both are constant on each field. The time steps of a field count as one.
    """
    states = model.states
    grams = model.state_geometry.grams(np.array([state, change]))
    pooled = states.pooled(grams)
    squares = np.where(pooled[:, 0, 0] > LEAST_SQUARED_NORM, pooled[:, 0, 0], np.inf)
    return states.spread(pooled[:, 0, 1] / squares), states.spread(
        np.sqrt(pooled[:, 1, 1] / squares)
    )


def _sine(model: Model, state: Vector, discrepancy: Vector) -> Vector:
    """Of the angle between the two, on each field."""
    along, size = growth(model, state, discrepancy)
    return np.sqrt(np.maximum(size**2 - along**2, 0.0)) / np.where(size > 0, size, 1.0)


def _is_pure_gain(model: Model, state: Vector, discrepancy: Vector) -> bool:
    """Whether δ is exactly a multiple of the state. For a single number that would show nothing."""
    is_other = anywhere(model.comm, _sine(model, state, discrepancy) > SINE_ROUND_OFF)
    has_number = any(field.space.dim() == 1 for field in model.states.fields)
    return not anywhere(model.members, is_other or has_number)


def faster_growth(model: Model, state: Vector, discrepancy: Vector, change: Vector) -> Vector:
    """What δ gains beyond a gain's change, if it grows as the square of the state.

    Such a δ has another shape than the state. So this fades where δ is a multiple of the state.
    """
    share = np.minimum(_sine(model, state, discrepancy) / SAME_SHAPE_SINE, 1.0)
    return share * growth(model, state, change)[0] * discrepancy


def predict(base: Point, posterior: ExtendedPosterior, z: Vector) -> Prediction:
    """J(S̃(z) + δ̄(z), z), and an interval for the true objective at ``z``.

    An error d of δ̄ changes J by J_u · d + ½ dᵀ J_uu d. The second term only raises it, and is taken
    as a multiple of χ² with one degree of freedom. The automatic posterior also allows that δ grows
    as the square of the state, which one run cannot tell from a gain.
    """
    model = base.model
    members = model.members
    with closing(base.moved(z)) as point:
        derivatives = Derivatives(point, posterior.mean.at(z, point.state))
        factor, variance = posterior.variances(z, point.state, derivatives.state_gradient)
        trace = mean_rise(posterior, derivatives)
    value = derivatives.value + posterior.mean.bias_at(z)
    margin = INTERVAL_DEVIATIONS * math.sqrt(members.allreduce(variance))
    rise = members.allreduce(factor) / members.size * trace / 2
    if posterior.gain is None:
        top = value + margin + INTERVAL_DEVIATIONS**2 * rise
        return Prediction(value, (value - margin, top), top)
    faster = 0.0
    is_sure = False
    if not posterior.has_slope:
        first = posterior.states[0]
        extra = faster_growth(
            model, first, posterior.data[0], point.state - posterior.mean.level - first
        )
        faster = max(0.0, model.state_dot(derivatives.state_gradient, extra))
        is_sure = _is_pure_gain(model, first, posterior.data[0])
    top = value + faster + math.hypot(margin, INTERVAL_DEVIATIONS**2 * rise)
    feared = value if is_sure else value + faster + math.hypot(margin, LIKELY_RISE_FACTOR * rise)
    return Prediction(value, (value - margin, top), feared)
