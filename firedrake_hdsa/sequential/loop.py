"""The runs so far, and the plan that follows from them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

from ..calibration.fitting import Fitting
from ..calibration.posterior import ExtendedPosterior
from ..errors import HDSAError
from ..fields.vectors import Vector, anywhere
from ..model.objective import Point
from ..optimum.problem import CheapProblem
from ..runs.failures import FailedRun
from ..runs.reader import RunReader
from ..runs.result import RunData
from ..runs.run import (
    LIMIT_TOLERANCE,
    Attempt,
    Run,
    best_run,
    finished,
    run_numbers,
    true_objectives,
)
from ..uncertainty.diagnosis import (
    MAX_LOSS_CHANCE,
    chance_of_loss,
    doubts_of_information,
    doubts_of_loss,
    is_pure_gain,
    is_significant,
)
from ..uncertainty.prediction import (
    Prediction,
    best_objective,
    is_feasible,
    objective_at_start,
    predict,
)
from .planner import Plan

MIN_NEW_DISTANCE = 1e-9  # the relative distance below which a run would teach nothing
# The loop warns that the penalty holds it back if a trial with less penalty falls much further.
TRIAL_PENALTY_SHARE = 1e-2  # the trial's penalty, over the real one
TRIAL_FALL_RATIO = 4.0  # the trial's fall must exceed this many times the promised fall,
TRIAL_FALL_SHARE = 0.2  # plus this share of the objective
# Of the state: the discrepancy that a batch is planned for, before any run.
GUESSED_DISCREPANCY = 0.2
# Of the optimum's distance from rest: what is kept after one failure, while no run has finished.
FIRST_RETREAT = 0.8

T = TypeVar("T")


class Loop:
    """``fitting`` makes a posterior of the runs. ``max_step`` is the farthest from the best one.

    Attributes
    ----------
    attempts
        The runs in their order, also those that have failed.
    """

    def __init__(
        self,
        problem: CheapProblem,
        reader: RunReader,
        fitting: Fitting,
        attempts: Sequence[Attempt],
        max_step: float | None,
    ) -> None:
        self._problem = problem
        self._reader = reader
        self._fitting = fitting
        self._max_step = max_step
        self.attempts = list(attempts)
        self._best_point = problem.point.moved(problem.optimum)
        self._penalty = problem.convergence.penalty  # refuses a Hessian that no damping mends
        problem.warn_of_gradient()

    @property
    def runs(self) -> list[Run]:
        """Those that have finished."""
        return finished(self.attempts)

    def completed_runs(self) -> Sequence[Run]:
        """With the best estimate of what partial ones have not seen."""
        if "plan" in vars(self):
            return self.plan.posterior.runs
        return self._fitting.completed(self.attempts).runs

    def is_same(self, z: Vector, other: Vector) -> bool:
        norm = self._problem.scaling.norm
        return norm(z - other) <= MIN_NEW_DISTANCE * norm(z)

    def is_new(self, z: Vector, planned: Sequence[Vector] = ()) -> bool:
        known = [*(run.control for run in self.attempts), *planned]
        return not any(self.is_same(z, other) for other in known)

    def _plan_for(self, posterior: ExtendedPosterior) -> Plan:
        best = posterior.runs[best_run(posterior.runs)]
        self._keep(self._best_point.moved(best.control))
        point = posterior.mean.base or self._best_point
        return Plan(self._problem, posterior, best, point, self._max_step)

    def _keep(self, point: Point) -> None:
        """The replay at the best run serves every plan, until another run is better."""
        if anywhere(self._problem.model.comm, point.z != self._best_point.z):
            self._best_point.close()
            self._best_point = point
        else:
            point.close()

    @cached_property
    def plan(self) -> Plan:
        return self._plan_for(self._fitting.automatic(self.attempts))

    def _forget_plan(self) -> None:
        vars(self).pop("_start_objective", None)
        plan = vars(self).pop("plan", None)
        if plan:
            plan.close()

    def _by_plan(self, search: Callable[[Plan], T]) -> T:
        """If the ``search`` fails on a corrected equation, a plan without terms takes over."""
        plan = self.plan
        try:
            return search(plan)
        except HDSAError as error:
            posterior = plan.posterior.fall_back(error)
            self._forget_plan()
            self.plan = self._plan_for(posterior)
        return search(self.plan)

    def next_controls(self, count: int, pending: Sequence[Vector] = ()) -> list[Vector]:
        """Given that the ``pending`` ones will be run too."""
        problem = self._problem
        if self.runs:
            with problem.model.showing_progress("Planning"):
                return self._by_plan(lambda plan: plan.next_runs(count, pending))
        first = [z for z in self._first_controls() if self.is_new(z, pending)][:1]
        if count == len(first):
            return first
        state = problem.point.state_at(problem.start)
        state = state + GUESSED_DISCREPANCY * (state - problem.origin.level)
        data = RunData([state[field.span] for field in problem.model.states.fields])
        guessed = [self._reader.observe(problem.start, data)]
        plan = self._plan_for(self._fitting.without_terms(guessed, "There is no run yet."))
        tried = [*pending, *(run.control for run in self.attempts)]
        return first + plan.next_runs(count - len(first), tried)

    def _first_controls(self) -> Iterator[Vector]:
        """The optimum, and for each run that has failed a control that is nearer to rest."""
        problem = self._problem
        yield problem.start
        for count in range(1, len(self.attempts) + 1):
            step = (1 - FIRST_RETREAT ** (count**2)) * (problem.origin.control - problem.start)
            z = problem.feasible.project(problem.start + step)
            if not problem.model.shapes.crushes(z, problem.start):
                yield z

    def predicted(self, z: Vector) -> Prediction | None:
        """The objective of a run at ``z``, if some run has finished and the cheap model solves."""
        if self.runs:
            with suppress(HDSAError):
                return predict(self._problem, self.plan.posterior, z, self._start_objective)
        return None

    def expected_fall(self) -> float:
        """From the best run's objective, if runs were made until the true optimum is found."""
        with self._problem.model.showing_progress("Planning"):
            return max(0.0, self._by_plan(Plan.expected_fall))

    def measured(self) -> tuple[Vector, Prediction]:
        """The best run, among those that keep the limits."""
        runs = self.completed_runs()
        index = best_run(runs, LIMIT_TOLERANCE)
        z = runs[index].control
        estimate = self.predicted(z) if runs[index].is_estimated and "plan" in vars(self) else None
        value = float(true_objectives(runs)[index])
        return z, Prediction(value, shared=estimate.shared if estimate else 0.0)

    @cached_property
    def _start_objective(self) -> float:
        """The true objective with no correction at all."""
        runs = self.plan.posterior.runs
        for run, objective in zip(runs, true_objectives(runs)):
            if self.is_same(self._problem.start, run.control):
                return float(objective)
        return objective_at_start(self._problem, self.plan.posterior)

    def _may_lose(self) -> bool:
        """Where the cheap optimum breaks a real limit, the objective may have to rise."""
        return self._problem.feasible.constraints.are_kept_at_optimum(self.plan.posterior.mean)

    def recommendation(self) -> tuple[Vector, Prediction]:
        """Once the runs have shown a slope, a step that may lose gives way to the best run."""
        problem = self._problem
        z = self._by_plan(Plan.recommendation)
        posterior = self.plan.posterior
        best_control, best = self.measured()
        if not anywhere(problem.model.comm, z != best_control):
            return best_control, best
        start = self._start_objective
        prediction = predict(problem, posterior, z, start)
        if posterior.has_slope and len(self.runs) > 1 and self._may_lose():
            is_kept = min(run.violation for run in posterior.runs) <= LIMIT_TOLERANCE
            chance = chance_of_loss(prediction, start, min(start, best.value))
            if chance > MAX_LOSS_CHANCE and is_kept and is_feasible(problem, best_control):
                return best_control, best
        return z, prediction

    def doubts(self, prediction: Prediction) -> list[str]:
        """What to warn of in the `recommendation`."""
        problem = self._problem
        if not problem.check:
            return []
        found = doubts_of_information(problem, self.plan.posterior)
        if found or not is_significant(problem.point, self.plan.posterior):
            return found
        least = min(run.violation for run in self.plan.posterior.runs)
        if least > LIMIT_TOLERANCE:
            found.append(
                f"No run has kept the limits: the nearest passes one by {least:.2%}. That the "
                "result keeps them is only a prediction, so run the simulator at it."
            )
        if self._may_lose() and not is_pure_gain(self.plan.posterior):
            cure = "Run the simulator at it before you use it, or give refine_control more runs."
            best = best_objective(problem, self.plan.posterior, self._start_objective)
            found += doubts_of_loss(prediction, self._start_objective, best, cure)
        # A shape needs its penalty, or the inner nodes would move to suit the discrepancy.
        is_inferred = problem.scaling.given_damping is None and not problem.model.shapes
        if is_inferred and self._penalty and len(self.runs) > 1:
            best = self.measured()[1].value
            with_less = self._by_plan(
                lambda plan: plan.fall_with(self._penalty * TRIAL_PENALTY_SHARE)
            )
            if with_less > TRIAL_FALL_RATIO * (best - prediction.value) + TRIAL_FALL_SHARE * abs(
                best
            ):
                shown = problem.scaling.shown(self._penalty).max()
                # This starts like the warning "far from stationary", so one filter hides both.
                is_stationary = problem.convergence.is_stationary
                kind = "no strict minimum" if is_stationary else "far from stationary"
                found.append(
                    f"The optimum is {kind}, and the penalty that stands in for an early stop "
                    f"holds the loop back. With a hundredth of its damping, {shown:.3g}, the "
                    f"objective is predicted to fall to {best - with_less:.3g}. If the early stop "
                    "was not meant to regularise, pass a smaller damping=, or damping=0."
                )
        return found

    def add(self, z: Vector, data: RunData, number: int | None = None) -> None:
        """``number`` is the run's in a folder."""
        self._forget_plan()
        if data.failure:
            self.attempts.append(FailedRun(z, data.failure, number))
            return
        point = self._problem.point.moved(z)
        run = self._reader.observe(z, data, point, number)
        self.attempts.append(run)
        if run is self.runs[best_run(self.runs)]:
            self._keep(point)
        else:
            point.close()
        name = run_numbers([run.number for run in self.attempts])[-1]
        self._reader.check_run(run, name, is_first=len(self.runs) == 1)
