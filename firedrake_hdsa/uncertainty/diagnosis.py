"""Warnings about an update that was computed as asked, but that is unlikely to help."""

from contextlib import closing
from functools import partial

import numpy as np

from ..calibration.gain import Regression
from ..calibration.hyperparameters import LEAST_SQUARED_NORM
from ..calibration.posterior import ExtendedPosterior
from ..calibration.prior import ExtendedPrior
from ..errors import warn
from ..fields.vectors import Rows, Vector, anywhere, largest
from ..hessian.solver import SCALING_TOLERANCE
from ..model.corrected import CorrectedObjective
from ..model.objective import Point
from ..optimum.problem import CheapProblem
from .prediction import INTERVAL_DEVIATIONS, Prediction, faster_growth, growth, predict

MAX_FIT_ERROR = 0.25  # the relative error at a run above which the user is warned
SOLVER_ERROR = 1e-6  # a discrepancy this small against the state is none
OFFSET_RATIO = 10.0  # a control's size over its variation, at which that size says nothing
LARGE_DISCREPANCY = 0.1  # of the state: a discrepancy that is worth correcting
# Of the state: a discrepancy that has a warning of its own, as a likely mistake.
IMPLAUSIBLE_DISCREPANCY = 5.0
NEGLIGIBLE_STATE_CHANGE = 0.02  # of the discrepancy: a change of the state that corrects none of it
LARGE_STATE_CHANGE = 0.75  # of the state: a change that is no longer a perturbation
# δ may grow as the state to the power of one plus this. It is about the least that warns on each
# pair in benchmarks/ that the linear update loses on.
EXTRA_GROWTH_POWER = 1.75

_INSTEAD = "Use method='reoptimize', or better refine_control, which tests each step by a run."
_UNTESTED = (
    "the models differ much, and the step is longer than the control itself, so no run has shown "
    "how the expensive model answers to it"
)


def is_significant(point: Point, posterior: ExtendedPosterior) -> bool:
    comm = point.model.comm
    state = point.state
    fields = [
        largest(comm, posterior.data[:, f.span]) > SOLVER_ERROR * largest(comm, state[f.span])
        for f in point.model.states.fields
    ]
    return anywhere(point.model.members, any(fields))


def check_fit(posterior: ExtendedPosterior) -> bool:
    """Whether the posterior fits the runs. If not, it warns."""
    fit = np.max(posterior.prior.members.allgather(posterior.fit), axis=0)
    if fit.max() > MAX_FIT_ERROR:
        warn(
            f"The posterior fits the runs badly: run {fit.argmax()} is off by {fit.max():.0%}. "
            "Lower alpha, gamma or epsilon, and check that each state belongs to its control. If "
            "they do, the discrepancy is far from affine: drop the far runs."
        )
    return bool(fit.max() <= MAX_FIT_ERROR)


def check_zero(problem: CheapProblem, prior: ExtendedPrior, controls: Rows) -> None:
    """Warn if ζ was sized by a field of the control that is mostly an offset of its units.

    ``controls`` are those of the runs.
    """
    if not prior.is_sized_by_centre:
        return
    grams = problem.model.control_geometry.grams
    sizes = grams(prior.centre[None])[:, 0, 0]
    moves = np.einsum("fii->fi", grams(controls - prior.centre)).max(axis=1)
    is_offset = sizes > OFFSET_RATIO**2 * moves
    if is_offset.any():
        variations = grams((prior.centre - problem.origin.control)[None])[:, 0, 0]
        is_offset &= (sizes > OFFSET_RATIO**2 * variations) & (variations > SOLVER_ERROR**2 * sizes)
    if is_offset.any():
        warn(
            f"The result depends on the zero of the control's units: field {is_offset.argmax()} is "
            f"over {OFFSET_RATIO:g} times as far from zero as from the value at which it rests, "
            "and the paper's prior takes zeta from the distance to zero. Give the prior a zeta, or "
            "use the automatic posterior, as method='reoptimize' does."
        )


