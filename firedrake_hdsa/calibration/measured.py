"""What the runs' own objectives, gradients and limits add to a posterior of their states."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..errors import warn
from ..model.controls import CONTROL_TOLERANCE
from ..model.corrected import CorrectedObjective
from ..model.correction import Bias, Correction
from ..optimum.problem import CheapProblem
from ..runs.run import LIMIT_TOLERANCE, Run, best_run, own_limits, true_objectives
from .hyperparameters import EXPECTED_CURVATURE, RUN_ERROR_VARIANCE
from .posterior import ExtendedPosterior, Measured

# A gradient is contradicted where its slope towards another run is off by all of these shares:
SLOPE_TOLERANCE = 0.4  # which a factor of two exceeds
# Of the objective's second-order change on the way, which the models differ in.
BEND_TOLERANCE = 0.75
SPREAD_TOLERANCE = 0.05  # of the runs' objectives: near the minimum, all slopes are small
# Of a slope: its negative is the other slope, to within the usual error of a model.
OPPOSITE_SLOPE_TOLERANCE = 0.3


def with_measurements(
    problem: CheapProblem, posterior: ExtendedPosterior, runs: Sequence[Run]
) -> ExtendedPosterior:
    """``posterior``, with a mean whose objective, gradient and limits are the best run's own."""
    with_gradient = [run for run in runs if run.gradient is not None]
    limit_biases = list(zip(*(run.limit_biases for run in runs)))
    given = [bias for run in runs for bias in (run.bias, *run.limit_biases) if bias is not None]
    objectives = true_objectives(runs)
    is_kept = [run.violation <= LIMIT_TOLERANCE for run in runs]
    posterior = replace(posterior, kept_objectives=tuple(np.where(is_kept, objectives, np.inf)))
    if not (with_gradient or given):
        return posterior
    biases = objectives - [run.objective_on_tape for run in runs]
    best = best_run(runs)
    fitted = (
        _fitted_bias(posterior, biases, best, [run.bias is not None for run in runs]),
        *(_limit_bias(posterior, values, best) for values in limit_biases),
    )
    source = min(with_gradient, key=lambda run: run.objective, default=None)

    def tilted(correction: Correction) -> Correction:
        return replace(correction.about(runs[best].control), biases=fitted)

    def adjusted(correction: Correction) -> Correction:
        if source is None:
            return tilted(correction)
        return _with_gradient(problem, posterior, tilted(correction), source)

    # A slip of sign or scale shows best at the first run, where the slope is steepest.
    tested = [] if source is None or not problem.check else [with_gradient[0], source]
    if any(_is_contradicted(problem, tilted(posterior.mean), run, runs) for run in tested):
        source = None
    measured = Measured(biases, own_limits(runs), source is not None, adjusted)
    return replace(posterior, mean=adjusted(posterior.mean), measured=measured)


def _limit_bias(
    posterior: ExtendedPosterior, biases: Sequence[float | None], best: int
) -> Bias | None:
    """About the best run, or else about the last one that has measured this limit."""
    is_known = [bias is not None for bias in biases]
    if not any(is_known):
        return None
    pivot = best if is_known[best] else int(np.flatnonzero(is_known)[-1])
    return _fitted_bias(posterior, np.array([bias or 0.0 for bias in biases]), pivot, is_known)


def _fitted_bias(
    posterior: ExtendedPosterior, biases: np.ndarray, best: int, is_known: Sequence[bool]
) -> Bias:
    """About the best run. It has a prior like δ's: a slope, and a little curvature."""
    distances = posterior.distances
    offsets = (np.eye(len(biases)) - np.eye(len(biases))[best])[list(is_known)]
    products = offsets @ distances.products @ offsets.T
    curvature = EXPECTED_CURVATURE / (products.max(initial=0.0) or 1.0)
    kernel = products + curvature * products**2 + RUN_ERROR_VARIANCE * np.eye(len(products))
    weights = np.linalg.solve(kernel, offsets @ biases)
    images = offsets @ distances.images
    centre = distances.controls[best]
    layout = posterior.prior.controls
    return Bias(layout, centre, biases[best], weights @ images, images, curvature * weights)


def _with_gradient(
    problem: CheapProblem, posterior: ExtendedPosterior, correction: Correction, run: Run
) -> Correction:
    """The gradient shows δ′ᵀ w, with w = J_u. So the slope gains L⁻¹ w eᵀ / (wᵀ L⁻¹ w).

    e is the part of the run's gradient that the corrected objective misses.
    """
    with closing(CorrectedObjective(problem.point, correction)) as corrected:
        missing = (run.gradient - corrected(run.control)[1]) * problem.scaling.optimised
        weight = corrected.derivatives(run.control).state_gradient
    shape = posterior.prior.covariance.apply(weight)
    variance = problem.model.state_dot(weight, shape)
    bias = correction.bias
    if bias and not variance:
        tilted = replace(bias, tilt=bias.tilt + missing)
        return replace(correction, biases=(tilted, *correction.biases[1:]))
    affine = replace(
        correction.affine,
        covectors=np.vstack([correction.affine.covectors, missing]),
        fields=np.vstack([correction.affine.fields, shape / variance]),
    )
    return replace(correction, affine=affine)


def _is_contradicted(
    problem: CheapProblem, correction: Correction, run: Run, runs: Sequence[Run]
) -> bool:
    """By the objective of the nearest other run, less the model's bend. If so, it warns."""
    norm = problem.scaling.norm
    objectives = true_objectives(runs)
    distances = np.array([norm(other.control - run.control) for other in runs])
    distances[distances <= CONTROL_TOLERANCE * norm(run.control)] = np.inf
    nearest = int(np.argmin(distances))
    if np.isinf(distances[nearest]) or run.gradient is None:
        return False
    index = next(index for index, other in enumerate(runs) if other is run)
    step = runs[nearest].control - run.control
    with closing(CorrectedObjective(problem.point, correction)) as corrected:
        value, gradient, _ = corrected(run.control)
        bend = (
            corrected.value(run.control + step) - value - problem.model.controls.dot(gradient, step)
        )
    expected = objectives[nearest] - objectives[index] - bend
    given = problem.model.controls.dot(run.gradient, step)
    allowed = max(
        SLOPE_TOLERANCE * max(abs(given), abs(expected)),
        BEND_TOLERANCE * abs(bend),
        SPREAD_TOLERANCE * np.ptp(objectives),
    )
    # A wrong sign leads far astray, where the bend would excuse anything. But it is no accident
    # if the two slopes are opposite and nearly of one size.
    is_opposite = abs(given + expected) < OPPOSITE_SLOPE_TOLERANCE * abs(given) and run is runs[0]
    if abs(given - expected) <= allowed and not is_opposite:
        return False
    warn(
        f"The gradients are left out, because the runs contradict that of run {index}: its slope "
        f"towards run {nearest} is {given:.3g}, and theirs is {expected:.3g}. Check its sign and "
        "its scale. Nodal derivatives belong in a Cofunction, and a Function is an L² representer."
    )
    return True
