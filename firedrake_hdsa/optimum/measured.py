"""What the runs' own objectives and gradients add to a posterior of their states."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..bayes.discrepancy import Discrepancy, Excess
from ..bayes.hyperparameters import CURVATURE, JITTER
from ..bayes.posterior import Measured, Posterior
from ..errors import warn
from ..runs.controls import SAME_CONTROL
from .corrected import CorrectedObjective
from .problem import LinearisedProblem, Run, best_run, true_objectives

# A gradient is contradicted where its slope towards another run is off by all of these shares:
OF_THE_SLOPE = 0.4  # which a factor of two exceeds
OF_THE_BEND = 0.75  # of the objective's second-order change on the way, which the models differ in
OF_THE_SPREAD = 0.05  # of the runs' objectives: near the minimum, all slopes are small
OPPOSITE = 0.3  # of a slope: its negative is the other slope, to within the usual error of a model


def take_measurements(
    problem: LinearisedProblem, posterior: Posterior, runs: Sequence[Run]
) -> None:
    """Make the mean's objective that of the best run there, and its gradient likewise."""
    with_gradient = [run for run in runs if run.gradient is not None]
    if not with_gradient and all(run.excess is None for run in runs):
        return
    objectives = true_objectives(runs)
    excesses = objectives - [run.objective - (run.excess or 0.0) for run in runs]
    best = best_run(runs)
    excess = _fitted_excess(posterior, excesses, best, [run.excess is not None for run in runs])
    source = min(with_gradient, key=lambda run: run.objective, default=None)

    def tilted(discrepancy: Discrepancy) -> Discrepancy:
        return replace(discrepancy.about(runs[best].control), excess=excess)

    def adjusted(discrepancy: Discrepancy) -> Discrepancy:
        if source is None:
            return tilted(discrepancy)
        return _with_gradient(problem, posterior, tilted(discrepancy), source)

    # A slip of sign or scale shows best at the first run, where the slope is steepest.
    tested = [] if source is None or not problem.check else [with_gradient[0], source]
    if any(_is_contradicted(problem, tilted(posterior.mean), run, runs) for run in tested):
        source = None
    posterior.mean = adjusted(posterior.mean)
    posterior.measured = Measured(excesses, source is not None, adjusted)


def _fitted_excess(
    posterior: Posterior, excesses: np.ndarray, best: int, is_known: Sequence[bool]
) -> Excess:
    """About the best run. It has a prior like δ's: a slope, and a little curvature."""
    design = posterior.design
    offsets = (np.eye(len(excesses)) - np.eye(len(excesses))[best])[list(is_known)]
    products = offsets @ design.products @ offsets.T
    curvature = CURVATURE / (products.max(initial=0.0) or 1.0)
    kernel = products + curvature * products**2 + JITTER * np.eye(len(products))
    weights = np.linalg.solve(kernel, offsets @ excesses)
    images = offsets @ design.images
    centre = design.controls[best]
    layout = posterior.prior.controls
    return Excess(layout, centre, excesses[best], weights @ images, images, curvature * weights)


def _with_gradient(
    problem: LinearisedProblem, posterior: Posterior, discrepancy: Discrepancy, run: Run
) -> Discrepancy:
    """The gradient shows δ′ᵀ w, with w = J_u. So the slope gains L⁻¹ w eᵀ / (wᵀ L⁻¹ w).

    e is the part of the run's gradient that the corrected objective misses.
    """
    with closing(CorrectedObjective(problem.point, discrepancy)) as corrected:
        missing = (run.gradient - corrected(run.control)[1]) * problem.hessian.optimised
        weight = corrected.derivatives(run.control).state_gradient
    shape = posterior.prior.covariance.apply(weight)
    variance = problem.model.state_dot(weight, shape)
    excess = discrepancy.excess
    if excess and not variance:
        return replace(discrepancy, excess=replace(excess, tilt=excess.tilt + missing))
    return replace(
        discrepancy,
        covectors=np.vstack([discrepancy.covectors, missing]),
        fields=np.vstack([discrepancy.fields, shape / variance]),
    )


def _is_contradicted(
    problem: LinearisedProblem, discrepancy: Discrepancy, run: Run, runs: Sequence[Run]
) -> bool:
    """By the objective of the nearest other run, less the model's bend. If so, it warns."""
    norm = problem.hessian.norm
    objectives = true_objectives(runs)
    distances = np.array([norm(other.control - run.control) for other in runs])
    distances[distances <= SAME_CONTROL * norm(run.control)] = np.inf
    nearest = int(np.argmin(distances))
    if np.isinf(distances[nearest]) or run.gradient is None:
        return False
    index = next(index for index, other in enumerate(runs) if other is run)
    step = runs[nearest].control - run.control
    with closing(CorrectedObjective(problem.point, discrepancy)) as corrected:
        value, gradient, _ = corrected(run.control)
        bend = corrected.value(run.control + step) - value - problem.controls.dot(gradient, step)
    expected = objectives[nearest] - objectives[index] - bend
    given = problem.controls.dot(run.gradient, step)
    allowed = max(
        OF_THE_SLOPE * max(abs(given), abs(expected)),
        OF_THE_BEND * abs(bend),
        OF_THE_SPREAD * np.ptp(objectives),
    )
    # A wrong sign leads far astray, where the bend would excuse anything. But it is no accident
    # if the two slopes are opposite and nearly of one size.
    is_opposite = abs(given + expected) < OPPOSITE * abs(given) and run is runs[0]
    if abs(given - expected) <= allowed and not is_opposite:
        return False
    warn(
        f"The gradients are left out, because the runs contradict that of run {index}: its slope "
        f"towards run {nearest} is {given:.3g}, and theirs is {expected:.3g}. Check its sign and "
        "its scale. Nodal derivatives belong in a Cofunction, and a Function is an L² representer."
    )
    return True
