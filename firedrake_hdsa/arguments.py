"""The entry: users' arguments are checked and turned into vectors here, once."""

from collections.abc import Iterable
from typing import TypeAlias, TypedDict

import numpy as np
from pyadjoint import ReducedFunctional

from .citation import cite
from .data.states import read_state
from .data.transfer import StateData
from .errors import pairs
from .fields.layout import Fields, Layout
from .fields.linalg import Parameters
from .fields.reporting import progress_bar, stage
from .fields.vectors import Rows
from .optimum.bounds import Bounds, read_bounds
from .optimum.problem import LinearisedProblem, Run
from .tape import Model, State

Runs: TypeAlias = Iterable[tuple[Fields, StateData]]
Discrepancies: TypeAlias = Iterable[tuple[Fields, Fields]]


class WorkOptions(TypedDict, total=False):
    """The options of `OptimumSensitivity` that do not change the result."""

    check: bool
    memory: float | None
    progress: bool


class Options(WorkOptions, total=False):
    """All options of `OptimumSensitivity`."""

    bounds: Bounds | None
    solver_parameters: Parameters | None


@stage("sensitivity")
def read_problem(
    Jhat: ReducedFunctional,
    optimum: Fields,
    state: State,
    *,
    bounds: Bounds | None = None,
    solver_parameters: Parameters | None = None,
    check: bool = True,
    memory: float | None = None,
    progress: bool = False,
) -> LinearisedProblem:
    cite()
    model = Model(Jhat, state, memory, check)
    z = model.controls.vector(optimum, "optimum")
    model.controls.listed = isinstance(optimum, (list, tuple))  # minimize unwraps a list of one
    box = read_bounds(model.controls, bounds)
    return LinearisedProblem(model, z, box, solver_parameters, check=check, progress=progress)


def read_runs(problem: LinearisedProblem, runs: Runs) -> list[Run]:
    """All runs are checked before the cheap model is solved at the first."""
    reads = problem.derivatives.reads
    checked = [
        (
            problem.controls.vector(control, f"The control of run {index}"),
            read_state(problem.states, reads, state, f"The state of run {index}"),
        )
        for index, (control, state) in enumerate(pairs(runs, "runs", "state"))
    ]
    shown = progress_bar(checked, "Low-fidelity runs", problem.comm, problem.progress)
    return [problem.observe(control, fields) for control, fields in shown]


def read_discrepancies(
    controls: Layout, states: Layout, discrepancies: Discrepancies
) -> tuple[Rows, Rows]:
    """The controls and the discrepancies of the runs."""
    runs = list(enumerate(pairs(discrepancies, "discrepancies", "discrepancy")))
    return (
        np.array([controls.vector(z, f"The control of run {i}") for i, (z, _) in runs]),
        np.array([states.vector(y, f"The discrepancy of run {i}") for i, (_, y) in runs]),
    )
