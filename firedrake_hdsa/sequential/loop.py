"""The runs so far, and the plan that follows from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from ..calibration.automatic import automatic_posterior
from ..calibration.terms.learner import Learnt, TermLearner, no_terms, unsolved
from ..calibration.terms.own import GivenTerms
from ..errors import HDSAError
from ..fields.layout import PerField
from ..fields.vectors import Vector, anywhere
from ..model.objective import Point
from ..optimum.problem import CheapProblem
from ..runs.reader import RunReader
from ..runs.result import RunData
from ..runs.run import LIMIT_TOLERANCE, Run, best_run, true_objectives
from ..uncertainty.diagnosis import (
    MAX_LOSS_CHANCE,
    chance_of_loss,
    doubts_of_loss,
    is_pure_gain,
    is_significant,
)
from ..uncertainty.prediction import Prediction, best_objective, objective_at_start, predict
from .planner import Plan

MIN_NEW_DISTANCE = 1e-9  # the relative distance below which a run would teach nothing
# The loop warns that the penalty holds it back if a trial with less penalty falls much further.
TRIAL_PENALTY_SHARE = 1e-2  # the trial's penalty, over the real one
TRIAL_FALL_RATIO = 4.0  # the trial's fall must exceed this many times the promised fall,
TRIAL_FALL_SHARE = 0.2  # plus this share of the objective
# Of the state: the discrepancy that a batch is planned for, before any run.
GUESSED_DISCREPANCY = 0.2

T = TypeVar("T")


@dataclass(frozen=True)
class Choices:
    """What the user has said: the farthest step from the best run, the noise, and the terms."""

    max_step: float | None
    alpha: PerField | None
    noise: str
    terms: GivenTerms


class Loop:
    def __init__(
        self, problem: CheapProblem, reader: RunReader, runs: Sequence[Run], choices: Choices
    ) -> None:
        self._problem = problem
        self._reader = reader
        self._choices = choices
        self.runs = list(runs)
        self._best_point = problem.point.moved(problem.optimum)
        self._learner = TermLearner(problem, choices.terms)
        self._validate()

    def _validate(self) -> None:
        """Whatever can refuse or warn does so now, before the first expensive run."""
        problem = self._problem
        states = problem.model.state_geometry.layout  # refuses a field with no mass matrix
        self._penalty = problem.convergence.penalty  # refuses a Hessian that no damping mends
        problem.warn_of_gradient()
        if self._choices.alpha is not None:
            states.per_field(self._choices.alpha, "alpha")

    @property
    def best(self) -> Run:
        return self.runs[best_run(self.runs)]

    def _is_same(self, z: Vector, other: Vector) -> bool:
        norm = self._problem.scaling.norm
        return norm(z - other) <= MIN_NEW_DISTANCE * norm(z)

    def is_new(self, z: Vector, planned: Sequence[Vector] = ()) -> bool:
        known = [*(run.control for run in self.runs), *planned]
        return not any(self._is_same(z, other) for other in known)

    def _plan_for(self, runs: Sequence[Run], learnt: Learnt) -> Plan:
        problem = self._problem
        choices = self._choices
        posterior = automatic_posterior(problem, runs, choices.alpha, choices.noise, learnt)
        best = learnt.runs[best_run(runs)]
        self._keep(self._best_point.moved(best.control))
        point = posterior.mean.base or self._best_point
        return Plan(problem, posterior, best, point, choices.max_step)

    def _keep(self, point: Point) -> None:
        """The replay at the best run serves every plan, until another run is better."""
        if anywhere(self._problem.model.comm, point.z != self._best_point.z):
            self._best_point.close()
            self._best_point = point
        else:
            point.close()

    @cached_property
    def plan(self) -> Plan:
        return self._plan_for(self.runs, self._learner.learn(self.runs))

    def _by_plan(self, search: Callable[[Plan], T]) -> T:
        """If the ``search`` fails on a corrected equation, a plan without terms takes over."""
        plan = self.plan
        try:
            return search(plan)
        except HDSAError as error:
            if not plan.posterior.mean.base:
                raise
            plan.close()
            self.plan = self._plan_for(self.runs, unsolved(self.runs, error))
        return search(self.plan)

    def next_controls(self, count: int, pending: Sequence[Vector] = ()) -> list[Vector]:
        """Given that the ``pending`` ones will be run too."""
        problem = self._problem
        if self.runs:
            with problem.model.showing_progress("Planning"):
                return self._by_plan(lambda plan: plan.next_runs(count, pending))
        first = [problem.start] if self.is_new(problem.start, pending) else []
        if count == len(first):
            return first
        state = problem.point.state_at(problem.start)
        state = state + GUESSED_DISCREPANCY * (state - problem.origin.level)
        data = RunData([state[field.span] for field in problem.model.states.fields])
        guessed = [self._reader.observe(problem.start, data)]
        plan = self._plan_for(guessed, no_terms(guessed, "There is no run yet."))
        return first + plan.next_runs(count - len(first), pending)

    def measured(self) -> tuple[Vector, Prediction]:
        """The best run, among those that keep the limits."""
        index = best_run(self.runs, LIMIT_TOLERANCE)
        value = float(true_objectives(self.runs)[index])
        return self.runs[index].control, Prediction(value)

    @property
    def _before(self) -> float:
        """The true objective with no correction at all. It is no use if that breaks a limit."""
        problem = self._problem
        if not problem.feasible.constraints.are_kept_at_optimum(self.plan.posterior.mean):
            return math.inf
        for run, objective in zip(self.runs, true_objectives(self.runs)):
            if self._is_same(problem.start, run.control):
                return objective
        return objective_at_start(problem, self.plan.posterior)

    def recommendation(self) -> tuple[Vector, Prediction]:
        """Once the runs have shown a slope, a step that may lose gives way to the best run."""
        problem = self._problem
        z = self._by_plan(Plan.recommendation)
        posterior = self.plan.posterior
        best_control, best = self.measured()
        if not anywhere(problem.model.comm, z != best_control):
            return best_control, best
        prediction = predict(problem, posterior, z)
        if posterior.has_slope and len(self.runs) > 1 and math.isfinite(self._before):
            is_best = best_objective(problem, posterior, math.inf) == best.value
            chance = chance_of_loss(prediction, self._before, min(self._before, best.value))
            if is_best and chance > MAX_LOSS_CHANCE:
                return best_control, best
        return z, prediction

    def doubts(self, prediction: Prediction) -> list[str]:
        """What to warn of in the `recommendation`."""
        problem = self._problem
        if not problem.check or not is_significant(problem.point, self.plan.posterior):
            return []
        found = []
        least = min(run.violation for run in self.runs)
        if least > LIMIT_TOLERANCE:
            found.append(
                f"No run has kept the limits: the nearest passes one by {least:.2%}. That the "
                "result keeps them is only a prediction, so run the simulator at it."
            )
        if math.isfinite(self._before) and not is_pure_gain(self.plan.posterior):
            cure = "Run the simulator at it before you use it, or give refine_control more runs."
            best = best_objective(problem, self.plan.posterior, self._before)
            found += doubts_of_loss(prediction, self._before, best, cure)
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

    def add(self, z: Vector, data: RunData) -> None:
        plan = vars(self).pop("plan", None)
        if plan:
            plan.close()
        point = self._problem.point.moved(z)
        run = self._reader.observe(z, data, point)
        self.runs.append(run)
        if run is self.best:
            self._keep(point)
        else:
            point.close()
        self._reader.check_run(run, len(self.runs) - 1)
