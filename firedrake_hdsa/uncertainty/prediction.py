"""What a posterior predicts of the true objective, and how sure it is."""

import math
from contextlib import closing
from typing import NamedTuple

import numpy as np
import scipy.special

from ..calibration.gain import Regression
from ..calibration.hyperparameters import LEAST_SQUARED_NORM
from ..calibration.posterior import ExtendedPosterior
from ..calibration.response import source_reach
from ..calibration.terms.modes import STATE_MODES
from ..fields.vectors import Vector
from ..model.corrected import CorrectedObjective
from ..model.objective import Derivatives, Model
from ..optimum.problem import SOLVER_ACCURACY, CheapProblem
from ..runs.run import LIMIT_TOLERANCE, best_run

INTERVAL_DEVIATIONS = 2.0  # on each side of a prediction: 95%, if the posterior is right
SAME_SHAPE_SINE = 0.1  # the sine between two fields: that of a sine arch and its square is 0.2
# The models' answers to the control may differ by up to this many times as much as their states do.
MAX_HIDDEN_RATIO = 8.0
# Of the fall that missing terms promise: its standard deviation, since they may be the wrong ones.
# It grows as they are fitted to fewer numbers than a whole field gives.
TERMS_ERROR = 0.15
# Of any promised fall: the standard deviation of its size. A search ends where δ̄ flatters the
# objective most.
FIRST_FALL_ERRORS = 0.15, 0.3  # after one run, without terms and with them
LATER_FALL_ERROR = 0.5  # what is then left to gain lies mostly where no run has been
# Without a gain in the posterior, δ may grow as the state to the power of one plus this.
FASTER_POWER = 1.75
MIN_OFFSET_RATIO = 4.0  # a state's level over the rest of it, at which the level is an offset


class Prediction(NamedTuple):
    """The true objective is ``value`` + ``drift`` + ``deviation`` ξ + ``rise`` η².

    ξ and η are standard normal. An error d of δ̄ changes J by J_u · d + ½ dᵀ J_uu d, and the second
    term only raises it. ``drift`` is what δ adds if it grows faster than the state.

    ``shared`` is the deviation of errors that the best run's estimated objective has too, or that
    only scale the fall from it. They widen the interval, but do not change which is better.
    """

    value: float
    deviation: float = 0.0
    rise: float = 0.0
    drift: float = 0.0
    shared: float = 0.0

    @property
    def interval(self) -> tuple[float, float]:
        margin = INTERVAL_DEVIATIONS * math.hypot(self.deviation, self.shared)
        above = self.drift + math.hypot(margin, INTERVAL_DEVIATIONS**2 * self.rise)
        return self.value - margin, self.value + above

    def chance_above(self, bar: float) -> float:
        etas = scipy.special.ndtri(np.linspace(0.5025, 0.9975, 100))  # equally likely
        excesses = self.value + self.drift + self.rise * etas**2 - bar
        if not self.deviation:
            return float(np.mean(excesses > 0))
        return float(scipy.special.ndtr(excesses / self.deviation).mean())


def mean_rise(posterior: ExtendedPosterior, derivatives: Derivatives) -> float:
    """tr(J_uu L⁻¹). A discrepancy of the variance v L⁻¹ adds v / 2 times this to J, on average."""
    return sum(_convexity(derivatives, y) for y in posterior.typical)


def _convexity(derivatives: Derivatives, change: Vector) -> float:
    """changeᵀ J_uu change, or zero if that is negative."""
    return max(0.0, derivatives.point.model.state_dot(change, derivatives.state_hessian(change)))


def squares(
    derivatives: Derivatives, state: Vector, discrepancy: Vector, *others: Vector
) -> Vector:
    """The squared norms of all these, in the fields that the objective reads.

    Each field counts by its size in the two models, so that its units do not matter.
    """
    model = derivatives.point.model
    grams = model.state_geometry.grams(np.array([state, discrepancy, *others]))
    units = np.maximum(model.states.pooled(grams[:, 0, 0] + grams[:, 1, 1]), LEAST_SQUARED_NORM)
    return model.members.allreduce(np.einsum("fii,f->i", grams, derivatives.reads / units))


def _faster_growth(model: Model, state: Vector, discrepancy: Vector, change: Vector) -> Vector:
    """What δ gains beyond a gain's change, if it grows as the square of the state.

    Such a δ has another shape than the state. So this fades where δ is a multiple of the state.
    """
    grams = model.states.pooled(model.state_geometry.grams(np.array([state, discrepancy, change])))
    uu, yy = (np.where(grams[:, i, i] > LEAST_SQUARED_NORM, grams[:, i, i], np.inf) for i in (0, 1))
    sines = np.sqrt(np.maximum(1 - grams[:, 0, 1] ** 2 / (uu * yy), 0.0))
    growth = np.minimum(sines / SAME_SHAPE_SINE, 1.0) * grams[:, 0, 2] / uu
    return model.states.spread(growth) * discrepancy


