"""One run as vectors, and which of several is the best."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import HDSAError
from ..fields.layout import Layout
from ..fields.vectors import Rows, Vector
from .failures import FailedRun
from .result import RunData
from .view import View

# Both are shares of a limit on the state.
LIMIT_TOLERANCE = 1e-3  # a run that passes the limit by less keeps it
PLANNING_LIMIT_TOLERANCE = 2e-2  # a run that passes it by less is near enough to plan from


@dataclass(frozen=True)
class Run:
    """One run, as vectors. A field that was left out has the low-fidelity values.

    So has all that a partial run has not seen, until a `Completion` has filled that in.
    """

    control: Vector
    state: Vector
    discrepancy: Vector
    objective: float  # the simulator's own if it was given, else the tape's for this state
    data: RunData  # as it was given
    limits: list[float]  # of each TapedConstraint: likewise the simulator's own, or the tape's
    limit_biases: list[float | None]  # the simulator's own less the tape's
    violation: float  # of the worst of them, as a share of its limit
    bias: float | None = None  # the simulator's own objective less the tape's
    gradient: Vector | None = None
    view: View = View(())
    is_partial: bool = False  # whether it has seen less than the objective reads
    number: int | None = None  # in its folder

    @property
    def model_state(self) -> Vector:
        """The state that the discrepancy is taken from."""
        return self.state - self.discrepancy

    @property
    def is_estimated(self) -> bool:
        """Whether its objective rests on values that it has not seen."""
        return self.is_partial and self.bias is None

    @property
    def objective_on_tape(self) -> float:
        """J of this run's state and control."""
        return self.objective - (self.bias or 0.0)


Attempt: TypeAlias = Run | FailedRun


def finished(attempts: Sequence[Attempt]) -> list[Run]:
    return [run for run in attempts if isinstance(run, Run)]


def require_finished(attempts: Sequence[Attempt]) -> None:
    reasons = [run.reason for run in attempts if isinstance(run, FailedRun)]
    if len(reasons) == len(attempts):
        raise HDSAError(
            f"Every run has failed ({'; '.join(dict.fromkeys(reasons))}), so nothing is known of "
            "the simulator. suggest_control, or a larger budget, tries another control."
        )


def run_numbers(own: Sequence[int | None]) -> list[int]:
    """What tables call the runs: their ``own`` numbers in a folder, or else their places."""
    known = [number for number in own if number is not None]
    if len(set(known)) < len(known):
        return list(range(len(own)))
    free = itertools.count(max(known, default=-1) + 1)
    return [next(free) if number is None else number for number in own]


def files_read(attempts: Sequence[Attempt]) -> tuple[str, ...]:
    """A line for each file of each run."""
    runs = zip(run_numbers([run.number for run in attempts]), attempts)
    notes = ((number, run.data.notes) for number, run in runs if isinstance(run, Run))
    return tuple(f"run {number} read {line}" for number, lines in notes for line in lines)


def true_objectives(runs: Sequence[Run]) -> np.ndarray:
    """A run that gave no objective of its own is taken to have the others' mean bias."""
    biases = [run.bias for run in runs if run.bias is not None]
    usual = sum(biases) / (len(biases) or 1)
    return np.array([run.objective + usual if run.bias is None else run.objective for run in runs])


def best_run(runs: Sequence[Run], slack: float = PLANNING_LIMIT_TOLERANCE) -> int:
    """The least objective among the runs that keep the limits, or else the least violation."""
    violations = np.array([run.violation for run in runs])
    is_fit = violations <= max(slack, violations.min())
    return int(np.argmin(np.where(is_fit, true_objectives(runs), np.inf)))


def common_discrepancies(states: Layout, runs: Sequence[Run]) -> Rows:
    """The runs' discrepancies. A field that any run leaves out is zero in all of them."""
    is_given = np.all(
        [[run.is_partial or part is not None for part in run.data.fields] for run in runs], axis=0
    )
    return np.where(states.spread(is_given), [run.discrepancy for run in runs], 0.0)


def own_limits(runs: Sequence[Run]) -> list[list[float | None]]:
    """For each run, the simulator's own value of each limit, or None where it gave none."""
    return [
        [None if bias is None else value for value, bias in zip(run.limits, run.limit_biases)]
        for run in runs
    ]
