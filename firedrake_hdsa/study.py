"""A cheap problem at its optimum, and the reading of runs against it. Each update starts here."""

from dataclasses import replace
from functools import partial
from typing import Unpack

from numpy.typing import ArrayLike

from .arguments import Functional, Options, Runs, read_problem
from .calibration.fitting import Fitting
from .calibration.terms.own import GivenTerms
from .constraints.feasible import ACTIVE_DISTANCE
from .constraints.limits import TapedConstraint
from .errors import HDSAError, pairs, warn
from .fields.layout import Fields, PerField
from .model.cut import Cut, State
from .optimum.maximum import require_minimisation
from .optimum.problem import CheapProblem
from .runs.failures import FailedRun
from .runs.reader import RunReader
from .runs.result import NumberedRun
from .runs.run import Attempt, Run, run_numbers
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
        self,
        Jhat: Functional,
        optimum: Fields,
        state: State,
        *,
        times: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        cut = partial(Cut, state=state)
        self.problem, self.controls, self.checks = read_problem(Jhat, optimum, cut, **options)
        problem = self.problem
        violation = problem.feasible.constraints.worst_violation
        is_taped = [isinstance(item, TapedConstraint) for item in problem.options.constraints]
        try:
            self.reader = RunReader(problem.derivatives, is_taped, violation, times, problem.check)
            require_minimisation(problem)
            if problem.check:
                _warn_if_infeasible(problem)
                _warn_of_uncorrected_parts(problem)
        except HDSAError:
            self.close()
            raise

    def fitting(
        self, alpha: PerField | None = None, noise: str = "L2", terms: GivenTerms = False
    ) -> Fitting:
        return Fitting(self.problem, list(self.reader.viewer.series.values()), alpha, noise, terms)

    def read_runs(self, runs: Runs) -> list[Attempt]:
        """All runs are checked before the cheap model is solved at the first."""
        model = self.problem.model
        with failing_together(model.members):
            runs = pairs(runs, "runs", "state")
        if len(set(model.members.allgather(len(runs)))) > 1:
            raise HDSAError(
                "The members have different numbers of runs. Give each its side of all."
            )
        own = [run.number if isinstance(run, NumberedRun) else None for run in runs]
        names = run_numbers(own)
        checked = []
        for name, number, pair in zip(names, own, runs):
            control, state = pair
            z = self.controls.vector(control, f"The control of run {name}")
            model.shapes.require_valid(z, f"The control of run {name}")
            data = self.reader.read(z, state, f"The state of run {name}")
            if isinstance(pair, NumberedRun):
                data = replace(data, notes=pair.notes)
            checked.append((z, data, number))
        attempts: list[Attempt] = [
            FailedRun(z, data.failure, number)
            if data.failure
            else self.reader.observe(z, data, number=number)
            for z, data, number in progress_bar(
                checked, "Low-fidelity runs", model.comm, model.progress
            )
        ]
        for index, (name, run) in enumerate(zip(names, attempts)):
            if isinstance(run, Run):
                self.reader.check_run(run, name, is_first=not index)
        return attempts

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
