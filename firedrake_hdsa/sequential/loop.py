"""Plan, run the expensive model, save the run, and again."""

import os
from collections.abc import Callable, Sequence

from ..data.states import StateVectors
from ..fields.vectors import Vector
from ..optimum.problem import LinearisedProblem, Run
from .folder import RunFolder
from .planner import Plan

SAME_CONTROL = 1e-9  # the relative distance below which a run would teach nothing


class Loop:
    """The runs so far. No step is farther than ``max_step`` from the best of them."""

    def __init__(
        self, problem: LinearisedProblem, runs: Sequence[Run], max_step: float | None
    ) -> None:
        self._problem, self._max_step = problem, max_step
        self._folder: RunFolder | None = None
        self.runs = list(runs)
        # Whatever can refuse or warn does so now, before the first expensive run.
        problem.state_geometry, problem.convergence.penalty  # noqa: B018
        problem.warn_of_gradient()

    @property
    def best(self) -> Run:
        return min(self.runs, key=lambda run: run.objective)

    def _is_new(self, z: Vector) -> bool:
        norm = self._problem.hessian.norm
        return all(norm(z - run.control) > SAME_CONTROL * norm(z) for run in self.runs)

    def resume(self, path: str | os.PathLike[str]) -> int:
        """Take the runs in a folder, and save new ones there. Returns how many it held."""
        problem = self._problem
        self._folder = RunFolder(path, problem.controls, problem.states, problem.model.members)
        saved = self._folder.load()
        for control, fields in saved:
            if self._is_new(control):
                self.runs.append(problem.observe(problem.feasible.box.snapped(control), fields))
        state: StateVectors = [problem.point.state[field.span] for field in problem.states.fields]
        self._folder.test_round_trip((problem.optimum, state))
        return len(saved)

    def next_control(self) -> Vector:
        if not self.runs:
            return self._problem.start
        return Plan(self._problem, self.runs, self._max_step).next_run()

    def advance(self, simulate: Callable[[Vector], StateVectors]) -> bool:
        """Make one more run, unless there is nothing new to try."""
        z = self.next_control()
        if not self._is_new(z):
            return False
        fields = simulate(z)
        try:
            if self._folder is not None:
                self._folder.save((z, fields))
        finally:
            self.runs.append(self._problem.observe(z, fields))
        return True

    def recommendation(self) -> tuple[Vector, float]:
        return Plan(self._problem, self.runs, self._max_step).recommendation()
