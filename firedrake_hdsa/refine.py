"""The sequential entry points: where to run next, and the loop over that."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, TypeVar, Unpack

from firedrake import Function

from .arguments import Functional, Runs, StudyOptions
from .calibration.terms.own import GivenTerms
from .errors import HDSAError, HDSAWarning, one_of, positive, warn, whole
from .fields.data import StateData
from .fields.layout import Fields, PerField
from .fields.vectors import Vector, anywhere
from .model.cut import State
from .model.shapes import SHORTENED
from .runs.failures import FailedRun
from .runs.result import RunResult, numbered
from .runs.run import (
    LIMIT_TOLERANCE,
    Run,
    best_run,
    files_read,
    own_limits,
    require_finished,
    run_numbers,
    true_objectives,
)
from .sequential.folder import Folder
from .sequential.loop import Loop
from .sequential.refinement import Refinement
from .sequential.simulator import Simulator, UsersModel
from .study import Study
from .support.docstrings import described
from .support.reporting import progress_bar, stage
from .uncertainty.diagnosis import doubts_of_information, runs_needed
from .uncertainty.prediction import Prediction

Item = TypeVar("Item")
Error = TypeVar("Error", bound=BaseException)

# Runs that give only their objective are given up if the control takes so many times the budget.
MAX_NEEDED_RATIO = 10
FEW_RUNS = 5  # the budget that `suggest_control` assumes for that


def _check_choices(max_step: float | None, noise: str) -> None:
    if max_step is not None:
        positive(max_step, "max_step")
    one_of(noise, "noise", ("L2", "nodal"))


def _start(
    study: Study,
    runs: Runs,
    max_step: float | None,
    alpha: PerField | None,
    noise: str,
    terms: GivenTerms,
) -> Loop:
    """Whatever can refuse or warn does so now, before the first expensive run."""
    problem = study.problem
    attempts = [] if isinstance(runs, (list, tuple)) and not runs else study.read_runs(runs)
    states = problem.model.state_geometry.layout  # refuses a field with no mass matrix
    if alpha is not None:
        states.per_field(alpha, "alpha")
    max_step = None if max_step is None else float(max_step)
    return Loop(problem, study.reader, study.fitting(alpha, noise, terms), attempts, max_step)


@described
@stage("suggest_control")
def suggest_control(
    Jhat: Functional,
    optimum: Fields,
    state: State,
    runs: Runs,
    *,
    count: int | None = None,
    pending: Iterable[Fields] | Mapping[int, Fields] = (),
    max_step: float | None = None,
    alpha: PerField | None = None,
    noise: str = "L2",
    terms: GivenTerms = True,
    **options: Unpack[StudyOptions],
) -> Fields | list[Fields]:
    """Choose the control at which to run the simulator next. Equal inputs give equal results.

    It is the minimum of the corrected objective. Where that would teach little, it moves on along
    the direction whose slope is most worth knowing. With no runs it is the optimum.

    Parameters
    ----------
    {Jhat}
    {optimum}
    {state}
    {runs}
    count
        Return a list of so many controls, to run side by side.
    pending
        Controls whose runs are not in yet: a list, or `RunFolder.pending`. The suggestions teach
        what those will not.
    {max_step}
    {alpha}
    {noise}
    {terms}
    {bounds}
    {constraints}
    {solver_parameters}
    {damping}
    {times}
    {check}
    {memory}
    {progress}
    {engine}

    Returns
    -------
    Function or list
        A control shaped like ``optimum``, or with ``count`` a list of them.

    Examples
    --------
    >>> z_next = suggest_control(Jhat, z_low, u, folder.runs(), pending=folder.pending())
    """
    _check_choices(max_step, noise)
    size = 1 if count is None else whole(count, "count")
    with closing(Study(Jhat, optimum, state, **options)) as study:
        if isinstance(pending, Function):
            raise HDSAError("pending must be a list of controls, or what RunFolder.pending gives.")
        listed = pending.values() if isinstance(pending, Mapping) else pending
        waiting = [study.controls.vector(z, "A pending control") for z in listed]
        loop = _start(study, runs, max_step, alpha, noise, terms)
        controls = loop.next_controls(size, waiting)
        if study.problem.check and _is_out_of_reach(study, loop, FEW_RUNS):
            for doubt in doubts_of_information(study.problem, loop.plan.posterior):
                warn(doubt)
        functions = list(map(study.controls.functions, controls))
        return functions[0] if count is None else functions


@described
@stage("refine_control")
def refine_control(
    Jhat: Functional,
    optimum: Fields,
    state: State,
    high_fidelity: Callable[[Any], StateData],
    *,
    budget: int,
    runs: Runs = (),
    checkpoint: str | os.PathLike[str] | None = None,
    read: Callable[[Any], StateData] | None = None,
    batch: int | None = None,
    tolerance: float | None = None,
    max_step: float | None = None,
    alpha: PerField | None = None,
    noise: str = "L2",
    terms: GivenTerms = True,
    **options: Unpack[StudyOptions],
) -> Refinement:
    """Run the simulator at one `suggest_control` after another, and recommend a control.

    A run that returns `RunResult.failed` counts and is kept, and the loop goes on from nearer to
    its best run. If the simulator raises or returns bad data, the loop ends with an `HDSAWarning`,
    and the result holds the runs so far. If there are none, it raises.

    Parameters
    ----------
    {Jhat}
    {optimum}
    {state}
    high_fidelity
        The simulator: a function from a control to a `RunResult`, or to a state in any form that
        `as_function` reads. Annotation is off while it runs.
    budget
        The most runs. Those found in ``checkpoint`` count, so that a restarted script finishes its
        job. The loop stops sooner if it has nothing new to try.
    runs
        Earlier (control, result) pairs. They do not count against ``budget``, and are not saved.
    checkpoint
        A folder in which each run is saved as it arrives, and from which the loop resumes.
    read
        Makes a result of what ``high_fidelity`` returns. ``checkpoint`` keeps that output as it
        came, so a corrected ``read`` applies to the earlier runs too, and none is repeated.
    batch
        Plan so many runs at a time. ``high_fidelity`` then maps a list of controls to a list of
        results, with None or the exception for a run that failed. It may also yield them in order.
    tolerance
        Stop once more runs are expected to lower the objective by less than this.
    {max_step}
    {alpha}
    {noise}
    {terms}
    {bounds}
    {constraints}
    {solver_parameters}
    {damping}
    {times}
    {check}
    {memory}
    {progress}
    {engine}

    Returns
    -------
    Refinement
        The recommended control, its predicted objective, and the runs. It prints as a table.

    Examples
    --------
    >>> result = refine_control(Jhat, z_low, u, simulator, budget=4, checkpoint="runs")
    >>> print(result)
    >>> z_new = result.control
    """
    budget = whole(budget, "budget", least=0)
    _check_choices(max_step, noise)
    size = 1 if batch is None else whole(batch, "batch")
    tolerance = None if tolerance is None else positive(tolerance, "tolerance")
    if not (callable(high_fidelity) and (read is None or callable(read))):
        raise HDSAError(
            "high_fidelity must be a function from a control to a state, and read a function."
        )
    with closing(Study(Jhat, optimum, state, **options)) as study:
        loop = _start(study, runs, max_step, alpha, noise, terms)
        folder = None
        if checkpoint is not None:
            folder = Folder(checkpoint, study.reader.shape, study.problem.model.members)
        model = UsersModel(high_fidelity, read, batched=batch is not None)
        simulator = Simulator(study.problem, study.reader, study.controls, loop, model, folder)
        with folder.locked() if folder else nullcontext():
            budget -= simulator.resume(folder) if folder else 0
            if budget <= 0 and not loop.attempts:
                raise HDSAError("There are no runs, and the budget is 0. Raise it, or pass runs.")
            sizes = [min(size, left) for left in range(budget, 0, -size)]
            return _iterate(study, loop, simulator, sizes, tolerance)


def _is_out_of_reach(study: Study, loop: Loop, budget: int) -> bool:
    runs = loop.runs
    return bool(runs) and runs_needed(study.problem, runs) > MAX_NEEDED_RATIO * max(
        budget, len(runs)
    )


def _iterate(
    study: Study,
    loop: Loop,
    simulator: Simulator,
    sizes: list[int],
    tolerance: float | None,
) -> Refinement:
    model = study.problem.model
    budget = len(loop.attempts) + sum(sizes)
    predictions: list[tuple[Vector, Prediction | None]] = []
    try:
        reason = "The budget is spent."
        for size in progress_bar(sizes, "High-fidelity runs", model.comm, model.progress):
            if _is_out_of_reach(study, loop, budget):
                reason = "The rest of the budget would not help."
                break
            planned = loop.next_controls(size)
            controls = [z for i, z in enumerate(planned) if loop.is_new(z, planned[:i])]
            if loop.runs and tolerance and loop.expected_fall() < tolerance:
                reason = "The next run is expected to gain less than the tolerance."
                break
            if not controls:
                reason = "There is no new control to try."
                break
            predictions += [(z, loop.predicted(z)) for z in controls]
            simulator.run(controls)
        require_finished(loop.attempts)
        fall = loop.expected_fall()
        refusals = model.shapes.refusals
        z, prediction = loop.recommendation()
        if model.shapes and model.shapes.has_held_back(z, loop.measured()[0], refusals):
            reason = f"{reason} {SHORTENED}"
        learnt = loop.plan.posterior.terms
        result = replace(
            _result(study, loop, z, prediction, reason, predictions),
            terms=learnt.report if learnt else None,
            expected_fall=fall,
        )
        doubts = loop.doubts(prediction)
    except BaseException as error:
        rejected = [(study.controls.functions(f.control), f.output) for f in simulator.failures]
        return _result_after_failure(study, loop, error, next(iter(rejected), None), predictions)
    result = replace(result, reason=" ".join([reason, *doubts]))
    for doubt in doubts:
        warn(_carrying(HDSAWarning(doubt), result))
    return result


def _carrying(error: Error, result: Refinement) -> Error:
    """An interrupt, or a warning that is set to raise, carries the runs with it."""
    vars(error).update(result=result, runs=result.runs)
    return error


def _pairs(study: Study, loop: Loop) -> list[tuple[Fields, StateData]]:
    """The runs, as a user would pass them."""
    shape = study.reader.shape
    return [
        numbered(
            study.controls.functions(run.control),
            run.data.as_given(shape) if isinstance(run, Run) else RunResult.failed(run.reason),
            run.number,
            run.data.notes if isinstance(run, Run) else (),
        )
        for run in loop.attempts
    ]


def _result(
    study: Study,
    loop: Loop,
    z: Vector,
    prediction: Prediction,
    reason: str,
    predictions: Sequence[tuple[Vector, Prediction | None]],
) -> Refinement:
    problem = study.problem
    attempts = loop.attempts
    runs = loop.completed_runs()
    places = [index for index, run in enumerate(attempts) if isinstance(run, Run)]

    def by_attempt(values: Iterable[Item], if_failed: Item) -> list[Item]:
        known = dict(zip(places, values))
        return [known.get(index, if_failed) for index in range(len(attempts))]

    best = best_run(runs, LIMIT_TOLERANCE)
    was_run = not anywhere(problem.model.comm, z != runs[best].control)
    constraints = problem.feasible.constraints
    count = len(constraints.limits)
    new = runs[best].limits if was_run else constraints.predicted(z, loop.plan.posterior.mean)
    on_tape = by_attempt([run.limits for run in runs], [math.nan] * count)
    numbers = run_numbers([run.number for run in attempts])
    foreseen = {id(control): (p.value, *p.interval) for control, p in predictions if p}
    return Refinement(
        control=study.controls.functions(z),
        was_run=was_run,
        objective=prediction.value,
        runs=_pairs(study, loop),
        objectives=by_attempt(true_objectives(runs).tolist(), math.inf),
        interval=prediction.interval,
        reason=reason,
        limits=constraints.report(on_tape, by_attempt(own_limits(runs), [None] * count), new),
        best=places[best],
        run_numbers=numbers,
        failures={n: run.reason for n, run in zip(numbers, attempts) if isinstance(run, FailedRun)},
        files=files_read(attempts),
        is_estimated=by_attempt([run.is_estimated for run in runs], False),
        predictions=[foreseen.get(id(run.control)) for run in attempts],
    )


def _result_after_failure(
    study: Study,
    loop: Loop,
    error: BaseException,
    rejected: tuple[Fields, StateData] | None,
    predictions: Sequence[tuple[Vector, Prediction | None]],
) -> Refinement:
    """Recommend only what was measured."""
    if not loop.runs:
        vars(error).update(rejected=rejected, runs=_pairs(study, loop))
        raise error
    reason = f"It failed: {type(error).__name__}: {error}"
    result = replace(
        _result(study, loop, *loop.measured(), reason, predictions),
        failure=error,
        rejected=rejected,
    )
    if not isinstance(error, Exception):
        raise _carrying(error, result)
    warning = HDSAWarning(
        f"refine_control stopped after {len(loop.runs)} run(s): {error} The result holds those "
        "runs. To go on, pass them as runs=, with max_step= if the step was too bold."
    )
    warn(_carrying(warning, result))
    return result