def _hidden_gain(
    problem: CheapProblem, state: Vector, discrepancy: Vector, change: Vector
) -> float:
    """The variance of a gain on the state's ``change``, which a run cannot show.

    If the state comes mostly from elsewhere, as from an inflow, the models' answers to the control
    can differ by far more than their states do. That counts as far as the change exceeds the answer
    that the run has tested. A discrepancy far larger than the state is a source, and says nothing.
    """
    response = problem.point.state - problem.nominal_state
    size, error, moved, made = squares(problem.derivatives, state, discrepancy, change, response)
    tested = max(made, size / MAX_HIDDEN_RATIO**2, LEAST_SQUARED_NORM)
    untested = max(1 - tested / (moved or tested), 0.0)
    return untested * error * size / ((size + error) ** 2 or 1.0) * max(size / tested - 1, 0.0)


def _unseen_share(posterior: ExtendedPosterior, step: Vector) -> float:
    """The share of the squared ``step`` along which no run has shown the slope."""
    if not posterior.has_slope:
        return 1.0
    if posterior.has_gradient:
        return 0.0
    dot = posterior.prior.controls.dot
    whole = dot(step, posterior.prior.metric(step))
    return max(0.0, dot(step, posterior.affine.slope_covariance(step)) / (whole or 1.0))


def objective_at_start(problem: CheapProblem, posterior: ExtendedPosterior) -> float:
    """The true objective of the cheap optimum, by the posterior mean."""
    with closing(CorrectedObjective(problem.point, posterior.mean)) as corrected:
        return corrected.value(problem.start)


def is_feasible(problem: CheapProblem, z: Vector) -> bool:
    """Whether the control of a run keeps the bounds and constraints, to the limits' tolerance."""
    norm = problem.scaling.norm
    distance = norm(problem.feasible.project(z) - z)
    return not distance or distance <= LIMIT_TOLERANCE * norm(z - problem.origin.control)


def best_objective(problem: CheapProblem, posterior: ExtendedPosterior, start: float) -> float:
    """Of the cheap optimum, which has ``start``, and of the runs that are feasible."""
    for index in np.argsort(posterior.kept_objectives):
        value = posterior.kept_objectives[index]
        if value + SOLVER_ACCURACY * abs(value) >= start or math.isinf(value):
            break
        if is_feasible(problem, posterior.controls[index]):
            return float(value)
    return start


def is_held(problem: CheapProblem) -> bool:
    """Whether a constraint, or bounds on a tenth of the unknowns, may explain a small step."""
    active = problem.quadratic.active
    count = problem.model.comm.allreduce
    return bool(
        len(active.normals)
        or count(active.free.sum()) < 0.9 * count(problem.scaling.optimised.sum())
    )


def _unseen_errors(
    posterior: ExtendedPosterior, derivatives: Derivatives, state: Vector, factor: float
) -> tuple[float, float]:
    """The deviations that partial runs add: to the change from the best run, and to both ends.

    ``state`` is the predicted one, and ``factor`` the variance of δ there as a multiple of L⁻¹.
    """
    if posterior.unseen is None:
        return 0.0, 0.0
    model = derivatives.point.model
    best = posterior.runs[best_run(posterior.runs)]
    change = derivatives.state_hessian(state - best.state)  # of J_u
    weights = np.array([change, derivatives.state_gradient - change])
    effects = model.members.allreduce(model.states.gram(weights, posterior.unseen))
    variance, shared = np.sum(effects**2, axis=1)
    if posterior.measured:  # the runs' own objectives say what was unseen, but only at the runs
        variance += model.members.bcast(factor) * np.mean(posterior.measured.biases**2)
    if not best.is_estimated:
        return math.sqrt(variance), 0.0
    rise = sum(_convexity(derivatives, error) for error in posterior.unseen) / 2
    return math.sqrt(variance), math.hypot(math.sqrt(shared), rise)


