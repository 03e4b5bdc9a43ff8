"""The sequential entry points: where to run next, and the loop over that."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Unpack

from .arguments import Functional, Options, Runs, read_problem, read_runs
from .data.states import StateVectors, as_state, read_state
from .data.transfer import StateData
from .errors import HDSAError, HDSAWarning, positive, raise_interrupt, warn, whole
from .fields.ensemble import failing_together, users_code
from .fields.layout import Fields
from .fields.reporting import progress_bar, stage
from .fields.vectors import Vector, anywhere
from .optimum.problem import LinearisedProblem
from .sequential.loop import Loop
from .tape import State


@dataclass(frozen=True)
class Refinement:
    """The result of `refine_control`.

    Attributes
    ----------
    control
        The recommended control.
    was_run
        Whether that is the control of a run. If not, its objective is a prediction.
    objective
        The measured or predicted objective of ``control``.
    runs
        The (control, high-fidelity state) pairs, in the problem's own spaces.
    objectives
        The true objective of each run, times ``Jhat.scale``.
    failure
        The exception that ended the loop early, or None.
    rejected
        The control of the run that failed, and what the simulator returned for it, or None.
    """

    control: Fields
    was_run: bool
    objective: float
    runs: list[tuple[Fields, StateData]]
    objectives: list[float]
    failure: BaseException | None = None
    rejected: tuple[Fields, StateData] | None = None


def _limit(max_step: float | None) -> float | None:
    return None if max_step is None else positive(max_step, "max_step")


def _start(problem: LinearisedProblem, runs: Runs, max_step: float | None) -> Loop:
    none = isinstance(runs, (list, tuple)) and not runs
    return Loop(problem, [] if none else read_runs(problem, runs), max_step)


@stage("suggest_control")
def suggest_control(
    Jhat: Functional,
    optimum: Fields,
    state: State,
    runs: Runs,
    *,
    max_step: float | None = None,
    **options: Unpack[Options],
) -> Fields:
    """The control at which to run the high-fidelity model next. Equal inputs give equal results.

    It is a guarded step from the best run, plus a move along the direction in which the runs have
    taught the least. With no runs it is the optimum.

    Parameters
    ----------
    Jhat, optimum, state
        As for `OptimumSensitivity`, which also takes the ``options``, such as ``bounds`` and
        ``constraints``.
    runs
        The (control, high-fidelity state) pairs so far.
    max_step
        The greatest L² distance from the best run.
    """
    max_step = _limit(max_step)
    with closing(read_problem(Jhat, optimum, state, **options)) as problem:
        return problem.user_controls.functions(_start(problem, runs, max_step).next_control())


@stage("refine_control")
def refine_control(
    Jhat: Functional,
    optimum: Fields,
    state: State,
    high_fidelity: Callable[[Fields], StateData],
    *,
    budget: int,
    runs: Runs = (),
    checkpoint: str | os.PathLike[str] | None = None,
    max_step: float | None = None,
    **options: Unpack[Options],
) -> Refinement:
    """Run the high-fidelity model at one `suggest_control` after another.

    If the simulator raises or returns bad data, the loop ends with an `HDSAWarning`, and the result
    holds the runs so far. If there are none, it raises.

    Parameters
    ----------
    Jhat, optimum, state, max_step, options
        As for `suggest_control`.
    high_fidelity
        Maps a control to a state, in any form that ``runs`` takes. Annotation is off.
    budget
        The most calls of ``high_fidelity``. Runs found in ``checkpoint`` count, so that a restarted
        script finishes its job. The loop stops sooner if it has nothing new to try.
    runs
        Earlier (control, high-fidelity state) pairs. They do not count, and are not saved.
    checkpoint
        A folder in which each run is saved as it arrives, and from which the loop resumes.
    """
    budget, max_step = whole(budget, "budget", least=0), _limit(max_step)
    if not callable(high_fidelity):
        raise HDSAError("high_fidelity must be a function from a control to a state.")
    with closing(read_problem(Jhat, optimum, state, **options)) as problem:
        loop, simulator = _start(problem, runs, max_step), _Simulator(problem, high_fidelity)
        if checkpoint is not None:
            budget -= loop.resume(checkpoint)
        if budget <= 0 and not loop.runs:
            raise HDSAError("There are no runs, and the budget is 0. Raise it, or pass runs.")
        try:
            label = "High-fidelity runs"
            for _ in progress_bar(range(budget), label, problem.comm, problem.progress):
                if not loop.advance(simulator):
                    break
            return _result(problem, loop, *loop.recommendation())
        except BaseException as error:
            return _result_after_failure(problem, loop, error, simulator.rejected(loop))


class _Simulator:
    """The user's model, from a vector to checked vectors. It fails on all ranks, or on none."""

    def __init__(self, problem: LinearisedProblem, model: Callable[[Fields], StateData]) -> None:
        self._problem, self._model = problem, model
        self._last: tuple[Vector, StateData] | None = None

    def __call__(self, z: Vector) -> StateVectors:
        problem, self._last = self._problem, (z, None)
        control = problem.user_controls.functions(z)
        with failing_together(problem.model.members):
            with users_code(problem.comm):
                try:
                    self._last = z, self._model(control)
                except Exception as error:
                    raise_interrupt(error)
                    raise HDSAError(f"The high-fidelity model raised {error!r}.") from error
            name = "The high-fidelity model's result"
            return read_state(problem.state_shape, self._last[1], name)

    def rejected(self, loop: Loop) -> tuple[Fields, StateData] | None:
        """The last call's control and result, unless they have become a run."""
        if self._last is None or any(run.control is self._last[0] for run in loop.runs):
            return None
        return self._problem.user_controls.functions(self._last[0]), self._last[1]


def _result(problem: LinearisedProblem, loop: Loop, z: Vector, objective: float) -> Refinement:
    controls, states = problem.user_controls, problem.states
    return Refinement(
        control=controls.functions(z),
        was_run=not anywhere(problem.comm, z != loop.best.control),
        objective=objective,
        runs=[
            (controls.functions(run.control), as_state(states, run.state, run.given))
            for run in loop.runs
        ],
        objectives=[run.objective for run in loop.runs],
    )


def _result_after_failure(
    problem: LinearisedProblem,
    loop: Loop,
    error: BaseException,
    rejected: tuple[Fields, StateData] | None,
) -> Refinement:
    """Recommend only what was measured."""
    if not loop.runs:
        vars(error).update(rejected=rejected)
        raise error
    result = _result(problem, loop, loop.best.control, loop.best.objective)
    result = replace(result, failure=error, rejected=rejected)
    if isinstance(error, Exception):
        error = HDSAWarning(
            f"refine_control stopped after {len(loop.runs)} run(s): {error} The result holds "
            "those runs. To go on, pass them as runs=, with max_step= if the step was too bold."
        )
    # An interrupt, or a warning that is set to raise, carries the runs with it.
    vars(error).update(result=result, runs=result.runs)
    if not isinstance(error, HDSAWarning):
        raise error
    warn(error)
    return result