def check_loss(problem: CheapProblem, posterior: ExtendedPosterior, z: Vector) -> None:
    """For the automatic posterior, whose interval can be believed."""
    before = predict_start(problem, posterior)
    for doubt in doubts_of_loss(
        problem, posterior, z, before, predict(problem.point, posterior, z)
    ):
        warn(doubt)


def predict_start(problem: CheapProblem, posterior: ExtendedPosterior) -> float:
    with closing(CorrectedObjective(problem.point, posterior.mean)) as corrected:
        return corrected.value(problem.start)


def is_loss_likely(before: float, prediction: Prediction) -> bool:
    return prediction.feared > before + SOLVER_ERROR * abs(before)


def doubts_of_loss(
    problem: CheapProblem,
    posterior: ExtendedPosterior,
    z: Vector,
    before: float,
    prediction: Prediction,
) -> list[str]:
    """The warning, if the objective at ``z`` may well be higher than ``before``."""
    low, high = prediction.interval
    if is_loss_likely(before, prediction):
        reason = (
            f"its true objective is likely between {low:.6g} and {high:.6g}, and the cheap "
            f"optimum's is {before:.6g}"
        )
    elif low < high and _is_untested(problem, posterior, z):  # else it was run
        reason = _UNTESTED
    else:
        return []
    return [
        f"The new control may well lose: {reason}. Run the simulator at it before you use it, or "
        "give refine_control more runs."
    ]


def check_step(
    problem: CheapProblem, posterior: ExtendedPosterior, z: Vector, fall: float, name: str
) -> None:
    """For a posterior that takes δ to stay as it is, unless runs show otherwise.

    ``fall`` is that of the objective, by the step's own model. This takes one solve.
    """
    step = z - problem.start
    with problem.solver.solving_to(SCALING_TOLERANCE):
        change = problem.point.tangent(step)
    size, error, moved = _sizes(problem, posterior, change)
    is_held = _is_held(problem)
    if error > LARGE_DISCREPANCY * size and moved < NEGLIGIBLE_STATE_CHANGE * error and not is_held:
        warn(
            f"The discrepancy is {error / max(size, error / 10):.0%} of the state, but the update "
            "hardly moves the control. The models may differ in how they answer to it, which runs "
            "at one control cannot show. Use refine_control, or suggest_control, which explore."
        )
        return
    if posterior.gain is not None:
        check_loss(problem, posterior, z)
        return
    unseen = _unseen_share(problem, posterior, step)
    uncancelled = 0.0 if is_held else max(0.0, 1 - moved / (error or 1.0))
    likely, possible = _losses(problem, posterior, change, unseen, uncancelled)
    if not posterior.is_automatic:  # the user's own prior says what is possible
        possible = likely
    is_far = LARGE_STATE_CHANGE * size < unseen * moved and error < IMPLAUSIBLE_DISCREPANCY * size
    negligible = SOLVER_ERROR * abs(problem.derivatives.value)
    if possible > fall + negligible:
        warn(
            f"The {name} {'is likely to' if likely > fall else 'may well'} lose: the expensive "
            "model seems to answer to the control more or less strongly, which this step leaves "
            f"out. {_INSTEAD}"
        )
    elif is_far and problem.convergence.is_stationary and not posterior.has_gradient:
        warn(
            f"The {name} may well lose: it changes the state by {moved / size:.0%}, which is too "
            f"far to trust what the runs have shown. {_INSTEAD}"
        )
    elif posterior.is_automatic and _is_untested(problem, posterior, z):
        warn(f"The {name} may well lose: {_UNTESTED}. Use refine_control, which tests each step.")