def predict(
    problem: CheapProblem, posterior: ExtendedPosterior, z: Vector, start: float | None = None
) -> Prediction:
    """J(S̃(z) + δ̄(z), z), and how the true objective at ``z`` may differ from that.

    ``start`` is the `objective_at_start`, if the caller has it.
    """
    model = problem.model
    members = model.members
    mean = posterior.mean
    with closing((mean.base or problem.point).moved(z)) as point:
        shift = mean.at(z, point.state)
        derivatives = Derivatives(point, shift)
        factor, variance = posterior.variances(z, point.state, derivatives.state_gradient)
        rise = members.allreduce(factor) / members.size * mean_rise(posterior, derivatives) / 2
        value = derivatives.value + mean.bias_at(z)
        unseen, shared = _unseen_errors(posterior, derivatives, point.state + shift, factor)
        deviation = math.hypot(math.sqrt(members.allreduce(variance)), unseen)
        if posterior.gain is None:
            return Prediction(value, deviation, rise, shared=shared)
        origin = posterior.distances.origin
        best = int(np.argmin(posterior.distances.local.diagonal()))
        state = posterior.states[best]
        discrepancy = posterior.data[best]
        change = np.where(
            model.states.spread(problem.derivatives.reads), point.state - mean.level - state, 0.0
        )
        hidden = _hidden_gain(problem, state, discrepancy, change)
        hidden *= _unseen_share(posterior, z - origin)
        rise += hidden * _convexity(derivatives, change) / 2
    drift = 0.0
    if not posterior.has_slope:
        faster = _faster_growth(model, state, discrepancy, change)
        drift = max(0.0, model.state_dot(derivatives.state_gradient, faster))
    start = objective_at_start(problem, posterior) if start is None else start
    fall = best_objective(problem, posterior, start) - value
    if posterior.terms and mean.base:
        sparsity = max(1.0, STATE_MODES / posterior.terms.values) if posterior.is_partial else 1.0
        deviation = math.hypot(deviation, TERMS_ERROR * math.sqrt(sparsity) * fall)
    is_first = len(posterior.controls) == 1
    fall_error = FIRST_FALL_ERRORS[bool(mean.base)] if is_first else LATER_FALL_ERROR
    shared = math.hypot(shared, fall_error * fall)
    return Prediction(value, deviation, rise, drift, shared)


def _without_offset(problem: CheapProblem) -> Vector:
    """The cheap state, less its level in each field that is mostly that level, as kelvin are."""
    model = problem.model
    level = model.state_geometry.means(problem.nominal_state, on_boundary=True)
    grams = model.state_geometry.grams(np.array([level, problem.point.state - level]))
    levels, rests = (model.states.pooled(grams[:, i, i]) for i in (0, 1))
    return problem.point.state - model.states.spread(levels > MIN_OFFSET_RATIO**2 * rests) * level


def predict_linearly(
    problem: CheapProblem, posterior: ExtendedPosterior, z: Vector, change: Vector, value: float
) -> Prediction:
    """About what the automatic posterior would `predict`, for one that has no gain.

    ``change`` is S̃′ (z − z̃), and ``value`` the objective that the step's own model expects. That
    model takes δ to stay as it is where no run has shown its slope. This takes no solve of its own.
    """
    model = problem.model
    derivatives = problem.derivatives
    geometry = model.state_geometry
    discrepancy = posterior.mean.at(problem.optimum, problem.point.state)
    state = _without_offset(problem)
    unseen = _unseen_share(posterior, z - problem.start)

    one = np.ones((1, 1))
    regression = Regression(geometry, state[None], discrepancy[None])
    gain = model.states.spread(regression.gain(one, regression.prior_variances(one)).mean)
    extra = unseen * gain * change
    weight = derivatives.state_gradient + derivatives.state_hessian(
        discrepancy + change + extra / 2
    )
    value += model.state_dot(weight, extra)

    size, error, moved = squares(derivatives, state, discrepancy, change)
    distance = math.sqrt(unseen * moved / ((size + source_reach(size, error)) or 1.0))
    is_free = problem.convergence.is_stationary  # a damped step is held near the optimum
    rise = is_free * distance**4 * _convexity(derivatives, discrepancy) / 2  # by the curvature of δ
    if not posterior.is_automatic:  # the user's own prior says what else is possible
        return Prediction(value, rise=rise)

    # The rest of δ may change either way, as far as it is unlike anything that the control does.
    uncancelled = 0.0 if is_held(problem) else max(0.0, 1 - math.sqrt(moved / (error or 1.0)))
    deviation = uncancelled * distance * abs(model.state_dot(weight, discrepancy - gain * state))
    hidden = is_free * unseen * _hidden_gain(problem, state, discrepancy, change)
    rise += hidden * _convexity(derivatives, change) / 2
    faster = _faster_growth(model, state, discrepancy, unseen * change)
    drift = FASTER_POWER * max(0.0, model.state_dot(weight, faster))
    return Prediction(value, deviation, rise, drift)
