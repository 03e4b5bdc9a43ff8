"""A cheap problem at its optimum, and the reading of runs against it. Each update starts here."""

from functools import partial
from typing import Unpack

from .arguments import Functional, Options, Runs, read_problem
from .constraints.feasible import ACTIVE_DISTANCE
from .constraints.limits import TapedConstraint
from .errors import HDSAError, pairs, warn
from .fields.layout import Fields
from .model.cut import Cut, State
from .optimum.maximum import require_minimisation
from .optimum.problem import CheapProblem
from .runs.reader import RunReader
from .runs.run import Run
from .support.ensemble import failing_together
from .support.reporting import progress_bar, stage


class Study:
    """The arguments are those of `OptimumSensitivity`.

    Attributes
    ----------
    problem, reader
        The cheap problem, and what sets a run against it.
    controls
        Converts the user's controls to vectors and back.
    checks
        How each check ended.
    """

    @stage("sensitivity")
    def __init__(
        self, Jhat: Functional, optimum: Fields, state: State, **options: Unpack[Options]
    ) -> None:
        cut = partial(Cut, state=state)
        self.problem, self.controls, self.checks = read_problem(Jhat, optimum, cut, **options)
        problem = self.problem
        violation = problem.feasible.constraints.worst_violation
        is_taped = [isinstance(item, TapedConstraint) for item in problem.options.constraints]
        try:
            self.reader = RunReader(problem.derivatives, is_taped, violation, problem.check)
            require_minimisation(problem)
            if problem.check:
                _warn_if_infeasible(problem)
                _warn_of_uncorrected_parts(problem)
        except HDSAError:
            self.close()
            raise

    def read_runs(self, runs: Runs) -> list[Run]:
        """All runs are checked before the cheap model is solved at the first."""
        model = self.problem.model
        with failing_together(model.members):
            runs = pairs(runs, "runs", "state")
        if len(set(model.members.allgather(len(runs)))) > 1:
            raise HDSAError(
                "The members have different numbers of runs. Give each its side of all."
            )
        checked = []
        for index, (control, state) in enumerate(runs):
            z = self.controls.vector(control, f"The control of run {index}")
            model.shapes.require_valid(z, f"The control of run {index}")
            checked.append((z, self.reader.read(z, state, f"The state of run {index}")))
        shown = progress_bar(checked, "Low-fidelity runs", model.comm, model.progress)
        observed = [self.reader.observe(control, data) for control, data in shown]
        for index, run in enumerate(observed):
            self.reader.check_run(run, index)
        return observed

    def close(self) -> None:
        self.problem.close()


def _warn_if_infeasible(problem: CheapProblem) -> None:
    feasible = problem.feasible
    z = problem.optimum
    advice = "The result satisfies them. Check that they are those of your optimisation."
    outside = feasible.box.count_outside(problem.model.controls, z, feasible.sizes(z))
    if outside:
        warn(f"The optimum lies outside its bounds at {outside} unknown(s). {advice}")
    elif feasible.violation(z) > ACTIVE_DISTANCE * problem.scaling.norm(z):
        warn(f"The optimum violates its constraints. {advice}")


def _warn_of_uncorrected_parts(problem: CheapProblem) -> None:
    unread = problem.model.cut.unread
    if unread:
        warn(f"{unread[0]} Until then, its data has no effect.")
    for name in problem.feasible.constraints.on_cheap_model:
        warn(
            f"The constraint {name} evaluates the cheap model, and is held on that alone, "
            "so the real state may break it. Pass its ReducedFunctional as "
            "TapedConstraint(Ghat, lower=, upper=), which the runs correct."
        )
