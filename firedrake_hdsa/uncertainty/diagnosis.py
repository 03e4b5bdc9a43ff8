"""Warnings about an update that was computed as asked, but that is unlikely to help."""

from collections.abc import Sequence

import numpy as np

from ..calibration.posterior import ExtendedPosterior
from ..calibration.prior import ExtendedPrior
from ..errors import warn
from ..fields.vectors import Rows, Vector, anywhere, largest
from ..hessian.solver import SCALING_TOLERANCE
from ..model.objective import Point
from ..optimum.linear import Update
from ..optimum.problem import CheapProblem
from ..runs.run import Run
from .prediction import (
    Prediction,
    best_objective,
    is_held,
    objective_at_start,
    predict,
    predict_linearly,
    squares,
)

MAX_FIT_ERROR = 0.25  # the relative error at a run above which the user is warned
SOLVER_ERROR = 1e-6  # a discrepancy this small against the state is none
OFFSET_RATIO = 10.0  # a control's size over its variation, at which that size says nothing
LARGE_DISCREPANCY = 0.1  # of the state: a discrepancy that is worth correcting
NEGLIGIBLE_STATE_CHANGE = 0.02  # of the discrepancy: a change of the state that corrects none of it
MAX_LOSS_CHANCE = 0.02  # about that above a 95% interval. docs/results.md shows how well it judges.
# Of what the runs have gained: a control that gives back less is as good as the best one.
NEGLIGIBLE_LOSS = 0.5


def is_significant(point: Point, posterior: ExtendedPosterior) -> bool:
    comm = point.model.comm
    state = point.state
    data = posterior.data + posterior.explained
    fields = [
        largest(comm, data[:, f.span]) > SOLVER_ERROR * largest(comm, state[f.span])
        for f in point.model.states.fields
    ]
    biased = [
        run.is_partial and abs(run.bias or 0.0) > SOLVER_ERROR * abs(run.objective)
        for run in posterior.runs
    ]
    return anywhere(point.model.members, any(fields + biased))


def is_pure_gain(posterior: ExtendedPosterior) -> bool:
    """Whether the runs differ from the cheap model by a factor alone, which is then trusted.

    Any run of a state of one number does, so that shows nothing.
    """
    layout = posterior.prior.states
    if posterior.gain is None or posterior.mean.base or posterior.is_partial:
        return False
    rest = posterior.data - layout.spread(posterior.gain.mean) * posterior.states
    is_other = any(
        field.space.dim() == 1
        or largest(layout.comm, rest[:, field.span])
        > SOLVER_ERROR * largest(layout.comm, posterior.data[:, field.span])
        for field in layout.fields
    )
    return not anywhere(posterior.prior.members, is_other)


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


def runs_needed(problem: CheapProblem, runs: Sequence[Run]) -> int:
    """To determine the objective's slope, if the ``runs`` give nothing but that. Otherwise zero."""
    model = problem.model
    if anywhere(model.members, any(r.view.slices or r.gradient is not None for r in runs)):
        return 0
    box = problem.feasible.box
    return 1 + model.comm.allreduce(
        int(np.sum(problem.scaling.optimised & (box.lower < box.upper)))
    )


def doubts_of_information(problem: CheapProblem, posterior: ExtendedPosterior) -> list[str]:
    """A warning, if partial runs cannot say where the optimum is."""
    runs = posterior.runs
    if not posterior.is_partial or posterior.has_gradient or posterior.mean.base:
        return []
    needed = runs_needed(problem, runs)
    if len(runs) < needed:
        return [
            f"An objective alone takes {needed} runs to determine a control of {needed - 1} "
            f"unknown(s), and there are {len(runs)}. Make more runs, use a control of fewer "
            "numbers, or let the simulator give its state at a few probes, with partial=True."
        ]
    reads = problem.derivatives.reads
    is_seen = any(reads[i] for run in runs for part in run.view.slices for i in part.weights)
    if anywhere(problem.model.members, is_seen) or posterior.measured:
        return []
    return [
        "The runs have seen no field that the objective reads, and no missing term explains what "
        "they have seen, so they correct nothing. Give some values of such a field, or each run's "
        "own objective."
    ]


def chance_of_loss(prediction: Prediction, start: float, best: float) -> float:
    """That a control is worse than the best one known: the cheap optimum, or the best run.

    ``start`` and ``best`` are their true objectives.
    """
    return prediction.chance_above(
        best + NEGLIGIBLE_LOSS * (start - best) + SOLVER_ERROR * abs(best)
    )


def doubts_of_loss(
    prediction: Prediction, start: float, best: float, cure: str, subject: str = "new control"
) -> list[str]:
    """The one warning of a loss, if it is due."""
    chance = chance_of_loss(prediction, start, best)
    if chance <= MAX_LOSS_CHANCE:
        return []
    low, high = prediction.interval
    verdict = ", so it is likely to lose" if prediction.value > best else ""
    return [
        f"The {subject} may well lose: the chance that it is worse than the best control known is "
        f"{chance:.0%}{verdict}. Its true objective is likely between {low:.6g} and {high:.6g}, "
        f"and that one's is {best:.6g}. {cure}"
    ]


def check_update(
    problem: CheapProblem, posterior: ExtendedPosterior, update: Update, subject: str
) -> None:
    """Warn of an update that may lose, or that hardly moves though the models differ much."""
    if is_pure_gain(posterior):
        return
    z = update.control
    start = objective_at_start(problem, posterior)
    cure = (
        "Run the simulator at it before you use it, or use refine_control, which tests each step."
    )
    if posterior.gain is not None:
        prediction = predict(problem, posterior, z, start)
        subject = "new control"
    else:
        with problem.solver.solving_to(SCALING_TOLERANCE):
            change = problem.point.tangent(z - problem.start)
        if _hardly_moves(problem, posterior, change):
            return
        prediction = predict_linearly(problem, posterior, z, change, start - update.fall)
        cure = f"{cure} From these runs alone, method='reoptimize' with no prior is safer."
    best = best_objective(problem, posterior, start)
    for doubt in doubts_of_loss(prediction, start, best, cure, subject):
        warn(doubt)


def _hardly_moves(problem: CheapProblem, posterior: ExtendedPosterior, change: Vector) -> bool:
    """Whether the ``change`` of the state corrects none of a large discrepancy. If so, it warns."""
    state = problem.point.state
    discrepancy = posterior.mean.at(problem.optimum, state)
    size, error, moved = np.sqrt(squares(problem.derivatives, state, discrepancy, change))
    is_large = error > LARGE_DISCREPANCY * size
    if not (is_large and moved < NEGLIGIBLE_STATE_CHANGE * error) or is_held(problem):
        return False
    warn(
        f"The discrepancy is {error / max(size, error / 10):.0%} of the state, but the update "
        "hardly moves the control. The models may differ in how they answer to it, which runs "
        "at one control cannot show. Use refine_control, or suggest_control, which explore."
    )
    return True


def warn_of_no_effect() -> None:
    warn(
        "The runs had no effect on this update: adding the discrepancy to the state does not "
        "change the gradient, as for compliance or any other objective that is linear in the "
        "state. Use method='reoptimize' or refine_control, which also learn how the discrepancy "
        "changes with the control, or give a RunResult with a gradient."
    )
