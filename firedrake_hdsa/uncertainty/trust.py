"""Whether the runs support what missing terms say of a new control."""

import math
from contextlib import closing

import numpy as np

from ..calibration.posterior import ExtendedPosterior
from ..errors import HDSAError
from ..fields.vectors import Vector
from ..model.corrected import CorrectedObjective
from ..optimum.problem import SOLVER_ACCURACY, CheapProblem
from ..optimum.reoptimize import reoptimize
from ..runs.run import LIMIT_TOLERANCE, best_run
from .prediction import is_feasible, squares

MAX_EXTRAPOLATION = 3.0  # the effect of missing terms at a new control, over the most at a run


def require_support(problem: CheapProblem, posterior: ExtendedPosterior, z: Vector) -> None:
    """Refuse missing terms that lead to ``z``, if the runs have not tested what they do there.

    Wrong terms can fit all the runs. So until they have predicted one, the posterior without them
    has a veto.
    """
    base = posterior.mean.base
    rival = posterior.rival
    if not (base and rival):
        return
    effect = base.state_at(z) - problem.point.state_at(z)
    state = problem.point.state - problem.origin.level
    _, _, claimed, *seen = squares(
        problem.derivatives, state, effect, effect, *np.array(posterior.explained)
    )
    if claimed > MAX_EXTRAPOLATION**2 * max(seen):
        raise HDSAError(
            f"The terms change the state there {math.sqrt(claimed / max(seen)):.0f} times as much "
            "as at any run."
        )
    # Where the cheap optimum breaks a real limit, the objective may have to rise.
    may_lose = problem.feasible.constraints.are_kept_at_optimum(posterior.mean)
    if may_lose and _expects_loss(problem, rival.posterior(), z) and not rival.is_beaten():
        raise HDSAError(
            "Without the terms it is a loss, and they have predicted no run that they were not "
            "fitted to."
        )


def supported(problem: CheapProblem, posterior: ExtendedPosterior) -> ExtendedPosterior:
    """The posterior that an update would use: this one, or else the one without its terms."""
    if posterior.rival:
        try:
            found = reoptimize(problem, posterior.mean, problem.convergence.penalty, rough=True)
            require_support(problem, posterior, found.control)
        except HDSAError as error:
            return posterior.fall_back(error)
    return posterior


def _expects_loss(problem: CheapProblem, posterior: ExtendedPosterior, z: Vector) -> bool:
    """Whether the mean makes ``z`` worse than the cheap optimum, or than a feasible best run."""
    known = [problem.start]
    best = posterior.runs[best_run(posterior.runs, LIMIT_TOLERANCE)]
    if best.violation <= LIMIT_TOLERANCE and is_feasible(problem, best.control):
        known.append(best.control)
    with closing(CorrectedObjective(problem.point, posterior.mean)) as corrected:
        least = min(map(corrected.value, known))
        return corrected.value_or_infinity(z) > least + SOLVER_ACCURACY * abs(least)