def _sizes(problem: CheapProblem, posterior: ExtendedPosterior, *others: Vector) -> Vector:
    """The norms of the state, of δ and of the ``others``, in the fields that the objective reads.

    Each field counts by its size in the two models, so that its units do not matter.
    """
    state = problem.point.state
    rows = np.array([state, posterior.mean.at(problem.optimum, state), *others])
    grams = problem.model.state_geometry.grams(rows)[problem.derivatives.reads]
    units = np.maximum(grams[:, 0, 0] + grams[:, 1, 1], LEAST_SQUARED_NORM)
    return np.sqrt(problem.model.members.allreduce(np.einsum("fii,f->i", grams, 1 / units)))


def _is_untested(problem: CheapProblem, posterior: ExtendedPosterior, z: Vector) -> bool:
    """Whether unlike models are asked for a longer step than the control that the runs tested.

    A run compares their answers to its own control. If the state comes mostly from elsewhere, as
    from an inflow, the answers can differ by far more than the states do. A control of zero gives
    no length to compare with.
    """
    step = z - problem.start
    length = problem.scaling.norm(step)
    tested = problem.scaling.norm(problem.start)
    if not 0 < tested < length or posterior.has_gradient or not problem.convergence.is_stationary:
        return False
    size, error = _sizes(problem, posterior)
    is_unlike = LARGE_DISCREPANCY * size < error < IMPLAUSIBLE_DISCREPANCY * size
    return is_unlike and _unseen_share(problem, posterior, step) * length > tested


def warn_of_no_effect() -> None:
    warn(
        "The runs had no effect on this update: adding the discrepancy to the state does not "
        "change the gradient, as for compliance or any other objective that is linear in the "
        "state. Use method='reoptimize' or refine_control, which also learn how the discrepancy "
        "changes with the control, or give a RunResult with a gradient."
    )


def _is_held(problem: CheapProblem) -> bool:
    """Whether a constraint, or bounds on a tenth of the unknowns, may explain a small step."""
    active = problem.quadratic.active
    count = problem.model.comm.allreduce
    return bool(
        len(active.normals)
        or count(active.free.sum()) < 0.9 * count(problem.scaling.optimised.sum())
    )


def _unseen_share(problem: CheapProblem, posterior: ExtendedPosterior, step: Vector) -> float:
    """The share of the step along which no run has shown the slope."""
    if len(posterior.controls) == 1:
        return 1.0
    dot = problem.model.controls.dot
    whole = dot(step, posterior.prior.metric(step))
    return dot(step, posterior.affine.slope_covariance(step)) / (whole or 1.0)


def _losses(
    problem: CheapProblem,
    posterior: ExtendedPosterior,
    change: Vector,
    unseen: float,
    uncancelled: float,
) -> tuple[float, float]:
    """What the change of δ on the way is likely to add to the objective, and what it may add.

    With a gain ρ, δ changes by d = ρ S̃′ s. To second order, that adds the product of d with
    J_u + J_uu (δ + S̃′ s + d / 2). δ may also grow faster than the state. Its part without a gain
    may change either way, as far as it is ``uncancelled``: unlike anything that the control does.
    A measured gradient accounts for the part of each that is of first order in the step.
    """
    state = problem.point.state
    discrepancy = posterior.mean.at(problem.optimum, state)
    derivatives = problem.derivatives
    one = np.ones((1, 1))
    regression = Regression(problem.model.state_geometry, state[None], discrepancy[None])
    gain = problem.model.states.spread(regression.gain(one, regression.prior_variances(one)).mean)
    extra = unseen * gain * change
    weight = derivatives.state_hessian(change + extra / 2)
    if not posterior.has_gradient:
        weight = weight + derivatives.state_gradient + derivatives.state_hessian(discrepancy)
    effect = partial(problem.model.state_dot, weight)
    likely = effect(extra)
    faster = max(0.0, effect(faster_growth(problem.model, state, discrepancy, unseen * change)))
    _, size = growth(problem.model, state, unseen * change)
    either_way = uncancelled * abs(effect(size * (discrepancy - gain * state)))
    return likely, likely + EXTRA_GROWTH_POWER * faster + INTERVAL_DEVIATIONS * either_way
