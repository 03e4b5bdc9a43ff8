"""Warnings about an update that was computed as asked, but that is unlikely to help."""

from contextlib import closing

import numpy as np

from ..bayes.gain import Regression
from ..bayes.hyperparameters import NOTHING
from ..bayes.posterior import Posterior
from ..errors import warn
from ..fields.vectors import Vector, anywhere, largest
from .corrected import CorrectedObjective
from .hessian import ROUGH
from .prediction import Prediction, beyond_a_gain, predict
from .problem import LinearisedProblem

POOR_FIT = 0.25  # the relative error at a run above which the user is warned
SOLVER_NOISE = 1e-6  # a discrepancy this small against the state is none
LARGE = 0.1  # of the state: a discrepancy that is worth correcting
NIL = 0.02  # of the discrepancy: a change of the state that corrects none of it
FAR = 0.75  # of the state: a change that is no longer a perturbation
# δ may grow as the state to the power of one plus this. It is about the least that warns on each
# pair in benchmarks/ that the linear update loses on.
FASTER = 1.75

_INSTEAD = "Use method='reoptimize', or better refine_control, which tests each step by a run."


def is_significant(problem: LinearisedProblem, posterior: Posterior) -> bool:
    comm = problem.comm
    state = problem.point.state
    fields = [
        largest(comm, posterior.data[:, f.span]) > SOLVER_NOISE * largest(comm, state[f.span])
        for f in problem.states.fields
    ]
    return anywhere(problem.model.members, any(fields))


def check_fit(problem: LinearisedProblem, posterior: Posterior) -> bool:
    """Whether the posterior fits the runs. If not, it warns."""
    fit = np.max(problem.model.members.allgather(posterior.fit), axis=0)
    if fit.max() > POOR_FIT:
        warn(
            f"The posterior fits the runs badly: run {fit.argmax()} is off by {fit.max():.0%}. "
            "Lower alpha, gamma or epsilon, and check that each state belongs to its control. If "
            "they do, the discrepancy is far from affine: drop the far runs."
        )
    return bool(fit.max() <= POOR_FIT)


def check_loss(problem: LinearisedProblem, posterior: Posterior, z: Vector) -> None:
    """For the automatic posterior, whose interval can be believed."""
    before = predict_start(problem, posterior)
    prediction = predict(problem, posterior, z)
    if is_loss_likely(before, prediction):
        warn(loss_message(before, prediction))


def predict_start(problem: LinearisedProblem, posterior: Posterior) -> float:
    with closing(CorrectedObjective(problem.point, posterior.mean)) as corrected:
        return corrected.value(problem.start)


def is_loss_likely(before: float, prediction: Prediction) -> bool:
    return prediction.interval[1] > before + SOLVER_NOISE * abs(before)


def loss_message(before: float, prediction: Prediction) -> str:
    low, high = prediction.interval
    return (
        f"The new control may well lose: its true objective is likely between {low:.6g} and "
        f"{high:.6g}, and the cheap optimum's is {before:.6g}. Run the simulator at it before you "
        "use it, or give refine_control more runs."
    )


def check_step(
    problem: LinearisedProblem, posterior: Posterior, z: Vector, fall: float, name: str
) -> None:
    """For a posterior that takes δ to stay as it is, unless runs show otherwise.

    ``fall`` is that of the objective, by the step's own model. This takes one solve.
    """
    state = problem.point.state
    step = z - problem.start
    with problem.hessian.solving_to(ROUGH):
        change = problem.point.tangent(step)
    discrepancy = posterior.mean.at(problem.optimum, state)
    grams = problem.state_geometry.grams(np.array([state, discrepancy, change]))
    grams = grams[problem.derivatives.reads]
    # Each field counts by its size in the two models, so that its units do not matter.
    units = np.maximum(grams[:, 0, 0] + grams[:, 1, 1], NOTHING)
    squares = problem.model.members.allreduce(np.einsum("fii,f->i", grams, 1 / units))
    size, error, moved = np.sqrt(squares)
    if error > LARGE * size and moved < NIL * error and not _is_held(problem):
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
    likely, possible = _losses(problem, posterior, change, unseen)
    if not posterior.is_automatic:  # the user's own prior says what is possible
        possible = likely
    is_far = FAR * size < unseen * moved and error < 5 * size
    negligible = SOLVER_NOISE * abs(problem.derivatives.value)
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


def warn_of_no_effect() -> None:
    warn(
        "The runs had no effect on this update: adding the discrepancy to the state does not "
        "change the gradient, as for compliance or any other objective that is linear in the "
        "state. Use method='reoptimize' or refine_control, which also learn how the discrepancy "
        "changes with the control, or give a RunResult with a gradient."
    )


def _is_held(problem: LinearisedProblem) -> bool:
    """Whether a constraint, or bounds on a tenth of the unknowns, may explain a small step."""
    active = problem.quadratic.active
    count = problem.comm.allreduce
    return bool(
        len(active.normals)
        or count(active.free.sum()) < 0.9 * count(problem.hessian.optimised.sum())
    )


def _unseen_share(problem: LinearisedProblem, posterior: Posterior, step: Vector) -> float:
    """The share of the step along which no run has shown the slope."""
    if len(posterior.controls) == 1:
        return 1.0
    dot = problem.controls.dot
    whole = dot(step, posterior.prior.metric(step))
    return dot(step, posterior.slope_covariance(step)) / (whole or 1.0)


def _losses(
    problem: LinearisedProblem, posterior: Posterior, change: Vector, unseen: float
) -> tuple[float, float]:
    """What the change d of δ on the way is likely to add to the objective, and what it may add.

    To second order that is the product of d with J_u + J_uu (δ + S̃′ s + d / 2). With a gain ρ, the
    likely d is ρ S̃′ s. It may be more by what lies `beyond_a_gain`. A measured gradient accounts
    for the part of each that is of first order in the step.
    """
    state = problem.point.state
    discrepancy = posterior.mean.at(problem.optimum, state)
    derivatives = problem.derivatives
    one = np.ones((1, 1))
    regression = Regression(problem.state_geometry, state[None], discrepancy[None])
    gain = problem.states.spread(regression.gain(one, regression.prior_variances(one)).mean)
    if posterior.has_gradient:
        weight = derivatives.state_hessian(change)
    else:
        weight = derivatives.state_gradient + derivatives.state_hessian(change + discrepancy)
    change = unseen * change
    dot = problem.model.state_dot
    bend = derivatives.state_hessian(gain * change)
    likely = dot(weight + bend / 2, gain * change)
    faster, rest = beyond_a_gain(problem, state, discrepancy, change)
    either_way = abs(dot(weight + bend, rest)) + dot(derivatives.state_hessian(rest), rest) / 2
    return likely, likely + max(FASTER * dot(weight + bend / 2, faster), either_way)
