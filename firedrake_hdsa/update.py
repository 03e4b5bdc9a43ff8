"""The one call that corrects an optimum, and the mesh that a corrected shape has."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Unpack

from numpy.typing import ArrayLike

from .arguments import Functional, Runs, WorkOptions
from .calibration.posterior import ExtendedPosterior
from .calibration.terms.own import GivenTerms, named_terms
from .constraints.bounds import Bounds
from .constraints.constraints import GivenConstraints
from .discrepancy import DiscrepancyPrior, unwrap_prior
from .errors import HDSAError, one_of, pairs, warn
from .fields.layout import Fields, PerField
from .fields.linalg import Parameters
from .model.corrected import CorrectedObjective
from .model.cut import State
from .optimum.linear import Update, linear_update, truncated
from .optimum.problem import CheapProblem
from .optimum.reoptimize import reoptimized_update
from .runs.run import Run, finished, require_finished
from .study import Study
from .summary import Summary, summarise
from .support.docstrings import described
from .support.ensemble import failing_together, users_code
from .support.reporting import stage
from .uncertainty.diagnosis import (
    check_fit,
    check_update,
    check_zero,
    doubts_of_information,
    is_significant,
    warn_of_no_effect,
)
from .uncertainty.trust import require_support

METHODS = ("linear", "reoptimize")
# A run is at the optimum if its control is within the sum of these two.
SAME_CONTROL_DISTANCE = 2e-3  # of the optimum's distance from rest, as when it has three digits
CONTROL_ROUND_OFF = 1e-6  # of the optimum itself, as when it is stored in single precision


@described
@stage("update_control")
def update_control(
    Jhat: Functional,
    optimum: Fields,
    state: State,
    runs: Runs,
    *,
    prior: DiscrepancyPrior | None = None,
    alpha: PerField | None = None,
    noise: str = "L2",
    method: str = "linear",
    bounds: Bounds | None = None,
    constraints: GivenConstraints = None,
    solver_parameters: Parameters | None = None,
    rank: int | None = None,
    damping: PerField | None = None,
    report: Callable[[Summary], object] | None = None,
    terms: GivenTerms = True,
    times: ArrayLike | None = None,
    **options: Unpack[WorkOptions],
) -> Fields:
    """Correct the optimum of a cheap model with runs of the real simulator.

    The difference between the simulator's state and the cheap one is fitted by Bayesian inversion.
    The optimum is then moved to where the cheap model with that correction has its minimum. One run
    at ``optimum`` is enough. Your tape and your Functions are left as they are.

    Parameters
    ----------
    {Jhat}
    {optimum}
    {state}
    {runs}
    prior
        A `DiscrepancyPrior`. By default the linear update scales the paper's prior to the data,
        and ``"reoptimize"`` takes the automatic posterior, which also learns missing terms.
        With no prior and no whole run at ``optimum``, the method is always ``"reoptimize"``.
    {alpha}
    {noise}
    {method}
    {bounds}
    {constraints}
    {solver_parameters}
    {rank}
    {damping}
    report
        Called with the update's `Summary`. ``report=print`` prints it.
    {terms}
    {times}
    {check}
    {memory}
    {progress}
    {engine}

    Returns
    -------
    Function or list of Function
        The corrected control, shaped like ``optimum``.

    Raises
    ------
    HDSAError
        If the input is wrong or ambiguous, or the tape is not what the script computed.

    Warns
    -----
    HDSAWarning
        If the input looks like a mistake, or the new control may be worse than ``optimum``.

    Examples
    --------
    >>> u_high = simulator(z_low)
    >>> z_new = update_control(Jhat, z_low, u, [(z_low, u_high)], report=print)
    """
    one_of(method, "method", METHODS)
    if named_terms(terms) and (method == "linear" or prior is not None):
        raise HDSAError("Terms of your own need method='reoptimize', and no prior of your own.")
    runs = pairs(runs, "runs", "state")
    study = Study(
        Jhat,
        optimum,
        state,
        bounds=bounds,
        constraints=constraints,
        solver_parameters=solver_parameters,
        damping=damping,
        times=times,
        **options,
    )
    with closing(study):
        problem = study.problem
        attempts = study.read_runs(runs)
        require_finished(attempts)
        fitting = study.fitting(alpha, noise, terms)
        if prior is not None:
            with failing_together(problem.model.members):
                inner = unwrap_prior(prior, study)
            posterior = fitting.with_prior(inner, attempts)
        elif method == "linear" and _has_run_at_optimum(problem, finished(attempts)):
            posterior = fitting.papers(attempts)
        else:
            method = "reoptimize"
            posterior = fitting.automatic(attempts)
        result, posterior = corrected_optimum(problem, posterior, method, rank)
        if report is not None:
            summary = summarise(problem, posterior, result, study.checks)
            with failing_together(problem.model.members), users_code(problem.model.comm):
                report(summary)
        return study.controls.functions(result.control)


def _has_run_at_optimum(problem: CheapProblem, runs: Sequence[Run]) -> bool:
    """Without one, the paper's prior carries a far run's discrepancy to the optimum unchanged."""
    norm = problem.scaling.norm
    offsets = [run.control - problem.optimum for run in runs if not run.is_partial]
    if not offsets:
        return False
    distance = min(norm(offset * problem.scaling.optimised) for offset in offsets)
    distance -= CONTROL_ROUND_OFF * norm(problem.optimum) + problem.convergence.resolution
    if distance <= 0:
        return True
    return distance <= SAME_CONTROL_DISTANCE * norm(problem.optimum - problem.origin.control)


@stage("update")
def corrected_optimum(
    problem: CheapProblem, posterior: ExtendedPosterior, method: str, rank: int | None
) -> tuple[Update, ExtendedPosterior]:
    """The optimum, corrected by the posterior mean, with any warnings about the result.

    The second is the posterior that gave it: one without terms, if the search fails on those.
    """
    one_of(method, "method", METHODS)
    try:
        return _corrected_optimum(problem, posterior, method, rank), posterior
    except HDSAError as error:
        posterior = posterior.fall_back(error)
    return _corrected_optimum(problem, posterior, method, rank), posterior


def _corrected_optimum(
    problem: CheapProblem, posterior: ExtendedPosterior, method: str, rank: int | None
) -> Update:
    # A run's gradient, or a missing term, changes the Hessian, which the linear update leaves out.
    is_small = not (posterior.has_gradient or posterior.mean.base)
    is_linear = method == "linear" and is_small
    constraints = problem.feasible.constraints
    before = problem.solver.steps
    refusals = problem.model.shapes.refusals
    significant = is_significant(problem.point, posterior)
    # Where the cheap optimum breaks a real limit, the objective may have to rise.
    may_lose = constraints.are_kept_at_optimum(posterior.mean)
    with problem.model.showing_progress("Hessian actions"):
        subspace = truncated(problem, posterior.prior.metric.covariance, rank)
        if is_linear:
            result = linear_update(problem, posterior.mean, subspace)
        elif significant or problem.convergence.start_is_known:
            problem.warn_of_gradient()
            penalty = problem.convergence.penalty
            result = reoptimized_update(problem, posterior.mean, subspace, penalty)
        else:
            # If the discrepancy is zero and the control is the initial guess, minimise the cheap
            # objective without damping.
            result = reoptimized_update(problem, posterior.mean, subspace, 0.0)
    shapes = problem.model.shapes
    # A search may try a longer step on its way, and end far from any crushed cell.
    is_shortened = shapes.refusals > refusals and (
        is_linear or shapes.has_held_back(result.control, problem.start, refusals)
    )
    result = _away_from_failures(problem, posterior, result)
    require_support(problem, posterior, result.control)
    doubts = doubts_of_information(problem, posterior) if problem.check else []
    for doubt in doubts:
        warn(doubt)
    # With several fields, ζ decides which of them the runs' differences are put down to.
    if (
        problem.check
        and significant
        and posterior.has_slope
        and len(problem.model.controls.fields) > 1
    ):
        check_zero(problem, posterior.prior, posterior.controls)
    if problem.check and significant and not doubts and check_fit(posterior) and may_lose:
        if not (result.uses_runs or constraints.on_state):
            warn_of_no_effect()
        elif is_linear or posterior.is_automatic:
            check_update(problem, posterior, result, "linear update" if is_linear else "update")
    return replace(result, cg_steps=problem.solver.steps - before, is_shortened=is_shortened)


def _away_from_failures(
    problem: CheapProblem, posterior: ExtendedPosterior, update: Update
) -> Update:
    z = posterior.retreated(problem.scaling, update.control)
    if z is update.control:
        return update
    z = problem.corrected(posterior.mean).feasible.project(z)
    with closing(CorrectedObjective(problem.point, posterior.mean)) as corrected:
        return replace(update, control=z, fall=corrected.value(problem.start) - corrected.value(z))
