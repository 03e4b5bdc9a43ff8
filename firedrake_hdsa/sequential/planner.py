"""From the runs so far to a recommended control, and to the control to run next."""

from contextlib import closing

import numpy as np

from ..fields.eigen import leading_direction
from ..fields.vectors import Vector, anywhere
from ..optimum.automatic import automatic_posterior
from ..optimum.corrected import CorrectedObjective
from ..optimum.problem import LinearisedProblem, Run
from ..optimum.reoptimize import reoptimize
from ..tape import Partials

# These were chosen on the problems that docs/sequential.md names.
CAUTION = 0.5  # standard deviations that are added to a predicted objective
SHARES = 1.0, 0.8, 0.6, 0.4, 0.2, 0.1  # of a step, that are tried
EXPLORATION = 0.03  # the exploring move, as a fraction of the distance gone so far
SMALLEST_MOVE = 1e-3  # of the control's size, so that the simulator's noise does not drown it


class Plan:
    """The corrected model about the best run, and the step to its minimum."""

    def __init__(self, problem: LinearisedProblem, runs: list[Run], max_step: float | None) -> None:
        self._problem, self._runs, self._max_step = problem, runs, max_step
        self._dot, self._best = problem.controls.dot, min(runs, key=lambda run: run.objective)
        self._posterior = posterior = automatic_posterior(problem, runs, "reoptimize")
        self._metric, self._centre = posterior.prior.metric, self._best.control
        minimum, self._damping, failure = reoptimize(
            problem, posterior.mean, problem.convergence.penalty
        )
        step = minimum - self._centre
        reach = max(self._distance(z - self._centre) for z in posterior.controls)
        # Without a minimum the model gives a direction, but no length.
        if failure and self._distance(step) > reach > 0:
            step = step * reach / self._distance(step)
        self._step = self._limited(self._centre + step) - self._centre
        self._slope_variance = self._estimate_slope_variance()

    def _distance(self, offset: Vector) -> float:
        """√(offsetᵀ Q offset)"""
        return float(np.sqrt(abs(self._dot(offset, self._metric(offset)))))

    def _limited(self, z: Vector) -> Vector:
        """``z``, made feasible and moved to within ``max_step`` of the best run."""
        problem = self._problem
        start = np.where(problem.hessian.optimised, self._centre, problem.optimum)
        start, z = problem.feasible.project(start), problem.feasible.project(z)
        if self._max_step and (length := problem.hessian.geometry.norm(z - start)) > self._max_step:
            return problem.feasible.project(start + self._max_step / length * (z - start))
        return z

    def _estimate_slope_variance(self) -> float:
        """How much the discrepancy changes the objective at distance 1, judged by the runs."""
        problem, posterior, best = self._problem, self._posterior, self._best
        with closing(problem.point.moved(best.control)) as point:
            weight = Partials(point, best.discrepancy).state_gradient
        if len(self._runs) == 1:  # the prior's belief: by as much as the discrepancy itself does
            has_scale = self._distance(self._centre) > 0
            return (
                problem.model.members.allreduce(problem.states.dot(best.discrepancy, weight)) ** 2
                if has_scale
                else 0.0
            )
        changes = problem.model.summed(
            problem.states.gram(posterior.data - best.discrepancy, weight)
        )
        return posterior.squared_norm(changes) / (len(self._runs) - 1)

    def _guarded(self, unknown: float) -> tuple[float, float]:
        """The share of the step that gains most when `CAUTION` is added, and its objective.

        The whole step has the variance ``unknown`` from slopes that no run has seen, and more from
        the discrepancy's curvature. The share is 0 if none gains.
        """
        posterior, centre = self._posterior, self._centre
        curvature_variance = posterior.curvature * self._distance(self._step) ** 4
        feasible = not anywhere(self._problem.comm, self._limited(centre) != centre)
        share, predicted = 0.0, self._best.objective
        least = predicted if feasible else np.inf
        with closing(CorrectedObjective(self._problem.point, posterior.mean)) as model:
            offset = self._best.objective - model.value(centre)
            for t in SHARES:
                value = model.value_or_infinity(self._limited(centre + t * self._step)) + offset
                deviation = np.sqrt(
                    self._slope_variance * (t**2 * unknown + t**4 * curvature_variance)
                )
                if value + CAUTION * deviation < least:
                    least, share, predicted = value + CAUTION * deviation, t, value
                elif share:
                    break
        return share, predicted

    def recommendation(self) -> tuple[Vector, float]:
        """The control to use if no more runs are made, and its objective."""
        unknown = self._dot(self._step, self._posterior.slope_covariance(self._step))
        share, objective = self._guarded(max(0.0, unknown))
        z = self._limited(self._centre + share * self._step) if share else self._centre
        return z, objective

    def next_run(self) -> Vector:
        """The step, plus a move along the direction whose slope is most worth knowing."""
        # Unknown slopes are what a run is for, so only curvature shortens this step.
        step = (self._guarded(0.0)[0] or SHARES[-1]) * self._step
        z = self._centre + step
        gain, direction = self._least_known_direction(z)
        if not gain > 0:
            return self._limited(z)
        move = self._exploring_move(step, gain, direction)
        moved = self._limited(z + move)
        if anywhere(self._problem.comm, moved != self._limited(z)):
            return moved
        return self._limited(z - move)  # the bounds block the first way

    def _least_known_direction(self, z: Vector) -> tuple[float, Vector]:
        """The leading pair of Q̄ v = gain (H + μ W) v off the bounds. Q̄ is Q after the runs."""
        solver, (lower, upper) = self._problem.hessian, self._problem.feasible.box
        free = solver.optimised & (lower < z) & (z < upper)
        if not anywhere(solver.comm, free):
            free = solver.optimised & (lower < upper)
        return leading_direction(
            solver.layout,
            lambda x: free * self._posterior.slope_covariance(x),
            lambda x: free * solver.apply(x, self._damping),
            lambda x: solver.precondition(x, free),
            solver.probe(),
        )

    def _exploring_move(self, step: Vector, gain: float, direction: Vector) -> Vector:
        """A multiple of ``direction``, which has length 1 in the Hessian's norm."""
        solver, dot = self._problem.hessian, self._dot
        length, unit = (
            np.sqrt(abs(dot(step, solver.apply(step, self._damping)))),
            self._distance(direction),
        )
        useful = [run for run in self._runs if run.objective <= self._runs[0].objective]
        offsets = [run.control - self._centre for run in useful] if useful[1:] else [step]
        size = min(
            max(length, np.sqrt(self._slope_variance * gain)),
            EXPLORATION * max(map(self._distance, offsets)) / unit,
        )
        size = max(size, SMALLEST_MOVE * self._distance(self._centre) / unit)
        size = size or SMALLEST_MOVE * (np.sqrt(abs(self._best.objective)) or 1.0)
        # Go the way that the step does. Where symmetry leaves that open, the probe decides.
        alignment = dot(self._posterior.slope_covariance(direction), step)
        if abs(alignment) <= 1e-6 * gain * length:
            alignment = dot(solver.probe(), direction)
        return np.copysign(size, alignment) * direction
